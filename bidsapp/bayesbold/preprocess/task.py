"""Reads a task's runs onto one lattice, corrected for motion and distortion, and in percent signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.confounds import MOTION, framewise_displacement
from bayesbold.dataset.runs import NATIVE, RUN_SPACES
from bayesbold.errors import DataError, blaming
from bayesbold.notices import warn
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.distortion import estimate_distortion
from bayesbold.preprocess.distortion_check import DistortionCheck, check_distortion
from bayesbold.preprocess.motion import Sampled, sample_run
from bayesbold.preprocess.reference import Reference, make_reference
from bayesbold.preprocess.registrations import Registrations, read_t1w
from bayesbold.preprocess.rigid import FEWEST_SLICES, align_acquisitions, can_align
from bayesbold.sampler import Lattice
from bayesbold.text import listed

POOR_AGREEMENT = 0.8
LEAST_SIGNAL_TO_NOISE = 2.0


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
    distortion: DistortionCheck | None = None


@dataclass(frozen=True)
class PreprocessedTask:
    """Runs on the grid of the first."""

    anatomy: Anatomy
    runs: Sequence[PreprocessedRun]
    excluded_voxels: int


def preprocess_task(acquisitions: Sequence[Acquisition], config: Config) -> PreprocessedTask:
    """Mask, correct motion and distortion, align the runs, scale them, and register them to the output space."""
    first = acquisitions[0]
    references = []
    for each in acquisitions:
        with blaming(each.run.name):
            raw = make_reference(each.run, each.grid, each.dummy_scans)
            distortion = estimate_distortion(each.run, raw)
        references.append((raw, distortion, distortion.undone(raw) if distortion else raw))
    if len({distortion is None for _, distortion, _ in references}) > 1:
        warn(
            "Only some of the task's runs have a field map, so they are combined with different distortions."
        )
    registrations = _registrations(first, references[0][2])
    if "motion" not in config.ignore and not first.run.preprocessed and not can_align(first.grid):
        warn(
            f"With fewer than {FEWEST_SLICES} slices, head motion is not corrected and runs are not aligned."
        )
    mask = _analysis_mask(acquisitions, registrations, config)
    whole, samples, checks = Lattice(mask, first.grid.voxel_size, slice_axis=first.timing.slice_axis), [], []
    for each, (raw, distortion, corrected) in zip(acquisitions, references, strict=True):
        own = Registrations(corrected.volume, corrected.brain, registrations.own)
        to_run = None if each is first else alignment(registrations, own, each.run.name, config)
        with blaming(each.run.name):
            samples.append(sample_run(each, raw, first.grid, whole.coordinates, to_run, config, distortion))
        checks.append(
            check_distortion(each.run, distortion, raw, corrected, registrations) if distortion else None
        )
    usable = np.all([_is_usable(sample.signal) for sample in samples], axis=0)
    excluded = int((~usable).sum())
    if not usable.any():
        raise DataError(
            f"{first.run.path}: no voxel of the mask has a varying signal well above 0 in every run"
        )
    # Dropping voxels keeps the order of the rest.
    lattice = Lattice(whole.to_volume(usable), whole.voxel_size, slice_axis=whole.slice_axis)
    runs = [
        replace(_scaled(each, samples.pop(0), raw.dummy_scans, usable), distortion=check)
        for each, (raw, _, _), check in zip(acquisitions, references, checks, strict=True)
    ]
    anatomy = place(lattice, registrations, config, NATIVE if first.run.preprocessed else config.space)
    if excluded > 0.05 * whole.size:
        warn(
            f"{excluded:,} of {whole.size:,} voxels have no usable data (missing, constant, or outside the field of "
            f"view at some time), most of all {anatomy.output.place_of(whole.to_volume(~usable))}. They are left out, "
            "and shown as no data."
        )
    return PreprocessedTask(anatomy, runs, excluded)


def alignment(first: Registrations, other: Registrations, name: str, config: Config) -> Floats | None:
    """From one acquisition's world to another's; None where they share it, or cannot be aligned."""
    is_own_space = other.own == NATIVE and other.is_image
    if other is first or "motion" in config.ignore or not (is_own_space and can_align(other.reference.grid)):
        return None
    matrix, agreement = align_acquisitions(first.reference, first.brain, other.reference)
    if agreement < POOR_AGREEMENT:
        warn(f"{name} aligns poorly with the first run (correlation {agreement:.2f}); analyse them apart.")
    return matrix


def _registrations(first: Acquisition, reference: Reference) -> Registrations:
    theirs, anatomy = first.run.preprocessed, first.run.anatomy
    space = theirs.space.get("space", NATIVE) if theirs else NATIVE
    t1w = read_t1w(anatomy) if anatomy and can_align(first.grid) else None
    own = NATIVE if space in RUN_SPACES else space
    return Registrations(reference.volume, reference.brain, own, t1w, theirs)


def _analysis_mask(
    acquisitions: Sequence[Acquisition], registrations: Registrations, config: Config
) -> Bools:
    theirs = [made.mask for each in acquisitions if (made := each.run.preprocessed) and made.mask]
    paths = [config.mask] if config.mask else theirs[:1] if registrations.own == NATIVE else theirs
    if not paths:
        return registrations.brain
    mask: Bools = np.logical_and.reduce(
        [registrations.pull_mask(path, None if config.mask else NATIVE) for path in paths]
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
    if censored := sample.censored.tolist():
        warn(
            f"{acquisition.run.name}: {len(censored)} volume(s) are blank, too dim or bright, or have damaged slices, "
            f"and are censored: {listed(censored, 20)} (counted from 0)."
        )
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
