"""Running summaries of draws, in memory that does not grow with their number."""

from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.compiler.decorators import kernel

MAX_BATCHES = 32
LARGEST_RHAT = 1e6
"""Chains that are stuck at different values give an infinite one, which no file format wants."""


@dataclass(frozen=True)
class Moments:
    """The posterior mean and variance of an array."""

    mean: Floats
    variance: Floats
    rhat: Floats | None = None
    """Only of an array that is held to a standard."""
    ess: Floats | None = None
    """Only of an event."""


@dataclass(frozen=True)
class BatchSums:
    """What the diagnostics need of one chain. `BatchedMoments` describes the fields."""

    centre: Array
    powers: Floats
    sizes: list[int]
    batches: Floats


class RunningMoments:
    """Mean and variance of an array over several chains. Each chain writes to its own rows alone."""

    def __init__(self, centre: Array, chains: int) -> None:
        self._shape = centre.shape
        self._centre = np.array(centre, np.float32).ravel()
        self._sums = np.zeros((chains, 2, centre.size))

    def add(self, chain: int, values: Array) -> None:
        """One draw of one chain."""
        _add_two_powers(values.ravel(), self._centre, self._sums[chain])

    def summary(self, total_draws: int) -> Moments:
        """Over all chains."""
        first, second = self._sums.sum(axis=0) / total_draws
        variance = np.maximum(second - first**2, 0) * total_draws / (total_draws - 1)
        return Moments((self._centre + first).reshape(self._shape), variance.reshape(self._shape))

    def rhat(self, draws: int) -> Floats:
        """Of whole chains, each of so many draws. They are not split, since no batches are kept."""
        means = self._sums[:, 0] / draws
        squares = self._sums[:, 1].mean(axis=0) / draws
        between = means.var(axis=0, ddof=1) if len(means) > 1 else np.zeros_like(squares)
        within = np.maximum(squares - np.mean(means**2, axis=0), 0) * draws / (draws - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = np.fmin(np.sqrt(1 - 1 / draws + between / within), LARGEST_RHAT)
        moves = between + within > 1e-12 * squares
        return np.where(moves, rhat, 1.0).reshape(self._shape)


class BatchedMoments:
    """One chain's sums of powers about a centre, with the first two kept for consecutive batches of draws.

    The batches give split R-hat and the effective sample size. When they run out, neighbours merge.
    """

    def __init__(self, centre: Array, threshold: float = 0.0) -> None:
        self.centre = centre
        self.threshold = centre.dtype.type(threshold)
        self.powers = np.zeros((4, centre.size))
        self.beyond = np.zeros((2, centre.size), np.int32)
        """Draws above the threshold, and below its negative."""
        self.sizes: list[int] = []
        self._batches = np.zeros((MAX_BATCHES, 2, centre.size), centre.dtype)
        self._closed_powers = np.zeros((2, centre.size))
        self._open_draws = 0

    @property
    def batches(self) -> Floats:
        """(batches, 2, size): each batch's sum and sum of squares."""
        return self._batches[: len(self.sizes)]

    def add(self, values: Array) -> None:
        """One draw, into the open batch."""
        _add_four_powers(values.ravel(), self.centre, self.threshold, self.powers, self.beyond)
        self._open_draws += 1

    def close_batch(self) -> None:
        """Later draws go into a new one."""
        self._batches[len(self.sizes)] = self.powers[:2] - self._closed_powers
        self._closed_powers[:] = self.powers[:2]
        self.sizes.append(self._open_draws)
        self._open_draws = 0

    def merge_pairs(self) -> None:
        """Halve the number of batches."""
        self._batches[: len(self.sizes) // 2] = self.batches[0::2] + self.batches[1::2]
        self.sizes = _pair_sums(self.sizes)


class EventCounts:
    """How often each of one chain's events occurs in each batch. It takes a fifth of `BatchedMoments`'s memory."""

    def __init__(self, size: int) -> None:
        self.sizes: list[int] = []
        self._counts: Array = np.zeros((MAX_BATCHES, size), np.uint16)
        self._open_draws = 0

    def add(self, occurs: Bools) -> None:
        """One draw, into the open batch."""
        self._open_draws += 1
        self._make_room_for(self._open_draws)
        self._counts[len(self.sizes)] += occurs.ravel()

    def close_batch(self) -> None:
        """Later draws go into a new one."""
        self.sizes.append(self._open_draws)
        self._open_draws = 0

    def merge_pairs(self) -> None:
        """Halve the number of batches."""
        count = len(self.sizes)
        self.sizes = _pair_sums(self.sizes)
        self._make_room_for(max(self.sizes))
        self._counts[: count // 2] = self._counts[0:count:2] + self._counts[1:count:2]
        self._counts[count // 2 :] = 0

    def sums(self, part: slice) -> BatchSums:
        """For some of the events. Every power of 0 or 1 is itself."""
        counts = self._counts[: len(self.sizes), part].astype(np.float32)
        powers = np.tile(counts.sum(axis=0, dtype=float), (4, 1))
        return BatchSums(np.zeros(counts.shape[1]), powers, self.sizes, np.stack([counts, counts], axis=1))

    def _make_room_for(self, count: int) -> None:
        if count >= 2**16:
            self._counts = self._counts.astype(np.uint32, copy=False)


def _pair_sums(sizes: list[int]) -> list[int]:
    return [left + right for left, right in zip(sizes[0::2], sizes[1::2], strict=True)]


@kernel
def _add_two_powers(values: Array, centre: Array, sums: Floats) -> None:
    first, second = sums[0], sums[1]
    for i in range(centre.size):
        deviation = np.float64(values[i]) - centre[i]
        first[i] += deviation
        second[i] += deviation * deviation


@kernel
def _add_four_powers(values: Array, centre: Array, threshold: float, sums: Floats, beyond: Array) -> None:
    first, second, third, fourth = sums[0], sums[1], sums[2], sums[3]
    above, below = beyond[0], beyond[1]
    for i in range(centre.size):
        deviation = np.float64(values[i] - centre[i])
        square = deviation * deviation
        first[i] += deviation
        second[i] += square
        third[i] += square * deviation
        fourth[i] += square * square
    for i in range(centre.size):
        above[i] += values[i] > threshold
        below[i] += values[i] < -threshold
