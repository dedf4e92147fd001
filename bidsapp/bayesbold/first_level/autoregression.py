"""AR(p) noise: its coefficients, from the residuals of the unwhitened fit.

Coefficients are (order, voxels), with e[t] = Σₖ φ[k]·e[t − 1 − k] + white noise.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from bayesbold.arrays import Floats
from bayesbold.domain import Domain, Lattice
from bayesbold.domain.diffusion import Diffusion
from bayesbold.plugin.prewhitening import times_precision
from bayesbold.space.warp import masked_mean

MEMORY_SECONDS = 3.0
SMOOTHING_VOXELS = 2.0
_ACQUIRED_MM = 3.0
"""On a fine mesh, the kernel is as wide as it is for voxels of this size."""
_FWHM_PER_SD = 2.355
_TAIL_LAGS = 16
_MOST_REFLECTION = 0.97


def default_order(repetition_time: float, degrees_of_freedom: int) -> int:
    """Enough lags to span `MEMORY_SECONDS`, if the run is long enough for them."""
    return max(1, min(8, math.ceil(MEMORY_SECONDS / repetition_time - 1e-9), degrees_of_freedom // 15))


def autocorrelations(residuals: Floats, order: int) -> Floats:
    """Lags 1 to `order` of (time, voxels)."""
    sums = np.array(
        [
            np.einsum("tv,tv->v", residuals[lag:], residuals[: len(residuals) - lag])
            for lag in range(order + 1)
        ]
    )
    ratios: Floats = sums[1:] / np.maximum(sums[0], 1e-30)
    return ratios


def estimate_coefficients(lattice: Domain, observed: Floats, basis: Floats) -> Floats:
    """From residual autocorrelations, smoothed over space and freed of the bias of fitting `basis`.

    The bias is that of Worsley et al. (2002). Their correction takes later lags as 0; here those follow
    the fitted model, by a few fixed-point steps.
    """
    order = len(observed)
    volumes, columns = basis.shape
    if order == 0:
        return observed
    # A ratio of sums falls short of the ratio of their expectations by about 2ρ/n.
    observed = _smoothed(lattice, observed) * (1 + 2 / (volumes - columns))
    lags = min(order + _TAIL_LAGS, volumes - 1)
    mixing = _expected_products(basis, order, lags)
    correlations = observed
    for _ in range(8):
        extended = _extended(correlations, lags)
        expected = mixing @ extended
        correlations = extended[1 : order + 1] + observed - expected[1:] / expected[0]
    return _levinson(correlations)[0][-1]


def whitening_matrix(coefficients: Floats, volumes: int) -> Any:
    """A banded scipy sparse array W that whitens noise with these coefficients, (order,), and loses no frame."""
    order = len(coefficients)
    # The precision's Cholesky factor is the filter run backwards in time, but for its last rows. A short run has those.
    short = min(volumes, 2 * order + 1)
    last_rows = np.linalg.cholesky(times_precision(np.eye(short), coefficients[:, None])).T
    taps = np.append(1, -coefficients)
    first_rows = sparse.diags_array(
        taps.tolist(), offsets=range(order + 1), shape=(volumes - short, volumes + order)
    )
    padding = sparse.csr_array((short, volumes - short))
    rows = [first_rows.tocsr()[:, :volumes], sparse.hstack([padding, sparse.csr_array(last_rows)])]
    return sparse.vstack(rows, format="csr", dtype=np.float32)


def pooled_coefficients(residuals: Floats, order: int) -> Floats:
    """(order,), from the median autocorrelations of (time, series)."""
    typical = np.median(autocorrelations(residuals, order), axis=1, keepdims=True)
    return _levinson(typical)[0][-1][:, 0]


def _smoothed(lattice: Domain, maps: Floats) -> Floats:
    if not isinstance(lattice, Lattice):
        fwhm_mm = _FWHM_PER_SD * SMOOTHING_VOXELS * max(lattice.spacing_mm, _ACQUIRED_MM)
        (smoothed,) = Diffusion(lattice, [fwhm_mm]).scales(maps.T)
        return smoothed.T.astype(float)
    volumes = (
        masked_mean(lattice.to_volume(values), lattice.mask, SMOOTHING_VOXELS, mode="constant")
        for values in maps
    )
    return np.array([lattice.from_volume(volume) for volume in volumes])


def _neighbour_sum(values: Floats, lag: int) -> Floats:
    """Dₖ·values, where Dₖ has ones on the diagonals ±k."""
    if lag == 0:
        return values
    total = np.zeros_like(values)
    total[lag:] += values[:-lag]
    total[:-lag] += values[lag:]
    return total


def _expected_products(basis: Floats, order: int, lags: int) -> Floats:
    """M with E[Σ r[t]·r[t − j]] = Σₖ M[j, k]·γ[k]: tr(R Dⱼ R Dₖ), without forming R = I − basis·basis'."""
    shifted = np.array([_neighbour_sum(basis, lag) for lag in range(lags + 1)])
    flat = shifted.reshape(lags + 1, -1)
    inner = (basis.T @ shifted).reshape(lags + 1, -1)
    traces = np.diag([len(basis), *(2 * (len(basis) - lag) for lag in range(1, lags + 1))])
    mixing: Floats = (traces - 2 * flat @ flat.T + inner @ inner.T)[: order + 1]
    mixing[1:] /= 2
    return mixing


def _levinson(correlations: Floats) -> tuple[list[Floats], Floats]:
    """The predictors of every order from 0, and the autocorrelations, clipped to a stationary model's."""
    voxels = correlations.shape[1]
    predictors = [np.zeros((0, voxels))]
    variance = np.ones(voxels)
    clipped = correlations.astype(float)
    for lag in range(len(correlations)):
        previous = predictors[-1]
        predicted = (previous * clipped[:lag][::-1]).sum(axis=0)
        reflection = np.clip((clipped[lag] - predicted) / variance, -_MOST_REFLECTION, _MOST_REFLECTION)
        clipped[lag] = predicted + reflection * variance
        predictors.append(np.vstack([previous - reflection * previous[::-1], reflection]))
        variance = variance * (1 - reflection**2)
    return list(predictors), clipped


def _extended(correlations: Floats, lags: int) -> Floats:
    """Lags 0 to `lags` of the AR model with these first autocorrelations."""
    predictors, clipped = _levinson(correlations)
    order = len(clipped)
    extended = np.ones((lags + 1, clipped.shape[1]))
    extended[1 : order + 1] = clipped
    for lag in range(order + 1, lags + 1):
        extended[lag] = np.einsum("kv,kv->v", predictors[-1][::-1], extended[lag - order : lag])
    return extended
