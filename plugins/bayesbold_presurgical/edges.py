"""Gaussian fields whose edges have weights made of their two voxels' scales: `bn`, `rh` and `samcar3`.

The weight is wᵢⱼ = 1/(tᵢ + tⱼ) or 1/(tᵢtⱼ(1 ± ρᵢρⱼ)), with + for the first field and − for the second.
With Pᵢ = Σ wᵢⱼ and Rᵢ = Σ wᵢⱼ(μᵢ − μⱼ), voxel i's factor in the pseudo-likelihood (2.3.2) is
√Pᵢ·exp(−Rᵢ²/2Pᵢ). A voxel's scale is in its neighbours' factors too, so the lattice has seven colours.
"""

from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Array, Float32s, Graph, Stream, fast_log, fill_normal, inline, kernel

f32 = np.float32
_BLOCK = 512


class Scales(NamedTuple):
    """Fields, with their sentinels."""

    values: Float32s
    correlations: Float32s
    add: bool
    """Whether the two scales of an edge are added or multiplied."""


@inline
def _weight(add: bool, scale: np.float32, other: np.float32, correlation: np.float32) -> np.float32:
    """0 towards the sentinel, whose scale is 0."""
    variance = scale + other if add else scale * other * (f32(1) + correlation)
    return f32(1) / variance if other > f32(0) else f32(0)


@inline
def _gather(field: Float32s, indices: Array, out: Float32s) -> None:
    for i in range(indices.size):
        out[i] = field[indices[i]]


@kernel
def find_weights(graph: Graph, scales: Scales, weights: Float32s) -> None:
    """Fill `weights`, (fields, 6, voxels)."""
    size, own, own_correlation = graph.degree.size, scales.values, scales.correlations
    other, other_correlation = np.empty(size, f32), np.zeros(size, f32)
    for side in range(6):
        _gather(own, graph.neighbours[side], other)
        if len(weights) > 1:
            _gather(own_correlation, graph.neighbours[side], other_correlation)
        for row in range(len(weights)):
            out, sign = weights[row, side], f32(1 - 2 * row)
            for i in range(size):
                out[i] = _weight(
                    scales.add, own[i], other[i], sign * own_correlation[i] * other_correlation[i]
                )


@kernel
def find_differences(graph: Graph, fields: Float32s, differences: Float32s) -> None:
    """Fill `differences`, (fields, 6, voxels), with μᵢ − μⱼ."""
    for row in range(len(fields)):
        for side in range(6):
            field, out, others = fields[row], differences[row, side], graph.neighbours[side]
            for i in range(out.size):
                out[i] = field[i] - field[others[i]]


@kernel
def find_factors(weights: Float32s, differences: Float32s, factors: Float32s) -> float:
    """Fill `factors`, (fields, 2, voxels + 1), with P and R. Returns −ln of the pseudo-likelihood."""
    size, cost = weights.shape[2], 0.0
    for row in range(len(weights)):
        total, pull = factors[row, 0], factors[row, 1]
        total[:], pull[:] = 0, 0
        total[size] = 1
        for side in range(6):
            weight, difference = weights[row, side], differences[row, side]
            for i in range(size):
                total[i] += weight[i]
                pull[i] += weight[i] * difference[i]
        for i in range(size):
            cost += np.float64(pull[i] * pull[i] / total[i] - fast_log(total[i]))
    return cost / 2


@kernel
def update_weighted_field(
    stream: Stream,
    graph: Graph,
    field: Float32s,
    weights: Float32s,
    data: Float32s,
    data_precision: Float32s,
    relaxation: float,
) -> None:
    """A Gibbs sweep from (2.7), (2.8) or (3.10) and the data, over-relaxed as `update_field` is."""
    keep, spread = f32(relaxation), f32(np.sqrt(1.0 - relaxation**2))
    for colour in range(graph.colour_starts.size - 1):
        start, stop = graph.colour_starts[colour], graph.colour_starts[colour + 1]
        values, own, own_precision = field[start:stop], data[start:stop], data_precision[start:stop]
        total, pull, buffer = np.zeros_like(values), np.zeros_like(values), np.empty_like(values)
        for side in range(6):
            weight = weights[side][start:stop]
            _gather(field, graph.neighbours[side][start:stop], buffer)
            for i in range(values.size):
                total[i] += weight[i]
                pull[i] += weight[i] * buffer[i]
        fill_normal(stream, buffer)
        for i in range(values.size):
            variance = f32(1) / (total[i] + own_precision[i])
            centre = (pull[i] + own_precision[i] * own[i]) * variance
            values[i] = centre + keep * (values[i] - centre) + spread * np.sqrt(variance) * buffer[i]


@inline
def _cost_change(
    total: np.float32, pull: np.float32, new_total: np.float32, new_pull: np.float32
) -> np.float32:
    squares = new_pull * new_pull / new_total - pull * pull / total
    return f32(0.5) * (squares - fast_log(new_total / total))


@kernel
def try_scales(
    graph: Graph,
    scales: Scales,
    differences: Float32s,
    factors: Float32s,
    first: int,
    proposal: tuple[Float32s, Float32s],
    allowance: Float32s,
) -> None:
    """Metropolis steps for one colour, from voxel `first`, to the proposed scales and correlations.

    A voxel moves if the pseudo-likelihood's cost rises by less than its `allowance`, which that rise is
    taken from: it stays positive where the voxel moved. `scales` and `factors` are kept up to date.
    """
    rows = len(factors)
    # For each field and side (6 is the voxel itself): P and R, then what the move would make them.
    before, after = np.empty((rows, 7, 2, _BLOCK), f32), np.empty((rows, 7, 2, _BLOCK), f32)
    others = np.zeros((2, _BLOCK), f32)
    for offset in range(0, allowance.size, _BLOCK):
        left = allowance[offset : offset + _BLOCK]
        start, stop = first + offset, first + offset + left.size
        old = (scales.values[start:stop], scales.correlations[start:stop])
        new = (proposal[0][offset:], proposal[1][offset:])
        after[:, 6] = 0
        for side in range(6):
            indices = graph.neighbours[side][start:stop]
            _gather(scales.values, indices, others[0])
            if rows > 1:
                _gather(scales.correlations, indices, others[1])
            for row in range(rows):
                _gather(factors[row, 0], indices, before[row, side, 0])
                _gather(factors[row, 1], indices, before[row, side, 1])
                difference, buffers = (
                    differences[row, side][start:stop],
                    (before[row, side], after[row, side]),
                )
                _try_side(
                    scales.add, f32(1 - 2 * row), old, new, others, difference, buffers, after[row, 6], left
                )
        for row in range(rows):
            total, pull = factors[row, 0][start:stop], factors[row, 1][start:stop]
            new_total, new_pull = after[row, 6, 0], after[row, 6, 1]
            for i in range(left.size):
                left[i] -= _cost_change(total[i], pull[i], new_total[i], new_pull[i])
        for part in range(2):
            choose(left, new[part], old[part])
            for row in range(rows):
                factor = factors[row, part]
                choose(left, after[row, 6, part], factor[start:stop])
                for side in range(6):
                    chosen, indices = before[row, side, part], graph.neighbours[side][start:stop]
                    choose(left, after[row, side, part], chosen)
                    for i in range(indices.size):
                        factor[indices[i]] = chosen[i]


@kernel
def _try_side(
    add: bool,
    sign: np.float32,
    old: tuple[Float32s, Float32s],
    new: tuple[Float32s, Float32s],
    others: Float32s,
    difference: Float32s,
    buffers: tuple[Float32s, Float32s],
    own: Float32s,
    left: Float32s,
) -> None:
    """Reweigh the edges on one side: charge the change in the neighbours' factors, and add to one's own."""
    total, pull, new_total, new_pull = buffers[0][0], buffers[0][1], buffers[1][0], buffers[1][1]
    other, correlation, own_total, own_pull = others[0], others[1], own[0], own[1]
    (scale, old_correlation), (new_scale, new_correlation) = old, new
    weights, changes = np.empty_like(left), np.empty_like(left)
    for i in range(left.size):
        weights[i] = _weight(add, new_scale[i], other[i], sign * new_correlation[i] * correlation[i])
        changes[i] = weights[i] - _weight(add, scale[i], other[i], sign * old_correlation[i] * correlation[i])
    for i in range(left.size):
        own_total[i] += weights[i]
        own_pull[i] += weights[i] * difference[i]
    for i in range(left.size):
        # Rounding must not take a sum below one of its terms.
        new_total[i] = max(total[i] + changes[i], weights[i])
        new_pull[i] = pull[i] - changes[i] * difference[i]
    for i in range(left.size):
        left[i] -= _cost_change(total[i], pull[i], new_total[i], new_pull[i])


@kernel
def choose(left: Float32s, new: Float32s, values: Float32s) -> None:
    """Take the new value wherever some allowance is left."""
    for i in range(left.size):
        value, new_value = values[i], new[i]
        values[i] = new_value if left[i] > 0 else value
