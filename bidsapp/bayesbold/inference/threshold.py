"""Fits one model and thresholds it. Every kind of input passes through here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config, Rule
from bayesbold.design.contrast_data import ContrastData
from bayesbold.errors import UsageError
from bayesbold.inference import rules
from bayesbold.inference.calibration import calibrate
from bayesbold.inference.cluster_test import ClusterTest, cluster_test
from bayesbold.inference.fitting import fit_model, make_sampler
from bayesbold.inference.group import allowing_for_smoothness
from bayesbold.inference.inputs import FitInput, fit_input
from bayesbold.inference.results import ModelResult, Thresholded, model_result
from bayesbold.inference.ruled_out import with_ruled_out
from bayesbold.inference.transient import maps_over_time
from bayesbold.notices import collect_warnings
from bayesbold.plugin import Fit, Map, NeedsEstimate, ZMaps
from bayesbold.sampler.runner import OnProgress

SHORT_WARMUP, SHORT_DRAWS = 300, 128


def rule_of(chosen: ChosenModel, config: Config) -> str:
    """Raises for a choice that cannot work, so that it can be called before any work is done."""
    rule = config.decision.rule or chosen.model.default_decision or rules.DEFAULT_RULE
    if rule not in get_args(Rule):
        raise UsageError(f"the model {chosen.name} asks for an unknown decision '{rule}'")
    if rule == "calibrated" and not isinstance(chosen.needs, NeedsEstimate):
        raise _cannot_calibrate(chosen)
    if (
        rule in ("calibrated", "cluster")
        and config.decision.error_rate * (config.decision.surrogates + 1) < 1
    ):
        raise UsageError(f"an error rate of {config.decision.error_rate:g} needs more decision.surrogates")
    return rule


def fit_and_threshold(
    chosen: ChosenModel,
    inputs: Sequence[ContrastData],
    outputs: Sequence[ContrastData],
    config: Config,
    on_progress: OnProgress = None,
) -> list[ModelResult]:
    """A result for each of `outputs`. Its warnings are this fit's alone."""
    with collect_warnings() as warnings:
        given = fit_input(chosen, inputs, outputs, config)
    rule, name = rule_of(chosen, config), outputs[0].name
    sampler = replace(make_sampler(config), on_progress=on_progress, keep_joint=rule == "excursion")
    fit, null_fit = fit_model(chosen, given.data, len(outputs), sampler, name), None
    fit = allowing_for_smoothness(fit, outputs[0], config)
    if rule == "loss" and given.null_data:
        warmup, draws = min(fit.posterior.warmup, SHORT_WARMUP), min(fit.posterior.draws, SHORT_DRAWS)
        short = replace(sampler, chains=2, warmup=warmup, draws=draws)
        null_fit = fit_model(chosen, given.null_data(), len(outputs), short, name)
    results = []
    for index, target in enumerate(given.targets):
        if rule == "calibrated":
            decision, p_value = calibrated(chosen, fit, target.contrast, config)
        else:
            test = cluster_test(target.contrast, config)
            p_value = test.p_value
            if rule == "cluster":
                decision = _clustered(fit, given, index, test, config)
            else:
                decision = rules.by_posterior(rule, fit, null_fit, index, config)
        decision = with_ruled_out(decision, target, config)
        result = model_result(Thresholded(chosen, fit, index, decision, p_value), given, config)
        maps, more = maps_over_time(fit, target, decision.labels, config)
        results.append(
            replace(result, maps=[*result.maps, *maps], warnings=[*result.warnings, *more, *warnings])
        )
    return results


def _clustered(fit: Fit, given: FitInput, index: int, test: ClusterTest, config: Config) -> rules.Decision:
    posterior, target = rules.marginals(fit, index), given.targets[index]
    own = replace(test.at(target.voxels), typical_error=1.0) if isinstance(given.data, ZMaps) else test
    decision = rules.by_cluster(posterior, given.data.lattice, own, target.contrast.nulls, config.decision)
    if not isinstance(given.data, ZMaps):
        return decision
    # Scripts read the loss scale of these models, whatever the rule.
    loss = rules.by_loss(posterior, config.decision)
    return replace(decision, maps=loss.maps, details={**loss.details, **decision.details}, noise_share=0.0)


def calibrated(
    chosen: ChosenModel, fit: Fit, contrast: ContrastData, config: Config
) -> tuple[rules.Decision, float]:
    """The decision, and the p-value of the peak."""
    posterior, nulls, maps = rules.marginals(fit, 0), contrast.nulls, []
    if nulls.unflipped:  # the data and the null maps must pass through one statistic
        fit = chosen.model.fit(nulls.unflipped(), chosen.options, make_sampler(config))
        posterior = replace(posterior, z=fit.posterior.z)
        maps = [
            Map("testz", posterior.z, "The z that the threshold applies to, computed as for the null maps.")
        ]
    if fit.smoother is None:
        raise _cannot_calibrate(chosen)
    observed = None if nulls.overlaps is None else (posterior.z, nulls.overlaps)
    variance = rules.marginals(fit, 0).variance
    null = calibrate(fit.smoother, nulls.draw(), variance, observed, config.execution.threads)
    if observed:
        null, peak = replace(null, cluster_p=1.0), np.abs(posterior.z).max()
        if null.any_signal(peak) > config.decision.error_rate:  # else the cluster test could change nothing
            null = replace(null, cluster_p=cluster_test(contrast, config).p_value)
    decision = rules.by_calibration(posterior, null, nulls, config.decision)
    return replace(decision, maps=maps), float(null.p_values(np.abs(posterior.z)).min())


def _cannot_calibrate(chosen: ChosenModel) -> UsageError:
    return UsageError(
        f"the model {chosen.name} has no linear smoother, so it cannot take --decision calibrated"
    )
