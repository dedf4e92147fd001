"""One contrast's maps, tables and notices: from the classical fit, or from a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.contrast.data import ContrastData
from bayesbold.decisions.decision import Case, Decision
from bayesbold.decisions.p_active import calibration_factors
from bayesbold.decisions.rules.cluster import decide_f
from bayesbold.evidence.evidence import Evidence
from bayesbold.fitting.fit_input import Target
from bayesbold.notices import Notice, against_error_rate, collect_notices, issue
from bayesbold.plugin import Map, Table
from bayesbold.results.missed import omitted_areas
from bayesbold.results.tables import region_tables, trace_tables, with_world_columns
from bayesbold.space.output import OutputSpace

GLM = "glm"
REFINED = "refined"
_SIDE_OF_PROBABILITY = {"ppm": 0, "positive": 0, "negative": 1}


@dataclass(frozen=True)
class ContrastResult:
    """Maps on a lattice, with the space that they are written in. The first map is the effect, or F."""

    label: str
    """`GLM`, `REFINED` or a model's name."""
    contrast: ContrastData
    output: OutputSpace
    units: str
    maps: Sequence[Map]
    tables: Sequence[Table]
    notices: Sequence[Notice]


@dataclass(frozen=True)
class DecidedResult(ContrastResult):
    """A result with a decision. That of an F contrast has no model."""

    decision: Decision


@dataclass(frozen=True)
class ModelResult(DecidedResult):
    """The result of a posterior."""

    case: Case


Result = TypeVar("Result", bound=ContrastResult)


def in_own_words(result: Result) -> Result:
    """On a surface, the result's sentences speak of vertices where they would of voxels."""
    worded = result.output.worded
    result = replace(
        result,
        maps=[replace(own, description=worded(own.description)) for own in result.maps],
        tables=[replace(own, description=worded(own.description)) for own in result.tables],
        notices=[replace(own, text=worded(own.text)) for own in result.notices],
    )
    if isinstance(result, DecidedResult):
        return replace(
            result, decision=replace(result.decision, description=worded(result.decision.description))
        )
    return result


def unsmoothed_result(evidence: Evidence, label: str) -> ContrastResult:
    """The plain fit under the label `GLM`, or the refined one under `REFINED`."""
    contrast = evidence.contrast
    if contrast.f is not None:
        return in_own_words(_f_result(evidence, contrast.f, label))
    estimate = contrast.estimate
    kind = "least-squares estimate" if label == GLM else "estimate with the learned latency and shared noise"
    maps = [
        Map("effect", estimate.effect, f"Unsmoothed {kind}, in {contrast.units}."),
        Map("variance", estimate.variance, f"Squared standard error, in squared {contrast.units}."),
        Map("z", contrast.z, "The normal deviate with the tail probability of the t statistic."),
        *contrast.origin.unsmoothed_maps,
    ]
    output = contrast.anatomy.output
    return in_own_words(ContrastResult(label, contrast, output, contrast.units, maps, [], contrast.notices))


def _f_result(evidence: Evidence, f: Floats, label: str) -> DecidedResult:
    contrast = evidence.contrast
    output = contrast.anatomy.output
    test = evidence.cluster_test
    decision = replace(decide_f(evidence), signal_p=test.p_value, smallest_p=test.smallest_p)
    if not against_error_rate(contrast.notices):
        probabilities = evidence.real_areas.probability(test.extrapolated_p_values[0])
        decision = replace(decision, area_probabilities=probabilities)
    freedom = np.median(contrast.rows[0].estimate.degrees_of_freedom)
    maps = [
        Map(
            "F", f, f"The F statistic, with {len(contrast.rows)} and about {freedom:.0f} degrees of freedom."
        ),
        *contrast.origin.unsmoothed_maps,
        Map("z", contrast.z, "The normal deviate with the tail probability of the F statistic."),
        Map("decision", decision.labels, f"1 where some row differs from 0. {decision.description}"),
    ]
    with collect_notices() as notices:
        tables = region_tables(maps, decision, Target(contrast, output, slice(None)), evidence)
        issue(*contrast.notices)
    return DecidedResult(label, contrast, output, contrast.units, maps, tables, notices, decision)


def model_result(case: Case, decision: Decision) -> ModelResult:
    """Gather the standard maps and tables, and then the model's own."""
    target = case.target
    factors = calibration_factors(case, decision)
    standard_maps = _calibrated(_standard_maps(case, decision), factors)
    own_maps = _calibrated(_own_maps(case), factors)
    test_maps = case.evidence.maps(case.posterior.mean, target.voxels)
    maps = [*standard_maps, *decision.maps, *test_maps, *own_maps, *target.contrast.origin.model_maps]
    tables = [with_world_columns(table, target.output) for table in case.fit.tables]
    tables += trace_tables(case.fit.posterior)
    omitted_maps, omitted_tables = omitted_areas(case, decision)
    maps += omitted_maps
    tables += (
        region_tables([*standard_maps, *decision.maps], decision, target, case.evidence) + omitted_tables
    )
    return ModelResult(
        case.chosen.name,
        target.contrast,
        target.output,
        case.given.units,
        maps,
        tables,
        case.notices,
        decision,
        case,
    )


def _calibrated(maps: Sequence[Map], factors: Floats | None) -> list[Map]:
    """A model's own probability takes a blob of noise for a sure area."""
    calibrated = []
    for own in maps:
        if factors is not None and own.stat in _SIDE_OF_PROBABILITY:
            values = own.values * factors[_SIDE_OF_PROBABILITY[own.stat]]
            own = replace(
                own, values=values, description=f"{own.description} It is calibrated, as stat-pactive is."
            )
        calibrated.append(own)
    return calibrated


def _standard_maps(case: Case, decision: Decision) -> list[Map]:
    posterior = case.posterior
    units = case.given.units
    threshold = case.settings.decision.threshold
    rhat = np.atleast_2d(case.fit.posterior.rhat)[case.index]
    ess = np.atleast_2d(case.fit.posterior.ess)[case.index]
    positive, negative = case.target.contrast.sign_names
    has_events = any(moments.ess is not None for moments in case.fit.posterior.maps.values())
    of_activation = " That of the voxel's being active is given where it is worse." * has_events
    return [
        Map("effect", posterior.mean, f"Posterior mean of the effect, in {units}."),
        Map("variance", posterior.variance, f"Posterior variance of the effect, in squared {units}."),
        Map("z", posterior.z, "Posterior mean over posterior standard deviation."),
        Map("ppm", posterior.above, f"Posterior probability that the effect exceeds {threshold:g}."),
        Map(
            "decision",
            decision.labels,
            f"+1 {positive}, -1 {negative}, 0 not significant. {decision.description}",
        ),
        Map("rhat", rhat, f"Split R-hat.{of_activation}"),
        Map(
            "ess",
            ess,
            "Effective sample size, of the effect or of its squared deviation, whichever is smaller."
            + of_activation,
        ),
    ]


def _own_maps(case: Case) -> list[Map]:
    def belongs_here(own_map: Map) -> bool:
        # A condition's map belongs to no target, so the first carries it.
        return case.index == 0 if own_map.condition else own_map.target in (None, case.index)

    return list(filter(belongs_here, case.fit.maps))
