"""Family-wise p-values and thresholds, from the maxima of null maps."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Bools, Floats

CLUSTER_SHARE = 0.2
"""Of the error rate of the test for any signal."""
TAIL_SHARE = 0.1
_MAPS_PER_TASK = 32


@dataclass(frozen=True)
class NullDistribution:
    """The distribution of a map's maximum where there is no signal.

    Null maps from the residuals hold no signal, but they never see the noise along the real regressor, and in a short
    run that is a large part of all there is. So the map's maximum must first pass the null maps that have it put back.
    """

    maxima: Floats
    maxima_with_signal: Floats
    cluster_p: float | None = None
    """In a run of few cycles a wide area can fail that first step, so the cluster test gets a share of it."""

    def with_ties(self, copies: Bools | None) -> "NullDistribution":
        """A null map that is the real one again must count against it, however rounding has ordered the two."""
        if copies is None:
            return self
        maxima, maxima_with_signal = np.where(copies, np.inf, [self.maxima, self.maxima_with_signal])
        return replace(self, maxima=maxima, maxima_with_signal=maxima_with_signal)

    @property
    def smallest_p(self) -> float:
        """That of a value beyond all null maps."""
        return float(self.p_values(np.array([np.inf]))[0])

    def any_signal(self, peak: float) -> float:
        """The p-value of the first step, for a map with this maximum."""
        tail = float(_tail(self.maxima_with_signal, np.array(peak)))
        if self.cluster_p is None:
            return tail
        return round(min(tail / (1 - CLUSTER_SHARE), self.cluster_p / CLUSTER_SHARE, 1), 9)

    def p_values(self, values: Floats) -> Floats:
        """The p-value of each of the values of one map."""
        p_values: Floats = np.maximum(_tail(self.maxima, values), self.any_signal(values.max()))
        return p_values

    def threshold(self, error_rate: float, peak: float) -> float:
        """A value of the map with this peak passes the threshold exactly if its p is at most `error_rate`."""
        limit = _critical_value(self.maxima, error_rate)
        if self.any_signal(peak) <= error_rate:
            return limit
        own_rate = error_rate if self.cluster_p is None else error_rate * (1 - CLUSTER_SHARE)
        return max(limit, _critical_value(self.maxima_with_signal, own_rate))


def _critical_value(maxima: Floats, error_rate: float) -> float:
    rank = int(error_rate * (len(maxima) + 1) + 1e-9)
    return float(np.sort(maxima)[-rank]) if rank else np.inf


def _tail(maxima: Floats, values: Floats) -> Floats:
    """The share of the maps that reach each value, where the real map counts as one of them."""
    reaching = len(maxima) - np.searchsorted(np.sort(maxima), values)
    tail: Floats = (1 + reaching) / (1 + len(maxima))
    return tail


def pareto_tail(maxima: Floats, smallest: float) -> tuple[float, float]:
    """Hill's fit to the largest `TAIL_SHARE` of the maxima: where they start, and their mean log ratio to that.

    Beyond the start, the share of maps that reach x falls as x to the power of −1 over that mean.
    """
    tail = np.sort(maxima)[-round(TAIL_SHARE * len(maxima)) - 1 :].clip(min=smallest)
    return float(tail[0]), float(np.log(tail[1:] / tail[0]).mean())


def with_signal(nulls: Floats, observed: Floats, overlaps: Floats) -> Floats:
    """The maps of surrogates that keep their part along the real regressor. With no signal, it is one of them."""
    own_share = np.sqrt(1 - overlaps**2, dtype=np.float32)
    mixed: Floats = observed * overlaps.astype(np.float32)
    mixed += nulls * own_share
    return mixed


def peak_distribution(
    smoother: Callable[[Floats], Floats],
    nulls: Floats,
    variance: Floats,
    observed_z: Floats,
    overlaps: Floats | None,
    threads: int = 1,
) -> NullDistribution:
    """The null distribution of the largest |z| after a linear smoother.

    Args:
        smoother: Maps estimates to posterior means, both (voxels, maps).
        nulls: (voxels, maps), in the estimate's units.
        variance: (voxels,), that of the posterior.
        observed_z: (voxels,), the posterior's z.
        overlaps: (maps,), each surrogate's correlation with the real design; None for other null maps.
        threads: How many threads smooth the maps.
    """
    inverse_sd = (1 / np.sqrt(variance)).astype(np.float32)[:, None]
    observed = observed_z.astype(np.float32)[:, None]

    def peaks(start: int) -> Floats:
        part = slice(start, start + _MAPS_PER_TASK)
        z = smoother(nulls[:, part]) * inverse_sd
        mixed = z if overlaps is None else with_signal(z, observed, overlaps[part])
        return np.array([np.abs(z).max(axis=0), np.abs(mixed).max(axis=0)])

    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(peaks, range(0, nulls.shape[1], _MAPS_PER_TASK)))
    maxima, maxima_with_signal = np.concatenate(parts, axis=1)
    return NullDistribution(maxima, maxima_with_signal)
