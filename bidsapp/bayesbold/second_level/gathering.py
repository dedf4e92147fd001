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
from bayesbold.contrast.data import PERCENT
from bayesbold.dataset.effect_maps import SubjectMaps
from bayesbold.domain import Domain
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.errors import DataError
from bayesbold.notices import issue
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.second_level.anatomy import cohort_anatomy
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.design import SPARE_SUBJECTS, GroupDesign
from bayesbold.second_level.subject_maps import Layout, common_layout, read_subject
from bayesbold.second_level.vetting import vetted

_SAMPLE_VOXELS = 8000
_SMOOTHNESS_MAPS = 6


@dataclass(frozen=True)
class SecondLevel:
    """A cohort that is ready to be fitted."""

    cohort: SpooledCohort
    design: GroupDesign
    anatomy: Anatomy
    coverage: Floats
    """The number of subjects with data at each fitted voxel."""
    subjects: list[dict[str, Any]]
    """A row of figures for each."""
    units: str
    fwhm_voxels: float
    """Of the differences between subjects."""
    plain_cohort: SpooledCohort | None = None
    """The same subjects' plain estimates, where the cohort holds their refined ones."""
    one_signed_map: str | None = None
    """The first map's name, if all have one sign and the user has not said which value means no effect."""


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
    layout = common_layout(subjects)
    subjects, copies, has_one_sign = vetted(subjects, layout, design)
    mask, coverage = _survey(subjects, copies, layout, design.matrix, settings.min_coverage)
    anatomy = cohort_anatomy(subjects, layout, space, mask, coverage, images)
    lattice = anatomy.lattice
    cohort = _empty_cohort(lattice, design, execution)

    rows = []
    samples = []
    first_maps: list[Floats] = []
    for number, subject in enumerate(subjects):
        effect_volume, variance_volume = read_subject(subject, layout)
        effect = lattice.from_volume(effect_volume) - _null_value(subject, settings)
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
    issue(*check_subjects([subjects[number].name for number in counted], own_figures, design.matrix[counted]))
    suffix = " (centred)" if design.are_centred else ""
    columns = {name + suffix: values for name, values in design.columns.items() if name}
    columns |= {"relative_scale": figures.relative_scale, "agreement": figures.agreement}
    for name, values in columns.items():
        rows = [row | {name: value} for row, value in zip(rows, values, strict=True)]
    if units != PERCENT:
        cohort.unit = 2 * float(np.median(np.nanstd(samples, axis=0)))
    differences = np.nan_to_num(np.diff(first_maps, axis=0))
    fwhm = fwhm_voxels(neighbour_correlations(lattice, differences))
    plain_cohort = _plain_cohort(subjects, copies, layout, lattice, design, settings, execution)
    one_signed_map = subjects[0].maps[0].name if has_one_sign and settings.null_value is None else None
    return SecondLevel(
        cohort,
        design,
        anatomy,
        lattice.from_volume(coverage),
        rows,
        units,
        fwhm,
        plain_cohort,
        one_signed_map,
    )


def _null_value(subject: SubjectMaps, settings: GroupConfig) -> float:
    """It cancels in a difference of sessions."""
    return (settings.null_value or 0.0) * sum(effect_map.weight for effect_map in subject.maps)


def _empty_cohort(lattice: Domain, design: GroupDesign, execution: ExecutionConfig) -> SpooledCohort:
    spool = tempfile.TemporaryFile(dir=execution.work_dir)  # noqa: SIM115
    cohort = SpooledCohort(lattice, design.matrix, spool, execution.threads)
    weakref.finalize(cohort, spool.close)
    return cohort


def _plain_cohort(
    subjects: Sequence[SubjectMaps],
    copies: Collection[int],
    layout: Layout,
    lattice: Domain,
    design: GroupDesign,
    settings: GroupConfig,
    execution: ExecutionConfig,
) -> SpooledCohort | None:
    if subjects[0].maps[0].plain is None:
        return None
    cohort = _empty_cohort(lattice, design, execution)
    for number, subject in enumerate(subjects):
        maps = [replace(refined.plain, weight=refined.weight) for refined in subject.maps if refined.plain]
        effect, variance = read_subject(replace(subject, maps=maps), layout)
        effect = effect + np.nan if number in copies else effect - _null_value(subject, settings)
        cohort.add(lattice.from_volume(effect), None if variance is None else lattice.from_volume(variance))
    return cohort


def _median_error(variance: Floats | None) -> float | None:
    if variance is None or not np.isfinite(variance).any():
        return None
    return float(np.sqrt(np.nanmedian(variance)))


def _survey(
    subjects: Sequence[SubjectMaps],
    copies: Collection[int],
    layout: Layout,
    design: Floats,
    least_share: float,
) -> tuple[Bools, Floats]:
    """The voxels that can be fitted, and how many subjects cover each voxel."""
    width = design.shape[1]
    coverage = np.zeros(layout.shape, np.float32)
    grams = np.zeros((*layout.shape, width, width), np.float32)
    lowest, highest = np.full((2, *layout.shape), np.nan, np.float32)
    for number, row in enumerate(np.linalg.qr(design)[0] * len(design) ** 0.5):
        if number in copies:
            continue
        effect = read_subject(subjects[number], layout)[0]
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
