"""Designs like the real one that never ran. What a fit finds for them is a map of the run's own noise."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from bayesbold.arrays import Floats
from bayesbold.dataset.events import Course, Regressor
from bayesbold.design.hrf import IMPULSE_SECONDS
from bayesbold.first_level.fixed_effects import RunContrast, run_weights
from bayesbold.plugin.prewhitening import times_precision

MOST_STRETCH = 1.4
FEWEST_DIRECTIONS = 4
"""That the surrogates must span, as one over their mean squared overlap. A single block in a short run has three."""
_STEPS_PER_VOLUME = 8
_JUDGING_SURROGATES = 1000
_REPEATING = 0.9
_LEAD_SECONDS = 5.0
"""A stimulus this long before a frame is the one that the frame shows."""


def draw_surrogates(run: RunContrast, count: int, rng: np.random.Generator) -> Floats:
    """(time, count): the contrast's stimulus, stretched in time and shifted circularly, and only then convolved.

    Warping the regressor itself would add fast changes that no haemodynamic response has. Such a surrogate sees less
    of the slow noise that large parts of the brain share, and the null maps come out too tame.

    A regular stimulus wraps round after whole cycles. A surrogate with a jump in its phase catches less of a rhythm
    in the noise than the real design can.
    """
    design = run.design
    volumes = len(design.frame_times)
    step = np.diff(design.frame_times).mean() / _STEPS_PER_VOLUME
    seconds = step * np.arange(_STEPS_PER_VOLUME * volumes + 1)
    # The stimulus's running integral can be read at any time, so that a brief event is never missed.
    clock = seconds + design.frame_times[0] - _LEAD_SECONDS
    integral = np.zeros(len(seconds))
    for weight, stimulus in zip(run.vector, design.stimuli.values(), strict=False):
        integral += weight * _running_integral(stimulus, clock)
    hrf = design.hrf.sampled(step)
    wrap = _whole_cycles(np.diff(integral), hrf)
    integral = integral[: wrap + 1]
    integral -= np.linspace(integral[0], integral[-1], len(integral))
    stretches = MOST_STRETCH ** rng.uniform(-1, 1, count)
    shifts = rng.uniform(0, seconds[wrap], count)
    times = step * np.arange(-len(hrf), len(seconds) - 1) * stretches[:, None] + shifts[:, None]
    warped = np.diff(np.interp(times, seconds[:wrap], integral[:-1], period=seconds[wrap]))
    length = fft.next_fast_len(warped.shape[1], real=True)
    responses: Floats = fft.irfft(fft.rfft(warped, length) * fft.rfft(hrf, length), length)
    frames = np.rint((design.frame_times - design.frame_times[0]) / step).astype(int)
    return responses[:, len(hrf) - 1 + frames].T


def _whole_cycles(stimulus: Floats, hrf: Floats) -> int:
    """The steps after which the stimulus best repeats itself; or its whole length, if it does not repeat."""
    length = len(stimulus)
    # Blurring by the response makes a small jitter of the onsets count for little.
    course = np.convolve(stimulus - stimulus.mean(), hrf[: length // 8 + 1], mode="valid")
    shifts = np.arange(len(course) * 2 // 5, len(course) * 4 // 5)
    products = np.correlate(course, course, mode="full")[len(course) - 1 + shifts]
    powers = np.cumsum(course**2)
    power_of_start = powers[len(course) - 1 - shifts]
    power_of_end = powers[-1] - powers[shifts - 1]
    correlations = products / np.sqrt(power_of_start * power_of_end + 1e-30)
    if not shifts.size or correlations.max() < _REPEATING:
        return length
    return int(shifts[correlations.argmax()])


def _running_integral(stimulus: Course, clock: Floats) -> Floats:
    if isinstance(stimulus, Regressor):  # its events are lost, so it stands in for them
        summed: Floats = np.cumsum(np.interp(clock + _LEAD_SECONDS, stimulus.times, stimulus.values))
        return summed * float(clock[1] - clock[0])
    durations = np.where(stimulus.durations > 0, stimulus.durations, IMPULSE_SECONDS)
    events = zip(stimulus.onsets, durations, stimulus.amplitudes, strict=True)
    return sum(
        (size * np.clip(clock - onset, 0, length) for onset, length, size in events), np.zeros(len(clock))
    )


def overlaps(runs: Sequence[RunContrast], surrogates: Sequence[Floats]) -> Floats:
    """Each surrogate's correlation with the real regressor, after prewhitening and given the other columns."""
    correlations = []
    for run, own in zip(runs, surrogates, strict=True):
        matrix = run.design.matrix()
        noise = run.fit.autoregression.mean(axis=1, keepdims=True)
        others = matrix @ np.linalg.svd(run.vector[None])[2][1:].T
        courses = _without(others, np.column_stack([matrix @ run.vector, own]), noise)
        weighted = times_precision(courses, noise)
        lengths = np.sqrt(np.einsum("ts,ts->s", courses, weighted))
        correlations.append(weighted[:, 0] @ courses[:, 1:] / (lengths[0] * lengths[1:]))
    combined: Floats = run_weights(runs) @ np.array(correlations)
    return combined


def supports_error_rate(runs: Sequence[RunContrast], surrogates: Sequence[Floats]) -> bool:
    """Whether surrogates differ enough from the real design.

    That is a fact about the design. So where these leave a doubt, a fixed set decides, whatever the user's seed.
    """
    if 1 / np.mean(overlaps(runs, surrogates) ** 2) >= 2 * FEWEST_DIRECTIONS:
        return True
    rng = np.random.Generator(np.random.PCG64(0))
    courses = [draw_surrogates(run, _JUDGING_SURROGATES, rng) for run in runs]
    directions = 1 / np.mean(overlaps(runs, courses) ** 2)
    # One long block lies near the limit, and has no repetition to tell it from a slow drift.
    return bool(directions >= FEWEST_DIRECTIONS * (1.5 if _event_count(runs) == 1 else 1))


def _event_count(runs: Sequence[RunContrast]) -> int:
    """Of the contrast's conditions. A ready regressor counts as many."""
    return sum(
        len(stimulus.times if isinstance(stimulus, Regressor) else stimulus.onsets)
        for run in runs
        for weight, stimulus in zip(run.vector, run.design.stimuli.values(), strict=False)
        if weight
    )


def _without(columns: Floats, courses: Floats, noise: Floats) -> Floats:
    """What generalised least squares on `columns` leaves of `courses`."""
    basis = np.linalg.qr(columns)[0]
    weighted = times_precision(basis, noise)
    rest: Floats = courses - basis @ np.linalg.solve(weighted.T @ basis, weighted.T @ courses)
    return rest
