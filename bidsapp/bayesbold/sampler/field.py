"""Updates of an intrinsic Gaussian field b, p(b | λ) ∝ λ^(rank/2) exp(−λ/2 Σ (bᵢ − bⱼ)²).

Each voxel's data enter as a Gaussian factor with mean `data_mean` and precision `data_precision`.
A field is an array from `Lattice.new_field`.
"""

import math

import numpy as np

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.sampler.compile import kernel
from bayesbold.sampler.draws import BLOCK, draw_normal, draw_uniform, fill_normal
from bayesbold.sampler.lattice import Graph
from bayesbold.sampler.philox import Stream

f32 = np.float32


@kernel
def sum_neighbours(field: Float32s, neighbours: Array, start: int, out: Float32s) -> None:
    """Each voxel's sum over its neighbours, for the `out.size` voxels from `start`."""
    left, right, back = neighbours[0, start:], neighbours[1, start:], neighbours[2, start:]
    front, below, above = neighbours[3, start:], neighbours[4, start:], neighbours[5, start:]
    for i in range(out.size):
        in_plane = (field[left[i]] + field[right[i]]) + (field[back[i]] + field[front[i]])
        out[i] = in_plane + (field[below[i]] + field[above[i]])


@kernel
def update_field(
    stream: Stream,
    graph: Graph,
    field: Float32s,
    precision: float,
    data_mean: Float32s,
    data_precision: Float32s,
    relaxation: float,
) -> float:
    """One Gibbs sweep over a two-colour lattice. Returns the new field's Σ (bᵢ − bⱼ)².

    `relaxation` in (−1, 0] is Adler's (1981) over-relaxation; 0 is plain Gibbs.
    """
    if graph.colour_starts.size != 3:
        raise ValueError("update_field needs a lattice of two colours")
    sums, noise = np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    coupling, keep, spread = f32(precision), f32(relaxation), f32(math.sqrt(1.0 - relaxation**2))
    roughness = 0.0
    for colour in range(2):
        end = graph.colour_starts[colour + 1]
        # Every edge has one end of each colour, so the second pass sees all cross terms.
        cross_terms = 2.0 * colour
        for start in range(graph.colour_starts[colour], end, BLOCK):
            values = field[start : min(start + BLOCK, end)]
            degree, mean, weight = graph.degree[start:], data_mean[start:], data_precision[start:]
            sum_neighbours(field, graph.neighbours, start, sums[: values.size])
            fill_normal(stream, noise[: values.size])
            for i in range(values.size):
                variance = f32(1) / (weight[i] + coupling * degree[i])
                centre = (weight[i] * mean[i] + coupling * sums[i]) * variance
                values[i] = centre + keep * (values[i] - centre) + spread * np.sqrt(variance) * noise[i]
                value = np.float64(values[i])
                roughness += value * (degree[i] * value - cross_terms * sums[i])
    return max(roughness, 0.0)


@kernel
def rescale_field(
    stream: Stream,
    graph: Graph,
    field: Float32s,
    precision: float,
    data_mean: Float32s,
    data_precision: Float32s,
    prior_shape: float,
    prior_rate: float,
) -> float:
    """Redraw each component's level, and stretch the field about it by s while λ becomes λ/s². Returns λ.

    The field pins λ and the level tightly, so Gibbs sweeps alone move both slowly. This step holds the
    standardised field fixed instead (Yu and Meng 2011). λ has a Gamma(prior_shape, prior_rate) prior.
    """
    weight, field_sum, data_sum, square_sum, cross_sum = _component_sums(
        graph, field, data_mean, data_precision
    )
    information, agreement = 0.0, 0.0
    for k in range(graph.component_count):
        information += square_sum[k] - field_sum[k] ** 2 / weight[k]
        agreement += cross_sum[k] - field_sum[k] * data_sum[k] / weight[k]
    stretch = 1.0
    if graph.component_count < data_mean.size and information > 0.0:
        # The likelihood of s is Gaussian. Proposing from it leaves the prior's ratio to accept on.
        proposal = agreement / information + draw_normal(stream) / math.sqrt(information)
        log_ratio = -(2.0 * prior_shape + 1.0) * math.log(abs(proposal))
        log_ratio -= prior_rate * precision * (proposal**-2 - 1.0)
        if math.log(draw_uniform(stream)) < log_ratio:
            stretch = proposal
    shifts = np.empty(graph.component_count, f32)
    for k in range(graph.component_count):
        level = data_sum[k] / weight[k] + draw_normal(stream) / math.sqrt(weight[k])
        shifts[k] = level - stretch * field_sum[k] / weight[k]
    for segment in range(graph.segment_components.size):
        values = field[graph.segment_starts[segment] : graph.segment_starts[segment + 1]]
        shift = shifts[graph.segment_components[segment]]
        for i in range(values.size):
            values[i] = f32(stretch) * values[i] + shift
    return precision / stretch**2


@kernel
def _component_sums(
    graph: Graph, field: Float32s, data_mean: Float32s, data_precision: Float32s
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Σw, Σwb, Σwy, Σwb² and Σwby over each component."""
    sums = np.zeros((5, graph.component_count))
    for segment in range(graph.segment_components.size):
        start, stop = graph.segment_starts[segment], graph.segment_starts[segment + 1]
        values, means, weights = field[start:stop], data_mean[start:stop], data_precision[start:stop]
        weight = field_sum = data_sum = square_sum = cross_sum = 0.0
        for i in range(values.size):
            weighted = np.float64(weights[i]) * values[i]
            weight += weights[i]
            field_sum += weighted
            data_sum += np.float64(weights[i]) * means[i]
            square_sum += weighted * values[i]
            cross_sum += weighted * means[i]
        for row, total in enumerate((weight, field_sum, data_sum, square_sum, cross_sum)):
            sums[row, graph.segment_components[segment]] += total
    return sums[0], sums[1], sums[2], sums[3], sums[4]


def best_relaxation(graph: Graph, precision: float, data_precision: Float32s) -> float:
    """The over-relaxation for `update_field`: stronger as the prior outweighs the data.

    It is the optimum of successive over-relaxation, kept from −1, where squared deviations stop mixing.
    """
    coupling = precision * float(graph.degree.sum())
    pull = coupling / (coupling + float(data_precision.sum()))
    return float(np.clip(1.0 - 2.0 / (1.0 + math.sqrt(1.0 - pull**2)), -0.9, -0.5))
