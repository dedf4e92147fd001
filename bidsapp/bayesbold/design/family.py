"""Families of candidate responses. An estimate is made for each candidate, and a later step chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.design.hrf import Hrf
from bayesbold.design.responses import Responses


class Candidate(NamedTuple):
    """How a response differs from the design's HRF."""

    lag: float = 0.0
    """Seconds after it."""
    mean: float | None = None
    """Another shape, by its mean in seconds. None keeps the design's."""

    def shape(self, hrf: Hrf) -> Hrf:
        """The response before it is delayed."""
        return replace(hrf, mean=self.mean or hrf.mean)


@dataclass(frozen=True)
class Family:
    """Candidates, in the order of the last axis of every array that has a value for each."""

    candidates: tuple[Candidate, ...]

    def __len__(self) -> int:
        return len(self.candidates)

    @property
    def lags(self) -> Floats:
        return np.array([candidate.lag for candidate in self.candidates])

    @property
    def own(self) -> int:
        """The position of the design's own response."""
        return self.candidates.index(Candidate())

    def responses(self, hrf: Hrf) -> list[Hrf]:
        """Each candidate, for a design with this HRF."""
        return [replace(each.shape(hrf), lag=hrf.lag + each.lag) for each in self.candidates]

    def courses(self, course_with: Callable[[Hrf], Responses], hrf: Hrf, times: Floats) -> Floats:
        """(times, candidates) of one regressor. Each shape is convolved once, and then read at each of its lags."""
        shapes = [candidate.shape(hrf) for candidate in self.candidates]
        courses = np.empty((len(times), len(self)))
        for shape in set(shapes):
            has_shape = np.array([each == shape for each in shapes])
            courses[:, has_shape] = course_with(shape).at(times[:, None] - self.lags[has_shape])[..., 0]
        return courses


PLAIN = Family((Candidate(),))
LATENCIES = Family(tuple(Candidate(lag) for lag in np.arange(-4, 8.25, 0.5).tolist()))
"""The design's response at every latency that is plausible."""
PILOT = Family(
    tuple(Candidate(lag, mean) for mean, lag in product((3.0, 4.5, 6.0, 7.5), (0.0, 1.0, 2.0, 3.0)))
)
"""The shapes and lags of Gössl et al. (2000), equation (2)."""
