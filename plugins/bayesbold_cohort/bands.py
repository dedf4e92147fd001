"""Splits the estimate into its fine detail, its coarser detail and the rest, and learns the noise of each."""

from typing import NamedTuple

import numpy as np

from bayesbold.plugin import pooled_variances
from bayesbold.sampler import Diffusion, Domain, Float32s, Floats
from bayesbold_cohort.estimate import WeightedEstimate

FWHMS_MM = (0.0, 6.0, 16.0)
"""A band lies between two of these widths. The last band holds all that is wider."""
ENOUGH_VALUES = 8
"""A voxel's surroundings grow until they hold so many independent values. More would drown a small area."""
WIDEST_SURROUNDINGS_MM = 8.0
POOLED_FREEDOM = 5.0
_LEAST_FREEDOM = 3.0
_RIDGE = 0.02
"""In very smooth maps, or in a small mask, two bands hold nearly the same noise."""
_MAPS_AT_ONCE = 16


class Bands(NamedTuple):
    """All that the posterior needs. The details are all bands but the last, each in units of its noise's sd."""

    estimate: Floats
    """(voxels,)."""
    variance: Floats
    """(voxels,), of the estimate's noise."""
    details: Floats
    """(voxels, details)."""
    covariances: Floats
    """(voxels, details), of the estimate's noise with each detail's."""
    correlation: Floats
    """(details, details), of the details' noise."""
    neighbour_squares: Floats
    """(voxels, details): the sum of the squared details of the independent neighbours."""
    neighbours: Floats
    """(details,): how many those are. The smoother the noise, the fewer."""


def split_into_bands(domain: Domain, estimate: WeightedEstimate) -> Bands:
    """The noise maps pass through the same filters as the estimate, so no form of their smoothness is assumed."""
    diffusion = Diffusion(domain, FWHMS_MM)
    products = np.zeros((domain.size, len(FWHMS_MM), len(FWHMS_MM)))
    for start in range(0, len(estimate.noise_maps), _MAPS_AT_ONCE):
        noise = _bands_of(diffusion, estimate.noise_maps[start : start + _MAPS_AT_ONCE].T)
        products += np.einsum("avm,bvm->vab", noise, noise)
    own_share = estimate.freedom / (estimate.freedom + POOLED_FREEDOM)
    sds = np.sqrt(pooled_variances(domain, np.einsum("vbb->vb", products), own_share[:, None]))
    correlation = _correlation(np.mean(products / (sds[:, :, None] * sds[:, None, :]), axis=0))
    # The variance is itself uncertain. Its posterior mean gives the width of Student's interval.
    freedom = np.maximum(estimate.freedom + np.minimum(estimate.freedom, POOLED_FREEDOM), _LEAST_FREEDOM)
    sds *= np.sqrt(freedom / (freedom - 2))[:, None]
    covariances = sds @ correlation

    detail_sds = sds[:, :-1]
    details = _bands_of(diffusion, estimate.effect[:, None])[:-1, :, 0].T / detail_sds
    width_mm, counts = _surroundings(domain, diffusion, estimate.noise_maps, detail_sds)
    (mean_squares,) = Diffusion(domain, [width_mm]).scales(details**2)
    return Bands(
        estimate=estimate.effect,
        variance=np.sum(covariances * sds, axis=1),
        details=details,
        covariances=covariances[:, :-1],
        correlation=correlation[:-1, :-1],
        neighbour_squares=np.maximum(counts * mean_squares - details**2, 0),
        neighbours=counts - 1,
    )


def _bands_of(diffusion: Diffusion, maps: Floats) -> Float32s:
    """(bands, voxels, maps), which sum to the maps."""
    bands = np.array(list(diffusion.scales(maps)))
    for band in range(len(bands) - 1):
        bands[band] -= bands[band + 1]
    return bands


def _correlation(covariance: Floats) -> Floats:
    sds = np.sqrt(covariance.diagonal()) + 1e-30
    correlation: Floats = (1 - _RIDGE) * covariance / np.outer(sds, sds)
    np.fill_diagonal(correlation, 1)
    return correlation


def _surroundings(
    domain: Domain, diffusion: Diffusion, noise_maps: Float32s, sds: Floats
) -> tuple[float, Floats]:
    """Their FWHM in mm, and how many independent values of each detail they hold.

    That number is how much less a mean of squares varies than one square does, in maps of noise.
    """
    signs = np.random.default_rng(0).choice(
        np.array([-1, 1], np.float32), (len(noise_maps), _MAPS_AT_ONCE // 2)
    )
    details = _bands_of(diffusion, noise_maps.T @ signs)[:-1].transpose(1, 0, 2)
    squares = np.square(details / sds[:, :, None], dtype=np.float32)
    narrowest = min(2 * domain.spacing_mm, WIDEST_SURROUNDINGS_MM)
    widths = np.geomspace(narrowest, WIDEST_SURROUNDINGS_MM, 5).tolist()
    for width, means in zip(widths, Diffusion(domain, widths).scales(squares), strict=True):
        counts = np.maximum(squares.var(axis=(0, 2)) / (means.var(axis=(0, 2)) + 1e-30), 1)
        if counts[0] >= ENOUGH_VALUES:
            return width, counts
    return width, counts
