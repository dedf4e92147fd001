"""The adaptive Gauss prior, (6) and (7):

p(β | τ², w) ∝ |τ²K(w)|^½ exp(−τ²/2 Σ wᵢⱼ (βᵢ − βⱼ)²),   wᵢⱼ ~ Gamma(ν/2, ν/2).

The determinant in (8) is never computed. |K|^½ = |K|·|K|^−½, where |K| is the sum over spanning trees T of
the product of their weights, and |K|^−½ is the integral of exp(−½ Σ wᵢⱼ (uᵢ − uⱼ)²) over a field u. So with
T and u in the state, the weights are independent:

wᵢⱼ ~ Gamma(ν/2 + [ij in T], rateᵢⱼ),   rateᵢⱼ = ν/2 + τ²(βᵢ − βⱼ)²/2 + (uᵢ − uⱼ)²/2.
"""

import numpy as np

from bayesbold.sampler import (
    BLOCK,
    Array,
    Float32s,
    Floats,
    Graph,
    Lattice,
    Stream,
    edge_differences,
    fast_log,
    fill_gamma,
    fill_normal,
    fill_uniform,
    kernel,
    mark_tree_edges,
    new_spanning_tree,
    update_spanning_tree,
    update_weighted_field,
)
from bayesbold_adaptive.field import GaussField
from bayesbold_adaptive.options import AdaptiveOptions
from bayesbold_adaptive.patch import RELAXATION, SWEEPS, Patch

f32 = np.float32
u32 = np.uint32
FIRST_FLOOR, LOWEST_FLOOR = 1e-4, 1e-6
"""The weakest edge that the tree's walk sees, against 1 for an edge on level ground."""


class AdaptiveField(GaussField):
    """A Gaussian field with a learned weight on each edge."""

    def __init__(
        self,
        stream: Stream,
        lattice: Lattice,
        estimate: Floats,
        standard_error: Floats,
        options: AdaptiveOptions,
    ) -> None:
        super().__init__(stream, lattice, estimate, standard_error, options)
        self.nu = options.nu
        self.floor = FIRST_FLOOR
        self.tree = new_spanning_tree(stream, lattice)
        self.auxiliary = lattice.new_field()
        self.trees_offered = self.trees_accepted = 0
        self._auxiliary_mean = np.zeros(lattice.size, f32)
        # A standard normal prior on each root fixes the level of u, and leaves its differences alone.
        self._auxiliary_precision = (self.tree.parents[:-1] == lattice.size).astype(f32)
        self._affinities = np.zeros_like(self.edges)
        self.patch = Patch(lattice, estimate, standard_error)

    def update_weights(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """u given w. Then, with w integrated out, the leaves, the patch and T. Then w."""
        stream, graph, affinities = self.stream, self.graph, self._affinities
        update_weighted_field(
            stream,
            graph,
            self.auxiliary,
            self.weights,
            1.0,
            self._auxiliary_mean,
            self._auxiliary_precision,
            -0.5,
        )
        fields = (self.values, self.auxiliary)
        rehang_leaves(
            stream, graph, self.tree.parents, fields, (data_mean, data_precision), self.precision, self.nu
        )
        self.update_patch(data_mean, data_precision)
        edge_differences(graph, self.values, self.rises)
        edge_differences(graph, self.auxiliary, affinities)
        to_affinities(self.edges, self.rises, self.precision, self.nu, affinities)
        self.trees_offered += 1
        self.trees_accepted += update_spanning_tree(stream, graph, affinities, self.floor, self.tree)
        mark_tree_edges(graph, self.tree.parents, self.weights)
        draw_weights(stream, affinities.ravel(), self.nu, self.weights.ravel())

    def update_patch(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """β and u in the strongest voxels, given T. Their weights are drawn on the way, and dropped."""
        patch = self.patch
        effect = patch.cut(self.values, data_mean, data_precision)
        auxiliary = patch.cut(self.auxiliary, self._auxiliary_mean, self._auxiliary_precision)
        parents = patch.cut_parents(self.tree.parents)
        sweep_patch(
            self.stream,
            patch.graph,
            patch.edges,
            parents,
            (effect, auxiliary),
            self.precision,
            self.nu,
            SWEEPS,
        )
        patch.paste(effect, self.values)
        patch.paste(auxiliary, self.auxiliary)

    def tune(self, data_precision: Float32s) -> None:
        super().tune(data_precision)
        # Steep slopes put many unequal edges under the floor. A lower one costs steps, and is refused less.
        if self.trees_accepted < 0.2 * self.trees_offered:
            self.floor = max(self.floor / 4, LOWEST_FLOOR)
        self.trees_offered = self.trees_accepted = 0

    def end_warmup(self) -> None:
        super().end_warmup()
        self.trees_offered = self.trees_accepted = 0

    def maps(self) -> dict[str, Float32s]:
        return {"weights": self.weights}


@kernel
def to_affinities(edges: Float32s, rises: Float32s, precision: float, nu: float, out: Float32s) -> None:
    """Turn the differences of u in `out` into (ν/2) / rate: the weights for T, with w integrated out."""
    for axis in range(3):
        exists, rise, row = edges[axis], rises[axis], out[axis]
        for i in range(row.size):
            row[i] = exists[i] * f32(nu) / (f32(nu) + f32(precision) * rise[i] * rise[i] + row[i] * row[i])


@kernel
def draw_weights(stream: Stream, affinities: Float32s, nu: float, out: Float32s) -> None:
    """(9), given T and u. `out` holds the tree's marks. An edge in T adds an exponential to its gamma."""
    gammas, uniforms, shapes = np.empty(BLOCK, f32), np.empty(BLOCK, f32), np.full(BLOCK, nu / 2, f32)
    for start in range(0, out.size, BLOCK):
        block, affinity = out[start : start + BLOCK], affinities[start : start + BLOCK]
        if nu == 1.0:
            fill_normal(stream, gammas[: block.size])
            for i in range(block.size):
                gammas[i] *= f32(0.5) * gammas[i]
        else:
            fill_gamma(stream, shapes, gammas[: block.size])
        fill_uniform(stream, uniforms[: block.size])
        for i in range(block.size):
            block[i] = (gammas[i] - block[i] * fast_log(uniforms[i])) * affinity[i] * f32(2 / nu)


@kernel
def sweep_patch(
    stream: Stream,
    graph: Graph,
    edges: Float32s,
    parents: Array,
    parts: tuple[Float32s, Float32s],
    precision: float,
    nu: float,
    sweeps: int,
) -> None:
    """Gibbs sweeps over w, β and u. `parts` are those of β and u, from `Patch.cut`."""
    effect, auxiliary = parts
    marks, rises, affinities = np.zeros_like(edges), np.zeros_like(edges), np.zeros_like(edges)
    mark_tree_edges(graph, parents, marks)
    for _ in range(sweeps):
        edge_differences(graph, effect[0], rises)
        edge_differences(graph, auxiliary[0], affinities)
        to_affinities(edges, rises, precision, nu, affinities)
        weights = marks.copy()
        draw_weights(stream, affinities.ravel(), nu, weights.ravel())
        update_weighted_field(stream, graph, effect[0], weights, precision, effect[1], effect[2], RELAXATION)
        update_weighted_field(
            stream, graph, auxiliary[0], weights, 1.0, auxiliary[1], auxiliary[2], RELAXATION
        )


@kernel
def rehang_leaves(
    stream: Stream,
    graph: Graph,
    parents: Array,
    fields: tuple[Float32s, Float32s],
    data: tuple[Float32s, Float32s],
    precision: float,
    nu: float,
) -> None:
    """Offer each leaf of T a random neighbour as its parent, keeping its offsets in β and u from the parent.

    This carries a voxel across a border in one step, which Gibbs draws of β given w hardly ever do.
    The tree's edge keeps its rate, so the ratio is the likelihood's times Π (rate / new rate)^(ν/2).
    """
    (values, auxiliary), (data_mean, data_precision) = fields, data
    size, tau_squared = u32(graph.degree.size), f32(precision)
    leaves, chances = np.empty(BLOCK, u32), np.empty(2 * BLOCK, f32)
    for colour in range(2):
        has_child = np.zeros(size + 1, np.bool_)
        for parent in parents[graph.colour_starts[1 - colour] : graph.colour_starts[2 - colour]]:
            has_child[parent] = True
        end = graph.colour_starts[colour + 1]
        for start in range(graph.colour_starts[colour], end, BLOCK):
            count = u32(0)
            for voxel in range(u32(start), u32(min(start + BLOCK, end))):
                leaves[count] = voxel
                count += u32((not has_child[voxel]) & (parents[voxel] != size))
            fill_uniform(stream, chances[: 2 * count])
            for k in range(count):
                leaf = leaves[k]
                old, new = parents[leaf], graph.neighbours[u32(f32(6) * chances[k]), leaf]
                value, other = values[leaf], auxiliary[leaf]
                moved = value + (values[new] - values[old])
                other_moved = other + (auxiliary[new] - auxiliary[old])
                before = after = 1.0
                for direction in range(6):
                    beside = graph.neighbours[direction, leaf]
                    if beside != size:
                        there, other_there = values[beside], auxiliary[beside]
                        before *= f32(nu) + tau_squared * (value - there) ** 2 + (other - other_there) ** 2
                        after *= (
                            f32(nu) + tau_squared * (moved - there) ** 2 + (other_moved - other_there) ** 2
                        )
                misfit = (moved - value) * (moved + value - f32(2) * data_mean[leaf]) * data_precision[leaf]
                log_ratio = f32(0.5) * (f32(nu) * fast_log(f32(before / after)) - misfit)
                is_accepted = (fast_log(chances[count + k]) < log_ratio) & (new != size)
                values[leaf] = moved if is_accepted else value
                auxiliary[leaf] = other_moved if is_accepted else other
                parents[leaf] = new if is_accepted else old
