"""How smooth a map's noise is, and noise that is as smooth."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats
from bayesbold.notices import warn
from bayesbold.sampler import Lattice

WARN_FWHM = 1.35
REFUSE_FWHM = 1.55
"""In voxels. Unsmoothed EPI noise, whose neighbours correlate at 0.2 to 0.4, has 0.9 to 1.2."""
FEWEST_VOXELS = 200


def neighbour_correlations(lattice: Lattice, maps: Floats) -> Floats:
    """Along each axis, from (maps, voxels); NaN where the mask is too thin to tell.

    Second differences over first give (6 − 8ρ + 2ρ⁴) / (2 − 2ρ) for a Gaussian autocorrelation. The ratio
    of their medians needs no noise variance, and a signal in part of the brain hardly moves it.
    """
    grid = np.linspace(0.99, 0, 100)
    ratios = (6 - 8 * grid + 2 * grid**4) / (2 - 2 * grid)
    found = np.full(3, np.nan)
    for axis, (before, after) in enumerate(lattice.graph.neighbours.reshape(3, 2, -1)):
        inner = (before < lattice.size) & (after < lattice.size)
        if inner.sum() >= FEWEST_VOXELS:
            rise, fall = maps[:, after[inner]] - maps[:, inner], maps[:, inner] - maps[:, before[inner]]
            first = np.median(np.abs(rise))
            found[axis] = (
                np.interp((np.median(np.abs(rise - fall)) / first) ** 2, ratios, grid) if first else 0.99
            )
    return found


def fwhm_voxels(correlations: Floats) -> float:
    """The median over the axes; 0 if none could be measured."""
    known = correlations[~np.isnan(correlations)]
    typical = float(np.median(known)) if known.size else 0.0
    return float(np.sqrt(-2 * np.log(2) / np.log(typical))) if typical > 0 else 0.0


def warn_if_smoothed(fwhm: float, name: str) -> None:
    """`fwhm` is the noise's, in voxels."""
    if fwhm > WARN_FWHM:
        warn(
            f"{name} looks already smoothed: its noise has a FWHM of {fwhm:.1f} voxels. The models take smooth "
            "noise for signal, so posterior probabilities are overconfident. Use unsmoothed data."
        )


def null_fields(lattice: Lattice, correlations: Floats, count: int, rng: np.random.Generator) -> Float32s:
    """(voxels, count) of Gaussian noise with unit variance and these correlations between neighbours."""
    kernels = [_kernel(correlation) for correlation in np.nan_to_num(correlations)]
    low, high = lattice.coordinates.min(axis=0), lattice.coordinates.max(axis=0)
    margins = np.array([len(each) // 2 for each in kernels])
    fields = np.empty((lattice.size, count), np.float32)
    for index in range(count):
        noise = rng.standard_normal(high - low + 1 + 2 * margins, np.float32)
        for axis, weights in enumerate(kernels):
            noise = ndimage.correlate1d(noise, weights, axis)
        fields[:, index] = noise[tuple((lattice.coordinates - low + margins).T)]
    return fields


def _kernel(correlation: float) -> Floats:
    """The sampled Gaussian, of unit norm, whose output has this correlation."""
    sds, steps = np.linspace(0.1, 5, 500), np.arange(-15, 16)
    kernels = np.exp(-0.5 * (steps / sds[:, None]) ** 2)
    kernels /= np.linalg.norm(kernels, axis=1, keepdims=True)
    best = kernels[np.argmin(np.abs((kernels[:, 1:] * kernels[:, :-1]).sum(axis=1) - correlation))]
    trimmed: Floats = best[best > 1e-3]
    return trimmed


def noise_sd(lattice: Lattice, z: Floats) -> float:
    """From the differences between neighbours, which a smooth signal hardly moves; 1 if there are none."""
    correlations, widths = np.nan_to_num(neighbour_correlations(lattice, z[None])), []
    for correlation, after in zip(correlations, lattice.graph.neighbours[1::2], strict=True):
        if (inner := after < lattice.size).any():
            typical_step = np.median(np.abs(z[after[inner]] - z[inner])) / 0.6745
            widths.append(typical_step / np.sqrt(2 - 2 * correlation))
    return float(np.median(widths or 1.0))


def noise_like(lattice: Lattice, z: Floats, count: int, seed: int) -> Float32s:
    """For a Z map with no time series: fields as smooth as its noise, and as wide if that is wider than 1."""
    correlations, width = neighbour_correlations(lattice, z[None]), max(1.0, noise_sd(lattice, z))
    return np.float32(width) * null_fields(lattice, correlations, count, np.random.default_rng(seed))
