"""The subjects' maps on one lattice."""

import tempfile
import weakref
from collections.abc import Sequence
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
from bayesbold.notices import issue, warn
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.registrations import Registrations
from bayesbold.second_level.cohort import Cohort
from bayesbold.second_level.design import SPARE_SUBJECTS, GroupDesign
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import coarsened, resample
from bayesbold.text import listed

OWN_UNITS = "the maps' units"
_SAMPLE_VOXELS = 8000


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
    grid = _common_grid(subjects)
    mask, coverage = _survey(subjects, grid, design.matrix, settings.min_coverage)
    underlay = _underlay(subjects, grid, space, coverage)
    registrations = Registrations(underlay, mask, space, is_image=subjects[0].underlay is not None)
    if images.mask and not (mask := mask & registrations.pull_mask(images.mask)).any():
        raise DataError(f"{images.mask}: the mask is empty where the subjects have data")
    lattice = Lattice(mask, grid.voxel_size)
    spool = tempfile.TemporaryFile(dir=execution.work_dir)  # noqa: SIM115
    cohort, rows = Cohort(lattice, design.matrix, spool, execution.threads), []
    weakref.finalize(cohort, spool.close)
    samples, first_maps = [], []
    for number, each in enumerate(subjects):
        volume, variances = _read(each, grid)
        effect, variance = (
            lattice.from_volume(volume),
            None if variances is None else lattice.from_volume(variances),
        )
        cohort.add(effect, variance)
        samples.append(effect[:: max(1, lattice.size // _SAMPLE_VOXELS)].copy())
        first_maps += [effect] * (number < 6)
        error = (
            np.sqrt(np.nanmedian(variance)) if variance is not None and np.isfinite(variance).any() else None
        )
        rows.append({"subject": each.name, "coverage": np.isfinite(effect).mean(), "median_error": error})
    names = [each.name for each in subjects]
    columns = {
        name + " (centred)" * design.are_centred: values for name, values in design.columns.items() if name
    }
    figures = compare_subjects(np.array(samples))
    issue(*check_subjects(names, figures))
    columns |= {"relative_scale": figures.relative_scale, "agreement": figures.agreement}
    for name, values in columns.items():
        rows = [row | {name: value} for row, value in zip(rows, values, strict=True)]
    if units == OWN_UNITS:
        cohort.unit = 2 * float(np.median(np.nanstd(samples, axis=0)))
    fwhm = fwhm_voxels(neighbour_correlations(lattice, np.nan_to_num(np.diff(first_maps, axis=0))))
    anatomy = place(lattice, registrations, images)
    return SecondLevel(cohort, anatomy, lattice.from_volume(coverage), rows, units, fwhm)


def _common_grid(subjects: Sequence[SubjectMaps]) -> Grid:
    grids: list[tuple[Grid, list[str]]] = []
    for each in (each for subject in subjects for each in subject.maps):
        grid = each.grid()
        if not any(other.matches(grid) for other, _ in grids):
            grids.append((grid, []))
        next(names for other, names in grids if other.matches(grid)).append(each.name)
    (grid, _), *others = sorted(grids, key=lambda each: -len(each[1]))
    if moved := [name for _, names in others for name in names]:
        warn(
            "resampled_subjects",
            f"{listed(moved, 20)}: on another grid than the rest, and so resampled. Check that the space is the same.",
        )
    return grid


def _read(subject: SubjectMaps, grid: Grid) -> tuple[Floats, Floats | None]:
    """NaN where any of its maps has no data."""
    effects, variances = [], []
    for each in subject.maps:
        effect, variance = each.read()
        effects.append(each.weight * _on_grid(effect, grid))
        variances += [] if variance is None else [each.weight**2 * _on_grid(variance, grid)]
    if not np.isfinite(total := np.sum(effects, axis=0)).any():
        raise DataError(
            f"{subject.maps[0].name}: it has no data where the other maps lie; is it in another space?"
        )
    return total, np.sum(variances, axis=0) if variances else None


def _on_grid(volume: Volume, grid: Grid) -> Floats:
    if volume.grid.matches(grid):
        return volume.values
    has_data = np.isfinite(volume.values).astype(np.float32)
    sums, shares = (
        resample(replace(volume, values=each), grid).values
        for each in (np.nan_to_num(volume.values), has_data)
    )
    return np.where(shares > 0.5, sums / np.maximum(shares, 0.5), np.nan)


def _survey(
    subjects: Sequence[SubjectMaps], grid: Grid, design: Floats, least_share: float
) -> tuple[Bools, Floats]:
    """The voxels that can be fitted, and how many subjects cover each voxel."""
    width, coverage = design.shape[1], np.zeros(grid.shape, np.float32)
    grams = np.zeros((*grid.shape, width, width), np.float32)
    lowest, highest = np.full((2, *grid.shape), np.nan, np.float32)
    for each, row in zip(subjects, np.linalg.qr(design)[0] * len(design) ** 0.5, strict=True):
        effect = _read(each, grid)[0]
        coverage += (has_data := np.isfinite(effect))
        grams[has_data] += np.outer(row, row)
        lowest, highest = np.fmin(lowest, effect), np.fmax(highest, effect)
    mask = coverage >= max(least_share * len(subjects), width + SPARE_SUBJECTS)
    mask &= (highest > lowest) | (subjects[0].maps[0].variance is not None)
    mask[mask] = np.linalg.eigvalsh(grams[mask])[:, 0] > 1e-3
    if not mask.any():
        raise DataError(
            f"{subjects[0].maps[0].name}: no voxel is covered by enough subjects, with maps that differ"
        )
    return mask, coverage


def _underlay(subjects: Sequence[SubjectMaps], grid: Grid, space: str, coverage: Floats) -> Volume:
    """The subjects' mean; or else the template, for maps that say they are in it; or else their outline."""
    if paths := [each.underlay for each in subjects if each.underlay]:
        pictures = (
            each if each.grid.matches(grid) else resample(each, grid) for each in map(read_volume, paths)
        )
        return Volume(sum((each.values for each in pictures), np.zeros(grid.shape, np.float32)), grid)
    return (
        coarsened(bundled_template().read()[0], grid)
        if space.startswith("MNI152")
        else Volume(coverage, grid)
    )
