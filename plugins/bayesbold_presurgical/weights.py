"""The weights of `cwas` and `samcar2`: pᵢ ~ Beta(α, β), and optionally the spatial prior of section 2.6."""

import numpy as np

from bayesbold.sampler import BLOCK, Float32s, Graph, Stream, fast_log, fill_uniform, kernel, sum_neighbours
from bayesbold_presurgical.options import WeightOptions

f32 = np.float32
WEIGHT_MAP = "The weight p of a voxel's own Z against its neighbours: 1 is no smoothing."
NOISE_MAP = "Each voxel's noise variance, in Z²."
_MARGIN = f32(1e-6)
"""Weights stay this far from 0 and 1, where their odds would overflow."""


def coupling_of(options: WeightOptions) -> float:
    """1/φ², or 0 for independent weights."""
    return options.weight_sd**-2 if options.weight_sd else 0.0


def dispersed_weights(stream: Stream, size: int) -> Float32s:
    """A field of weights, with its sentinel."""
    weights = np.zeros(size + 1, f32)
    fill_uniform(stream, weights[:-1])
    weights[:-1] = 0.1 + 0.8 * weights[:-1]
    return weights


@kernel
def update_weights(
    stream: Stream,
    graph: Graph,
    weights: Float32s,
    prior: tuple[float, float, float],
    count: int,
    squares: Float32s,
) -> None:
    """Equation (2.11): each voxel has `count` normals of variance p/(1 − p), with this sum of squares.

    `prior` is α, β and 1/φ². The proposal is uniform about p, wrapped around, and as wide as the prior.
    """
    alpha, beta, coupling = prior
    width = f32(min(1.0, 6.0 / np.sqrt(4.0 * (alpha + beta + 1.0) + 6.0 * coupling)))
    power, other_power = f32(alpha - 1 - count / 2), f32(beta - 1 + count / 2)
    sums, steps, bars = np.zeros(BLOCK, f32), np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    for colour in range(2):
        end = graph.colour_starts[colour + 1]
        for start in range(graph.colour_starts[colour], end, BLOCK):
            values = weights[start : min(start + BLOCK, end)]
            degree, square = graph.degree[start:], squares[start:]
            if coupling > 0:
                sum_neighbours(weights, graph.neighbours, start, sums[: values.size])
            fill_uniform(stream, steps[: values.size])
            fill_uniform(stream, bars[: values.size])
            for i in range(values.size):
                old = values[i]
                new = old + width * (steps[i] - f32(0.5))
                new -= np.floor(new)
                new = new if min(new, f32(1) - new) > _MARGIN else old
                log_ratio = power * fast_log(new / old)
                log_ratio += other_power * fast_log((f32(1) - new) / (f32(1) - old))
                log_ratio += f32(0.5) * square[i] * (new - old) / (new * old)
                log_ratio += f32(coupling) * (new - old) * (sums[i] - f32(0.5) * degree[i] * (new + old))
                values[i] = new if fast_log(bars[i]) < log_ratio else old
