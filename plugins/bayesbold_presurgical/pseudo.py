"""The thesis's pseudo-likelihood for a field with weighted edges (2.3.2).

With Pᵢ = Σ wᵢⱼ and Rᵢ = Σ wᵢⱼ(μᵢ − μⱼ), voxel i's factor is √Pᵢ·exp(−Rᵢ²/2Pᵢ). A voxel's scale is in its
neighbours' factors too, so the lattice must have seven colours.
"""

from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Float32s, Graph, Lattice, fast_log, inline, kernel
from bayesbold_presurgical.edges import SPAN, FieldPrior, Scales, choose, edge_weight, gather

f32 = np.float32


class PseudoLikelihood(FieldPrior):
    """The scales' updates under the thesis's pseudo-likelihood."""

    def __init__(self, lattice: Lattice, count: int) -> None:
        self.graph = lattice.graph
        self.differences = np.zeros((count, 6, lattice.size), f32)
        self.factors = np.zeros((count, 2, lattice.size + 1), f32)

    def begin(self, fields: Float32s, weights: Float32s, scales: Scales) -> None:
        _find_differences(self.graph, fields, self.differences)
        _find_factors(self.graph, scales, self.differences, self.factors)

    def try_colour(
        self, scales: Scales, part: slice, proposal: tuple[Float32s, Float32s], allowance: Float32s
    ) -> None:
        _try_scales(self.graph, scales, self.differences, self.factors, part.start, proposal, allowance)

    def cost_of(self, scales: Scales) -> float:
        _find_factors(self.graph, scales, self.differences, self.factors)
        return _cost_of_factors(self.factors)


@kernel
def _find_differences(graph: Graph, fields: Float32s, differences: Float32s) -> None:
    """Fill `differences`, (fields, 6, voxels), with μᵢ − μⱼ."""
    for row in range(len(fields)):
        for side in range(6):
            field, out, others = fields[row], differences[row, side], graph.neighbours[side]
            for i in range(out.size):
                out[i] = field[i] - field[others[i]]


@kernel
def _find_factors(graph: Graph, scales: Scales, differences: Float32s, factors: Float32s) -> None:
    """Fill `factors`, (fields, 2, voxels + 1), with P and R."""
    size, add = graph.degree.size, scales.add
    other, other_correlation = np.empty(SPAN, f32), np.zeros(SPAN, f32)
    factors.ravel()[:] = 0
    factors[:, 0, size] = 1
    for start in range(0, size, SPAN):
        stop = min(start + SPAN, size)
        own, correlation = scales.values[start:stop], scales.correlations[start:stop]
        for side in range(6):
            gather(scales.values, graph.neighbours[side][start:stop], other)
            if len(factors) > 1:
                gather(scales.correlations, graph.neighbours[side][start:stop], other_correlation)
            for row in range(len(factors)):
                total, pull = factors[row, 0][start:stop], factors[row, 1][start:stop]
                difference, sign = differences[row, side][start:stop], f32(1 - 2 * row)
                for i in range(own.size):
                    weight = edge_weight(add, own[i], other[i], sign * correlation[i] * other_correlation[i])
                    total[i] += weight
                    pull[i] += weight * difference[i]


@kernel
def _cost_of_factors(factors: Float32s) -> float:
    """−ln of the pseudo-likelihood."""
    cost = 0.0
    for row in range(len(factors)):
        total, pull = factors[row, 0], factors[row, 1]
        for i in range(total.size - 1):
            cost += np.float64(pull[i] * pull[i] / total[i] - fast_log(total[i]))
    return cost / 2


@inline
def _cost_change(
    total: np.float32, pull: np.float32, new_total: np.float32, new_pull: np.float32
) -> np.float32:
    squares = new_pull * new_pull / new_total - pull * pull / total
    return f32(0.5) * (squares - fast_log(new_total / total))


class _Edges(NamedTuple):
    """One field's edges on one side of a span of voxels."""

    add: bool
    sign: np.float32
    others: Float32s
    """The scales and correlations at their far ends."""
    difference: Float32s


@kernel
def _try_scales(
    graph: Graph,
    scales: Scales,
    differences: Float32s,
    factors: Float32s,
    first: int,
    proposal: tuple[Float32s, Float32s],
    allowance: Float32s,
) -> None:
    """`try_colour` from voxel `first`. It keeps `factors` up to date."""
    rows = len(factors)
    # For each field and side (6 is the voxel itself): P and R, then what the move would make them.
    before, after = np.empty((rows, 7, 2, SPAN), f32), np.empty((rows, 7, 2, SPAN), f32)
    others = np.zeros((2, SPAN), f32)
    for offset in range(0, allowance.size, SPAN):
        left = allowance[offset : offset + SPAN]
        start, stop = first + offset, first + offset + left.size
        old = (scales.values[start:stop], scales.correlations[start:stop])
        new = (proposal[0][offset:], proposal[1][offset:])
        after[:, 6] = 0
        for side in range(6):
            indices = graph.neighbours[side][start:stop]
            gather(scales.values, indices, others[0])
            if rows > 1:
                gather(scales.correlations, indices, others[1])
            for row in range(rows):
                gather(factors[row, 0], indices, before[row, side, 0])
                gather(factors[row, 1], indices, before[row, side, 1])
                edges = _Edges(scales.add, f32(1 - 2 * row), others, differences[row, side][start:stop])
                _try_side(edges, old, new, (before[row, side], after[row, side]), after[row, 6], left)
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
    edges: _Edges,
    old: tuple[Float32s, Float32s],
    new: tuple[Float32s, Float32s],
    buffers: tuple[Float32s, Float32s],
    own: Float32s,
    left: Float32s,
) -> None:
    """Reweigh the edges on one side: charge the change in the neighbours' factors, and add to one's own."""
    add, sign, others, difference = edges
    total, pull, new_total, new_pull = buffers[0][0], buffers[0][1], buffers[1][0], buffers[1][1]
    other, correlation, own_total, own_pull = others[0], others[1], own[0], own[1]
    (scale, old_correlation), (new_scale, new_correlation) = old, new
    weights, changes = np.empty_like(left), np.empty_like(left)
    for i in range(left.size):
        weights[i] = edge_weight(add, new_scale[i], other[i], sign * new_correlation[i] * correlation[i])
        changes[i] = weights[i] - edge_weight(
            add, scale[i], other[i], sign * old_correlation[i] * correlation[i]
        )
    for i in range(left.size):
        own_total[i] += weights[i]
        own_pull[i] += weights[i] * difference[i]
    for i in range(left.size):
        # Rounding must not take a sum below one of its terms.
        new_total[i] = max(total[i] + changes[i], weights[i])
        new_pull[i] = pull[i] - changes[i] * difference[i]
    for i in range(left.size):
        left[i] -= _cost_change(total[i], pull[i], new_total[i], new_pull[i])
