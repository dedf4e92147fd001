"""Random spanning trees, with probability proportional to the product of their edges' weights.

Weights are an edge array (see `weighted_field`), positive on every edge.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesbold.arrays import Array, Float32s
from bayesbold.compiler.decorators import inline, kernel
from bayesbold.domain import Graph, Lattice
from bayesbold.sampler.draws import BLOCK, draw_uniform, fill_uniform
from bayesbold.sampler.philox import Stream
from bayesbold.sampler.weighted_field import unit_edges

f32 = np.float32
u32 = np.uint32
# A cell's word holds its last exit in bits 0 to 2, then the exits that are drawn ahead, then _SPENT.
_AHEAD = 8
_SPENT = 7
_JOINED = 1 << 31


class SpanningTree(NamedTuple):
    """A tree over every component, and the box of cells in which its walks run.

    Attributes:
        parents: uint32 (voxels + 1,). A root's parent is the sentinel.
        cells: uint32 (voxels,), each voxel's cell.
        voxels: uint32 (cells,), each cell's voxel.
        strides: (6,), what a step to each neighbour adds to a cell.
    """

    parents: Array
    cells: Array
    voxels: Array
    strides: Array


def new_spanning_tree(stream: Stream, lattice: Lattice) -> SpanningTree:
    """Draw a uniform spanning tree, rooted at each component's first voxel.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        lattice: The fitted voxels and their neighbours.
    """
    parents = np.zeros(lattice.size + 1, u32)
    parents[np.unique(lattice.components, return_index=True)[1]] = parents[-1] = lattice.size
    _, rows, columns = lattice.mask.shape
    strides = np.array([rows * columns, columns, 1])
    voxels = lattice.to_volume(np.arange(lattice.size, dtype=u32)).ravel()
    tree = SpanningTree(
        parents, (lattice.coordinates @ strides).astype(u32), voxels, np.kron(strides, [-1, 1])
    )
    update_spanning_tree(stream, lattice.graph, unit_edges(lattice.graph), 0.0, tree)
    return tree


@kernel
def update_spanning_tree(
    stream: Stream, graph: Graph, weights: Float32s, floor: float, tree: SpanningTree
) -> bool:
    """Replace the tree, keeping its roots. Returns whether it was replaced.

    A walk takes about 1 / weight steps to leave a region fenced by weak edges. So the walk sees no weight
    below `floor`, and a Metropolis-Hastings test makes up for that. With no such weight it is an exact draw.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        graph: `Lattice.graph`.
        weights: An edge array as from `unit_edges`, positive on every edge.
        floor: The smallest weight that the walk sees.
        tree: From `new_spanning_tree`. It is updated in place.
    """
    parents = tree.parents
    proposal = _wilson(stream, graph, _step_thresholds(graph, weights, floor), tree)
    for voxel in range(parents.size - 1):
        if parents[voxel] == parents.size - 1:
            _reroot(proposal, voxel)
    if math.log(draw_uniform(stream)) > _log_ratio(graph, weights, floor, parents, proposal):
        return False
    for i in range(parents.size):
        parents[i] = proposal[i]
    return True


@kernel
def mark_tree_edges(graph: Graph, parents: Array, out: Float32s) -> None:
    """Fill an edge array with 1 on the tree, and 0 off it.

    Args:
        graph: `Lattice.graph`.
        parents: `SpanningTree.parents`.
        out: An edge array as from `unit_edges`, overwritten.
    """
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


@inline
def _direction(limits: Float32s, voxel: np.unsignedinteger[Any], chance: np.float32) -> np.uint32:
    direction = u32(chance > limits[0, voxel]) + u32(chance > limits[1, voxel])
    direction += u32(chance > limits[2, voxel]) + u32(chance > limits[3, voxel])
    return u32(direction + u32(chance > limits[4, voxel]))


@kernel
def _draw_exits(stream: Stream, limits: Float32s, tree: SpanningTree) -> Array:
    """Each cell's word. With its next exits at hand, a walk reads so little that it stays in the cache."""
    words = np.empty(tree.voxels.size, u32)
    packed, uniforms = np.empty(BLOCK, u32), np.empty(BLOCK, f32)
    for start in range(0, tree.cells.size, BLOCK):
        cells = tree.cells[start : start + BLOCK]
        packed[:] = _SPENT
        for _ in range(_AHEAD):
            fill_uniform(stream, uniforms[: cells.size])
            for i in range(cells.size):
                packed[i] = (packed[i] << u32(3)) | _direction(limits, np.uint64(start + i), uniforms[i])
        for i in range(cells.size):
            words[cells[i]] = packed[i] << u32(3)
    return words


@kernel
def _wilson(stream: Stream, graph: Graph, limits: Float32s, tree: SpanningTree) -> Array:
    """Wilson (1996): walk from each voxel until the tree is met, and join the path without its loops."""
    words, strides, hubs = _draw_exits(stream, limits, tree), tree.strides, _hubs(graph, limits[5])
    for hub in hubs:
        words[tree.cells[hub]] = _JOINED
    uniforms, used = np.empty(BLOCK, f32), BLOCK
    for start in tree.cells:
        cell = start
        while words[cell] < _JOINED:
            word = u32(words[cell] >> u32(3))
            if word == _SPENT:
                if used == BLOCK:
                    fill_uniform(stream, uniforms)
                    used = 0
                word = u32((_SPENT << 3) | _direction(limits, tree.voxels[cell], uniforms[used]))
                used += 1
            # Only the last exit from a cell is kept, which erases the loops.
            words[cell] = word
            cell = u32(cell + strides[word & u32(7)])
        cell = start
        while words[cell] < _JOINED:
            words[cell] |= u32(_JOINED)
            cell = u32(cell + strides[words[cell] & u32(7)])
    parents = np.full(tree.parents.size, tree.cells.size, u32)
    for voxel in range(tree.cells.size):
        parents[voxel] = graph.neighbours[words[tree.cells[voxel]] & u32(7), voxel]
    for hub in hubs:
        parents[hub] = tree.cells.size
    return parents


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
