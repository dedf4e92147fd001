"""Whether the events are on the run's clock. It reports, and never mends: another clock is the user's decision."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesbold.notices import Notice
from bayesbold.text import listed, listed_runs

PLAUSIBLE_SECONDS = (-3, 6)
"""The range of lags that a whole brain may have. A single area may have any."""
FAR_BETTER = 1.4
"""Than the stated clock, as a ratio of χ²."""
BETTER = 1.08
"""Than any plausible latency."""
ABOVE_NOISE = 1.3
CLEAR_CHI_SQUARE = 20.0
"""A score must pass the noise's by both this factor and this difference."""
_ON_TIME_CHI_SQUARE = 25.0


@dataclass(frozen=True)
class Clock:
    """A way to read the events' times."""

    shift: float = 0.0
    """Seconds that are added to every onset."""
    stretch: float = 1.0
    """The true repetition time over the stated one."""
    in_volumes: bool = False

    @property
    def is_a_shift(self) -> bool:
        return self.stretch == 1 and not self.in_volumes

    @property
    def is_plausible(self) -> bool:
        """Whether the latency of a whole brain could explain it."""
        return self.is_a_shift and PLAUSIBLE_SECONDS[0] <= self.shift <= PLAUSIBLE_SECONDS[1]

    @property
    def is_on_time(self) -> bool:
        return self.is_a_shift and abs(self.shift) <= 2

    @property
    def preference(self) -> float:
        """A factor on its score, which settles near-ties for the smaller and simpler fault."""
        return 1 - 0.005 * abs(self.shift) if self.is_a_shift or self.in_volumes else 0.9


@dataclass(frozen=True)
class ClockFit:
    """The best clock for some runs. A score is the mean χ², beyond chance, of the places that fit best."""

    runs: Sequence[str]
    clock: Clock
    score: float
    stated_score: float
    plausible_score: float
    on_time_score: float
    """Of the places that fit far better on time, per run."""
    noise_score: float
    """The best of any clock, once this one's response is taken out."""
    fills_run: bool
    """Whether the events end early, and would fill the run if they counted volumes."""
    conditions: Sequence[str] = ()
    """Those that the clock moves. Empty stands for all."""
    gain: float = 0.0
    """In the places that fit best: the whole design's χ², less that under the best plausible latency or shape."""
    rival: Clock | None = None
    """Another shift that fits as well, and would give another map."""


def is_far_better(fit: ClockFit) -> bool:
    """Whether the clock beats the stated one, and no latency of the brain or of one area explains that."""
    return (
        not fit.clock.is_plausible
        and fit.score > FAR_BETTER * fit.stated_score
        and fit.score > (BETTER if fit.clock.is_a_shift else FAR_BETTER) * fit.plausible_score
        and fit.on_time_score < _ON_TIME_CHI_SQUARE
    )


def is_wrong_clock(fit: ClockFit) -> bool:
    """Whether a clock that is far better stands out from what a search finds in noise, and from any other cause."""
    if fit.clock.in_volumes and fit.fills_run:
        return True
    is_above_noise = fit.score > max(fit.noise_score + CLEAR_CHI_SQUARE, ABOVE_NOISE * fit.noise_score)
    return is_above_noise and fit.gain > max(fit.noise_score, fit.score - fit.score / BETTER)


def clock_notice(fit: ClockFit, repetition_time: float, shifted_already: float) -> Notice:
    """Name the fault and its cure. A setting moves all conditions, so it is advised only where all are wrong."""
    clock = fit.clock
    if clock.in_volumes:
        finding = "if their onsets and durations count volumes"
        finding += ", and would then fill the run" * fit.fills_run
        cure = f"BIDS wants seconds: multiply both columns by {repetition_time:g}"
    elif clock.is_a_shift:
        finding = _shift_in_words(clock)
        cause = "after the dummy scans" if clock.shift > 0 else "from before the first stored volume"
        cure = (
            f"If their onsets count {cause}, or are off for another reason, use --set "
            f"design.onset_shift_seconds={shifted_already + clock.shift:g}"
        )
    elif fit.conditions:
        finding = f"if their times are divided by {clock.stretch:.3g}"
    else:
        finding = (
            f"with a repetition time of {repetition_time * clock.stretch:.3g} s than of {repetition_time:g} s"
        )
        cure = "Check RepetitionTime in the sidecar against the scanner's protocol"
    if fit.rival:
        finding += f", or {_shift_in_words(fit.rival)}, which would give another map"
    if fit.rival or fit.conditions:
        cure = "Check their times in the events file against the experiment's log"
    which = f" {listed(map(repr, fit.conditions))}" if fit.conditions else ""
    text = (
        f"The events{which} of {listed_runs(fit.runs)} fit the data far better {finding}. As they stand, areas may be "
        f"missed or get the wrong sign, and nothing is ruled out. {cure}."
    )
    return Notice("wrong_clock", text, forbids_ruling_out=True)


def _shift_in_words(clock: Clock) -> str:
    return f"{abs(clock.shift):g} s {'later' if clock.shift > 0 else 'earlier'}"
