"""Random spanning trees, with probability proportional to the product of their edges' weights.

A tree is a uint32 array of voxels + 1 parents, and spans every component. A root's parent is the sentinel.
Weights are an edge array (see `weighted_field`), positive on every edge.
"""

import math

import numpy as np

from bayesbold.arrays import Array, Float32s
from bayesbold.sampler.compile import kernel
from bayesbold.sampler.draws import BLOCK, draw_uniform, fill_uniform
from bayesbold.sampler.lattice import Graph, Lattice
from bayesbold.sampler.philox import Stream
from bayesbold.sampler.weighted_field import unit_edges

f32 = np.float32
u32 = np.uint32


def new_spanning_tree(stream: Stream, lattice: Lattice) -> Array:
    """A uniform tree, rooted at each component's first voxel."""
    roots = np.unique(lattice.components, return_index=True)[1]
    parents = np.zeros(lattice.size + 1, u32)
    parents[roots] = parents[-1] = lattice.size
    _wilson(stream, lattice.graph, unit_edges(lattice.graph), 0.0, parents)
    return parents


@kernel
def update_spanning_tree(
    stream: Stream, graph: Graph, weights: Float32s, floor: float, parents: Array
) -> bool:
    """Replace the tree, keeping its roots. Returns whether it was replaced.

    A walk takes about 1 / weight steps to leave a region fenced by weak edges. So the walk sees no weight
    below `floor`, and a Metropolis-Hastings test makes up for that. With no such weight it is an exact draw.
    """
    proposal = parents.copy()
    _wilson(stream, graph, weights, floor, proposal)
    if math.log(draw_uniform(stream)) > _log_ratio(graph, weights, floor, parents, proposal):
        return False
    for i in range(parents.size):
        parents[i] = proposal[i]
    return True


@kernel
def mark_tree_edges(graph: Graph, parents: Array, out: Float32s) -> None:
    """Fill an edge array with 1 on the tree, and 0 off it."""
    size = graph.degree.size
    for axis in range(3):
        above, marks = graph.neighbours[2 * axis + 1], out[axis]
        for i in range(size):
            is_joined = (parents[i] == above[i]) | (parents[above[i]] == u32(i))
            marks[i] = f32(is_joined & (above[i] != u32(size)))


@kernel
def _log_ratio(graph: Graph, weights: Float32s, floor: float, parents: Array, proposal: Array) -> float:
    total = 0.0
    for axis in range(3):
        above, along = graph.neighbours[2 * axis + 1], weights[axis]
        for i in range(above.size):
            if along[i] < floor and above[i] != above.size:
                was_in = parents[i] == above[i] or parents[above[i]] == i
                is_in = proposal[i] == above[i] or proposal[above[i]] == i
                if was_in != is_in:
                    total += (1.0 if is_in else -1.0) * math.log(along[i] / floor)
    return total


@kernel
def _step_thresholds(graph: Graph, weights: Float32s, floor: float) -> Float32s:
    """(6, voxels): the cumulative chance of a step to each neighbour. The last row is the total weight."""
    size = graph.degree.size
    sums = np.empty((6, size), f32)
    running = np.zeros(size, f32)
    for axis in range(3):
        below, above = graph.neighbours[2 * axis], graph.neighbours[2 * axis + 1]
        along, first, second = weights[axis], sums[2 * axis], sums[2 * axis + 1]
        for i in range(size):
            first[i] = running[i] + max(along[below[i]], f32(floor)) * f32(below[i] != u32(size))
        for i in range(size):
            second[i] = first[i] + max(along[i], f32(floor)) * f32(above[i] != u32(size))
        running = second
    for direction in range(5):
        row = sums[direction]
        for i in range(size):
            row[i] /= running[i]
    return sums


@kernel
def _wilson(stream: Stream, graph: Graph, weights: Float32s, floor: float, parents: Array) -> None:
    """Wilson (1996): walk from each voxel until the tree is met, and join the path without its loops."""
    neighbours, size = graph.neighbours, graph.degree.size
    limits = _step_thresholds(graph, weights, floor)
    roots = np.flatnonzero(parents[:-1] == u32(size))
    is_joined = np.zeros(size, np.bool_)
    for hub in _hubs(graph, limits[5]):
        is_joined[hub], parents[hub] = True, size
    uniforms, used = np.empty(BLOCK, f32), BLOCK
    for start in range(size):
        voxel = u32(start)
        while not is_joined[voxel]:
            if used == BLOCK:
                fill_uniform(stream, uniforms)
                used = 0
            chance = uniforms[u32(used)]
            used += 1
            direction = u32(chance > limits[0, voxel]) + u32(chance > limits[1, voxel])
            direction += u32(chance > limits[2, voxel]) + u32(chance > limits[3, voxel])
            following = neighbours[direction + u32(chance > limits[4, voxel]), voxel]
            # Only the last exit from a voxel is kept, which erases the loops.
            parents[voxel] = following
            voxel = following
        voxel = u32(start)
        while not is_joined[voxel]:
            is_joined[voxel] = True
            voxel = parents[voxel]
    for root in roots:
        _reroot(parents, root)


@kernel
def _hubs(graph: Graph, total_weights: Float32s) -> Array:
    """Each component's best connected voxel. The walks may aim anywhere, and they find these soonest."""
    hubs, best = np.zeros(graph.component_count, u32), np.full(graph.component_count, -1, f32)
    for segment in range(graph.segment_components.size):
        component = graph.segment_components[segment]
        for voxel in range(graph.segment_starts[segment], graph.segment_starts[segment + 1]):
            if total_weights[voxel] > best[component]:
                hubs[component], best[component] = voxel, total_weights[voxel]
    return hubs


@kernel
def _reroot(parents: Array, root: int) -> None:
    """Reverse the path from `root` to the present root."""
    sentinel = u32(parents.size - 1)
    previous, voxel = sentinel, u32(root)
    while voxel != sentinel:
        following = parents[voxel]
        parents[voxel] = previous
        previous, voxel = voxel, following
