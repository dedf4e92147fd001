"""Fits one model and thresholds it. Every kind of input passes through here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import DEFAULT_MODEL, Config, Rule
from bayesbold.design.contrast_data import ContrastData
from bayesbold.errors import UsageError
from bayesbold.inference import rules
from bayesbold.inference.calibration import Calibration, calibrate
from bayesbold.inference.fitting import fit_model, make_sampler
from bayesbold.inference.inputs import fit_input
from bayesbold.inference.results import ModelResult, Thresholded, model_result
from bayesbold.notices import collect_warnings
from bayesbold.plugin import Fit, NeedsEstimate
from bayesbold.sampler import Sampler
from bayesbold.sampler.runner import OnProgress

SHORT_WARMUP, SHORT_DRAWS = 300, 128


def rule_of(chosen: ChosenModel, config: Config) -> str:
    """Raises for a choice that cannot work, so that it can be called before any work is done."""
    rule = config.decision.rule or chosen.model.default_decision or rules.DEFAULT_RULE
    if rule not in get_args(Rule):
        raise UsageError(f"the model {chosen.name} asks for an unknown decision '{rule}'")
    if rule == "calibrated" and not isinstance(chosen.needs, NeedsEstimate):
        raise _cannot_calibrate(chosen)
    if rule == "calibrated" and config.decision.error_rate * (config.decision.surrogates + 1) < 1:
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
    if rule == "loss" and given.null_data:
        warmup, draws = min(fit.posterior.warmup, SHORT_WARMUP), min(fit.posterior.draws, SHORT_DRAWS)
        short = replace(sampler, chains=2, warmup=warmup, draws=draws)
        null_fit = fit_model(chosen, given.null_data(), len(outputs), short, name)
    results = []
    for index, contrast in enumerate(outputs):
        if rule == "calibrated":
            posterior, calibration = rules.marginals(fit, index), _calibration(chosen, fit, contrast, config)
            decision = rules.by_calibration(posterior, calibration, contrast.nulls.source, config.decision)
            p_value = calibration.p_value(np.abs(posterior.z).max())
        else:
            decision = rules.by_posterior(rule, fit, null_fit, index, config)
            p_value = any_signal(contrast, config)
        result = model_result(Thresholded(chosen, fit, index, decision, p_value), given, config)
        results.append(replace(result, warnings=[*result.warnings, *warnings]))
    return results


def any_signal(contrast: ContrastData, config: Config) -> float:
    """The calibrated p-value of the default model's peak, which answers for the rules that have no error rate."""
    default = choose_model(DEFAULT_MODEL, Config())
    sampler = Sampler(draws=SHORT_DRAWS, seed=config.sampler.random_seed, threads=config.execution.threads)
    fit = default.model.fit(contrast.estimate, default.options, sampler)
    return _calibration(default, fit, contrast, config).p_value(np.abs(fit.posterior.z).max())


def _calibration(chosen: ChosenModel, fit: Fit, contrast: ContrastData, config: Config) -> Calibration:
    if fit.smoother is None:
        raise _cannot_calibrate(chosen)
    return calibrate(
        fit.smoother, contrast.nulls.draw(), fit.posterior.variance.ravel(), config.execution.threads
    )


def _cannot_calibrate(chosen: ChosenModel) -> UsageError:
    return UsageError(
        f"the model {chosen.name} has no linear smoother, so it cannot take --decision calibrated"
    )
