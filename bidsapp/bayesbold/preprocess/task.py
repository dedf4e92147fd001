"""Reads a task's runs onto one lattice, corrected for motion and distortion, and in percent signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import FEWEST_SLICES, Acquisition
from bayesbold.dataset.runs import NATIVE, RUN_SPACES
from bayesbold.domain import Lattice
from bayesbold.errors import DataError, blaming
from bayesbold.notices import warn
from bayesbold.preprocess.analysis_mask import analysis_mask, warn_of_clipping, warn_of_lost_voxels, witnesses
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.preprocess.distortion import Distortion, estimate_distortion
from bayesbold.preprocess.distortion_fit import measure_fit
from bayesbold.preprocess.motion import Sampling, sample_run
from bayesbold.preprocess.reference import Reference, make_reference
from bayesbold.preprocess.registrations import Registrations, read_t1w
from bayesbold.preprocess.rigid import can_align
from bayesbold.preprocess.run_alignment import to_later_run
from bayesbold.preprocess.scaling import PreprocessedRun, is_usable, refuse_copies, scaled_run
from bayesbold.preprocess.side_images import of_subject
from bayesbold.preprocess.surface_runs import read_surface_runs
from bayesbold.preprocess.volume_anatomy import place


@dataclass(frozen=True)
class PreprocessedTask:
    """Runs on the grid or the mesh of the first."""

    anatomy: Anatomy
    runs: Sequence[PreprocessedRun]
    excluded_voxels: int


@dataclass(frozen=True)
class _FirstLook:
    """A run's reference volume, as it was acquired and with any distortion undone."""

    raw: Reference
    distortion: Distortion | None
    corrected: Reference


def preprocess_task(
    acquisitions: Sequence[Acquisition], settings: Preprocessing, responses: Sequence[Floats] = ()
) -> PreprocessedTask:
    """Mask, correct motion and distortion, align the runs, scale them, and register them to the output space.

    `responses` holds each run's expected responses as (volumes, courses). What they explain is no damage.
    """
    first = acquisitions[0]
    if first.surface_files:
        return PreprocessedTask(*read_surface_runs(acquisitions, settings, responses))
    images = of_subject(settings.images, first.run.entities.get("sub"))
    looks = [_first_look(acquisition) for acquisition in acquisitions]
    _warn_of_skipped_corrections(first, looks, settings)
    registrations = _registrations(first, looks[0].corrected, images.lesion_mask)
    to_runs = [
        to_later_run(first, registrations, acquisition, look.corrected, settings)
        for acquisition, look in zip(acquisitions, looks, strict=True)
    ]
    # A run in a space of its own has no say in the mask.
    in_one_space = [
        (acquisition.run, look.corrected)
        for acquisition, look, to_run in zip(acquisitions, looks, to_runs, strict=True)
        if acquisition is first or (to_run is None and registrations.own != NATIVE)
    ]
    mask = analysis_mask(in_one_space, registrations, images.mask)
    masked = Lattice(mask, first.grid.voxel_size, slice_axis=first.timing.slice_axis)
    others = witnesses(registrations.brain, mask) if images.mask else np.zeros((0, 3), int)

    samples = []
    distortion_fits = []
    for number, (acquisition, look) in enumerate(zip(acquisitions, looks, strict=True)):
        run = acquisition.run
        where = Sampling(first.grid, masked.coordinates, others, to_runs[number])
        expected = responses[number] if responses else None
        with blaming(run.name):
            samples.append(sample_run(acquisition, look.raw, where, settings, look.distortion, expected))
        fit = (
            measure_fit(run, look.distortion, look.raw, look.corrected, registrations)
            if look.distortion
            else None
        )
        distortion_fits.append(fit)

    usable = np.all([is_usable(sample.signal) for sample in samples], axis=0)
    if not usable.any():
        raise DataError(
            f"{first.run.path}: no voxel of the mask has a varying signal well above 0 in every run"
        )
    # Dropping voxels keeps the order of the rest.
    lattice = Lattice(masked.to_volume(usable), masked.voxel_size, slice_axis=masked.slice_axis)
    clippings = [(masked.to_volume(sample.is_clipped), sample.ceiling) for sample in samples]
    runs = []
    for acquisition, look, distortion_fit in zip(acquisitions, looks, distortion_fits, strict=True):
        scaled = scaled_run(acquisition, samples.pop(0), look.raw.dummy_scans, np.flatnonzero(usable))
        runs.append(replace(scaled, distortion=distortion_fit))
    refuse_copies([acquisition.run for acquisition in acquisitions], runs)

    space = NATIVE if first.run.preprocessed else settings.space
    anatomy = place(lattice, registrations, images, space)
    warn_of_lost_voxels(masked, usable, anatomy)
    for acquisition, clipping in zip(acquisitions, clippings, strict=True):
        warn_of_clipping(acquisition.run.name, *clipping, anatomy)
    return PreprocessedTask(anatomy, runs, int((~usable).sum()))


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


def _registrations(first: Acquisition, reference: Reference, lesion_mask: Path | None) -> Registrations:
    theirs, anatomy = first.run.preprocessed, first.run.anatomy
    space = theirs.space.get("space", NATIVE) if theirs else NATIVE
    t1w = read_t1w(anatomy) if anatomy and can_align(first.grid) else None
    own = NATIVE if space in RUN_SPACES else space
    return Registrations(
        reference.volume,
        reference.brain,
        own,
        t1w,
        theirs,
        other_anatomies=first.run.other_anatomies,
        lesion_mask=lesion_mask,
    )
