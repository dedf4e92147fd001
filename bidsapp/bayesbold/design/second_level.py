"""The group's design matrix, and its subjects' maps on one lattice."""

import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.config.schema import Config
from bayesbold.dataset import annex
from bayesbold.dataset.images import Volume, read_volume
from bayesbold.dataset.participants import read_covariates
from bayesbold.design.cohort import Cohort
from bayesbold.errors import DataError
from bayesbold.notices import warn
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.registrations import Registrations
from bayesbold.sampler import Lattice
from bayesbold.space.warp import resample
from bayesbold.text import listed

FEW_SUBJECTS = 8
SPARE_SUBJECTS = 3
"""Beyond the design's columns, at a voxel."""
Columns = Mapping[str, Floats]
"""By covariate. The intercept's name is empty."""


@dataclass(frozen=True)
class SubjectMaps:
    """The files of one subject's classical result."""

    label: str
    effect: Path
    variance: Path
    underlay: Path


@dataclass(frozen=True)
class SecondLevel:
    """A cohort that is ready to be fitted."""

    columns: Columns
    cohort: Cohort
    anatomy: Anatomy
    coverage: Floats
    """The number of subjects with data at each fitted voxel."""
    subjects: list[dict[str, Any]]
    """A row of figures for each."""


def group_design(name: str, bids_dir: Path, subjects: Sequence[str], config: Config) -> Columns:
    """An intercept, and the centred covariates of participants.tsv."""
    columns: dict[str, Floats] = {"": np.ones(len(subjects))}
    if config.group.covariates:
        annex.fetch(bids_dir, [table := bids_dir / "participants.tsv"])
        columns |= read_covariates(table, config.group.covariates, subjects)
    if len(subjects) < (needed := len(columns) + SPARE_SUBJECTS):
        raise DataError(f"{name}: {len(subjects)} subjects are too few; this design needs {needed}")
    directions = [each / np.linalg.norm(each) for each in columns.values()]
    if np.linalg.matrix_rank(directions, tol=1e-6) < len(columns):
        raise DataError(f"{name}: the covariates {listed(list(columns)[1:])} cannot be told apart")
    if len(subjects) < FEW_SUBJECTS:
        warn(f"{len(subjects)} subjects allow too few sign flips for a calibrated test to find much.")
    return columns


def gather_cohort(
    subjects: Sequence[SubjectMaps], columns: Columns, space: str, config: Config
) -> SecondLevel:
    """Read the subjects' maps, one at a time, where enough of them have data."""
    design = np.column_stack(list(columns.values()))
    mask, coverage, underlay = _survey(subjects, design, config.group.min_coverage)
    registrations = Registrations(underlay, mask, space)
    if config.mask and not (mask := mask & registrations.pull_mask(config.mask)).any():
        raise DataError(f"{config.mask}: the mask is empty where the subjects have data")
    lattice = Lattice(mask, underlay.grid.voxel_size)
    spool = tempfile.TemporaryFile(dir=config.execution.work_dir)  # noqa: SIM115
    cohort, rows = Cohort(lattice, design, spool), []
    weakref.finalize(cohort, spool.close)
    for number, each in enumerate(subjects):
        effect, variance = (
            lattice.from_volume(read_volume(path).values) for path in (each.effect, each.variance)
        )
        cohort.add(effect, variance)
        error = np.sqrt(np.median(variance[variance > 0])) if variance.any() else None
        row = {"subject": f"sub-{each.label}", "coverage": np.mean(variance > 0), "median_error": error}
        rows.append(row | {f"{name} (centred)": values[number] for name, values in columns.items() if name})
    return SecondLevel(
        columns, cohort, place(lattice, registrations, config), lattice.from_volume(coverage), rows
    )


def _survey(
    subjects: Sequence[SubjectMaps], design: Floats, least_share: float
) -> tuple[Bools, Floats, Volume]:
    """The voxels that can be fitted, how many subjects cover each voxel, and the summed underlay."""
    grid, width = read_volume(subjects[0].variance).grid, design.shape[1]
    grams, underlay = np.zeros((*grid.shape, width, width), np.float32), np.zeros(grid.shape, np.float32)
    for each, row in zip(subjects, design / np.sqrt(np.mean(design**2, axis=0)), strict=True):
        variance, picture = read_volume(each.variance), read_volume(each.underlay)
        if not variance.grid.matches(grid):
            raise DataError(f"{each.variance}: its grid differs from that of {subjects[0].variance.name}")
        grams[variance.values > 0] += np.outer(row, row)
        underlay += (picture if picture.grid.matches(grid) else resample(picture, grid)).values
    coverage = grams[..., 0, 0]
    mask = coverage >= max(least_share * len(subjects), width + SPARE_SUBJECTS)
    mask[mask] = np.linalg.eigvalsh(grams[mask])[:, 0] > 1e-3
    if not mask.any():
        raise DataError(f"{subjects[0].effect.name}: no voxel is covered by enough subjects")
    return mask, coverage, Volume(underlay, grid)
