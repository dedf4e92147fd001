"""The term's weighted estimate, and maps whose covariance is that of its noise."""

from typing import NamedTuple

import numpy as np

from bayesbold.plugin import Cohort, SubjectNoise, coefficient_covariances
from bayesbold.sampler import Float32s, Floats


class WeightedEstimate(NamedTuple):
    """Before any smoothing."""

    effect: Floats
    """(voxels,)."""
    noise_maps: Float32s
    """(maps, voxels): the residuals, scaled so that their squares sum to the estimate's variance."""
    freedom: Floats
    """(voxels,): Satterthwaite's degrees of freedom of that variance."""
    scales: Floats
    """(maps,): each one's noise variance over the median map's."""


def weighted_estimate(cohort: Cohort, weight_power: float) -> WeightedEstimate:
    """Each variance group has its own variance at each voxel."""
    noise = SubjectNoise(cohort, cohort.design)
    scales = noise.scales[:, None]
    (row,) = cohort.term
    members = 1.0 * (cohort.variance_groups == np.unique(cohort.variance_groups)[:, None])
    effect, freedom = np.empty((2, cohort.lattice.size))
    noise_maps = np.empty(cohort.effects.shape, np.float32)
    for voxels, fit in noise.fits():
        weights = fit.precisions / scales**weight_power
        loadings = cohort.design @ (coefficient_covariances(cohort.design, weights) @ row).T
        effect[voxels] = np.sum(weights * loadings * cohort.effects[:, voxels], axis=0)

        # What each group adds to the estimate's variance, for each unit of its own variance at the voxel.
        factors = members @ (fit.precisions * (loadings / scales**weight_power) ** 2 * scales)
        room = members @ (fit.precisions * fit.freedoms)
        own_freedom = members @ fit.freedoms
        # A group that hardly covers a voxel cannot show its variance there, so all groups share one.
        is_shared = ((own_freedom < 0.5) & (factors > 0)).any(axis=0)
        per_square = np.where(is_shared, factors.sum(axis=0) / room.sum(axis=0), factors / (room + 1e-300))
        noise_maps[:, voxels] = fit.precisions * fit.residuals * np.sqrt(members.T @ per_square / scales)
        shares = members @ np.square(noise_maps[:, voxels], dtype=float) + 1e-100
        freedom[voxels] = shares.sum(axis=0) ** 2 / np.sum(shares**2 / (own_freedom + 1e-9), axis=0)
    return WeightedEstimate(effect, noise_maps, freedom, noise.scales)
