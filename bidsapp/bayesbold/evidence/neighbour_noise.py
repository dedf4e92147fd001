"""Noise that neighbours share: from the scanner, from the body, and most of all from interpolation.

A model that lets neighbours support each other would count such noise as evidence several times over.
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.checks.smoothness import WARN_FWHM
from bayesbold.contrast.data import ContrastData
from bayesbold.contrast.nulls import NullMaps
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion

REDUNDANCY_WEIGHT = 4.0
"""The redundancy is 1 plus this times the squared correlation of neighbours. The scoreboard chose it."""
POOLING_FWHM_MM = 6.0
BORDER_HEIGHT = 0.5
"""Smoothing or interpolation spreads a sharp border, which then lies at this share of its height."""
_NULL_MAPS = 48
_BORDER_SD = 0.7
"""In standard errors: how far noise moves a voxel against half of its neighbour."""


def neighbour_correlation(nulls: NullMaps) -> Floats:
    """(voxels,): how the null maps correlate between a voxel and its neighbours, pooled over a few millimetres."""
    estimate = nulls.observed
    domain = estimate.lattice
    errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
    noise = nulls.first(_NULL_MAPS) / errors
    adjacency = domain.adjacency.astype(np.float32)
    squares = np.einsum("vm,vm->v", noise, noise)
    products = np.einsum("vm,vm->v", noise, adjacency @ noise)
    mean_squares = (domain.graph.degree * squares + adjacency @ squares) / 2
    (pooled,) = Diffusion(domain, [POOLING_FWHM_MM]).scales(np.column_stack([products, mean_squares]))
    correlation: Floats = (pooled[:, 0] / (pooled[:, 1] + 1e-9)).clip(0, 1).astype(float)
    return correlation


def redundancy(nulls: NullMaps) -> Floats:
    """(voxels,): how many voxels there are worth one independent measurement."""
    return 1 + REDUNDANCY_WEIGHT * neighbour_correlation(nulls) ** 2


def border_level(domain: Domain, effect: Floats, signs: Floats) -> Floats:
    """(voxels,): the size that a spread border would have there, from the highest neighbour of that sign."""
    neighbours = np.append(effect, 0)[domain.graph.neighbours]
    level: Floats = BORDER_HEIGHT * (neighbours * signs).max(axis=0)
    return level


def within_border(contrast: ContrastData, signs: Floats) -> Floats:
    """(voxels,): the chance that a response of this sign is the voxel's own, and was not spread into it.

    It is 1 unless the data are smoother than a scanner leaves them.
    """
    estimate = contrast.nulls.observed
    if contrast.fwhm_voxels <= WARN_FWHM:
        return np.ones(estimate.lattice.size)
    above_border = estimate.effect * signs - border_level(estimate.lattice, estimate.effect, signs)
    chance: Floats = special.ndtr(above_border / (_BORDER_SD * np.sqrt(estimate.variance)))
    return chance
