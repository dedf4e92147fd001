"""The exact prior of a field with weighted edges, |Q|^½ exp(−½ Σ wᵢⱼ(μᵢ − μⱼ)²), without its determinant.

|Q|^½ = |Q|·|Q|^−½. The first factor sums, over spanning trees T, the product of their weights. The second
integrates exp(−½ Σ wᵢⱼ(vᵢ − vⱼ)²) over a field v. So with T and v in the state, an edge costs

wᵢⱼ·[(μᵢ − μⱼ)² + (vᵢ − vⱼ)²]/2 − [ij in T]·ln wᵢⱼ.
"""

import numpy as np

from bayesbold.sampler import (
    Array,
    Float32s,
    Graph,
    Lattice,
    Stream,
    fast_log,
    kernel,
    new_spanning_tree,
    update_spanning_tree,
    update_weighted_field,
)
from bayesbold_presurgical.common import dispersed_fields, total_of
from bayesbold_presurgical.edges import SPAN, FieldPrior, Scales, choose, edge_weight, gather

f32 = np.float32
TREE_INTERVAL = 2
"""Sweeps between trees, which cost as much as all the rest."""


class ExactPrior(FieldPrior):
    """The scales' updates under the field's exact prior."""

    def __init__(self, lattice: Lattice, count: int, stream: Stream) -> None:
        self.graph, self.stream = lattice.graph, stream
        self.zeros = np.zeros(lattice.size, f32)
        self.auxiliaries = f32(0.2) * dispersed_fields(lattice, np.zeros((count, lattice.size), f32), stream)
        self.trees = [new_spanning_tree(stream, lattice) for _ in range(count)]
        self.squares, self.marks = np.zeros((2, count, 6, lattice.size), f32)
        self.rounds = 0

    def begin(self, fields: Float32s, weights: Float32s, scales: Scales) -> None:
        """Draw v and T given the weights."""
        for row, (auxiliary, tree) in enumerate(zip(self.auxiliaries, self.trees, strict=True)):
            state = (self.stream, self.graph, auxiliary, weights[row])
            update_weighted_field(*state, 1.0, self.zeros, self.zeros, -0.3)
            _find_squares(self.graph, fields[row], auxiliary, self.squares[row])
            if self.rounds % TREE_INTERVAL == 0:
                update_spanning_tree(self.stream, self.graph, weights[row], 0.0, tree)
                _mark_sides(self.graph, tree.parents, self.marks[row])
        self.rounds += 1

    def try_colour(
        self, scales: Scales, part: slice, proposal: tuple[Float32s, Float32s], allowance: Float32s
    ) -> None:
        present = (scales.values[part], scales.correlations[part])
        allowance += self._costs(scales, part.start, present, 1) - self._costs(
            scales, part.start, proposal, 1
        )
        for new, old in zip(proposal, present, strict=True):
            choose(allowance, new, old)

    def cost_of(self, scales: Scales) -> float:
        return total_of(self._costs(scales, 0, (scales.values[:-1], scales.correlations[:-1]), 2))

    def _costs(self, scales: Scales, first: int, own: tuple[Float32s, Float32s], stride: int) -> Float32s:
        return _edge_costs(self.graph, scales, self.squares, self.marks, first, own, stride)


@kernel
def _find_squares(graph: Graph, field: Float32s, auxiliary: Float32s, squares: Float32s) -> None:
    for side in range(6):
        out, others = squares[side], graph.neighbours[side]
        for i in range(out.size):
            step, other_step = field[i] - field[others[i]], auxiliary[i] - auxiliary[others[i]]
            out[i] = f32(0.5) * (step * step + other_step * other_step)


@kernel
def _mark_sides(graph: Graph, parents: Array, marks: Float32s) -> None:
    size = np.uint32(graph.degree.size)
    for side in range(6):
        out, others = marks[side], graph.neighbours[side]
        for i in range(out.size):
            out[i] = f32(((parents[i] == others[i]) | (parents[others[i]] == i)) & (others[i] != size))


@kernel
def _edge_costs(
    graph: Graph,
    scales: Scales,
    squares: Float32s,
    marks: Float32s,
    first: int,
    own: tuple[Float32s, Float32s],
    stride: int,
) -> Float32s:
    """What each voxel's edges cost, were its scale and correlation `own`. Stride 2 counts each edge once."""
    costs, add = np.zeros_like(own[0]), scales.add
    other, other_correlation = np.empty(SPAN, f32), np.zeros(SPAN, f32)
    for offset in range(0, costs.size, SPAN):
        out, scale, correlation = costs[offset : offset + SPAN], own[0][offset:], own[1][offset:]
        start, stop = first + offset, first + offset + out.size
        for side in range(0, 6, stride):
            gather(scales.values, graph.neighbours[side][start:stop], other)
            if len(squares) > 1:
                gather(scales.correlations, graph.neighbours[side][start:stop], other_correlation)
            for row in range(len(squares)):
                square, mark, sign = squares[row, side][start:], marks[row, side][start:], f32(1 - 2 * row)
                for i in range(out.size):
                    weight = edge_weight(
                        add, scale[i], other[i], sign * correlation[i] * other_correlation[i]
                    )
                    out[i] += weight * square[i] - mark[i] * fast_log(max(weight, f32(1e-30)))
    return costs
