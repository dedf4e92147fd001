"""Families of candidate responses. An estimate is made for each candidate, and a later step chooses among them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.design.hrf import Hrf
from bayesbold.design.responses import Responses
from bayesbold.design.shapes import Shape


class Candidate(NamedTuple):
    """How a response differs from the design's HRF."""

    lag: float = 0.0
    """Seconds after it."""
    shape: Shape = "sustained"

    def response(self, hrf: Hrf) -> Hrf:
        """For a design with this HRF."""
        return replace(hrf, lag=self.lag, shape=self.shape)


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

    @property
    def shapes(self) -> Array:
        return np.array([candidate.shape for candidate in self.candidates])

    def having(self, shape: Shape) -> Bools:
        """(candidates,)."""
        has_shape: Bools = self.shapes == shape
        return has_shape

    @property
    def distinct_shapes(self) -> list[Shape]:
        return list(dict.fromkeys(candidate.shape for candidate in self.candidates))

    @property
    def other_shapes(self) -> list[Shape]:
        """Those of a response, beside the design's."""
        return [shape for shape in self.distinct_shapes if shape not in ("sustained", "instant")]

    def courses(self, course_with: Callable[[Hrf], Responses], hrf: Hrf, times: Floats) -> Floats:
        """(times, candidates) of one regressor. Each shape is convolved once, and then read at each of its lags."""
        courses = np.empty((len(times), len(self)))
        for shape in self.distinct_shapes:
            has_shape = self.having(shape)
            course = course_with(replace(hrf, shape=shape))
            courses[:, has_shape] = course.at(times[:, None] - self.lags[has_shape])[..., 0]
        return courses

    def with_shapes(self, shapes: Iterable[Shape]) -> "Family":
        """These are added, each at a few lags. An artefact has none."""
        added = (
            Candidate(lag, shape)
            for shape in shapes
            for lag in ((0.0,) if shape == "instant" else SHAPE_LAGS)
        )
        return Family((*self.candidates, *added))


PLAIN = Family((Candidate(),))
LATENCIES = Family(tuple(Candidate(lag) for lag in np.arange(-4, 8.25, 0.5).tolist()))
"""The design's response at every latency that is plausible."""
OTHER_SHAPES: tuple[Shape, ...] = ("fading", "onset", "edges", "wide", "instant")
SHAPE_LAGS = (-1.5, 0.0, 1.5, 3.0)
