"""The neighbours of each voxel or vertex, stored for fast sweeps. The sampler needs nothing else of a domain."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesbold.arrays import Array, Float32s, Ints


class Graph(NamedTuple):
    """The part of a domain that kernels take. Its nodes are called voxels here, and are ordered by colour.

    Attributes:
        neighbours: uint32 (largest degree, voxels). A missing neighbour is `voxels`, the sentinel. On a grid
            there are six rows: one step down and one up each axis.
        degree: float32 (voxels,), the number of neighbours.
        colour_starts: (colours + 1,). Colour c holds the voxels from `colour_starts[c]` up to
            `colour_starts[c + 1]`, and no two of them are neighbours.
        segment_starts: (segments + 1,). A segment is a stretch of consecutive voxels within one connected
            component, so that sums over it vectorise.
        segment_components: (segments,), the component of each segment.
        component_count: The number of connected components.
    """

    neighbours: Array
    degree: Float32s
    colour_starts: Ints
    segment_starts: Ints
    segment_components: Ints
    component_count: int


def label_components(size: int, first_ends: Ints, second_ends: Ints) -> Ints:
    """Number the connected components of `size` nodes, from 0. Every cluster in the program is labelled here."""
    links = sparse.csr_array((np.ones(len(first_ends), bool), (first_ends, second_ends)), (size, size))
    labels: Ints = connected_components(links, directed=False)[1]
    return labels


def make_graph(neighbours: Array, colour_counts: Ints, components: Ints) -> Graph:
    """Bundle the neighbours of voxels that are already ordered by colour."""
    segment_starts = np.flatnonzero(np.diff(components, prepend=-1, append=-1))
    return Graph(
        neighbours=neighbours,
        degree=(neighbours < len(components)).sum(axis=0).astype(np.float32),
        colour_starts=np.append(0, np.cumsum(colour_counts)),
        segment_starts=segment_starts,
        segment_components=components[segment_starts[:-1]].astype(np.int64),
        component_count=int(components.max()) + 1,
    )
