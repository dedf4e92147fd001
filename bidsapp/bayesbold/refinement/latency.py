"""Chooses each voxel's lag, from the areas that a search over all lags finds significant.

The search has its own share of the error rate. Unless it finds an area, every voxel keeps the design's timing. Its
threshold lies beyond the null maps and is extrapolated, so docs/validation.md measures the rate of both tests together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.design.family import Family
from bayesbold.domain import Domain
from bayesbold.domain.clusters import find_clusters, largest_masses
from bayesbold.domain.diffusion import Diffusion, dilated, margin_steps
from bayesbold.evidence.cluster_test import FORMING_Z, joined_rows
from bayesbold.evidence.family_wise import TAIL_SHARE, pareto_tail, with_signal
from bayesbold.evidence.scale_space import map_parts
from bayesbold.first_level.estimator import suits_a_subject
from bayesbold.first_level.profile import Profile
from bayesbold.resources import in_order
from bayesbold.robust import robust_sd, standardised

SEARCH_SHARE = 0.2
"""Of the error rate."""
SEARCH_FWHM_MM = 5.0
POOLING_FWHM_MM = 8.0
SUBJECT_SD_SECONDS = 3.0
"""Of the prior on the subject's lag, around the design's."""
AREA_SD_SECONDS = 1.5
"""Of the prior on an area's lag, around the subject's."""
FAR_LAG_COST = 3.0
"""The most that this prior takes from the log likelihood, so that a clearly late area is never pulled back."""
_MODE_WIDTH_SECONDS = 1.0
_MARGIN_STEPS = 2
_RADIANS_PER_TEST = 0.63
"""Rice's formula: a regressor that turns this far gives one more chance to pass a z of 4."""
_SMALLEST_MASS = 0.5
_SPREAD_VOXELS = 4000


@dataclass(frozen=True)
class Lags:
    """The chosen lags, as positions in the family of candidates."""

    of_subject: int
    of_voxels: Ints
    is_in_area: Bools
    """(voxels,): those that the search found significant."""

    @classmethod
    def on_time(cls, family: Family, voxel_count: int) -> "Lags":
        return cls(family.own, np.full(voxel_count, family.own), np.zeros(voxel_count, bool))


def choose_lags(domain: Domain, rows: Sequence[Profile], error_rate: float, threads: int) -> Lags:
    """`rows` holds a t contrast's profile, or one for each of an F contrast's uncorrelated rows."""
    family = rows[0].family
    search = _Search(domain, rows)
    areas = search.significant_voxels(error_rate, threads)
    if not areas.any():
        return Lags.on_time(family, domain.size)
    log_likelihoods = search.log_likelihoods() * areas[:, None]
    subject = _subject_lag(family, log_likelihoods[areas])

    # A voxel takes the mean over the areas' voxels near it, so its own noise has little say in its lag.
    (pooled,) = Diffusion(domain, [POOLING_FWHM_MM]).scales(np.column_stack([log_likelihoods, areas]))
    margin = margin_steps(domain, _MARGIN_STEPS)
    is_near = dilated(domain, areas[:, None], margin)[:, 0] & (pooled[:, -1] > 0)
    local_means = pooled[is_near, :-1] / pooled[is_near, -1:]
    costs = np.minimum(((family.lags - family.lags[subject]) / AREA_SD_SECONDS) ** 2 / 2, FAR_LAG_COST)
    of_voxels = np.full(domain.size, subject)
    of_voxels[is_near] = (local_means - costs).argmax(axis=1)
    return Lags(subject, of_voxels, areas)


def _subject_lag(family: Family, log_likelihoods: Floats) -> int:
    """The commonest of the voxels' best lags. Where half of the brain is late, a mean would suit neither half."""
    lags = family.lags
    prior = np.exp(-((lags / SUBJECT_SD_SECONDS) ** 2) / 2)
    best = (log_likelihoods + np.log(prior)).argmax(axis=1)
    counts = np.bincount(best, minlength=len(lags))
    density = np.exp(-(((lags[:, None] - lags) / _MODE_WIDTH_SECONDS) ** 2) / 2) @ counts
    return int(np.argmax(density * prior * suits_a_subject(family)))


class _Search:
    """A test of cluster mass at every lag, on smoothed maps that are each judged against their own spread."""

    def __init__(self, domain: Domain, rows: Sequence[Profile]) -> None:
        self._domain = domain
        self._rows = rows
        self._diffusion = Diffusion(domain, [SEARCH_FWHM_MM])
        (noise,) = self._diffusion.scales(rows[0].residual_t)
        self._noise_sd = np.sqrt(np.einsum("vm,vm->v", noise, noise) + np.float32(1e-30))[:, None]
        self._plain_z_by_row = [self._smoothed(row.t) for row in rows]
        self.z_by_row = [standardised(z) for z in self._plain_z_by_row]

    def significant_voxels(self, error_rate: float, threads: int) -> Bools:
        """The voxels of the areas that may have a say in the timing."""
        clusters = find_clusters(self._domain, joined_rows(self.z_by_row), FORMING_Z)
        areas = np.zeros(self._domain.size, bool)
        if not clusters.voxels.size:
            return areas
        strongest = clusters.masses.argmax()
        maxima, maxima_with_signal = self._null_maxima(int(clusters.maps[strongest]), threads)
        search_rate = SEARCH_SHARE * error_rate
        limit = _upper_quantile(maxima, search_rate / self._test_count())
        reaching = np.sum(maxima_with_signal >= clusters.masses[strongest])
        if clusters.masses[strongest] <= limit or reaching + 1 > max(1, search_rate * (len(maxima) + 1)):
            return areas
        # An area that is on time needs no search, so it is held to the ordinary level.
        limits = np.where(
            clusters.maps == self._rows[0].family.own, _upper_quantile(maxima, error_rate), limit
        )
        areas[clusters.voxels[clusters.masses > limits]] = True
        return areas

    def log_likelihoods(self) -> Floats:
        """(voxels, lags). All lags share one scale here: a map's own spread grows with the response that it holds."""
        total = np.zeros(self.z_by_row[0].shape, np.float32)
        for z in self._plain_z_by_row:
            spread = np.median(robust_sd(z[:: -(-len(z) // _SPREAD_VOXELS)], axis=0))
            total += (z / np.maximum(spread, 1)) ** 2 / 2
        return total

    def _smoothed(self, t: Float32s) -> Float32s:
        (smoothed,) = self._diffusion.scales(t)
        z: Float32s = smoothed / self._noise_sd
        return z

    def _null_maxima(self, lag_number: int, threads: int) -> Floats:
        """(2, maps): the largest masses, without and with the noise along the regressor at this lag."""

        def maxima(part: slice) -> Floats:
            nulls = [standardised(self._smoothed(row.null_t[:, part])) for row in self._rows]
            mixed = [
                with_signal(null, z[:, lag_number, None], row.overlaps[lag_number, part])
                for null, z, row in zip(nulls, self.z_by_row, self._rows, strict=True)
            ]
            kinds = (joined_rows(nulls), joined_rows([standardised(maps) for maps in mixed]))
            return np.array([largest_masses(self._domain, maps, FORMING_Z) for maps in kinds])

        return np.concatenate(list(in_order(maxima, map_parts(self._rows[0].null_t), threads)), axis=1)

    def _test_count(self) -> float:
        """How many independent tests the lags amount to."""
        steps = np.diagonal(self._rows[0].candidate_overlaps, 1).clip(-1, 1)
        return float(1 + np.arccos(steps).sum() / _RADIANS_PER_TEST)


def _upper_quantile(maxima: Floats, rate: float) -> float:
    """The mass that a share `rate` of null maps exceed. A Pareto tail, fitted to the largest, reaches past them."""
    start, shape = pareto_tail(maxima, _SMALLEST_MASS)
    return float(start * (TAIL_SHARE / rate) ** shape)
