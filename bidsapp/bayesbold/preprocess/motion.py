"""Reads a run onto a common grid. Motion, distortion and the alignment of runs share one interpolation."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from nibabel.affines import apply_affine
from scipy import linalg, ndimage

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.checks.coverage import Ceiling
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.runs import Run
from bayesbold.dataset.timing import Timing
from bayesbold.errors import DataError
from bayesbold.preprocess.distortion import Distortion
from bayesbold.preprocess.interpolation import sample_spline
from bayesbold.preprocess.outliers import bridged, damaged_volumes, largest_deviation
from bayesbold.preprocess.reference import Reference, bold_volumes
from bayesbold.preprocess.rigid import Aligner, can_align, rigid_parameters
from bayesbold.resources import in_order


@dataclass(frozen=True)
class Sampling:
    """Where a run is read."""

    grid: Grid
    voxels: Ints
    """(voxels, 3), on that grid."""
    witnesses: Ints
    """Further voxels, which serve only to tell damaged volumes."""
    to_run: Floats | None
    """Takes the grid's world to the run's; None if they are the same."""


@dataclass(frozen=True)
class Sampled:
    """A run at the voxels of a common grid, in the scanner's units."""

    signal: Float32s
    """(steady volumes, voxels). A voxel holds a NaN if it left the field of view, or its source is unusable."""
    motion: Floats | None
    """(steady volumes, 6), about the brain's centre and along the world's axes."""
    source_voxels: Ints
    """(voxels, 3): the nearest voxel of the run's own grid."""
    censored: Ints
    """The numbers of the damaged volumes, from 0."""
    worst_damage: float
    """How far the worst of them lies from the mean volume, as a share of the signal."""
    is_clipped: Bools
    """(voxels,): those that often hold the run's highest value, which is `ceiling`."""
    ceiling: float


def sample_run(
    acquisition: Acquisition,
    reference: Reference,
    where: Sampling,
    settings: Preprocessing,
    distortion: Distortion | None = None,
    responses: Floats | None = None,
) -> Sampled:
    """Read a run, and censor its damaged volumes. `responses`, (volumes, courses), are what the task may cause."""
    grid, to_run = where.grid, where.to_run
    voxels = np.concatenate([where.voxels, where.witnesses])
    wanted = slice(len(where.voxels))
    run, own, volumes = acquisition.run, acquisition.grid, acquisition.timing.volumes
    correct_motion = "motion" not in settings.ignore and not run.preprocessed and can_align(own)
    aligner = Aligner(reference.volume, reference.brain) if correct_motion else None
    to_voxels, to_world = np.linalg.inv(own.affine), grid.affine if to_run is None else to_run @ grid.affine
    shifts = np.zeros((len(voxels), 3), np.float32)
    if distortion:
        shifts[:, distortion.encoding.axis] = distortion.shifts(apply_affine(to_world, voxels))
    nearest = (
        np.rint(apply_affine(to_voxels @ to_world, voxels) + shifts)
        .astype(int)
        .clip(0, np.array(own.shape) - 1)
    )
    points, at = np.ascontiguousarray(voxels, np.float32), tuple(nearest.T)
    must_interpolate = correct_motion or to_run is not None or not own.matches(grid) or distortion

    def process(volume: Float32s) -> tuple[Float32s, Float32s, Floats]:
        if not must_interpolate:
            return volume[at], volume[at], np.eye(4)
        whole = _without_gaps(volume)
        moved = aligner.align(Volume(whole, own)) if aligner else np.eye(4)
        matrix = to_voxels @ moved @ to_world
        # The shifts lie along the scanner's axis, so they are taken back through the head's turn.
        shifted = (
            points + shifts @ np.linalg.inv(matrix[:3, :3]).T.astype(np.float32) if distortion else points
        )
        return sample_spline(whole, matrix, shifted), volume[at], moved

    signal = np.empty((volumes - reference.dummy_scans, len(voxels)), np.float32)
    matrices = []
    changes = np.zeros(len(voxels), np.int32)
    ceiling = Ceiling(len(voxels))
    previous = None
    steady = islice(bold_volumes(run), reference.dummy_scans, None)
    for index, (values, raw, moved) in enumerate(in_order(process, steady, settings.threads)):
        # Interpolation would dress a missing or constant voxel in its neighbours' signal.
        signal[index] = np.where(np.isfinite(raw), values, np.nan)
        changes += previous is not None and raw != previous
        ceiling.add(raw)
        previous = raw
        matrices.append(moved)
    level_recovery(signal, acquisition.timing)
    damaged = np.zeros(len(signal), bool)
    if settings.censor_outliers:
        steady_responses = None if responses is None else responses[reference.dummy_scans :]
        damaged = damaged_volumes(signal, nearest[:, acquisition.timing.slice_axis], steady_responses)
    signal = np.ascontiguousarray(signal[:, wanted])
    worst_damage = censor(run, signal, damaged, changes[wanted])
    motion = (
        bridged(np.array([rigid_parameters(each, aligner.centre) for each in matrices]), damaged)
        if aligner
        else None
    )
    censored = reference.dummy_scans + np.flatnonzero(damaged)
    return Sampled(
        signal, motion, nearest[wanted], censored, worst_damage, ceiling.is_clipped[wanted], ceiling.value
    )


def level_recovery(signal: Float32s, timing: Timing) -> None:
    """Take the brightness that uneven gaps cause out of (steady volumes, voxels), in place, lest it pass for damage.

    The design holds the same courses, so this changes no estimate.
    """
    if recovery := timing.recovery:
        courses = np.column_stack(list(recovery.values()))[-len(signal) :]
        basis = linalg.orth(courses - courses.mean(axis=0), rcond=1e-6).astype(np.float32)
        signal -= basis @ (basis.T @ np.nan_to_num(signal, posinf=0, neginf=0))


def censor(run: Run, signal: Float32s, damaged: Bools, changes: Ints) -> float:
    """Set the damaged volumes to the mean, in place, and return how far the worst one lay from it.

    `changes` counts how often each voxel's stored value differs from the one before.
    """
    if 2 * damaged.sum() > len(damaged):
        raise DataError(f"{run.path}: {damaged.sum()} of its {len(damaged)} volumes are blank or damaged")
    # A censored volume's values enter no estimate. At the mean, they do not move the scaling either.
    worst_damage = 0.0
    if damaged.any():
        mean = signal.mean(axis=0, dtype=float, where=~damaged[:, None])
        worst_damage = largest_deviation(signal[damaged], mean)
        signal[damaged] = mean
    # A voxel that changes only in damaged volumes is constant. One NaN takes it out of the mask.
    is_constant = changes <= 2 * damaged.sum()
    signal[0, is_constant] = np.nan
    return worst_damage


def _without_gaps(volume: Float32s) -> Float32s:
    """A spline would spread one NaN over the volume, so each takes its nearest finite value."""
    gaps = ~np.isfinite(volume)
    if not gaps.any():
        return volume
    if gaps.all():
        return np.zeros_like(volume)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return np.asfortranarray(volume[tuple(nearest)])
