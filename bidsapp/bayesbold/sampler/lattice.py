"""The voxels of a mask as a graph of face neighbours, stored for fast sweeps."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesbold.arrays import Array, Bools, Float32s, Ints

_COLOUR_WEIGHTS = {2: (1, 1, 1), 7: (1, 2, 3)}


class Graph(NamedTuple):
    """The part of a lattice that kernels take."""

    neighbours: Array
    """uint32 (6, voxels): one step down and up each axis. A missing neighbour is `voxels`, the sentinel."""
    degree: Float32s
    colour_starts: Ints
    """Colour c holds the voxels colour_starts[c]:colour_starts[c + 1]; no two of them are neighbours."""
    segment_starts: Ints
    """Stretches of consecutive voxels within one connected component, so that sums over it vectorise."""
    segment_components: Ints
    component_count: int


class Lattice:
    """A 3-D mask's voxels, ordered by colour. Every per-voxel array follows this order on its last axis.

    With 2 colours, neighbours differ in colour. With 7, so do voxels that share a neighbour.
    """

    def __init__(
        self,
        mask: Bools,
        voxel_size: tuple[float, float, float] = (1.0, 1.0, 1.0),
        *,
        slice_axis: int = 2,
        slicewise: bool = False,
        colours: Literal[2, 7] = 2,
    ) -> None:
        if mask.ndim != 3 or not mask.any():
            raise ValueError("a lattice needs a 3-D mask with at least one voxel")
        self.mask = np.array(mask, dtype=bool)
        self.voxel_size = voxel_size
        """In millimetres."""
        self.slice_axis = slice_axis
        self.slicewise = slicewise
        self.colours = colours
        found = np.argwhere(self.mask)
        colour = found @ _COLOUR_WEIGHTS[colours] % colours
        self.coordinates: Ints = found[np.lexsort((found[:, slice_axis], colour))]
        """Voxel indices, (voxels, 3)."""
        self.size = len(found)
        neighbours = self._find_neighbours()
        self.edges: Ints = _edges(neighbours)
        """Each pair of neighbours once, (edges, 2)."""
        count, components = connected_components(self.adjacency, directed=False)
        self.components: Ints = components
        """The connected component of each voxel."""
        segment_starts = np.flatnonzero(np.diff(components, prepend=-1, append=-1))
        self.graph = Graph(
            neighbours=neighbours,
            degree=(neighbours < self.size).sum(axis=0).astype(np.float32),
            colour_starts=np.append(0, np.cumsum(np.bincount(colour, minlength=colours))),
            segment_starts=segment_starts,
            segment_components=components[segment_starts[:-1]].astype(np.int64),
            component_count=int(count),
        )

    @property
    def rank(self) -> int:
        """The rank of an intrinsic field's precision matrix."""
        return self.size - self.graph.component_count

    @property
    def lone_voxels(self) -> int:
        """How many voxels have no neighbour."""
        return int((self.graph.degree == 0).sum())

    @cached_property
    def adjacency(self) -> Any:
        """A symmetric scipy sparse array of ones."""
        one_way = sparse.csr_array((np.ones(len(self.edges)), tuple(self.edges.T)), (self.size, self.size))
        return one_way + one_way.T

    def laplacian(self) -> Any:
        """The sparse matrix Q with b'Qb = Σ (bᵢ − bⱼ)² over neighbours."""
        return (sparse.diags_array(self.graph.degree.astype(float)) - self.adjacency).tocsr()

    def within_slices(self) -> "Lattice":
        """The same voxels in the same order, with the four neighbours within a slice."""
        return Lattice(
            self.mask, self.voxel_size, slice_axis=self.slice_axis, slicewise=True, colours=self.colours
        )

    def recoloured(self, colours: Literal[2, 7]) -> "Lattice":
        """The same graph in another order; `positions_in` converts between the two."""
        return Lattice(
            self.mask, self.voxel_size, slice_axis=self.slice_axis, slicewise=self.slicewise, colours=colours
        )

    def positions_in(self, other: "Lattice") -> Ints:
        """Indices such that `values_on_other[..., indices]` is in this lattice's order."""
        return self.from_volume(other.to_volume(np.arange(other.size)))

    def from_volume(self, volume: Array) -> Array:
        """(x, y, z, ...) to (..., voxels)."""
        return np.ascontiguousarray(np.moveaxis(volume[tuple(self.coordinates.T)], 0, -1))

    def to_volume(self, values: Array, fill: float = 0) -> Array:
        """(..., voxels) to (x, y, z, ...)."""
        volume = np.full(self.mask.shape + values.shape[:-1], fill, dtype=values.dtype)
        volume[tuple(self.coordinates.T)] = np.moveaxis(values, -1, 0)
        return volume

    def new_field(self, values: Array | float = 0.0) -> Float32s:
        """A float32 array with one more element: the zero that missing neighbours point to."""
        field = np.zeros(self.size + 1, np.float32)
        field[:-1] = values
        return field

    def _find_neighbours(self) -> Array:
        numbers = np.pad(self.to_volume(np.arange(self.size), self.size), 1, constant_values=self.size)
        steps = np.kron(np.eye(3, dtype=int), [[-1], [1]])
        neighbours = np.array([numbers[tuple((self.coordinates + 1 + step).T)] for step in steps], np.uint32)
        if self.slicewise:
            neighbours[2 * self.slice_axis : 2 * self.slice_axis + 2] = self.size
        return neighbours


def _edges(neighbours: Array) -> Ints:
    upwards = neighbours[1::2]
    axes, voxels = np.nonzero(upwards < neighbours.shape[1])
    return np.column_stack([voxels, upwards[axes, voxels]])
