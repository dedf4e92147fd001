"""Searches all candidate responses for significant areas, with its own share of the error rate.

Its thresholds lie beyond the null maps and are extrapolated, so docs/validation.md measures its rate.
"""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats
from bayesbold.domain import Domain
from bayesbold.domain.clusters import find_clusters
from bayesbold.domain.diffusion import Diffusion
from bayesbold.evidence.cluster_test import FORMING_Z, joined_rows
from bayesbold.evidence.family_wise import TAIL_SHARE, pareto_tail, with_signal
from bayesbold.evidence.scale_space import map_parts
from bayesbold.first_level.profile import Profile
from bayesbold.resources import in_order
from bayesbold.robust import robust_sd, standardised

SEARCH_SHARE = 0.2
"""Of the error rate."""
SHAPES_SHARE = 0.3
"""Of the search's own, for the other shapes. The latencies have the rest."""
SEARCH_FWHM_MM = 5.0
_RADIANS_PER_TEST = 0.63
"""Rice's formula: a regressor that turns this far gives one more chance to pass a z of 4."""
TAIL_INDEX = 0.1
"""Of the Pareto tail of the highest |z| in real noise. One run's null maps are too few to show it."""
_UNLIKE = 0.7
"""A candidate is another response than the design's if their regressors correlate less."""
_SPREAD_VOXELS = 4000


class Search:
    """A test of each cluster's height under every candidate, on smoothed maps that are judged against their own spread.

    Noise makes wide and low blobs, so a cluster's mass has far too heavy a tail to be extrapolated.

    Args:
        domain: The voxels.
        rows: A t contrast's profile, or one for each of an F contrast's uncorrelated rows.
    """

    def __init__(self, domain: Domain, rows: Sequence[Profile]) -> None:
        self._domain = domain
        self._rows = rows
        self._family = rows[0].family
        self._diffusion = Diffusion(domain, [SEARCH_FWHM_MM])
        (noise,) = self._diffusion.scales(rows[0].residual_t)
        self._noise_sd = np.sqrt(np.einsum("vm,vm->v", noise, noise) + np.float32(1e-30))[:, None]
        self._plain_z_by_row = [self._smoothed(row.t) for row in rows]
        self._z_by_row = [standardised(z) for z in self._plain_z_by_row]

    def significant_voxels(self, error_rate: float, threads: int) -> Bools:
        """The voxels of the areas that may choose their response."""
        z = joined_rows(self._z_by_row)
        heights = np.abs(z)
        peaks = heights.max(axis=0)
        null_peaks, peaks_with_signal = self._null_peaks(int(peaks.argmax()), threads)
        search_rate = SEARCH_SHARE * error_rate
        limits = _limits(null_peaks, search_rate * self._shares())
        has_passed = (heights > limits).any(axis=1)
        reaching = np.sum(peaks_with_signal >= peaks.max())
        if not has_passed.any() or reaching + 1 > max(1, search_rate * (len(null_peaks) + 1)):
            return np.zeros(self._domain.size, bool)

        # The design's own response needs no search, and neither does another once the areas have settled it.
        own = self._family.own
        best = heights[has_passed].argmax(axis=1)
        unlike = best[self._rows[0].candidate_overlaps[own, best] < _UNLIKE]
        if unlike.size:
            limits[np.bincount(unlike).argmax()] = _limits(null_peaks, np.array(search_rate))
        limits[own] = _limits(null_peaks, np.array(error_rate))

        clusters = find_clusters(self._domain, z, FORMING_Z)
        is_high = heights[clusters.voxels, clusters.maps] > limits[clusters.maps]
        in_passed_cluster = np.isin(clusters.labels, clusters.labels[is_high])
        return np.isin(np.arange(self._domain.size), clusters.voxels[in_passed_cluster])

    def log_likelihoods(self) -> Floats:
        """(voxels, candidates). All share one scale here: a map's own spread grows with the response that it holds."""
        total = np.zeros(self._z_by_row[0].shape, np.float32)
        for z in self._plain_z_by_row:
            spread = np.median(robust_sd(z[:: -(-len(z) // _SPREAD_VOXELS)], axis=0))
            total += (z / np.maximum(spread, 1)) ** 2 / 2
        return total

    def _smoothed(self, t: Float32s) -> Float32s:
        (smoothed,) = self._diffusion.scales(t)
        z: Float32s = smoothed / self._noise_sd
        return z

    def _null_peaks(self, candidate: int, threads: int) -> Floats:
        """(2, maps): the highest |z|, without and with the noise along this candidate's regressor."""

        def maxima(part: slice) -> Floats:
            nulls = [standardised(self._smoothed(row.null_t[:, part])) for row in self._rows]
            mixed = [
                with_signal(null, z[:, candidate, None], row.overlaps[candidate, part])
                for null, z, row in zip(nulls, self._z_by_row, self._rows, strict=True)
            ]
            kinds = (joined_rows(nulls), joined_rows([standardised(maps) for maps in mixed]))
            return np.array([np.abs(maps).max(axis=0) for maps in kinds])

        return np.concatenate(list(in_order(maxima, map_parts(self._rows[0].null_t), threads)), axis=1)

    def _shares(self) -> Floats:
        """(candidates,): of the search's error rate, the share at which each is tested."""
        is_latency = self._family.having("sustained")
        if is_latency.all():
            return np.full(len(is_latency), 1 / self._test_count(is_latency))
        return np.where(
            is_latency,
            (1 - SHAPES_SHARE) / self._test_count(is_latency),
            SHAPES_SHARE / self._test_count(~is_latency),
        )

    def _test_count(self, is_counted: Bools) -> float:
        """How many independent tests these candidates amount to. No step from one to the next adds more than one."""
        overlaps = self._rows[0].candidate_overlaps[np.ix_(is_counted, is_counted)]
        turns = np.arccos(np.diagonal(overlaps, 1).clip(-1, 1))
        return float(1 + np.minimum(turns / _RADIANS_PER_TEST, 1).sum())


def _limits(null_peaks: Floats, rates: Floats) -> Floats:
    """The heights that noise passes at these rates."""
    start, own_index = pareto_tail(null_peaks, FORMING_Z)
    limits: Floats = start * (TAIL_SHARE / rates) ** max(own_index, TAIL_INDEX)
    return limits
