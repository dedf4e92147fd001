"""The subjects' maps on one lattice."""

import tempfile
import weakref
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.checks.subjects import check_subjects, compare_subjects
from bayesbold.config.sections import ExecutionConfig, GroupConfig
from bayesbold.config.steps import SideImages
from bayesbold.dataset.effect_maps import SubjectMaps
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.domain import Lattice
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.errors import DataError
from bayesbold.notices import issue
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.registrations import Registrations
from bayesbold.second_level.cohort import Cohort
from bayesbold.second_level.design import SPARE_SUBJECTS, GroupDesign
from bayesbold.second_level.subject_maps import common_grid, read_subject
from bayesbold.second_level.vetting import vetted
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import coarsened, resample

OWN_UNITS = "the maps' units"
_SAMPLE_VOXELS = 8000
_SMOOTHNESS_MAPS = 6


@dataclass(frozen=True)
class SecondLevel:
    """A cohort that is ready to be fitted."""

    cohort: Cohort
    anatomy: Anatomy
    coverage: Floats
    """The number of subjects with data at each fitted voxel."""
    subjects: list[dict[str, Any]]
    """A row of figures for each."""
    units: str
    fwhm_voxels: float
    """Of the differences between subjects."""
    plain_cohort: Cohort | None = None
    """The same subjects' plain estimates, where the cohort holds their refined ones."""


def gather_cohort(
    subjects: Sequence[SubjectMaps],
    design: GroupDesign,
    space: str,
    units: str,
    settings: GroupConfig,
    images: SideImages,
    execution: ExecutionConfig,
) -> SecondLevel:
    """Read the subjects' maps, one at a time, where enough of them have data."""
    grid = common_grid(subjects)
    subjects, copies = vetted(subjects, grid, design)
    mask, coverage = _survey(subjects, copies, grid, design.matrix, settings.min_coverage)
    underlay = _underlay(subjects, grid, space, coverage)
    registrations = Registrations(underlay, mask, space, is_image=subjects[0].underlay is not None)
    if images.mask:
        mask = mask & registrations.pull_mask(images.mask)
        if not mask.any():
            raise DataError(f"{images.mask}: the mask is empty where the subjects have data")
    lattice = Lattice(mask, grid.voxel_size)
    cohort = _empty_cohort(lattice, design, execution)

    rows = []
    samples = []
    first_maps: list[Floats] = []
    for number, subject in enumerate(subjects):
        effect_volume, variance_volume = read_subject(subject, grid)
        effect = lattice.from_volume(effect_volume)
        variance = None if variance_volume is None else lattice.from_volume(variance_volume)
        cohort.add(effect + np.nan if number in copies else effect, variance)
        samples.append(effect[:: max(1, lattice.size // _SAMPLE_VOXELS)].copy())
        if len(first_maps) < _SMOOTHNESS_MAPS and number not in copies:
            first_maps.append(effect)
        covered_share = 0.0 if number in copies else np.isfinite(effect).mean()
        rows.append(
            {"subject": subject.name, "coverage": covered_share, "median_error": _median_error(variance)}
        )

    figures = compare_subjects(np.array(samples))
    counted = [number for number in range(len(subjects)) if number not in copies]
    own_figures = compare_subjects(np.array(samples)[counted]) if copies else figures
    issue(*check_subjects([subjects[number].name for number in counted], own_figures))
    suffix = " (centred)" if design.are_centred else ""
    columns = {name + suffix: values for name, values in design.columns.items() if name}
    columns |= {"relative_scale": figures.relative_scale, "agreement": figures.agreement}
    for name, values in columns.items():
        rows = [row | {name: value} for row, value in zip(rows, values, strict=True)]
    if units == OWN_UNITS:
        cohort.unit = 2 * float(np.median(np.nanstd(samples, axis=0)))
    differences = np.nan_to_num(np.diff(first_maps, axis=0))
    fwhm = fwhm_voxels(neighbour_correlations(lattice, differences))
    anatomy = place(lattice, registrations, images)
    plain_cohort = _plain_cohort(subjects, copies, grid, lattice, design, execution)
    return SecondLevel(cohort, anatomy, lattice.from_volume(coverage), rows, units, fwhm, plain_cohort)


def _empty_cohort(lattice: Lattice, design: GroupDesign, execution: ExecutionConfig) -> Cohort:
    spool = tempfile.TemporaryFile(dir=execution.work_dir)  # noqa: SIM115
    cohort = Cohort(lattice, design.matrix, spool, execution.threads)
    weakref.finalize(cohort, spool.close)
    return cohort


def _plain_cohort(
    subjects: Sequence[SubjectMaps],
    copies: Collection[int],
    grid: Grid,
    lattice: Lattice,
    design: GroupDesign,
    execution: ExecutionConfig,
) -> Cohort | None:
    if subjects[0].maps[0].plain is None:
        return None
    cohort = _empty_cohort(lattice, design, execution)
    for number, subject in enumerate(subjects):
        maps = [replace(refined.plain, weight=refined.weight) for refined in subject.maps if refined.plain]
        effect, variance = read_subject(replace(subject, maps=maps), grid)
        effect = effect + np.nan if number in copies else effect
        cohort.add(lattice.from_volume(effect), None if variance is None else lattice.from_volume(variance))
    return cohort


def _median_error(variance: Floats | None) -> float | None:
    if variance is None or not np.isfinite(variance).any():
        return None
    return float(np.sqrt(np.nanmedian(variance)))


def _survey(
    subjects: Sequence[SubjectMaps], copies: Collection[int], grid: Grid, design: Floats, least_share: float
) -> tuple[Bools, Floats]:
    """The voxels that can be fitted, and how many subjects cover each voxel."""
    width = design.shape[1]
    coverage = np.zeros(grid.shape, np.float32)
    grams = np.zeros((*grid.shape, width, width), np.float32)
    lowest, highest = np.full((2, *grid.shape), np.nan, np.float32)
    for number, row in enumerate(np.linalg.qr(design)[0] * len(design) ** 0.5):
        if number in copies:
            continue
        effect = read_subject(subjects[number], grid)[0]
        has_data = np.isfinite(effect)
        coverage += has_data
        grams[has_data] += np.outer(row, row)
        lowest = np.fmin(lowest, effect)
        highest = np.fmax(highest, effect)
    mask = coverage >= max(least_share * (len(subjects) - len(copies)), width + SPARE_SUBJECTS)
    mask &= (highest > lowest) | (subjects[0].maps[0].variance is not None)
    # The subjects that cover a voxel must still tell the columns of the design apart.
    mask[mask] = np.linalg.eigvalsh(grams[mask])[:, 0] > 1e-3
    if not mask.any():
        raise DataError(
            f"{subjects[0].maps[0].name}: no voxel is covered by enough subjects, with maps that differ"
        )
    return mask, coverage


def _underlay(subjects: Sequence[SubjectMaps], grid: Grid, space: str, coverage: Floats) -> Volume:
    """The subjects' mean; or else the template, for maps that say they are in it; or else their outline."""
    paths = [subject.underlay for subject in subjects if subject.underlay]
    if paths:
        total = np.zeros(grid.shape, np.float32)
        for picture in map(read_volume, paths):
            total = total + (picture if picture.grid.matches(grid) else resample(picture, grid)).values
        return Volume(total, grid)
    if space.startswith("MNI152"):
        return coarsened(bundled_template().read()[0], grid)
    return Volume(coverage, grid)
