"""What a grid and a mesh have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesbold.arrays import Array, Bools, Float32s, Floats, Ints
from bayesbold.domain.graph import Graph, label_components, make_graph


class Domain(ABC):
    """Voxels or vertices with their neighbours. Every array of values follows their order on its last axis.

    Args:
        neighbours: uint32 (most neighbours, voxels), which holds the number of voxels where there is no neighbour.
        forward_neighbours: The same, with each pair of neighbours once.
        colour_counts: The number of voxels of each colour. They are sorted by colour, and no neighbours share one.

    Attributes:
        size: The number of voxels.
        edges: (edges, 2), each pair of neighbours once.
        components: (voxels,), the connected component of each voxel, from 0.
        graph: The neighbours, in the form that kernels take.
        forward_neighbours: As `graph.neighbours`, but with each pair of neighbours once.
        mask: In the shape of an image, true for the voxels that are taken.
        extents: (voxels,), each one's size over the mean size. None where all are alike.
    """

    mask: Bools
    extents: Floats | None = None

    def __init__(self, neighbours: Array, forward_neighbours: Array, colour_counts: Ints) -> None:
        self.size: int = neighbours.shape[1]
        self.forward_neighbours = forward_neighbours
        rows, voxels = np.nonzero(forward_neighbours < self.size)
        self.edges: Ints = np.column_stack([voxels, forward_neighbours[rows, voxels]])
        self.components: Ints = label_components(self.size, *self.edges.T)
        self.graph: Graph = make_graph(neighbours, colour_counts, self.components)

    @abstractmethod
    def conductance(self) -> Any:
        """A scipy sparse array (voxels, voxels), in 1/mm²: the rate at which heat flows in from each neighbour."""

    @abstractmethod
    def lines(self) -> list[tuple[Array, Array]]:
        """For each axis, (before, after): each voxel's two opposite neighbours, or the sentinel."""

    @abstractmethod
    def from_volume(self, volume: Array) -> Array:
        """Take the domain's voxels from an image, as (..., voxels).

        Args:
            volume: In the shape of `mask`, with any further axes after those.
        """

    @abstractmethod
    def to_volume(self, values: Array, fill: float = 0) -> Array:
        """Put values back into an image.

        Args:
            values: (..., voxels).
            fill: The value outside the mask.
        """

    @property
    @abstractmethod
    def spacing_mm(self) -> float:
        """The typical distance between neighbours."""

    @cached_property
    def conductances(self) -> Any:
        """`conductance()`, computed once."""
        return self.conductance()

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
        """A symmetric scipy sparse array (voxels, voxels), with a 1 for each pair of neighbours."""
        return self._symmetric(np.ones(len(self.edges)))

    def laplacian(self) -> Any:
        """The scipy sparse array Q, (voxels, voxels), for which b'Qb = Σ (bᵢ − bⱼ)² over neighbours."""
        return (sparse.diags_array(self.graph.degree.astype(float)) - self.adjacency).tocsr()

    def new_field(self, values: Array | float = 0.0) -> Float32s:
        """Make the array that kernels take for a field.

        Args:
            values: (voxels,), or one value for all.

        Returns:
            float32 (voxels + 1,). The last element is the zero that missing neighbours point to.
        """
        field = np.zeros(self.size + 1, np.float32)
        field[:-1] = values
        return field

    def _symmetric(self, edge_values: Array) -> Any:
        one_way = sparse.csr_array((edge_values, tuple(self.edges.T)), (self.size, self.size))
        return one_way + one_way.T
