"""Reads a task's runs onto one lattice, corrected for motion and distortion, and in percent signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.checks.quality import check_damage
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.confounds import MOTION, framewise_displacement
from bayesbold.dataset.runs import NATIVE, RUN_SPACES
from bayesbold.domain import Lattice
from bayesbold.errors import DataError, blaming
from bayesbold.notices import Notice, at_place, issue, warn
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.distortion import Distortion, estimate_distortion
from bayesbold.preprocess.distortion_fit import DistortionFit, measure_fit
from bayesbold.preprocess.motion import Sampled, sample_run
from bayesbold.preprocess.reference import Reference, make_reference
from bayesbold.preprocess.registrations import Registrations, read_t1w
from bayesbold.preprocess.rigid import FEWEST_SLICES, align_acquisitions, can_align

POOR_AGREEMENT = 0.8
LEAST_SIGNAL_TO_NOISE = 2.0
MANY_LOST_VOXELS = 0.05
"""A share of the mask."""


@dataclass(frozen=True)
class PreprocessedRun:
    """A run's steady-state volumes on the task's lattice."""

    signal: Float32s
    """(time, voxels), in percent of each voxel's mean, less 100."""
    source_voxels: Ints
    """(voxels, 3): the nearest voxel of the run's own grid."""
    dummy_scans: int
    confounds: Mapping[str, Floats]
    """Every volume's, the dummy scans included."""
    motion_corrected: bool
    censored: Sequence[int] = ()
    """The numbers of the damaged volumes, from 0."""
    distortion: DistortionFit | None = None


@dataclass(frozen=True)
class PreprocessedTask:
    """Runs on the grid of the first."""

    anatomy: Anatomy
    runs: Sequence[PreprocessedRun]
    excluded_voxels: int


@dataclass(frozen=True)
class _FirstLook:
    """A run's reference volume, as it was acquired and with any distortion undone."""

    raw: Reference
    distortion: Distortion | None
    corrected: Reference


def preprocess_task(acquisitions: Sequence[Acquisition], settings: Preprocessing) -> PreprocessedTask:
    """Mask, correct motion and distortion, align the runs, scale them, and register them to the output space."""
    first = acquisitions[0]
    looks = [_first_look(acquisition) for acquisition in acquisitions]
    _warn_of_skipped_corrections(first, looks, settings)
    registrations = _registrations(first, looks[0].corrected)
    mask = _analysis_mask(acquisitions, registrations, settings.images.mask)
    masked = Lattice(mask, first.grid.voxel_size, slice_axis=first.timing.slice_axis)

    samples = []
    distortion_fits = []
    for acquisition, look in zip(acquisitions, looks, strict=True):
        run = acquisition.run
        to_run = None
        if acquisition is not first and "motion" not in settings.ignore:
            own = Registrations(look.corrected.volume, look.corrected.brain, registrations.own)
            to_run = alignment(registrations, own, run.name)
        with blaming(run.name):
            samples.append(
                sample_run(
                    acquisition, look.raw, first.grid, masked.coordinates, to_run, settings, look.distortion
                )
            )
        fit = (
            measure_fit(run, look.distortion, look.raw, look.corrected, registrations)
            if look.distortion
            else None
        )
        distortion_fits.append(fit)

    usable = np.all([_is_usable(sample.signal) for sample in samples], axis=0)
    if not usable.any():
        raise DataError(
            f"{first.run.path}: no voxel of the mask has a varying signal well above 0 in every run"
        )
    # Dropping voxels keeps the order of the rest.
    lattice = Lattice(masked.to_volume(usable), masked.voxel_size, slice_axis=masked.slice_axis)
    runs = []
    for acquisition, look, distortion_fit in zip(acquisitions, looks, distortion_fits, strict=True):
        scaled = _scaled(acquisition, samples.pop(0), look.raw.dummy_scans, usable)
        runs.append(replace(scaled, distortion=distortion_fit))
    space = NATIVE if first.run.preprocessed else settings.space
    anatomy = place(lattice, registrations, settings.images, space)
    _warn_of_lost_voxels(masked, usable, anatomy)
    return PreprocessedTask(anatomy, runs, int((~usable).sum()))


def alignment(first: Registrations, other: Registrations, name: str) -> Floats | None:
    """From one acquisition's world to another's; None where they share it, or cannot be aligned."""
    is_own_space = other.own == NATIVE and other.is_image
    if other is first or not (is_own_space and can_align(other.reference.grid)):
        return None
    matrix, agreement = align_acquisitions(first.reference, first.brain, other.reference)
    if agreement < POOR_AGREEMENT:
        warn(
            "poor_run_alignment",
            f"{name} aligns poorly with the first run (correlation {agreement:.2f}); analyse them apart.",
        )
    return matrix


def _first_look(acquisition: Acquisition) -> _FirstLook:
    with blaming(acquisition.run.name):
        raw = make_reference(acquisition.run, acquisition.grid, acquisition.dummy_scans)
        distortion = estimate_distortion(acquisition.run, raw)
    return _FirstLook(raw, distortion, distortion.undone(raw) if distortion else raw)


def _warn_of_skipped_corrections(
    first: Acquisition, looks: Sequence[_FirstLook], settings: Preprocessing
) -> None:
    if len({look.distortion is None for look in looks}) > 1:
        warn(
            "mixed_distortions",
            "Only some of the task's runs have a field map, so they are combined with different distortions.",
        )
    if "motion" not in settings.ignore and not first.run.preprocessed and not can_align(first.grid):
        warn(
            "too_few_slices",
            f"With fewer than {FEWEST_SLICES} slices, head motion is not corrected and runs are not aligned.",
        )


def _warn_of_lost_voxels(masked: Lattice, usable: Bools, anatomy: Anatomy) -> None:
    lost = int((~usable).sum())
    if lost <= MANY_LOST_VOXELS * masked.size:
        return
    where = anatomy.output.place_of(masked.to_volume(~usable))
    text = (
        f"{lost:,} of {masked.size:,} voxels have no usable data (missing, constant, or outside the field of view at "
        f"some time), most of all {at_place(where)}. They are left out, and shown as no data."
    )
    issue(Notice("voxels_without_data", text, place=where))


def _registrations(first: Acquisition, reference: Reference) -> Registrations:
    theirs, anatomy = first.run.preprocessed, first.run.anatomy
    space = theirs.space.get("space", NATIVE) if theirs else NATIVE
    t1w = read_t1w(anatomy) if anatomy and can_align(first.grid) else None
    own = NATIVE if space in RUN_SPACES else space
    return Registrations(reference.volume, reference.brain, own, t1w, theirs)


def _analysis_mask(
    acquisitions: Sequence[Acquisition], registrations: Registrations, given: Path | None
) -> Bools:
    """The user's mask; or else fMRIPrep's; or else the brain of the first run's reference."""
    preprocessed = [acquisition.run.preprocessed for acquisition in acquisitions]
    paths = [run.mask for run in preprocessed if run and run.mask]
    if given:
        paths = [given]
    elif registrations.own == NATIVE:
        paths = paths[:1]  # each run has a space of its own, and the first one's is taken
    if not paths:
        return registrations.brain
    mask: Bools = np.logical_and.reduce(
        [registrations.pull_mask(path, None if given else NATIVE) for path in paths]
    )
    if not mask.any():
        raise DataError(f"{paths[0]}: the mask is empty, or lies outside the field of view")
    return mask


def _is_usable(signal: Float32s) -> Bools:
    mean = signal.mean(axis=0, dtype=float)
    variance = np.einsum("tv,tv->v", signal, signal, dtype=float) / len(signal) - mean**2
    usable: Bools = mean > LEAST_SIGNAL_TO_NOISE * np.sqrt(np.abs(variance))
    return usable


def _scaled(acquisition: Acquisition, sample: Sampled, dummy_scans: int, usable: Bools) -> PreprocessedRun:
    signal = sample.signal if usable.all() else _compacted(sample.signal, usable)
    mean = signal.mean(axis=0, dtype=float).astype(np.float32)
    signal -= mean
    signal *= 100 / mean
    censored = sample.censored.tolist()
    issue(*check_damage(acquisition.run.name, censored, len(signal), sample.worst_damage))
    confounds = acquisition.confounds
    confounds = _own_confounds(signal, sample.motion, dummy_scans) if confounds is None else confounds
    return PreprocessedRun(
        signal, sample.source_voxels[usable], dummy_scans, confounds, sample.motion is not None, censored
    )


def _compacted(signal: Float32s, usable: Bools) -> Float32s:
    """The usable columns, in the signal's own memory: a long run may not fit twice."""
    compact = signal.ravel()[: len(signal) * usable.sum()].reshape(len(signal), -1)
    for source, target in zip(signal, compact, strict=True):
        target[:] = source[usable]
    return compact


def _own_confounds(signal: Float32s, motion: Floats | None, dummy_scans: int) -> dict[str, Floats]:
    columns: dict[str, Floats] = {"global_signal": signal.mean(axis=1, dtype=float)}
    if motion is not None:
        columns |= dict(zip(MOTION, motion.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(motion)
    padded = {name: np.append(np.full(dummy_scans, np.nan), values) for name, values in columns.items()}
    volumes = np.arange(dummy_scans + len(signal))
    return padded | {
        f"non_steady_state_outlier{index:02}": 1.0 * (volumes == index) for index in range(dummy_scans)
    }
