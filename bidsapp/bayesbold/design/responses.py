"""The conditions' responses on a fine clock, so that a design can be read at many lags and on other clocks."""

from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import Design

_STEP_SECONDS = 0.05
_MARGIN_SECONDS = 60.0


@dataclass(frozen=True)
class Responses:
    """Some time courses, each a condition's response or a weighted sum of them."""

    seconds: Floats
    values: Floats
    """(courses, seconds)."""

    @classmethod
    def of(cls, design: Design, hrf: Hrf) -> "Responses":
        """One for each condition. They reach past the run's end, where a faster clock would read them."""
        end = 2 * design.frame_times[-1] + _MARGIN_SECONDS
        seconds = np.arange(-_MARGIN_SECONDS, end, _STEP_SECONDS)
        values = [hrf.convolve(stimulus, seconds) for stimulus in design.stimuli.values()]
        return cls(seconds, np.array(values))

    def __len__(self) -> int:
        return len(self.values)

    def mixed(self, weights: Floats) -> "Responses":
        """The weighted sums, for weights of (sums, courses)."""
        return Responses(self.seconds, weights @ self.values)

    def at(self, times: Floats) -> Floats:
        """The courses at an array of times, along a new last axis."""
        read = np.empty((*times.shape, len(self)))
        for number, course in enumerate(self.values):
            read[..., number] = np.interp(times, self.seconds, course)
        return read

    def slopes_at(self, times: Floats) -> Floats:
        """Their derivatives, in the same shape."""
        return (self.at(times + _STEP_SECONDS) - self.at(times - _STEP_SECONDS)) / (2 * _STEP_SECONDS)
