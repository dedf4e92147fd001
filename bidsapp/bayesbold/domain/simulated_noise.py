"""Null maps for a Z map, which has no time series to show its noise.

Real noise has a fine part, and a wide one from breathing and motion. Both are measured in the map. The wide part also
gathers in blobs, whose height differs much from scan to scan. One map cannot tell those from a response, so their
distribution is taken from real scans with no response.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Float32s, Floats
from bayesbold.domain.base import Domain
from bayesbold.domain.diffusion import Diffusion, dilated, margin_steps
from bayesbold.domain.lattice import Lattice
from bayesbold.domain.smoothness import FEWEST_VOXELS, neighbour_correlations, noise_sd
from bayesbold.robust import robust_sd, standardised

WIDE_FWHM_MM = 14.0
MOST_WIDE_SHARE = 0.8
"""Of the variance."""
BLOB_SIZE = 0.012
BLOB_LOG_SD = 0.9
"""A blob is the wide field's cube times a log-normal factor, which has this median and this spread."""
MOST_BLOB_SD = 0.2
"""Blobs grow with the wide part's sd up to here. Smoothing raises that sd further, but hardly the blobs."""
_MEASURING_FWHM_MM = 10.0
_MEASURING_MAPS = 4
_LOUD_Z = 3.5
_WIDE_FIELDS = 32
_TRIED_WIDTHS = np.append(0, np.geomspace(0.5, 14, 24))
"""FWHMs, in distances between neighbours."""
_VARIANCE_BATCHES = 12


class SimulatedNoise(NamedTuple):
    """Null maps, as (voxels, maps); and the share of their variance that is wide."""

    maps: Float32s
    wide_share: float


def noise_like(domain: Domain, z: Floats, count: int, seed: int) -> SimulatedNoise:
    """As smooth as the map's noise, and as wide if that is wider than 1."""
    rng = np.random.default_rng(seed)
    correlations = neighbour_correlations(domain, z[None])
    if isinstance(domain, Lattice):
        maps = null_fields(domain, correlations, count, rng)
    else:
        maps = _diffused_fields(domain, float(np.nan_to_num(correlations[0])), count, rng)
    noise = (
        _with_wide_noise(domain, z, maps, rng) if domain.size >= FEWEST_VOXELS else SimulatedNoise(maps, 0.0)
    )
    noise.maps[:] *= max(1.0, noise_sd(domain, z))
    return noise


def _with_wide_noise(domain: Domain, z: Floats, fine: Float32s, rng: np.random.Generator) -> SimulatedNoise:
    count = fine.shape[1]
    (fields,) = Diffusion(domain, [WIDE_FWHM_MM]).scales(
        rng.standard_normal((domain.size, _WIDE_FIELDS), np.float32)
    )
    # Wide fields are dear, and a mixture of some is another.
    mixing = rng.standard_normal((_WIDE_FIELDS, count), np.float32)
    wide = fields @ (mixing / np.linalg.norm(mixing, axis=0) / fields.std())
    is_loud = np.abs(standardised(z[:, None].astype(np.float32))) > _LOUD_Z
    is_quiet = ~dilated(domain, is_loud, margin_steps(domain, 1))[:, 0]
    own, of_fine, of_wide = (
        _kept_variance(domain, maps[:, :_MEASURING_MAPS], is_quiet) for maps in (z[:, None], fine, wide)
    )
    share = float(np.clip((own - of_fine) / max(of_wide - of_fine, 1e-6), 0, MOST_WIDE_SHARE))
    blob_sizes = min(share**0.5, MOST_BLOB_SD) * rng.lognormal(np.log(BLOB_SIZE), BLOB_LOG_SD, count)
    wide *= share**0.5 + np.asarray(blob_sizes, np.float32) * wide**2
    wide += (1 - share) ** 0.5 * fine
    return SimulatedNoise(np.asarray(wide, np.float32), share)


def _kept_variance(domain: Domain, maps: Floats, is_quiet: Bools) -> float:
    """The share of their variance that smoothing leaves, in the voxels that show no response."""
    if not is_quiet.any():
        return 0.0
    quiet_maps = (maps - np.median(maps[is_quiet], axis=0)) * is_quiet[:, None]
    (smoothed,) = Diffusion(domain, [_MEASURING_FWHM_MM]).scales(quiet_maps)
    after, before = (robust_sd(each[is_quiet]) for each in (smoothed, quiet_maps))
    return float(after / before) ** 2 if before else 0.0


def null_fields(lattice: Lattice, correlations: Floats, count: int, rng: np.random.Generator) -> Float32s:
    """Draw (voxels, count) of Gaussian noise, with unit variance and these correlations between neighbours."""
    kernels = [_kernel(correlation) for correlation in np.nan_to_num(correlations)]
    margins = np.array([len(kernel) // 2 for kernel in kernels])
    places = lattice.coordinates - lattice.coordinates.min(axis=0) + margins
    box_shape = places.max(axis=0) + 1 + margins
    fields = np.empty((lattice.size, count), np.float32)
    for index in range(count):
        noise = rng.standard_normal(box_shape, np.float32)
        for axis, kernel in enumerate(kernels):
            noise = ndimage.correlate1d(noise, kernel, axis)
        fields[:, index] = noise[tuple(places.T)]
    return fields


def _diffused_fields(mesh: Domain, correlation: float, count: int, rng: np.random.Generator) -> Float32s:
    """As `null_fields`, for a mesh: white noise, diffused until it measures as smooth as the map."""
    widths_mm = mesh.spacing_mm * _TRIED_WIDTHS
    measured = []
    for trial in Diffusion(mesh, widths_mm.tolist()).scales(rng.standard_normal((mesh.size, 4))):
        measured.append(np.nan_to_num(neighbour_correlations(mesh, trial.T)[0]))
        if measured[-1] >= correlation:
            break
    width_mm = np.interp(correlation, np.maximum.accumulate(measured), widths_mm[: len(measured)])
    diffusion = Diffusion(mesh, [float(width_mm)])

    def fields(number: int) -> Float32s:
        return next(diffusion.scales(rng.standard_normal((mesh.size, number), np.float32)))

    # Where vertices lie close together, diffusion leaves less of the variance.
    variance = np.mean([np.mean(fields(32) ** 2, axis=1) for _ in range(_VARIANCE_BATCHES)], axis=0)
    return np.asarray(fields(count) / np.sqrt(variance)[:, None], np.float32)


def _kernel(correlation: float) -> Floats:
    """The sampled Gaussian of unit norm whose output has this correlation between neighbours."""
    sds = np.linspace(0.1, 5, 500)
    kernels = np.exp(-0.5 * (np.arange(-15, 16) / sds[:, None]) ** 2)
    kernels /= np.linalg.norm(kernels, axis=1, keepdims=True)
    correlations = (kernels[:, 1:] * kernels[:, :-1]).sum(axis=1)
    best = kernels[np.argmin(np.abs(correlations - correlation))]
    trimmed: Floats = best[best > 1e-3]
    return trimmed
