"""Updates of an intrinsic Gaussian field b, p(b | λ) ∝ λ^(rank/2) exp(−λ/2 Σ (bᵢ − bⱼ)²).

Each voxel's data enter as a Gaussian factor with mean `data_mean` and precision `data_precision`.
A field is an array from `Lattice.new_field`.
"""

import math

import numpy as np

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.compiler.decorators import kernel
from bayesbold.domain import Graph
from bayesbold.sampler.draws import BLOCK, draw_normal, draw_uniform, fill_normal
from bayesbold.sampler.philox import Stream

f32 = np.float32


@kernel
def sum_neighbours(field: Float32s, neighbours: Array, start: int, out: Float32s) -> None:
    """Sum a field over the neighbours of each voxel in a stretch.

    Args:
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units.
        neighbours: `Graph.neighbours`.
        start: The stretch's first voxel.
        out: float32 (count,), overwritten with the sums of the `count` voxels from `start`.
    """
    if len(neighbours) != 6:
        out[:] = 0
        for row in range(len(neighbours)):
            neighbour = neighbours[row, start:]
            for i in range(out.size):
                out[i] += field[neighbour[i]]
        return
    # A grid's six neighbours are written out, so that one pass sums them all.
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
    """Make one Gibbs sweep over the field, a colour at a time.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        graph: `Lattice.graph`.
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units. It is updated in place.
        precision: λ, in one over the effect's squared units.
        data_mean: float32 (voxels,), each voxel's estimate, in the effect's units.
        data_precision: float32 (voxels,), one over the estimate's variance.
        relaxation: Adler's (1981) over-relaxation, in (−1, 0]. At 0 it is a plain Gibbs sweep.

    Returns:
        The new field's Σ (bᵢ − bⱼ)² over neighbours.
    """
    colours = graph.colour_starts.size - 1
    sums, noise = np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    coupling, keep, spread = f32(precision), f32(relaxation), f32(math.sqrt(1.0 - relaxation**2))
    roughness = 0.0
    for colour in range(colours):
        end = graph.colour_starts[colour + 1]
        # With two colours every edge has one end of each, so the second pass sees all cross terms.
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
    return max(roughness, 0.0) if colours == 2 else _roughness(graph, field)


@kernel
def _roughness(graph: Graph, field: Float32s) -> float:
    """Σ (bᵢ − bⱼ)² over the edges."""
    size = graph.degree.size
    total = 0.0
    for row in range(len(graph.neighbours)):
        neighbour = graph.neighbours[row]
        for i in range(size):
            difference = np.float64(field[i] - field[neighbour[i]]) * (neighbour[i] < size)
            total += difference * difference
    # Each edge was seen from both of its ends.
    return total / 2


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
    """Redraw each component's level, and stretch the field about it by s while λ becomes λ/s².

    The field pins λ and the level tightly, so Gibbs sweeps alone move both slowly. This step holds the
    standardised field fixed instead (Yu and Meng 2011).

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        graph: `Lattice.graph`.
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units. It is updated in place.
        precision: λ, in one over the effect's squared units.
        data_mean: float32 (voxels,), each voxel's estimate, in the effect's units.
        data_precision: float32 (voxels,), one over the estimate's variance.
        prior_shape: The shape of λ's gamma prior.
        prior_rate: Its rate, in the effect's squared units.

    Returns:
        The new λ.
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

    Args:
        graph: `Lattice.graph`.
        precision: λ, in one over the effect's squared units.
        data_precision: float32 (voxels,), one over the estimate's variance.

    Returns:
        A number from −0.9 to −0.5.
    """
    coupling = precision * float(graph.degree.sum())
    pull = coupling / (coupling + float(data_precision.sum()))
    return float(np.clip(1.0 - 2.0 / (1.0 + math.sqrt(1.0 - pull**2)), -0.9, -0.5))
