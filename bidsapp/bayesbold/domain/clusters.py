"""Connected sets of voxels: in many maps at once for a cluster test, or in one for a table."""

from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.domain.base import Domain
from bayesbold.domain.graph import label_components
from bayesbold.domain.lattice import Lattice


class Clusters(NamedTuple):
    """The voxels beyond a threshold in several maps. Each array has one element for each such voxel of each map."""

    voxels: Ints
    maps: Ints
    labels: Ints
    masses: Floats
    """The mass of the voxel's cluster: the sum of its excess over the threshold, on a mesh weighed by area."""
    excesses: Floats
    """What the voxel adds to that mass."""
    heights: Floats

    def apart(self) -> "Clusters":
        """Each voxel as a cluster of its own, whose mass is its height over the threshold."""
        return self._replace(labels=np.arange(len(self.voxels)), masses=self.heights)

    def largest(self, map_count: int, without: Bools | None = None) -> Floats:
        """(maps,): each map's largest mass, or 0. The voxels `without` add nothing to their clusters."""
        masses: Array = self.masses
        if without is not None:
            masses = np.bincount(self.labels, self.excesses * ~without[self.voxels])[self.labels]
        largest = np.zeros(map_count)
        np.maximum.at(largest, self.maps, masses)
        return largest


def find_clusters(domain: Domain, maps: Array, threshold: float) -> Clusters:
    """Join the neighbours of one sign whose size passes `threshold`, in each of (voxels, maps)."""
    map_count = maps.shape[1]
    flat_indices = np.flatnonzero((maps > threshold) | (maps < -threshold))
    voxels, map_numbers = np.divmod(flat_indices, map_count)
    values = maps[voxels, map_numbers]
    if not flat_indices.size:
        return Clusters(voxels, map_numbers, voxels, values, values, values)

    # Few voxels pass, so their neighbours are looked up among them, and not in the whole maps.
    neighbour_indices = domain.forward_neighbours[:, voxels].astype(np.int64) * map_count + map_numbers
    matches = np.searchsorted(flat_indices, neighbour_indices).clip(max=flat_indices.size - 1)
    is_linked = (flat_indices[matches] == neighbour_indices) & (values[matches] * values > 0)
    labels = label_components(flat_indices.size, np.nonzero(is_linked)[1], matches[is_linked])
    heights = np.abs(values) - threshold
    excesses = heights if domain.extents is None else heights * domain.extents[voxels]
    masses: Array = np.bincount(labels, excesses)
    return Clusters(voxels, map_numbers, labels, masses[labels], excesses, heights)


def largest_masses(domain: Domain, maps: Array, threshold: float) -> Floats:
    """The mass of the largest cluster in each of (voxels, maps), or 0 where there is none."""
    return find_clusters(domain, maps, threshold).largest(maps.shape[1])


def connected_pieces(domain: Domain, selected: Bools) -> list[Ints]:
    """The voxels of each connected piece of a selection, the largest piece first."""
    clusters = find_clusters(domain, selected[:, None].astype(np.int8), 0.5)
    return sorted(_grouped(clusters.voxels, clusters.labels), key=len, reverse=True)


def volume_pieces(region: Bools) -> list[Ints]:
    """The connected pieces of a 3-D mask, each as (voxels, 3). Pieces and voxels are in the order of the array."""
    if not region.any():
        return []
    voxels = np.argwhere(region)
    # A lattice is slow to make on a whole image, so it covers the region's bounding box alone.
    box = tuple(map(slice, voxels.min(axis=0), voxels.max(axis=0) + 1))
    lattice = Lattice(region[box])
    labels = lattice.to_volume(lattice.components)[region[box]]
    return sorted(_grouped(voxels, labels), key=lambda piece: tuple(piece[0]))


def _grouped(items: Ints, labels: Ints) -> list[Ints]:
    if not len(items):
        return []
    ends = np.cumsum(np.bincount(labels))
    return np.split(items[np.argsort(labels, kind="stable")], ends[:-1])
