"""Fits one model and thresholds it. Every kind of input passes through here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.contrast.data import ContrastData
from bayesbold.decisions.decision import Case, Decision, Rule
from bayesbold.decisions.p_active import with_p_active
from bayesbold.decisions.ruled_out import with_ruled_out
from bayesbold.decisions.rules import RULES, rule_of
from bayesbold.decisions.transient import maps_over_time
from bayesbold.evidence.evidence import Evidence
from bayesbold.fitting.fit_input import FitInput
from bayesbold.fitting.group import allowing_for_smoothness
from bayesbold.fitting.inputs import fit_input
from bayesbold.fitting.model import fit_model, make_sampler
from bayesbold.notices import Notice, collect_notices, issue, warn
from bayesbold.plugin import Fit
from bayesbold.resources import release_freed_memory
from bayesbold.results.result import ModelResult, in_own_words, model_result
from bayesbold.sampler.posterior import judged_where_significant
from bayesbold.sampler.runner import Continuation, OnProgress, Sampler

NULL_FIT_WARMUP = 300
NULL_FIT_DRAWS = 128
"""The fit to a null map serves for one count, so it may be short."""


class _Decided(NamedTuple):
    case: Case
    decision: Decision
    notices: Sequence[Notice]
    """The rule's own."""


def fit_and_threshold(
    chosen: ChosenModel,
    inputs: Sequence[ContrastData],
    outputs: Sequence[Evidence],
    on_progress: OnProgress = None,
) -> list[ModelResult]:
    """Make a result for each of `outputs`. They are those of the inputs themselves, unless the model merges those."""
    settings = outputs[0].settings
    contrasts = [evidence.contrast for evidence in outputs]
    rule = RULES[rule_of(chosen, settings.decision)]
    if rule is RULES["cluster"]:
        # The test is kept, and its large temporaries are gone before the model needs its memory.
        for evidence in outputs:
            _ = evidence.cluster_test
        release_freed_memory()
    with collect_notices() as input_notices:
        given = fit_input(chosen, inputs, contrasts, settings)
    continuation = Continuation(keeps_chains=chosen.model.can_resume)
    sampler = replace(make_sampler(settings), on_progress=on_progress, keep_joint=rule.needs_joint_draws)

    def fit_and_decide() -> list[_Decided]:
        with collect_notices() as notices:
            issue(*input_notices)
            continued = replace(sampler, continuation=continuation)
            fit = fit_model(chosen, given.data, contrasts, continued)
            if chosen.averages_subjects_first:
                fit = allowing_for_smoothness(fit, contrasts[0], settings)
            # A plugin's sentences become notices here, so that all travel alike.
            for sentence in fit.warnings:
                warn("model_caveat", sentence)
            for contrast in (*contrasts, *inputs):
                issue(*contrast.notices)
        null_fit = _null_fit(chosen, given, fit, sampler) if rule.needs_null_fit else None
        cases = [
            Case(chosen, fit, given, index, evidence, notices, null_fit)
            for index, evidence in enumerate(outputs)
        ]
        return [_decide(case, rule) for case in cases]

    decided = _with_significant_voxels_converged(fit_and_decide, continuation, bool(sampler.draws))
    return [_threshold(*each) for each in decided]


def _null_fit(chosen: ChosenModel, given: FitInput, fit: Fit, sampler: Sampler) -> Fit | None:
    if given.null_data is None:
        return None
    warmup = min(fit.posterior.warmup, NULL_FIT_WARMUP)
    draws = min(fit.posterior.draws, NULL_FIT_DRAWS)
    short = replace(sampler, chains=2, warmup=warmup, draws=draws)
    return fit_model(chosen, given.null_data(), [target.contrast for target in given.targets], short)


def _decide(case: Case, rule: Rule) -> _Decided:
    with collect_notices() as notices:
        decision = rule.decide(case)
    return _Decided(case, decision, notices)


def _with_significant_voxels_converged(
    fit_and_decide: Callable[[], list[_Decided]], continuation: Continuation, is_length_fixed: bool
) -> list[_Decided]:
    """The sampler stops before there is a decision. So fit and decide again, for as long as those voxels fall short."""
    earlier_draws = 0
    while True:
        decided = fit_and_decide()
        fit = decided[0].case.fit
        is_significant = np.array([each.decision.labels != 0 for each in decided])
        judged = judged_where_significant(fit.posterior, is_significant)
        is_at_cap = is_length_fixed or not fit.posterior.converged or judged.draws <= earlier_draws
        if judged.converged or is_at_cap:
            break
        earlier_draws = judged.draws
        # A repeat from the start is dear, and had better be the last.
        continuation.least_draws = judged.draws + (1 if continuation.keeps_chains else judged.draws // 2)
    continuation.paused = None  # the chains' memory is free for the maps
    fit = replace(fit, posterior=judged)
    return [each._replace(case=replace(each.case, fit=fit)) for each in decided]


def _threshold(case: Case, decision: Decision, rule_notices: Sequence[Notice]) -> ModelResult:
    """The result's own notices come first, the gravest at their head, and then those about its inputs."""
    with collect_notices() as notices:
        _warn_unless_converged(case)
        issue(*rule_notices)
        if decision.signal_p is None:
            test = case.evidence.cluster_test
            decision = replace(decision, signal_p=test.p_value, smallest_p=test.smallest_p)
        _warn_of_no_signal(case, decision)
        _warn_of_few_arrangements(case)
        series = maps_over_time(case, decision)
        decision = with_p_active(decision, case)
        decision = with_ruled_out(decision, case)
        result = model_result(case, decision)
        issue(*case.notices)
    return in_own_words(replace(result, maps=[*result.maps, *series], notices=notices))


def _warn_unless_converged(case: Case) -> None:
    posterior = case.fit.posterior
    if not posterior.converged:
        warn(
            "not_converged",
            f"The chains of {case.chosen.name} did not converge in {posterior.draws:,} draws each: "
            f"{'; '.join(posterior.shortfalls)}. Do not rely on these maps; allow more draws.",
        )


def _warn_of_no_signal(case: Case, decision: Decision) -> None:
    """A rule with no error rate can take voxels in pure noise."""
    assert decision.signal_p is not None
    if decision.labels.any() and decision.signal_p > case.settings.decision.error_rate:
        warn(
            "no_evidence_of_signal",
            f"The map shows no evidence of any signal (family-wise p = {decision.signal_p:.2g}). The "
            f"{np.count_nonzero(decision.labels):,} voxels that {case.chosen.name} calls significant may all be noise.",
        )


def _warn_of_few_arrangements(case: Case) -> None:
    """An empty map must not be read as no difference, where no data at all could have passed."""
    copies = case.evidence.contrast.nulls.copies
    floor = 0 if copies is None else (1 + copies.sum()) / (1 + len(copies))
    if floor > case.settings.decision.error_rate:
        warn(
            "few_arrangements",
            f"These subjects can be rearranged in so few ways that no family-wise p can be under {floor:.2g}, so "
            "nothing can be significant. At 5%, a mean needs six subjects, and a single case needs 19 controls.",
        )
