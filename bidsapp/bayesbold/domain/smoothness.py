"""How smooth the noise of a map is, and simulated noise that is as smooth."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats
from bayesbold.domain.base import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.domain.lattice import Lattice
from bayesbold.robust import robust_sd

FEWEST_VOXELS = 200
"""With fewer, smoothness is not estimated."""
_MOST_CORRELATION = 0.99
_TRIED_WIDTHS = np.append(0, np.geomspace(0.5, 14, 24))
"""FWHMs, in distances between neighbours."""
_VARIANCE_BATCHES = 12


def neighbour_correlations(lattice: Domain, maps: Floats) -> Floats:
    """The noise's correlation along each axis, from (maps, voxels). It is NaN where the mask is too thin to tell.

    Squared second differences over squared first ones give (6 − 8ρ + 2ρ⁴) / (2 − 2ρ) for a Gaussian autocorrelation.
    The ratio of their medians needs no noise variance, and a signal in part of the brain hardly moves it.
    """
    candidates = np.linspace(_MOST_CORRELATION, 0, 100)
    expected_ratios = (6 - 8 * candidates + 2 * candidates**4) / (2 - 2 * candidates)
    lines = lattice.lines()
    correlations = np.full(len(lines), np.nan)
    for axis, (before, after) in enumerate(lines):
        has_both = (before < lattice.size) & (after < lattice.size)
        if has_both.sum() < FEWEST_VOXELS:
            continue
        step_after = maps[:, after[has_both]] - maps[:, has_both]
        step_before = maps[:, has_both] - maps[:, before[has_both]]
        first_difference = np.median(np.abs(step_after))
        second_difference = np.median(np.abs(step_after - step_before))
        if first_difference:
            ratio = (second_difference / first_difference) ** 2
            correlations[axis] = np.interp(ratio, expected_ratios, candidates)
        else:
            correlations[axis] = _MOST_CORRELATION
    return correlations


def fwhm_voxels(correlations: Floats) -> float:
    """The FWHM of the kernel that gives white noise the median of these correlations; 0 if none is known."""
    known = correlations[~np.isnan(correlations)]
    typical = float(np.median(known)) if known.size else 0.0
    return float(np.sqrt(-2 * np.log(2) / np.log(typical))) if typical > 0 else 0.0


def noise_sd(lattice: Domain, z: Floats) -> float:
    """From the differences between neighbours, which a smooth signal hardly moves. It is 1 if there are none."""
    correlations = np.nan_to_num(neighbour_correlations(lattice, z[None]))
    sds = []
    for correlation, (_, after) in zip(correlations, lattice.lines(), strict=True):
        has_neighbour = after < lattice.size
        if has_neighbour.any():
            steps = z[after[has_neighbour]] - z[has_neighbour]
            sds.append(robust_sd(steps) / np.sqrt(2 - 2 * correlation))
    return float(np.median(sds)) if sds else 1.0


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


def noise_like(lattice: Domain, z: Floats, count: int, seed: int) -> Float32s:
    """Draw null maps for a Z map: as smooth as its noise, and as wide if that is wider than 1."""
    correlations = neighbour_correlations(lattice, z[None])
    width = max(1.0, noise_sd(lattice, z))
    rng = np.random.default_rng(seed)
    if isinstance(lattice, Lattice):
        return np.float32(width) * null_fields(lattice, correlations, count, rng)
    return np.float32(width) * _diffused_fields(lattice, float(np.nan_to_num(correlations[0])), count, rng)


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
