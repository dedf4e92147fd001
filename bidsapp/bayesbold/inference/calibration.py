"""Family-wise p-values from the maxima of null maps, and with them a threshold on a linear smoother's z."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats

CLUSTER_SHARE = 0.2
_MAPS_PER_TASK = 64


@dataclass(frozen=True)
class NullDistribution:
    """Of a map's maximum.

    Null maps from the residuals hold no signal, but they never see the noise along the real regressor, and in a short
    run that is a large part of all there is. So the map's maximum must first pass the null maps that have it put back.
    """

    maxima: Floats
    maxima_with_signal: Floats
    cluster_p: float | None = None
    """In a run of few cycles a wide area can fail that first step, so the cluster test gets a share of it."""

    def any_signal(self, peak: float) -> float:
        """The p of the first step."""
        tail = float(_tail(self.maxima_with_signal, np.array(peak)))
        if self.cluster_p is None:
            return tail
        return round(min(tail / (1 - CLUSTER_SHARE), self.cluster_p / CLUSTER_SHARE, 1), 9)

    def p_values(self, values: Floats) -> Floats:
        """For all the values of one map."""
        p_values: Floats = np.maximum(_tail(self.maxima, values), self.any_signal(values.max()))
        return p_values

    def threshold(self, error_rate: float, peak: float) -> float:
        """A value of the map with this peak passes it exactly if its p is at most `error_rate`."""
        limit = _critical_value(self.maxima, error_rate)
        if self.any_signal(peak) <= error_rate:
            return limit
        own_rate = error_rate if self.cluster_p is None else error_rate * (1 - CLUSTER_SHARE)
        return max(limit, _critical_value(self.maxima_with_signal, own_rate))


def _critical_value(maxima: Floats, error_rate: float) -> float:
    rank = int(error_rate * (len(maxima) + 1) + 1e-9)
    return float(np.sort(maxima)[-rank]) if rank else np.inf


def _tail(maxima: Floats, values: Floats) -> Floats:
    tail: Floats = (1 + len(maxima) - np.searchsorted(np.sort(maxima), values)) / (1 + len(maxima))
    return tail


def with_signal(nulls: Floats, observed: Floats, overlaps: Floats) -> Floats:
    """The maps of surrogates that keep their part along the real regressor. With no signal, it is one of them."""
    mixed: Floats = nulls * np.sqrt(1 - overlaps**2, dtype=np.float32) + observed * overlaps.astype(
        np.float32
    )
    return mixed


def calibrate(
    smoother: Callable[[Floats], Floats],
    nulls: Floats,
    variance: Floats,
    observed: tuple[Floats, Floats] | None = None,
    threads: int = 1,
) -> NullDistribution:
    """Of the largest |z|. `nulls` is (voxels, maps), and `variance` the posterior's.

    `observed` holds the posterior's z and the surrogates' overlaps, where the null maps come from residuals.
    """
    scale = (1 / np.sqrt(variance)).astype(np.float32)[:, None]

    def peaks(start: int) -> Floats:
        part = slice(start, start + _MAPS_PER_TASK)
        z = smoother(nulls[:, part]) * scale
        mixed = with_signal(z, observed[0].astype(np.float32)[:, None], observed[1][part]) if observed else z
        return np.array([np.abs(z).max(axis=0), np.abs(mixed).max(axis=0)])

    with ThreadPoolExecutor(threads) as pool:
        return NullDistribution(
            *np.concatenate(list(pool.map(peaks, range(0, nulls.shape[1], _MAPS_PER_TASK))), axis=1)
        )
