"""Each voxel's nuisance coefficients δ, AR coefficients ρ and noise variance σ² in one run (appendix).

Arrays end in an axis of LANES voxels, and symmetric matrices are packed as lower triangles.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Float32s, Floats, Stream, fill_gamma, fill_normal, inline, kernel
from bayesbold_selection.options import Priors
from bayesbold_selection.products import LANES, RunProducts


class Noise(NamedTuple):
    """The state of one run's AR noise."""

    autoregression: Floats
    """ρ, (order, slots)."""
    variance: Floats
    prior_mean: Floats
    """m'ϕ of (5), shaped like ρ."""
    prior_precision: Floats
    """1/λ², shaped like ρ."""


@inline
def packed(row: int, column: int) -> np.uint64:
    """Unsigned, which spares each use as an index a test for its sign."""
    return np.uint64(row * (row + 1) // 2 + column)


@kernel
def eliminate(matrix: Floats, size: int, count: int, with_complement: bool) -> None:
    """Cholesky's first `count` columns, in place. If it is asked for, what remains is the Schur complement."""
    scale, total = np.empty(LANES), np.empty(LANES)
    one = np.uint64(1)
    for column in range(size if with_complement else count):
        known = min(column, count)
        for row in range(column, size):
            entry = packed(row, column)
            for lane in range(LANES):
                total[lane] = matrix[entry, lane]
            # Three products a pass, since reading and writing the total takes longer than one of them.
            for earlier in range(0, known - 2, 3):
                left, right = packed(row, earlier), packed(column, earlier)
                for lane in range(LANES):
                    total[lane] -= (
                        matrix[left, lane] * matrix[right, lane]
                        + matrix[left + one, lane] * matrix[right + one, lane]
                        + matrix[left + one + one, lane] * matrix[right + one + one, lane]
                    )
            for earlier in range(known - known % 3, known):
                left, right = packed(row, earlier), packed(column, earlier)
                for lane in range(LANES):
                    total[lane] -= matrix[left, lane] * matrix[right, lane]
            if row == column:
                for lane in range(LANES):
                    scale[lane] = 1.0 / math.sqrt(total[lane]) if column < count else 1.0
            for lane in range(LANES):
                matrix[entry, lane] = total[lane] * scale[lane]


@kernel
def draw_leading(stream: Stream, factor: Floats, size: int, count: int, values: Floats) -> None:
    """Draw values[:count] given the rest, under exp(−v'Av/2), from A after `eliminate`."""
    normals = np.empty(count * LANES, np.float32)
    fill_normal(stream, normals)
    total = np.empty(LANES)
    for column in range(count - 1, -1, -1):
        for lane in range(LANES):
            total[lane] = normals[column * LANES + lane]
        for row in range(column + 1, size):
            for lane in range(LANES):
                total[lane] -= factor[packed(row, column), lane] * values[row, lane]
        for lane in range(LANES):
            values[column, lane] = total[lane] / factor[packed(column, column), lane]


@kernel
def is_stationary(coefficients: Floats) -> bool:
    """Whether every partial autocorrelation lies within ±1. It overwrites the coefficients."""
    for last in range(coefficients.size - 1, -1, -1):
        partial = coefficients[last]
        if not abs(partial) < 1.0:
            return False
        for low in range((last + 1) // 2):
            first, second = coefficients[low], coefficients[last - 1 - low]
            coefficients[low] = (first + partial * second) / (1.0 - partial * partial)
            coefficients[last - 1 - low] = (second + partial * first) / (1.0 - partial * partial)
    return True


@kernel
def _filter_products(run: RunProducts, block: int, noise: Noise) -> Floats:
    """Weights that turn lagged products into whitened ones, over σ²: (pairs of lags, LANES)."""
    order = len(noise.autoregression)
    weights = np.empty((run.signal.shape[2], LANES))
    for lane in range(LANES):
        slot = run.slots[block, lane]
        precision = 1.0 / noise.variance[slot]
        for later in range(order + 1):
            left = -noise.autoregression[later - 1, slot] if later else 1.0
            for earlier in range(later + 1):
                right = -noise.autoregression[earlier - 1, slot] if earlier else 1.0
                weights[packed(later, earlier), lane] = (1 + (earlier < later)) * left * right * precision
    return weights


@kernel
def _fill_products(run: RunProducts, block: int, noise: Noise, priors: Priors, matrix: Floats) -> None:
    """Fill `matrix` with the whitened [Z X y]'[Z X y]/σ² plus δ's prior."""
    columns = run.signal.shape[1] - 1
    weights, signal = _filter_products(run, block, noise), run.signal[block]
    np.dot(run.design[run.design_of_block[block]], weights, matrix[: run.design.shape[1]])
    for column in range(columns + 1):
        target = matrix[packed(columns, column)]
        target[:] = 0.0
        for pair in range(len(weights)):
            for lane in range(LANES):
                target[lane] += weights[pair, lane] * signal[column, pair, lane]
    nuisances = columns - run.conditions.size
    for column in range(nuisances):
        for lane in range(LANES):
            matrix[packed(column, column), lane] += 1.0 / priors.nuisance_variance


@kernel
def _residual_products(run: RunProducts, block: int, values: Floats, scratch: Floats) -> Floats:
    """Lagged products of e = y − Zδ − Xβ, (pairs of lags, LANES)."""
    columns = len(values) - 1
    for row in range(columns + 1):
        for column in range(row + 1):
            twice = 1.0 + (column < row)
            for lane in range(LANES):
                scratch[packed(row, column), lane] = twice * values[row, lane] * values[column, lane]
    products: Floats = np.dot(run.design[run.design_of_block[block]].T, scratch[: run.design.shape[1]])
    for column in range(columns + 1):
        for pair in range(len(products)):
            for lane in range(LANES):
                products[pair, lane] += (
                    scratch[packed(columns, column), lane] * run.signal[block, column, pair, lane]
                )
    return products


@kernel
def draw_autoregression(stream: Stream, run: RunProducts, block: int, residual: Floats, noise: Noise) -> None:
    """ρ's Gaussian conditional as a proposal, which is accepted exactly when it is stationary."""
    order = len(noise.autoregression)
    matrix, values = np.zeros((len(residual), LANES)), np.empty((order + 1, LANES))
    for lane in range(LANES):
        slot = run.slots[block, lane]
        precision = 1.0 / noise.variance[slot]
        values[order, lane] = -1.0
        for lag in range(order):
            for other in range(lag + 1):
                matrix[packed(lag, other), lane] = residual[packed(lag + 1, other + 1), lane] * precision
            prior = noise.prior_precision[lag, slot]
            matrix[packed(lag, lag), lane] += prior
            matrix[packed(order, lag), lane] = (
                residual[packed(lag + 1, 0), lane] * precision + prior * noise.prior_mean[lag, slot]
            )
    eliminate(matrix, order + 1, order, False)
    draw_leading(stream, matrix, order + 1, order, values)
    proposal = np.empty(order)
    for lane in range(run.counts[block]):
        for lag in range(order):
            proposal[lag] = values[lag, lane]
        if is_stationary(proposal):
            for lag in range(order):
                noise.autoregression[lag, run.slots[block, lane]] = values[lag, lane]


@kernel
def draw_variance(
    stream: Stream, run: RunProducts, block: int, residual: Floats, noise: Noise, priors: Priors
) -> None:
    """σ² ~ IG(shape + (T − r)/2, rate + Σε²/2)."""
    shapes, gammas = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    shapes[:] = priors.noise_shape + run.frames / 2
    fill_gamma(stream, shapes, gammas)
    weights = _filter_products(run, block, noise)
    for lane in range(run.counts[block]):
        slot, squares = run.slots[block, lane], 0.0
        for pair in range(len(weights)):
            squares += weights[pair, lane] * residual[pair, lane]
        noise.variance[slot] = (priors.noise_rate + max(squares, 0.0) * noise.variance[slot] / 2) / gammas[
            lane
        ]


@kernel
def update_noise(
    stream: Stream,
    run: RunProducts,
    noise: Noise,
    priors: Priors,
    effect: Float32s,
    information: Float32s,
    score: Float32s,
) -> None:
    """Draw δ, ρ and σ² given β. Then add the run's likelihood of β, with δ integrated out again.

    That likelihood is exp(score'β − β'·information·β/2), and `information` is packed.
    """
    columns, count = run.signal.shape[1] - 1, run.conditions.size
    nuisances = columns - count
    matrix, values = np.empty((run.design.shape[1] + columns + 1, LANES)), np.empty((columns + 1, LANES))
    for block in range(run.counts.size):
        slots = run.slots[block]
        for lane in range(LANES):
            values[columns, lane] = -1.0
            for own in range(count):
                values[nuisances + own, lane] = effect[run.conditions[own], slots[lane]]
        _fill_products(run, block, noise, priors, matrix)
        eliminate(matrix, columns + 1, nuisances, False)
        draw_leading(stream, matrix, columns + 1, nuisances, values)
        residual = _residual_products(run, block, values, matrix)
        draw_autoregression(stream, run, block, residual, noise)
        draw_variance(stream, run, block, residual, noise, priors)
        _fill_products(run, block, noise, priors, matrix)
        eliminate(matrix, columns + 1, nuisances, True)
        for own in range(count):
            row = run.conditions[own]
            for lane in range(run.counts[block]):
                score[row, slots[lane]] += matrix[packed(columns, nuisances + own), lane]
            for other in range(own + 1):
                pair = packed(max(row, run.conditions[other]), min(row, run.conditions[other]))
                for lane in range(run.counts[block]):
                    information[pair, slots[lane]] += matrix[packed(nuisances + own, nuisances + other), lane]
