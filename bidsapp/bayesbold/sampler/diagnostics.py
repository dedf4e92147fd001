"""Split R-hat and effective sample size from batch sums, with no stored draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.compiler.decorators import kernel
from bayesbold.sampler.moments import LARGEST_RHAT, BatchedMoments, BatchSums, EventCounts, Moments

_EVENTS_AT_ONCE = 16384


@dataclass(frozen=True)
class Diagnosed:
    """Moments over all chains, and how far they can be trusted."""

    mean: Floats
    variance: Floats
    rhat: Floats
    mean_ess: Floats
    square_ess: Floats
    """The effective sample size of the squared deviation, which the variance rests on."""

    @property
    def ess(self) -> Floats:
        """The smaller of the two effective sample sizes."""
        smaller: Floats = np.minimum(self.mean_ess, self.square_ess)
        return smaller


def diagnose(chains: Sequence[BatchedMoments | BatchSums]) -> Diagnosed:
    """Summarise chains that share a centre and an even number of batches."""
    total = sum(sum(chain.sizes) for chain in chains)
    first, second, third, fourth = np.sum([chain.powers for chain in chains], axis=0) / total
    variance = np.maximum(second - first**2, 0)
    fourth_central = fourth - 4 * first * third + 6 * first**2 * second - 3 * (first**2) ** 2
    # A quantity that never moves, in any chain, has nothing left to converge.
    moves = variance > 1e-12 * second
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_noise, square_noise = _long_run_variances(chains, first, variance)
        most = total * np.log10(total)
        square_variance = fourth_central - variance**2
        return Diagnosed(
            mean=chains[0].centre + first,
            variance=variance * total / (total - 1),
            rhat=np.where(moves, _split_rhat(chains), 1.0),
            mean_ess=np.where(moves, np.fmin(total * variance / mean_noise, most), total),
            square_ess=np.where(
                moves & (square_variance > 1e-6 * variance**2),
                np.fmin(total * square_variance / square_noise, most),
                total,
            ),
        )


def diagnose_events(chains: Sequence[EventCounts], shape: tuple[int, ...]) -> Moments:
    """Each event's probability, and how far it can be trusted."""
    found = np.empty((4, math.prod(shape)))
    for start in range(0, found.shape[1], _EVENTS_AT_ONCE):
        part = slice(start, start + _EVENTS_AT_ONCE)
        diagnosed = diagnose([chain.sums(part) for chain in chains])
        found[:, part] = diagnosed.mean, diagnosed.variance, diagnosed.rhat, diagnosed.mean_ess
    return Moments(*found.reshape(4, *shape))


def _long_run_variances(
    chains: Sequence[BatchedMoments | BatchSums], mean: Floats, variance: Floats
) -> Floats:
    """(2, size): by batch means, of the value and of its squared deviation.

    They are taken about the moments of all chains, so that disagreement between chains counts.
    """
    squares, lagged = np.zeros((2, 2, mean.size))
    for chain in chains:
        _add_batch_products(chain.batches, np.array(chain.sizes), mean, variance, squares, lagged)
    count = sum(len(chain.sizes) for chain in chains)
    # Batches too short for a slow chain stay correlated. Allow for as much as chance cannot explain.
    correlation = np.maximum(lagged / squares - 1.5 / count**0.5, 0)
    variances: Floats = squares / (count - 1) * (1 + correlation) / (1 - correlation)
    return variances


@kernel
def _add_batch_products(
    batches: Floats, sizes: Ints, mean: Floats, variance: Floats, squares: Floats, lagged: Floats
) -> None:
    previous = np.zeros((2, mean.size))
    for batch in range(sizes.size):
        first, second, size = batches[batch, 0], batches[batch, 1], sizes[batch]
        for power in range(2):
            before, own, with_before = previous[power], squares[power], lagged[power]
            for i in range(mean.size):
                of_square = second[i] - 2 * mean[i] * first[i] + size * (mean[i] * mean[i] - variance[i])
                excess = (of_square if power else first[i] - size * mean[i]) * size**-0.5
                own[i] += excess * excess
                with_before[i] += excess * before[i]
                before[i] = excess


def _split_rhat(chains: Sequence[BatchedMoments | BatchSums]) -> Floats:
    means, variances, lengths = [], [], []
    for chain in chains:
        middle = len(chain.sizes) // 2
        for half in (slice(None, middle), slice(middle, None)):
            length = sum(chain.sizes[half])
            first, second = chain.batches[half].sum(axis=0, dtype=np.float64) / length
            means.append(first)
            variances.append(np.maximum(second - first**2, 0) * length / (length - 1))
            lengths.append(length)
    ratio = np.var(means, axis=0, ddof=1) / np.mean(variances, axis=0)
    rhat: Floats = np.fmin(np.sqrt(1 - 1 / np.mean(lengths) + ratio), LARGEST_RHAT)
    return rhat
