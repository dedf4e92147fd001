"""Null estimates from a run's own noise: what the fit finds for designs like the real one that never ran."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.design.combine import RunContrast, run_weights
from bayesbold.plugin.prewhitening import filter_products, lagged_pairs, times_precision

STRETCH = (0.7, 1.4)
FEWEST_CYCLES = 6
"""With fewer, the surrogates span too few directions to show how large the noise can be."""


def contrast_regressor(design: Floats, vector: Floats) -> Floats:
    """The time course that carries the contrast, with the other columns projected out."""
    regressor: Floats = vector @ np.linalg.pinv(design, rcond=1e-13)
    return regressor


def cycles(run: RunContrast) -> float:
    """How often the contrast's regressor cycles in the run: the median frequency of its power."""
    power = np.abs(np.fft.rfft(contrast_regressor(run.fit.model.designs[0], run.vector))) ** 2
    return float(np.searchsorted(np.cumsum(power), power.sum() / 2))


def null_estimates(runs: Sequence[RunContrast], count: int, rng: np.random.Generator) -> Float32s:
    """(voxels, count): each run's surrogate t maps times its real standard errors, combined as the real ones are."""
    total = np.zeros((runs[0].fit.model.signal.shape[1], count), np.float32)
    for weight, run in zip(run_weights(runs), runs, strict=True):
        _add_surrogate_maps(run, weight * np.sqrt(run.variance), rng, total)
    return total


def _surrogates(regressor: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(time, count): stretched in time, and shifted circularly."""
    volumes = len(regressor)
    stretches = np.exp(rng.uniform(np.log(STRETCH[0]), np.log(STRETCH[1]), count))
    times = np.arange(volumes)[:, None] * stretches + rng.uniform(0, volumes, count)
    # Linear interpolation would damp the fast cycles of an event design, so first upsample exactly.
    fine = np.fft.irfft(np.fft.rfft(regressor), 8 * volumes)
    stretched: Floats = np.interp(times, np.arange(8 * volumes) / 8, fine, period=volumes)
    return stretched


def _add_surrogate_maps(run: RunContrast, scale: Floats, rng: np.random.Generator, total: Float32s) -> None:
    fit, order = run.fit, len(run.fit.autoregression)
    surrogates = _surrogates(contrast_regressor(fit.model.designs[0], run.vector), total.shape[1], rng)
    degrees = np.float32(fit.degrees_of_freedom - 1)
    for number, blocks in fit.model.blocks():
        # Projecting under these voxels' average noise, not each one's own, errs only to second order.
        typical = fit.autoregression[:, np.concatenate(blocks)].mean(axis=1, keepdims=True)
        basis = np.linalg.qr(fit.model.designs[number])[0]
        weighted = times_precision(basis, typical)
        extra = surrogates - basis @ np.linalg.solve(weighted.T @ basis, weighted.T @ surrogates)
        grams = np.array([np.einsum("ts,ts->s", *pair) for pair in lagged_pairs(extra, extra, order)])
        single = extra.astype(np.float32)
        for voxels in blocks:
            noise = fit.autoregression[:, voxels]
            scores = times_precision(fit.residuals(number, voxels), noise).T @ single
            scores /= np.sqrt((filter_products(noise) @ grams).astype(np.float32))
            left = np.maximum(fit.residual_squares[voxels, None].astype(np.float32) - scores**2, 1e-20)
            total[voxels] += scale[voxels, None].astype(np.float32) * scores * np.sqrt(degrees / left)
