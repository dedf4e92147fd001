"""Noise that neighbours share: from the scanner, from the body, and most of all from interpolation.

A model that lets neighbours support each other would count such noise as evidence several times over.
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.checks.smoothness import WARN_FWHM
from bayesbold.contrast.data import ContrastData
from bayesbold.contrast.nulls import NullMaps
from bayesbold.domain import Domain, Lattice
from bayesbold.domain.diffusion import Diffusion
from bayesbold.domain.smoothness import spectral_tail

REDUNDANCY_WEIGHT = 2.5
"""The redundancy is 1 plus this times the squared correlation of neighbours. The scoreboard chose it."""
POOLING_FWHM_MM = 6.0
BORDER_HEIGHT = 0.5
"""Smoothing or interpolation spreads a sharp border, which then lies at this share of its height."""
# The scoreboard chose these three, for `_border_height`.
_HEIGHTS_BY_TAIL = {1.4: 0.48, 2.2: 0.53}
_KERNEL_FWHMS_MM = (5.0, 5.8)
_STEP_IN_SDS = 1.8
_NULL_MAPS = 48
_BORDER_SD = 0.7
"""In standard errors: how far noise moves a voxel against half of its neighbour."""
_HEIGHT_SD = 0.12
"""As a share of the highest neighbour: how much the border's height varies with an area's shape."""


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


def highest_neighbour(domain: Domain, effect: Floats, signs: Floats) -> Floats:
    """(voxels,): the size of the largest neighbouring effect with each voxel's sign."""
    highest: Floats = (np.append(effect, 0)[domain.graph.neighbours] * signs).max(axis=0)
    return highest


def within_border(contrast: ContrastData, signs: Floats) -> Floats:
    """(voxels,): the chance that a response of this sign is the voxel's own, and was not spread into it.

    It is 1 unless the data are smoother than a scanner leaves them.
    """
    estimate = contrast.nulls.observed
    if contrast.fwhm_voxels <= WARN_FWHM:
        return np.ones(estimate.lattice.size)
    domain = estimate.lattice
    highest = highest_neighbour(domain, estimate.effect, signs)
    doubt = np.hypot(_BORDER_SD * np.sqrt(estimate.variance), _HEIGHT_SD * highest)
    chance: Floats = special.ndtr((estimate.effect * signs - _border_height(contrast) * highest) / doubt)
    return chance


def _border_height(contrast: ContrastData) -> float:
    """As a share of the highest neighbour.

    A linear interpolation spreads a border further than a sharper one does. After a kernel, which leaves wider noise
    than either, that neighbour is itself still on the slope.
    """
    domain = contrast.lattice
    if not isinstance(domain, Lattice):
        return BORDER_HEIGHT
    tail = spectral_tail(domain, contrast.nulls.first(2))
    after_interpolation = np.interp(tail, list(_HEIGHTS_BY_TAIL), list(_HEIGHTS_BY_TAIL.values()))
    after_kernel = BORDER_HEIGHT / special.ndtr(_STEP_IN_SDS / contrast.fwhm_voxels)
    fwhm_mm = contrast.fwhm_voxels * domain.spacing_mm
    return float(np.interp(fwhm_mm, _KERNEL_FWHMS_MM, [after_interpolation, after_kernel]))
