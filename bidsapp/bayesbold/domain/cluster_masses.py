"""The largest cluster of many maps, at several heights at once."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.compiler.decorators import inline, kernel
from bayesbold.domain.base import Domain


class ClusterMasses:
    """Measures clusters as `find_clusters` does. Those of each height grow out of those of the next higher one."""

    def __init__(self, domain: Domain, heights: Sequence[float]) -> None:
        self._neighbours = np.ascontiguousarray(domain.graph.neighbours.T)
        self._extents = np.ones(domain.size) if domain.extents is None else np.array(domain.extents, float)
        self._heights = np.array(heights, np.float32)

    def largest(self, maps: Float32s) -> Floats:
        """(maps, heights), of (maps, voxels): the largest mass of either sign, or 0. The heights must rise."""
        masses = np.zeros((len(maps), len(self._heights)))
        _largest_masses(maps, self._neighbours, self._extents, self._heights, masses)
        return masses


@inline
def _root(parents: Array, voxel: int) -> int:
    while parents[voxel] != voxel:
        parents[voxel] = parents[parents[voxel]]
        voxel = parents[voxel]
    return voxel


@kernel
def _largest_masses(
    maps: Float32s, neighbours: Array, extents: Floats, heights: Float32s, out: Floats
) -> None:
    """By union and find. A root holds its cluster's size and its sum; a voxel in no cluster has the parent −1."""
    voxel_count = maps.shape[1]
    parents = np.full(voxel_count + 1, -1, np.int32)
    sizes, sums = np.empty(voxel_count), np.empty(voxel_count)
    passing = np.empty(voxel_count + 1, np.int32)
    for number in range(len(maps)):
        z = maps[number]
        count = 0
        for voxel in range(voxel_count):
            passing[count] = voxel
            count += abs(z[voxel]) > heights[0]
        for level in range(len(heights) - 1, -1, -1):
            for voxel in passing[:count]:
                if parents[voxel] >= 0 or abs(z[voxel]) <= heights[level]:
                    continue
                root = parents[voxel] = voxel
                sizes[root], sums[root] = extents[voxel], extents[voxel] * abs(z[voxel])
                for neighbour in neighbours[voxel]:
                    if parents[neighbour] < 0 or z[neighbour] * z[voxel] < 0:
                        continue
                    other = _root(parents, int(neighbour))
                    if other != root:
                        root, other = (root, other) if sizes[root] > sizes[other] else (other, root)
                        parents[other] = root
                        sizes[root] += sizes[other]
                        sums[root] += sums[other]
            for voxel in passing[:count]:
                if parents[voxel] == voxel:
                    out[number, level] = max(out[number, level], sums[voxel] - heights[level] * sizes[voxel])
        for voxel in passing[:count]:
            parents[voxel] = -1
