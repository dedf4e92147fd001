"""The Geman-Reynolds prior, (4) and (5), with p, τ and λ fixed:

p(β) ∝ exp(Σ λ / (1 + |xᵢⱼ|^p)),   xᵢⱼ = τᵢⱼ (βᵢ − βⱼ).

Each factor is Σₖ λᵏ/k! · (1 + |x|^p)^−k, and (1 + |x|^p)^−k is the mean of exp(−g |x|^p) over g ~ Gamma(k).
So given x, k is Poisson and g is gamma; given g, an edge is Gaussian (p = 2) or Laplace (p = 1).
An edge with k = 0 is cut.
"""

import numpy as np

from bayesbold.sampler import (
    BLOCK,
    Float32s,
    Floats,
    Graph,
    Lattice,
    Stream,
    edge_differences,
    fast_exp,
    fill_gamma,
    fill_inverse_gaussian,
    fill_uniform,
    kernel,
    update_weighted_field,
)
from bayesbold_adaptive.field import WeightedField
from bayesbold_adaptive.options import GemanOptions
from bayesbold_adaptive.patch import RELAXATION, SWEEPS, Patch

f32 = np.float32


class GemanField(WeightedField):
    """A field under the Geman-Reynolds prior."""

    def __init__(
        self,
        stream: Stream,
        lattice: Lattice,
        estimate: Floats,
        standard_error: Floats,
        options: GemanOptions,
    ) -> None:
        super().__init__(stream, lattice, estimate, standard_error)
        self.strength, self.power = options.strength, options.power
        variance = lattice.new_field(standard_error**2)
        self.taus = self.edges.copy()
        """1 / τᵢⱼ is `width` times the root mean square of the two voxels' standard errors."""
        self.taus[:, :-1] /= options.width * np.sqrt(
            (variance[:-1] + variance[self.graph.neighbours[1::2]]) / 2
        )
        self.patch = Patch(lattice, estimate, standard_error)
        self._patch_taus = self.patch.cut_edges(self.taus)

    def update_weights(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """First, while the weights are integrated out, the strongest voxels get their extra sweeps."""
        part = self.patch.cut(self.values, data_mean, data_precision)
        sweep_patch(self.stream, self.patch.graph, self._patch_taus, part, self.strength, self.power, SWEEPS)
        self.patch.paste(part, self.values)
        edge_differences(self.graph, self.values, self.rises)
        draw_weights(
            self.stream,
            self.taus.ravel(),
            self.rises.ravel(),
            self.strength,
            self.power,
            self.weights.ravel(),
        )


@kernel
def sweep_patch(
    stream: Stream, graph: Graph, taus: Float32s, part: Float32s, strength: float, power: int, sweeps: int
) -> None:
    """Gibbs sweeps over the weights and β. `part` is from `Patch.cut`."""
    rises, weights = np.zeros_like(taus), np.zeros_like(taus)
    for _ in range(sweeps):
        edge_differences(graph, part[0], rises)
        draw_weights(stream, taus.ravel(), rises.ravel(), strength, power, weights.ravel())
        update_weighted_field(stream, graph, part[0], weights, 1.0, part[1], part[2], RELAXATION)


@kernel
def draw_weights(
    stream: Stream, taus: Float32s, rises: Float32s, strength: float, power: int, out: Float32s
) -> None:
    """k, then g, then the Gaussian weight: 2gτ² for p = 2, and an inverse Gaussian times (gτ)² for p = 1."""
    means, counts, shapes = np.empty(BLOCK, f32), np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    for start in range(0, out.size, BLOCK):
        block, tau, rise = out[start : start + BLOCK], taus[start:], rises[start:]
        for i in range(block.size):
            step = abs(tau[i] * rise[i])
            means[i] = f32(strength) / (f32(1) + (step * step if power == 2 else step))
        fill_poisson(stream, means, strength, counts[: block.size])
        for i in range(block.size):
            shapes[i] = max(counts[i], f32(1))
        fill_gamma(stream, shapes, block)
        for i in range(block.size):
            block[i] *= min(counts[i], f32(1)) * means[i] * f32(1 / strength) * tau[i]
        if power == 2:
            for i in range(block.size):
                block[i] *= f32(2) * tau[i]
        else:
            for i in range(block.size):
                shapes[i] = block[i] * abs(rise[i])
            fill_inverse_gaussian(stream, shapes, means[: block.size])
            for i in range(block.size):
                block[i] *= block[i] * means[i]


@kernel
def fill_poisson(stream: Stream, means: Float32s, largest_mean: float, out: Float32s) -> None:
    """Poisson counts by inversion, for small means. The terms left out hold under 10⁻⁷ of the mass."""
    left, terms = np.empty(out.size, f32), np.empty(out.size, f32)
    fill_uniform(stream, left)
    for i in range(out.size):
        terms[i] = fast_exp(-means[i])
        out[i] = 0
    for count in range(1, int(largest_mean + 5 * largest_mean**0.5 + 7)):
        for i in range(out.size):
            left[i] -= terms[i]
            out[i] += f32(left[i] > 0)
            # The floor keeps the terms from becoming subnormal, which is slow.
            terms[i] = max(terms[i] * means[i] * f32(1 / count), f32(1e-20))
