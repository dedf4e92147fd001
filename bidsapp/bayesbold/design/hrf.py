"""Haemodynamic responses, and their convolution with a stimulus."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.config.sections import Response
from bayesbold.dataset.events import Course, Regressor, Stimulus
from bayesbold.design.shapes import Shape, activity, typical_block

IMPULSE_SECONDS = 1.0
"""An event of duration 0 has the area of one this long."""
MEAN_SECONDS = 6.0
"""Of the gamma, Poisson and Gaussian families."""
_PEAK_STEP_SECONDS = 0.25
_SECONDS = np.linspace(0, 40, 2001)
_STEP = _SECONDS[1]


def _gamma_density(mean: float, scale: float) -> Floats:
    shape = mean / scale
    log_density = special.xlogy(shape - 1, _SECONDS / scale) - _SECONDS / scale - special.gammaln(shape)
    density: Floats = np.exp(log_density) / scale
    return density


@dataclass(frozen=True)
class Hrf:
    """A response of unit area, so that a sustained block's regressor settles at 1."""

    family: Response
    lag: float = 0.0
    shape: Shape = "sustained"
    """Under any other, a block's response is scaled to reach the same peak."""

    def curve(self) -> Floats:
        curve: Floats
        match "none" if self.shape == "instant" else self.family:
            case "none":
                curve = 1.0 * (_SECONDS <= IMPULSE_SECONDS)
            case "spm":
                curve = _gamma_density(6, 1) - _gamma_density(16, 1) / 6
            case "glover":  # Glover (1999), auditory cortex: each term scaled to its own peak
                peak, undershoot = _gamma_density(7 * 0.9, 0.9), _gamma_density(13 * 0.9, 0.9)
                curve = peak / peak.max() - 0.35 * undershoot / undershoot.max()
            case "gamma":
                curve = _gamma_density(MEAN_SECONDS, 1.5)
            case "poisson":
                curve = np.exp(_SECONDS * np.log(MEAN_SECONDS) - special.gammaln(_SECONDS + 1))
            case "gaussian":
                curve = np.exp(-0.5 * ((_SECONDS - MEAN_SECONDS) / 3) ** 2)
        normalised: Floats = curve / np.trapezoid(curve, _SECONDS)
        return normalised

    def sampled(self, step: float) -> Floats:
        """The curve every `step` seconds."""
        values: Floats = np.interp(np.arange(0, _SECONDS[-1], step), _SECONDS, self.curve())
        return values

    @property
    def delay(self) -> float:
        """Seconds from an impulse to the response's peak."""
        return float(self.lag + _SECONDS[np.argmax(self.curve())])

    def convolve(self, stimulus: Course, times: Floats) -> Floats:
        """The response at any array of times, from the integral of the curve. Overlapping events add."""
        if isinstance(stimulus, Regressor):
            ready: Floats = np.interp(times, stimulus.times, stimulus.values)
            return ready
        response = self._convolved(activity(stimulus, self.shape), times)
        if self.shape != "sustained":
            block = typical_block(stimulus)
            response *= replace(self, shape="sustained")._peak(block) / self._peak(
                activity(block, self.shape)
            )
        return response

    def _peak(self, stimulus: Stimulus) -> float:
        end = np.max(stimulus.onsets + stimulus.durations) + _SECONDS[-1]
        times = self.lag + np.arange(stimulus.onsets.min(), end, _PEAK_STEP_SECONDS)
        return float(np.abs(self._convolved(stimulus, times)).max()) or 1.0

    def _convolved(self, stimulus: Stimulus, times: Floats) -> Floats:
        curve = self.curve()
        integral = (np.cumsum(curve) - (curve + curve[0]) / 2) * _STEP
        order = np.argsort(times, axis=None)
        ordered, response = times.ravel()[order] - self.lag, np.zeros(times.size)
        for onset, duration, amplitude in zip(
            stimulus.onsets, stimulus.durations, stimulus.amplitudes, strict=True
        ):
            first, last = np.searchsorted(ordered, [onset, onset + duration + _SECONDS[-1]])
            since = ordered[first:last] - onset
            if duration == 0:
                event = IMPULSE_SECONDS * np.interp(since, _SECONDS, curve)
            else:
                event = np.interp(since, _SECONDS, integral) - np.interp(since - duration, _SECONDS, integral)
            response[order[first:last]] += amplitude * event
        return response.reshape(times.shape)
