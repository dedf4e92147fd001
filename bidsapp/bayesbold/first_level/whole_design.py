"""A run's whole design on another clock, beside all that could explain its data without a wrong clock."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.checks.clock import PLAUSIBLE_SECONDS, Clock
from bayesbold.design.family import LATENCIES, OTHER_SHAPES, Candidate
from bayesbold.first_level.linear_algebra import orthogonal_to, unit_length
from bayesbold.first_level.runs import FittedRun

_SAME_CONDITION = 0.9
"""As a correlation of regressors."""
_PLAUSIBLE = [
    candidate
    for candidate in LATENCIES.with_shapes(OTHER_SHAPES).candidates
    if PLAUSIBLE_SECONDS[0] <= candidate.lag <= PLAUSIBLE_SECONDS[1]
]


def on_clocks(run: FittedRun, clocks: Sequence[Clock], weights: Floats) -> Floats:
    """(clocks, time, sums): weighted sums of the conditions' responses, for weights of (sums, conditions)."""
    in_seconds = run.responses.mixed(weights)
    in_volumes = run.responses_in_volumes.mixed(weights)
    times = run.design.frame_times
    return np.array(
        [
            (in_volumes if clock.in_volumes else in_seconds).at(times * clock.stretch - clock.shift)
            for clock in clocks
        ]
    )


class WholeDesign:
    """Fitted to a few of a run's local averages.

    Args:
        run: The run.
        moved: (sums, conditions), the weights of the courses that another clock would move. All other conditions
            keep the stated clock.
        series: The numbers of the local averages.
    """

    def __init__(self, run: FittedRun, moved: Floats, series: Ints) -> None:
        self._run = run
        self._moved = moved
        self._coarse = replace(run.coarse, series=run.coarse.series[:, series])
        is_unmoved = np.abs(moved).sum(axis=0) == 0
        self._unmoved = self._plausible(np.eye(len(is_unmoved))[is_unmoved])

    def with_fault(self, clock: Clock) -> Float32s:
        """(responses, series): the χ² on this clock, under each plausible response of the other conditions."""
        return self._chi_squares(on_clocks(self._run, [clock], self._moved).repeat(len(_PLAUSIBLE), axis=0))

    def without_fault(self) -> Float32s:
        """The same on the stated clock, where all conditions have that response."""
        return self._chi_squares(self._plausible(self._moved))

    def renames(self, clock: Clock) -> bool:
        """Whether this clock lays a moved course on one of the other conditions, at a plausible latency."""
        (moved,) = on_clocks(self._run, [clock], self._moved)
        others = np.hstack(list(compress(self._unmoved, [each.shape == "sustained" for each in _PLAUSIBLE])))
        moved, others = (unit_length(courses - courses.mean(axis=0)) for courses in (moved, others))
        return bool(np.any(moved.T @ others > _SAME_CONDITION))

    def largest_responses(self, clock: Clock) -> Floats:
        """(series,): the largest coefficient of a moved course, with its sign."""
        coarse = self._coarse
        (courses,) = on_clocks(self._run, [clock], self._moved)
        design = np.hstack([courses, self._unmoved[_PLAUSIBLE.index(Candidate())]])
        whitened = orthogonal_to(coarse.nuisance, coarse.whitening @ design)
        sizes = np.linalg.lstsq(whitened, coarse.series, rcond=1e-4)[0][: len(self._moved)]
        largest: Floats = np.take_along_axis(sizes, np.abs(sizes).argmax(axis=0)[None], axis=0)[0]
        return largest

    def _plausible(self, weights: Floats) -> Floats:
        design = self._run.design
        by_shape = {
            shape: self._run.responses_with(replace(design.hrf, shape=shape)).mixed(weights)
            for shape in ("sustained", *OTHER_SHAPES)
        }
        return np.array([by_shape[each.shape].at(design.frame_times - each.lag) for each in _PLAUSIBLE])

    def _chi_squares(self, moved: Floats) -> Float32s:
        return self._coarse.chi_squares(self._coarse.bases(np.concatenate([moved, self._unmoved], axis=2)))
