"""Fits one model to one problem, and decides. Every kind of input passes through here."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from bayesbold.arrays import Ints
from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import DEFAULT_MODEL, Config, Rule
from bayesbold.decide import rules
from bayesbold.decide.calibration import calibrate
from bayesbold.decide.loss import loss_scale
from bayesbold.decide.missed import missed_areas
from bayesbold.errors import BayesBoldError, DataError, UsageError
from bayesbold.plugin import Estimate, Fit, Map, NeedsEstimate, NeedsZMaps, Series, Table, ZMaps
from bayesbold.preprocess.smoothness import REFUSE_FWHM
from bayesbold.resources import usable_cores
from bayesbold.sampler import Posterior, Sampler
from bayesbold.sampler.runner import Progress
from bayesbold.workflow.question import Question
from bayesbold.workflow.summaries import diagnostics, marginals, standard_maps, traces

Data = Estimate | Series | ZMaps
OnProgress = Callable[[Progress], None] | None
NOISE_WARMUP, NOISE_DRAWS = 300, 128


@dataclass(frozen=True)
class Problem:
    data: Data
    questions: Sequence[Question]
    """One for each target."""
    units: str
    make_noise: Callable[[], Data] | None = None
    """Data like these, with no signal."""
    sources: Sequence[Ints] = ()
    """For each target, where the data's voxels lie in its question's lattice, if that is another."""


@dataclass(frozen=True)
class Outcome:
    """One target's results, on the lattice of the data."""

    maps: Sequence[Map]
    tables: Sequence[Table]
    sidecar: dict[str, Any]
    warnings: list[str]


def thread_count(config: Config) -> int:
    return config.execution.nprocs or usable_cores()


def make_sampler(config: Config, on_progress: OnProgress = None) -> Sampler:
    settings = config.sampler
    return Sampler(
        chains=settings.chains,
        warmup=settings.warmup,
        draws=settings.draws,
        max_draws=settings.max_draws,
        seed=settings.random_seed,
        threads=thread_count(config),
        threshold=config.decision.threshold,
        on_progress=on_progress,
    )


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


def check_unsmoothed(chosen: ChosenModel, questions: Sequence[Question], config: Config) -> None:
    needs = chosen.needs
    for question in questions if isinstance(needs, NeedsZMaps) and needs.learns_noise else ():
        if question.fwhm_voxels > REFUSE_FWHM and not config.allow_smoothed:
            raise DataError(
                f"{question.name}: it looks already smoothed (FWHM {question.fwhm_voxels:.1f} voxels; the limit is "
                f"{REFUSE_FWHM}), and {chosen.name} would take its noise for signal; use unsmoothed data, or "
                "insist with --allow-smoothed"
            )


def solve(
    chosen: ChosenModel, problem: Problem, config: Config, on_progress: OnProgress = None
) -> list[Outcome]:
    rule = rule_of(chosen, config)
    sampler = replace(make_sampler(config, on_progress), keep_joint=rule == "excursion")
    fit = _fit(chosen, problem, problem.data, sampler)
    noise = None
    if rule == "loss" and problem.make_noise:
        short = replace(
            sampler,
            chains=2,
            warmup=min(fit.posterior.warmup, NOISE_WARMUP),
            draws=min(fit.posterior.draws, NOISE_DRAWS),
        )
        noise = _fit(chosen, problem, problem.make_noise(), short)
    return [
        _outcome(chosen, problem, fit, noise, target, rule, config)
        for target in range(len(problem.questions))
    ]


def _fit(chosen: ChosenModel, problem: Problem, data: Data, sampler: Sampler) -> Fit:
    where = f"{problem.questions[0].name}, model {chosen.name}"
    try:
        fit = chosen.model.fit(data, chosen.options, sampler)
    except BayesBoldError as error:
        raise type(error)(f"{where}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # a fault in one plugin must not cost the other models and subjects
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise BayesBoldError(
            f"{where}: its plugin failed at {Path(place.filename).name}:{place.lineno} with "
            f"{type(error).__name__}: {error}"
        ) from error
    if np.atleast_2d(fit.posterior.mean).shape != (len(problem.questions), data.lattice.size):
        raise BayesBoldError(f"{where}: the model returned an effect of shape {fit.posterior.mean.shape}")
    if sampler.keep_joint and not _joint_draws_fit(fit.posterior):
        raise BayesBoldError(
            f"{where}: the model's joint draws do not match its maps; choose another --decision"
        )
    return fit


def _joint_draws_fit(posterior: Posterior) -> bool:
    """A plugin that reorders its posterior can forget them, and they would then mark the wrong voxels."""
    if posterior.joint is None or 8 * posterior.joint.shape[2] < posterior.above.size:
        return False
    some = posterior.joint[:: max(1, len(posterior.joint) // 64), 0]
    shares = np.unpackbits(some, axis=1, count=posterior.above.size).mean(axis=0)
    return bool(np.mean((shares - posterior.above.ravel()) ** 2) < 0.01 + 1 / len(some))


def _cannot_calibrate(chosen: ChosenModel) -> UsageError:
    return UsageError(
        f"the model {chosen.name} has no linear smoother, so it cannot take --decision calibrated"
    )


def _decide(
    chosen: ChosenModel, fit: Fit, target: int, rule: str, question: Question, config: Config
) -> tuple[rules.Decision, float]:
    """The decision, and the calibrated p-value for there being any signal at all."""
    posterior, joint = marginals(fit, target), fit.posterior.joint
    if rule == "calibrated":
        if fit.smoother is None:
            raise _cannot_calibrate(chosen)
        calibration = calibrate(fit.smoother, question.nulls, posterior.variance, thread_count(config))
        decision = rules.by_calibration(posterior, calibration, question.null_source, config.decision)
        return decision, calibration.p_value(np.abs(posterior.z).max())
    if rule == "excursion":
        assert joint is not None
        positions = target * posterior.z.size + np.arange(posterior.z.size)
        return rules.by_excursion(posterior, joint, positions, config.decision), _evidence(question, config)
    by_rule = {"ppm": rules.by_ppm, "fdr": rules.by_fdr, "loss": rules.by_loss}[rule]
    return by_rule(posterior, config.decision), _evidence(question, config)


def _evidence(question: Question, config: Config) -> float:
    """The default model answers for those that cannot be calibrated."""
    if question.p_value is None:
        default = choose_model(DEFAULT_MODEL, Config())
        sampler = Sampler(draws=NOISE_DRAWS, seed=config.sampler.random_seed, threads=thread_count(config))
        fit = default.model.fit(question.estimate, default.options, sampler)
        question.p_value = _decide(default, fit, 0, "calibrated", question, config)[1]
    return question.p_value


def _outcome(
    chosen: ChosenModel, problem: Problem, fit: Fit, noise: Fit | None, target: int, rule: str, config: Config
) -> Outcome:
    question, posterior = problem.questions[target], marginals(fit, target)
    decision, p_value = _decide(chosen, fit, target, rule, question, config)
    has_signal = p_value <= config.decision.error_rate
    maps = standard_maps(fit, target, decision, problem.units, config)
    details, warnings = dict(decision.details), [*fit.warnings, *question.calibration_warnings]
    if rule == "loss":
        scale = loss_scale(posterior.z, config.decision.loss_quantile)
        maps.append(Map("lossscale", scale, "z over the map's peak |z|, the scale of Liu's loss rule."))
        details["NoiseVoxels"] = _marked_in_noise(noise, target, posterior, config)
    warnings += _missed(chosen, problem, target, decision, config)
    if not has_signal and (decision.labels.any() or rule == "loss"):
        warnings.insert(
            0,
            f"The map shows no evidence of any signal (calibrated p = {p_value:.2g}). The "
            f"{np.count_nonzero(decision.labels):,} voxels that {chosen.name} marks may all be noise.",
        )
    if not fit.posterior.converged:
        warnings.insert(
            0,
            f"The chains of {chosen.name} did not converge in {fit.posterior.draws:,} draws each: "
            f"{'; '.join(fit.posterior.shortfalls)}. Do not rely on these maps; allow more draws.",
        )
    sidecar = {
        "Model": {"Name": chosen.name, "Summary": chosen.model.summary, "Citation": chosen.model.citation},
        "ModelOptions": chosen.options.model_dump(mode="json"),
        "ModelDetails": fit.details,
        "Seed": config.sampler.random_seed,
        "EffectUnits": problem.units,
        "Converged": fit.posterior.converged,
        "Diagnostics": diagnostics(fit.posterior, target),
        "Decision": {"Rule": rule, "Description": decision.description, **details},
        "Evidence": {
            "PValue": p_value,
            "HasSignal": has_signal,
            "Approximate": question.is_approximate,
            "NullMaps": question.null_source,
        },
    }
    # A condition's map belongs to no target, so the first carries it.
    maps += [each for each in fit.maps if (target == 0 if each.condition else each.target in (None, target))]
    return Outcome(maps, [*fit.tables, *traces(fit.posterior)], sidecar, warnings)


def _missed(
    chosen: ChosenModel, problem: Problem, target: int, decision: rules.Decision, config: Config
) -> list[str]:
    """One smoothness for a whole brain that is mostly still can erase a small, sharp area."""
    question, lattice = problem.questions[target], problem.data.lattice
    estimate = question.estimate
    if config.decision.threshold:
        return []
    limit = calibrate(lambda maps: maps, question.nulls, estimate.variance).threshold(
        config.decision.error_rate
    )
    t = (estimate.effect / np.sqrt(estimate.variance))[
        problem.sources[target] if problem.sources else slice(None)
    ]
    sizes = missed_areas(lattice, t, limit, decision.labels)
    return [
        f"{chosen.name} marks nothing in {len(sizes)} area(s) that pass a calibrated threshold without smoothing, the "
        f"largest of {size} voxels. It may have smoothed them away: compare the classical map."
        for size in sizes[:1]
    ]


def _marked_in_noise(noise: Fit | None, target: int, posterior: rules.Marginals, config: Config) -> int:
    """Where the model cannot be refitted to noise, its z there is taken as standard normal."""
    white = np.random.default_rng(config.sampler.random_seed).standard_normal(posterior.z.size)
    null = marginals(noise, target) if noise else replace(posterior, z=white)
    return int(np.count_nonzero(rules.by_loss(null, config.decision).labels))
