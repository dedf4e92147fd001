"""Tries the events on other clocks: shifted, with another repetition time, or counted in volumes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from bayesbold.arrays import Float32s, Floats
from bayesbold.checks.clock import (
    BETTER,
    CLEAR_CHI_SQUARE,
    FAR_BETTER,
    Clock,
    ClockFit,
    clock_notice,
    is_far_better,
    is_wrong_clock,
)
from bayesbold.dataset.events import Stimulus
from bayesbold.design.responses import Responses
from bayesbold.first_level.coarse_series import CoarseSeries
from bayesbold.first_level.linear_algebra import unit_length
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.split_design import split_weights
from bayesbold.first_level.whole_design import WholeDesign, on_clocks
from bayesbold.notices import Notice

MOST_SHIFT = 30
MOST_STRETCH = 1.3
ROUND_STRETCHES = (1 / 2, 2 / 3, 3 / 2, 2)
"""Of another protocol's repetition time, stated by mistake."""
MOST_COURSES = 3
"""With more, a wrong clock can mimic the true one by mixing the conditions."""
_DRIFT_STEP_SECONDS = 3.0
"""From one stretch to the next, the run's end moves by this much."""
_LAGS_OF_A_STRETCH = (-2.0, 1.0)
_LAGS_ON_TIME = (-2.0, 0.0, 2.0)
_BEST_SHARE = 0.003
_FEWEST_BEST = 3
_SAME_NAMES = 0.3
"""Two shifts give the same map if each condition's regressors correlate this well."""


def find_other_clocks(runs: Sequence[FittedRun], contrast: str | None = None) -> list[ClockFit]:
    """The clocks that fit far better than the stated one: one for all runs, or else each run's own.

    With no `contrast`, all conditions are fitted together. With one, the other conditions stay as they are stated.
    """
    clocks = _clocks(max(run.design.frame_times[-1] for run in runs))
    trials = [_Trial(run, clocks, contrast) for run in runs]
    shared = _best_clock(clocks, trials)
    if shared or len(runs) == 1:
        return [shared] if shared else []
    own_fits = filter(None, (_best_clock(clocks, [trial]) for trial in trials))
    # The runs of a task share their protocol, so one run alone has no other repetition time.
    return [fit for fit in own_fits if fit.clock.stretch == 1]


def check_clocks(runs: Sequence[FittedRun], contrast: str | None = None) -> list[Notice]:
    """A warning for each clock that `find_other_clocks` finds."""
    plan = runs[0].plan
    return [
        clock_notice(fit, plan.timing.repetition_time, plan.design.onset_shift_seconds)
        for fit in find_other_clocks(runs, contrast)
    ]


def _clocks(seconds: float) -> list[Clock]:
    step_count = min(round(np.log(MOST_STRETCH) * seconds / _DRIFT_STEP_SECONDS), 80)
    # The smallest stretches are left out, since a latency can stand in for them.
    growths = MOST_STRETCH ** (np.arange(2, step_count + 1) / max(step_count, 1))
    stretches = [*growths, *(1 / growths), *ROUND_STRETCHES]
    clocks = [Clock(shift=float(shift)) for shift in range(-MOST_SHIFT, MOST_SHIFT + 1)]
    clocks += [Clock(lag, float(stretch)) for stretch in stretches for lag in _LAGS_OF_A_STRETCH]
    return clocks + [Clock(lag, in_volumes=True) for lag in _LAGS_OF_A_STRETCH]


class _Trial:
    """One run's local averages, and its regressors on every clock."""

    def __init__(self, run: FittedRun, clocks: Sequence[Clock], contrast: str | None) -> None:
        self.run = run
        self.coarse = run.coarse
        times = run.design.frame_times
        if contrast is None:
            weights = _leading_mixtures(run.responses)
        else:
            own = run.contrasts[contrast]
            weights = own.vector[None, : len(run.responses)]
            others = run.responses.mixed(split_weights(own)[1])
            if len(others):
                (basis,) = self.coarse.bases(others.at(times[None]))
                self.coarse = self.coarse.without(basis)
        self.bases = self.coarse.bases(on_clocks(run, clocks, weights))
        is_moved = np.ones(len(run.responses), bool) if contrast is None else weights[0] != 0
        self.moved_conditions = list(compress(run.design.stimuli, is_moved))
        # Single trials would fit anything.
        self.moved = np.eye(len(is_moved))[is_moved] if is_moved.sum() <= len(times) / 10 else weights
        self._whole_weights = self.moved if contrast is None else weights

    def whole_bases(self, clocks: Sequence[Clock]) -> Float32s:
        """As `bases`, for a few clocks, and with no condition left out."""
        return self.coarse.bases(on_clocks(self.run, clocks, self._whole_weights))

    def chi_squares(self, coarse: CoarseSeries | None = None) -> Float32s:
        """(clocks, series)."""
        coarse = coarse or self.coarse
        bases = self.bases if coarse is self.coarse else coarse.orthonormalised(self.bases)
        return coarse.chi_squares(bases)


def _leading_mixtures(responses: Responses) -> Floats:
    """(courses, conditions): all conditions, or where there are many, the mixtures that vary most."""
    _, mixtures = np.linalg.eigh(responses.values @ responses.values.T)
    return mixtures.T[-MOST_COURSES:]


def _excess(chi_squares: Float32s, courses: int) -> Floats:
    """(clocks, series): the χ² beyond chance. Shared noise raises whole maps, so each is scaled by its own median."""
    median = np.median(chi_squares[:, ::5], axis=1, keepdims=True)
    inflation = np.maximum(median / special.chdtri(courses, 0.5), 1).astype(np.float32)
    excess: Floats = chi_squares / inflation - np.float32(courses)
    return excess


def _scores(excess: Floats, count: int) -> Floats:
    """(clocks,): the mean of each clock's best series."""
    scores: Floats = np.partition(excess, -count, axis=1)[:, -count:].mean(axis=1)
    return scores


def _best_clock(clocks: Sequence[Clock], trials: Sequence[_Trial]) -> ClockFit | None:
    courses = sum(trial.bases.shape[2] for trial in trials)
    chi_squares = np.sum([trial.chi_squares() for trial in trials], axis=0)
    excess = _excess(chi_squares, courses)
    count = min(max(round(_BEST_SHARE * excess.shape[1]), _FEWEST_BEST), excess.shape[1])
    scores = _scores(excess, count)
    # In a periodic design, whole cycles of shift fit alike, so the plainest of the near-ties is taken.
    preferred = scores * np.array([clock.preference for clock in clocks])
    best = int(preferred.argmax())
    is_plausible = np.array([clock.is_plausible for clock in clocks])
    is_on_time = np.array([clock.is_on_time for clock in clocks])
    on_time = excess[is_on_time].max(axis=0)
    fit = ClockFit(
        runs=[trial.run.plan.run.name for trial in trials],
        clock=clocks[best],
        score=scores[best],
        plausible_score=scores[is_plausible].max(),
        stated_score=scores[clocks.index(Clock())],
        on_time_score=_scores(np.where(on_time > 2 * excess[best], on_time, 0)[None], count)[0] / len(trials),
        noise_score=np.inf,
        fills_run=all(_fills_run_in_volumes(trial.run) for trial in trials),
        conditions=_conditions_apart(trials),
    )
    if not is_far_better(fit) or _loses_with_all_conditions(clocks[best], trials, count):
        return None

    # A shifted condition can stand in for another, or for a response of another shape.
    designs = [WholeDesign(trial.run, trial.moved, np.argsort(excess[best])[-count:]) for trial in trials]
    with_fault = _best_of_all_runs(design.with_fault(fit.clock) for design in designs)
    without_fault = _best_of_all_runs(design.without_fault() for design in designs)
    fit = replace(fit, gain=float(np.mean(with_fault - without_fault)))

    # What noise alone can reach shows in the same search, once the best clock's response is taken out.
    rests = [trial.coarse.without(trial.bases[best]) for trial in trials]
    rest = np.sum([trial.chi_squares(coarse) for trial, coarse in zip(trials, rests, strict=True)], axis=0)
    fit = replace(fit, noise_score=_scores(_excess(rest, courses), count).max())
    if not is_wrong_clock(fit):
        return None
    if fit.conditions and _suits_all_conditions(fit.clock, trials, count):
        fit = replace(fit, conditions=())
    if fit.conditions and all(design.renames(fit.clock) for design in designs):
        return None
    ties = [clocks[number] for number in np.argsort(-preferred) if BETTER * scores[number] > fit.score]
    return _with_rivals(fit, ties, designs, trials[0]) if fit.clock.is_a_shift else fit


def _best_of_all_runs(chi_squares: Iterable[Float32s]) -> Floats:
    """(series,): the χ² under the response that suits all runs best. Each run gives (responses, series)."""
    best: Floats = np.sum(list(chi_squares), axis=0).max(axis=0)
    return best


def _conditions_apart(trials: Sequence[_Trial]) -> list[str]:
    """Those that are moved, if others are not."""
    moves_all = all(len(trial.moved_conditions) == len(trial.run.design.stimuli) for trial in trials)
    return [] if moves_all else trials[0].moved_conditions


def _suits_all_conditions(clock: Clock, trials: Sequence[_Trial], count: int) -> bool:
    """Whether the places that gain, if the other conditions are moved too, gain far more than any others lose."""
    series = np.arange(trials[0].coarse.series.shape[1])
    of_all = [WholeDesign(trial.run, np.eye(len(trial.run.responses)), series) for trial in trials]
    of_some = [WholeDesign(trial.run, trial.moved, series) for trial in trials]
    all_moved = _best_of_all_runs(design.with_fault(clock) for design in of_all)
    some_moved = _best_of_all_runs(design.with_fault(clock) for design in of_some)
    gain, loss = _scores(np.array([all_moved - some_moved, some_moved - all_moved]), count)
    return bool(gain > max(FAR_BETTER * loss, CLEAR_CHI_SQUARE))


def _with_rivals(
    fit: ClockFit, ties: Sequence[Clock], designs: Sequence[WholeDesign], trial: _Trial
) -> ClockFit:
    """In a regular design, a further shift by one block flips the sign or renames the conditions, and fits as well.

    The strongest responses are positive, which settles the sign. Nothing in the data settles the names.
    """
    shifts = [clock for clock in ties if clock.is_a_shift]
    positive = [
        clock
        for clock in shifts
        if np.median(np.sum([each.largest_responses(clock) for each in designs], axis=0)) > 0
    ]
    best, *others = positive or shifts
    own, *of_others = (
        unit_length(courses - courses.mean(axis=0))
        for courses in on_clocks(trial.run, [best, *others], trial.moved)
    )
    renames = [np.sum(own * courses, axis=0).min() < _SAME_NAMES for courses in of_others]
    return replace(fit, clock=best, rival=next(compress(others, renames), None))


def _loses_with_all_conditions(clock: Clock, trials: Sequence[_Trial], count: int) -> bool:
    """A few mixtures can miss the response that is on time, and catch it by chance on another clock."""
    clocks = [clock, *(Clock(lag) for lag in _LAGS_ON_TIME)]
    whole_bases = [trial.whole_bases(clocks) for trial in trials]
    chi_squares = [trial.coarse.chi_squares(bases) for trial, bases in zip(trials, whole_bases, strict=True)]
    scores = _scores(
        _excess(np.sum(chi_squares, axis=0), sum(bases.shape[2] for bases in whole_bases)), count
    )
    return bool(scores[0] < scores[1:].max())


def _fills_run_in_volumes(run: FittedRun) -> bool:
    """Whether the events end early in the run, and would end with it if they counted volumes."""
    timing = run.plan.timing
    stimuli = [course for course in run.design.stimuli.values() if isinstance(course, Stimulus)]
    end = max((np.max(stimulus.onsets + stimulus.durations) for stimulus in stimuli), default=0)
    return bool(timing.repetition_time >= 1.4 and 0.8 < end / timing.volumes < 1.05)
