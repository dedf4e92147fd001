"""Reads a task's runs from the cortical surface onto one mesh. They are preprocessed already."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.checks.coverage import MANY_LOST_VOXELS
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.labels import read_surface_mask
from bayesbold.dataset.surfaces.names import FSNATIVE, with_other_hemisphere
from bayesbold.dataset.surfaces.values import open_surface, require_same_mesh
from bayesbold.errors import DataError, blaming
from bayesbold.notices import Notice, at_place, issue
from bayesbold.preprocess.motion import Sampled, censor, level_recovery
from bayesbold.preprocess.outliers import damaged_volumes
from bayesbold.preprocess.reference import FIRST_VOLUMES, count_dummy_scans, require_baseline
from bayesbold.preprocess.scaling import PreprocessedRun, is_usable, refuse_copies, scaled_run
from bayesbold.preprocess.side_images import of_subject
from bayesbold.preprocess.surface_anatomy import SurfaceAnatomy, cortex_mask, place_on_surface, read_cortex


def read_surface_runs(
    acquisitions: Sequence[Acquisition], settings: Preprocessing, responses: Sequence[Floats]
) -> tuple[SurfaceAnatomy, list[PreprocessedRun], int]:
    """The anatomy, the runs in percent signal, and how many vertices of the cortex have no usable data."""
    first = acquisitions[0]
    layout = first.layout
    files = first.surface_files
    assert isinstance(layout, Grayordinates) and files is not None  # noqa: PT018
    images = of_subject(settings.images, first.run.entities.get("sub"))
    cortex = read_cortex(layout, files)

    samples = []
    dummy_counts = []
    for number, acquisition in enumerate(acquisitions):
        with blaming(acquisition.run.name):
            series = _read(acquisition, first, layout)
            dummy_counts.append(_dummy_scans(acquisition, series))
            expected = responses[number][dummy_counts[-1] :] if responses else None
            samples.append(_censored(acquisition, series, dummy_counts[-1], layout, settings, expected))
    del series

    has_data = np.all([is_usable(sample.signal) for sample in samples], axis=0)
    if not has_data.any():
        raise DataError(f"{first.run.path}: no vertex has a varying signal well above 0 in every run")
    mesh = cortex.mesh(cortex_mask(layout, files, images.mask, has_data))
    runs = [
        scaled_run(acquisition, samples.pop(0), dummy_scans, mesh.vertices)
        for acquisition, dummy_scans in zip(acquisitions, dummy_counts, strict=True)
    ]
    refuse_copies([acquisition.run for acquisition in acquisitions], runs)

    theirs = first.run.preprocessed
    is_in_t1w = theirs and theirs.space.get("space") == FSNATIVE and not images.meshes
    anatomy = place_on_surface(
        cortex, mesh, files, images, theirs.native_t1w if theirs and is_in_t1w else None
    )
    is_lost = _expected(layout, anatomy) & ~has_data
    _warn_of_lost_vertices(is_lost, anatomy)
    return anatomy, runs, int(is_lost.sum())


def _read(acquisition: Acquisition, first: Acquisition, layout: Grayordinates) -> Float32s:
    """(volumes, elements), in the first run's layout."""
    opened = open_surface(acquisition.run.images)
    require_same_mesh(acquisition.run.path, opened.layout, first.run.path.name, layout)
    if missing := set(layout.vertex_counts) ^ set(opened.layout.vertex_counts):
        raise DataError(
            f"{acquisition.run.path}: of it and {first.run.name}, only one has hemi-{missing.pop()}"
        )
    return opened.read_series(layout.positions_in(opened.layout))


def _dummy_scans(acquisition: Acquisition, series: Float32s) -> int:
    first_volumes = np.nan_to_num(series[:FIRST_VOLUMES], posinf=0, neginf=0)
    typical = first_volumes[np.argsort(np.abs(first_volumes).mean(axis=1))[len(first_volumes) // 2]]
    require_baseline(acquisition.run, typical)
    count = acquisition.dummy_scans
    if count is None:
        count = count_dummy_scans(list(first_volumes), typical)
    if count >= len(series):
        raise DataError(f"{acquisition.run.path}: leaving out {count} dummy scans leaves no volume")
    return count


def _censored(
    acquisition: Acquisition,
    series: Float32s,
    dummy_scans: int,
    layout: Grayordinates,
    settings: Preprocessing,
    responses: Floats | None,
) -> Sampled:
    signal = series[dummy_scans:]
    changes = np.zeros(signal.shape[1], np.int32)
    for before, after in pairwise(signal):
        changes += before != after
    level_recovery(signal, acquisition.timing)
    # Each hemisphere and the subcortex stand in for slices, in the search for damage and in the carpet plot.
    parts: Ints = np.searchsorted(
        np.cumsum(list(layout.vertex_counts.values())), np.arange(len(changes)), "right"
    )
    damaged = (
        damaged_volumes(signal, parts, responses) if settings.censor_outliers else np.zeros(len(signal), bool)
    )
    worst_damage = censor(acquisition.run, signal, damaged, changes)
    censored = dummy_scans + np.flatnonzero(damaged)
    return Sampled(signal, None, parts[:, None], censored, worst_damage, np.zeros(len(parts), bool), np.inf)


def _expected(layout: Grayordinates, anatomy: SurfaceAnatomy) -> Bools:
    """The elements that should have data. Without a mask, a medial wall cannot be told from a loss."""
    given = anatomy.images.mask
    if given or anatomy.files.cortex_masks:
        return read_surface_mask(
            with_other_hemisphere(given) if given else anatomy.files.cortex_masks, layout
        )
    if layout.brain_models:
        return np.isin(np.arange(layout.shape[0]), layout.brain_models.rows)
    return anatomy.lattice.mask


def _warn_of_lost_vertices(is_lost: Bools, anatomy: SurfaceAnatomy) -> None:
    total = anatomy.lattice.size + is_lost.sum()
    if is_lost.sum() <= MANY_LOST_VOXELS * total:
        return
    cortex = anatomy.output.cortex
    place = replace(anatomy.output, mesh=cortex.mesh(is_lost)).place_of(is_lost)
    text = (
        f"{is_lost.sum():,} of {total:,} {cortex.layout.element_names[1]} have no usable data (missing, constant, or "
        f"outside the field of view), most of all {at_place(place)}. They are left out, and shown as no data."
    )
    issue(Notice("voxels_without_data", text, place=place))
