"""One contrast's maps, tables and warnings: from the classical fit, or from a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Bools, Floats
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.design.combine import z_map
from bayesbold.design.contrast_data import ContrastData
from bayesbold.design.time_courses import cluster_courses
from bayesbold.inference import rules
from bayesbold.inference.cluster_test import cluster_test
from bayesbold.inference.clusters import cluster_table, numbered_clusters
from bayesbold.inference.inputs import FitInput, Target
from bayesbold.inference.laterality import laterality_table
from bayesbold.inference.missed import missed_areas
from bayesbold.plugin import Fit, Map, Table
from bayesbold.sampler import Posterior
from bayesbold.space.output import OutputSpace

CLEAR_Z = 3
MOST_SUBJECT_COLUMNS, MOST_COURSES = 20, 6


@dataclass(frozen=True)
class Thresholded:
    """One target of a fit, with its decision."""

    chosen: ChosenModel
    fit: Fit
    index: int
    decision: rules.Decision
    p_value: float
    """For there being any signal at all."""


@dataclass(frozen=True)
class ContrastResult:
    """Maps on a lattice, with the space that they are written in. The first map is the effect, or F."""

    contrast: ContrastData
    output: OutputSpace
    units: str
    maps: Sequence[Map]
    tables: Sequence[Table]
    warnings: Sequence[str]


@dataclass(frozen=True)
class ModelResult(ContrastResult):
    """A posterior's."""

    found: Thresholded


@dataclass(frozen=True)
class FResult(ContrastResult):
    """An F contrast's. It has a decision, but no model."""

    decision: rules.Decision
    p_value: float


def classical_result(contrast: ContrastData, config: Config) -> ContrastResult:
    """The unsmoothed least-squares fit."""
    if contrast.rows:
        return _f_result(contrast, config)
    estimate, units = contrast.estimate, contrast.units
    maps = [
        Map("effect", estimate.effect, f"Unsmoothed least-squares estimate, in {units}."),
        Map("variance", estimate.variance, f"Squared standard error, in squared {units}."),
        Map("z", z_map(estimate), "The normal deviate with the tail probability of the t statistic."),
    ]
    return ContrastResult(contrast, contrast.anatomy.output, units, [*maps, *contrast.classical_maps], [], [])


def _f_result(contrast: ContrastData, config: Config) -> FResult:
    test, z, output = cluster_test(contrast, config), contrast.estimate.effect, contrast.anatomy.output
    decision = rules.by_f_cluster(z, contrast.estimate.lattice, test, contrast.nulls, config.decision)
    maps = [
        *contrast.classical_maps,
        Map("z", z, "The normal deviate with the tail probability of the F statistic."),
        Map("decision", decision.labels, f"1 where some row differs from 0. {decision.description}"),
    ]
    tables, warnings = (
        _region_tables(maps, decision.p_values, Target(contrast, output, slice(None)), config),
        [contrast.nulls.unfit_because],
    )
    return FResult(
        contrast, output, contrast.units, maps, tables, [*filter(None, warnings)], decision, test.p_value
    )


def model_result(found: Thresholded, given: FitInput, config: Config) -> ModelResult:
    """The standard maps and tables, then the model's own."""
    fit, index, target = found.fit, found.index, given.targets[found.index]
    maps = _standard_maps(found, given.units, config.decision.threshold)
    # A condition's map belongs to no target, so the first carries it.
    own = [each for each in fit.maps if (index == 0 if each.condition else each.target in (None, index))]
    tables = [_with_world(table, target.output) for table in fit.tables]
    tables += [
        *_traces(fit.posterior),
        *_region_tables(maps, found.decision.p_values, target, config),
    ]
    maps += [*found.decision.maps, *own, *target.contrast.model_maps]
    warnings = _warnings(found, given, target, config)
    return ModelResult(target.contrast, target.output, given.units, maps, tables, warnings, found)


def _standard_maps(found: Thresholded, units: str, threshold: float) -> list[Map]:
    posterior, decision = rules.marginals(found.fit, found.index), found.decision
    rhat, ess = (
        np.atleast_2d(each)[found.index] for each in (found.fit.posterior.rhat, found.fit.posterior.ess)
    )
    return [
        Map("effect", posterior.mean, f"Posterior mean of the effect, in {units}."),
        Map("variance", posterior.variance, f"Posterior variance of the effect, in squared {units}."),
        Map("z", posterior.z, "Posterior mean over posterior standard deviation."),
        Map("ppm", posterior.above, f"Posterior probability that the effect exceeds {threshold:g}."),
        Map("decision", decision.labels, f"+1 active, 0 null, -1 deactivated. {decision.description}"),
        Map("rhat", rhat, "Split R-hat."),
        Map(
            "ess",
            ess,
            "Effective sample size, of the effect or of its squared deviation, whichever is smaller.",
        ),
    ]


def _traces(posterior: Posterior) -> list[Table]:
    if not posterior.scalars:
        return []
    traces = {name: each.trace.ravel().tolist() for name, each in posterior.scalars.items()}
    chains = np.repeat(1 + np.arange(posterior.chains), len(next(iter(traces.values()))) // posterior.chains)
    return [
        Table(
            "traces", "Evenly thinned draws of the scalar parameters.", {"chain": chains.tolist(), **traces}
        )
    ]


def _region_tables(
    maps: Sequence[Map], p_values: Floats | None, target: Target, config: Config
) -> list[Table]:
    contrast, output = target.contrast, target.output
    volumes = {
        each.stat: output.volume(each.values) for each in maps if each.stat not in ("ppm", "rhat", "ess")
    }
    volumes |= {} if p_values is None else {"p_fwe": output.volume(p_values)}
    clusters = cluster_table(volumes, output.grid, output.lesion, output.atlas)
    tables = [
        Table("clusters", "Clusters of marked voxels, with the effect's 95% interval at each peak.", clusters)
    ]
    own_voxels = np.arange(contrast.estimate.lattice.size)[target.voxels]
    largest = numbered_clusters(volumes)[:MOST_SUBJECT_COLUMNS]
    members = [own_voxels[output.positions[tuple(each.T)]] for _, each in largest]
    if contrast.runs and members:
        description = (
            "Each main cluster's mean signal less drift and confounds, and its fitted response, in percent."
        )
        tables.append(
            Table("timecourses", description, cluster_courses(contrast.runs, members[:MOST_COURSES]))
        )
    if contrast.subject_effects:
        description = (
            "Each subject's mean effect in each cluster. Choosing clusters by their effect inflates it."
        )
        tables.append(Table("subjects", description, contrast.subject_effects(members)))
    if output.midline is None:
        return tables
    counted = output.mask if output.laterality_mask is None else output.laterality_mask
    rightwards = (
        apply_affine(output.grid.affine, np.argwhere(counted)) @ output.midline[:3] + output.midline[3]
    )
    laterality = laterality_table(volumes["z"][counted], volumes["decision"][counted], rightwards)
    where = ", ".join(config.laterality_regions) or "the whole brain"
    return [
        *tables,
        Table("laterality", f"(left − right) / (left + right), of voxel counts in {where}.", laterality),
    ]


def _with_world(table: Table, output: OutputSpace) -> Table:
    if table.position is None:
        return table
    world = output.world(np.array([table.columns[name] for name in table.position], float).T.reshape(-1, 3))
    return Table(
        table.name, table.description, {**table.columns, **dict(zip("xyz", world.T.tolist(), strict=True))}
    )


def _hidden_by_loss(found: Thresholded) -> Bools:
    hidden: Bools = (np.abs(rules.marginals(found.fit, found.index).z) > CLEAR_Z) & (
        found.decision.labels == 0
    )
    return hidden


def _warnings(found: Thresholded, given: FitInput, target: Target, config: Config) -> list[str]:
    """The gravest first."""
    name, posterior, labels = found.chosen.name, found.fit.posterior, found.decision.labels
    lattice, warnings = given.data.lattice, []

    def place(voxels: Bools) -> str:
        return target.output.place_of(lattice.to_volume(voxels))

    if not posterior.converged:
        warnings.append(
            f"The chains of {name} did not converge in {posterior.draws:,} draws each: "
            f"{'; '.join(posterior.shortfalls)}. Do not rely on these maps; allow more draws."
        )
    if found.p_value > config.decision.error_rate and (labels.any() or found.decision.rule == "loss"):
        warnings.append(
            f"The map shows no evidence of any signal (family-wise p = {found.p_value:.2g}). The "
            f"{np.count_nonzero(labels):,} voxels that {name} marks may all be noise."
        )
    if found.decision.rule == "loss" and (hidden := _hidden_by_loss(found)).any():
        warnings.append(
            f"The loss rule is relative to the map's peak, and so leaves {hidden.sum():,} voxels with a |z| over "
            f"{CLEAR_Z} unmarked, most of all {place(hidden)}. "
            "A strong area may hide a clear one: compare --decision cluster."
        )
    warnings += [*filter(None, [target.contrast.nulls.unfit_because]), *found.fit.warnings]
    if not config.decision.threshold and (
        areas := missed_areas(lattice, target, labels, config.decision.error_rate)
    ):
        largest = place(np.isin(np.arange(lattice.size), areas[0]))
        warnings.append(
            f"{name} marks nothing in {len(areas)} area(s) that pass a calibrated threshold without smoothing, the "
            f"largest of {len(areas[0])} voxels {largest}. It may have smoothed them away: compare the classical map."
        )
    return warnings
