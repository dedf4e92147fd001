"""A Gaussian field with a weight on each edge, p(b | λ, w) ∝ exp(−λ/2 Σ wᵢⱼ (bᵢ − bⱼ)²).

An edge array is float32 (3, voxels + 1). Element [axis, i] belongs to the edge from voxel i one step up that
axis. Where there is no such edge, and in the last column, it must be 0.
"""

import math

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.compiler.decorators import kernel
from bayesbold.domain import Graph
from bayesbold.sampler.draws import BLOCK, fill_normal
from bayesbold.sampler.philox import Stream

f32 = np.float32


def unit_edges(graph: Graph) -> Float32s:
    """Make an edge array with a 1 on every edge of a grid.

    Args:
        graph: `Lattice.graph`.

    Returns:
        float32 (3, voxels + 1), where [axis, i] is the edge from voxel i one step up that axis, and 0 if there is
        none.
    """
    exists = graph.neighbours[1::2] < graph.degree.size
    return np.ascontiguousarray(np.pad(exists, ((0, 0), (0, 1))), f32)


@kernel
def edge_differences(graph: Graph, field: Float32s, out: Float32s) -> None:
    """Fill an edge array with the field's rise along each edge.

    Args:
        graph: `Lattice.graph`.
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units.
        out: An edge array as from `unit_edges`, overwritten.
    """
    size = graph.degree.size
    for axis in range(3):
        above, rise = graph.neighbours[2 * axis + 1], out[axis]
        for i in range(size):
            rise[i] = (field[above[i]] - field[i]) * f32(above[i] != np.uint32(size))


@kernel
def update_weighted_field(
    stream: Stream,
    graph: Graph,
    field: Float32s,
    weights: Float32s,
    precision: float,
    data_mean: Float32s,
    data_precision: Float32s,
    relaxation: float,
) -> None:
    """Make one Gibbs sweep over a field on a grid whose edges have weights.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        graph: `Lattice.graph`.
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units. It is updated in place.
        weights: An edge array as from `unit_edges`, with no unit.
        precision: λ, in one over the effect's squared units.
        data_mean: float32 (voxels,), each voxel's estimate, in the effect's units.
        data_precision: float32 (voxels,), one over the estimate's variance.
        relaxation: Adler's (1981) over-relaxation, in (−1, 0]. At 0 it is a plain Gibbs sweep.
    """
    totals, pulls, noise = np.empty(BLOCK, f32), np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    coupling, step, spread = f32(precision), f32(1.0 - relaxation), f32(math.sqrt(1.0 - relaxation**2))
    for colour in range(graph.colour_starts.size - 1):
        end = graph.colour_starts[colour + 1]
        for start in range(graph.colour_starts[colour], end, BLOCK):
            values = field[start : min(start + BLOCK, end)]
            mean, own = data_mean[start:], data_precision[start:]
            _sum_edges(graph, field, weights, start, totals[: values.size], pulls[: values.size])
            fill_normal(stream, noise[: values.size])
            for i in range(values.size):
                variance = f32(1) / (own[i] + coupling * totals[i])
                to_centre = (own[i] * (mean[i] - values[i]) + coupling * pulls[i]) * variance
                values[i] += step * to_centre + spread * np.sqrt(variance) * noise[i]


@kernel
def _sum_edges(
    graph: Graph, field: Float32s, weights: Float32s, start: int, totals: Float32s, pulls: Float32s
) -> None:
    """Σⱼ wᵢⱼ and Σⱼ wᵢⱼ (bⱼ − bᵢ), for the `totals.size` voxels from `start`."""
    values = field[start:]
    for i in range(totals.size):
        totals[i] = pulls[i] = 0
    for axis in range(3):
        below, above = graph.neighbours[2 * axis, start:], graph.neighbours[2 * axis + 1, start:]
        along, upward = weights[axis], weights[axis, start:]
        for i in range(totals.size):
            downward = along[below[i]]
            totals[i] += downward + upward[i]
            pulls[i] += downward * (field[below[i]] - values[i]) + upward[i] * (field[above[i]] - values[i])
