"""The vertices of a triangulated surface, as a graph of the neighbours that share an edge."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.domain.base import Domain

_FASTEST_OUTFLOW = 1.5
"""Over the median vertex's. A few tiny triangles would otherwise set the number of diffusion steps for all."""


class Mesh(Domain):
    """A surface's vertices, ordered by colour. An image of a mesh is one row, with a value for each of its points.

    Args:
        points: (points, 3), in mm.
        triangles: (triangles, 3), numbers of rows of `points`.
        mask: (points,), true for those to take. The default is all.
        links: (links, 2), further pairs of neighbours. They join the subcortical voxels of a CIFTI file.

    Attributes:
        vertices: (vertices,), the row of `points` that each position in this order stands for.
        points: (vertices, 3), in this order.
        areas: (vertices,), the surface that each stands for, in mm². It is 0 for a voxel.

    Example:
        >>> import numpy as np
        >>> square = np.array([[0.0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 2, 0]])
        >>> mesh = Mesh(square, np.array([[0, 1, 2], [1, 3, 2]]))
        >>> len(mesh.edges), float(mesh.areas.sum())
        (5, 4.0)
    """

    def __init__(
        self, points: Floats, triangles: Ints, mask: Bools | None = None, links: Ints | None = None
    ) -> None:
        self.mask = np.ones(len(points), bool) if mask is None else np.array(mask, bool)
        if not self.mask.any():
            raise ValueError("a mesh needs at least one vertex")
        links = np.zeros((0, 2), int) if links is None else links
        sides = np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
        pairs = np.concatenate([sides, links])
        adjacency = _symmetric(len(points), pairs, np.ones(len(pairs)))

        taken = np.flatnonzero(self.mask)
        colour = _greedy_colours(adjacency[taken][:, taken])
        self.vertices: Ints = taken[np.argsort(colour, kind="stable")]
        self.points: Floats = points[self.vertices]
        neighbours = _padded_neighbours(self._among_taken(adjacency))
        is_forward = neighbours > np.arange(len(taken))
        forward_neighbours = np.where(is_forward, neighbours, np.uint32(len(taken)))
        super().__init__(neighbours, forward_neighbours, np.bincount(colour))

        weights, areas = _cotangent_weights(points, triangles)
        link_lengths = np.linalg.norm(points[links[:, 0]] - points[links[:, 1]], axis=1)
        self._weights = self._among_taken(weights + _symmetric(len(points), links, link_lengths**-2.0))
        self.areas: Floats = areas[self.vertices]
        is_vertex = self.areas > 0
        self.extents = np.ones(self.size)
        if is_vertex.any():
            self.extents[is_vertex] = self.areas[is_vertex] / self.areas[is_vertex].mean()

    @cached_property
    def spacing_mm(self) -> float:
        """The median distance between neighbours."""
        lengths = np.linalg.norm(self.points[self.edges[:, 0]] - self.points[self.edges[:, 1]], axis=1)
        return float(np.median(lengths)) if lengths.size else 1.0

    def conductance(self) -> Any:
        """A scipy sparse array (vertices, vertices): each edge's cotangent weight over the vertex's area, in 1/mm²."""
        totals = self._weights.sum(axis=1)
        capacities = np.where(self.areas > 0, self.areas, 1.0)
        fastest = _FASTEST_OUTFLOW * np.median(totals / capacities)
        if fastest > 0:
            capacities = np.maximum(capacities, totals / fastest)
        return sparse.diags_array(1 / capacities) @ self._weights

    def lines(self) -> list[tuple[Array, Array]]:
        """For each vertex, the two neighbours that lie most nearly opposite. A mesh has no axes, so there is one pair.

        Returns:
            A list of one (before, after), each (vertices,). A vertex with no such pair has the sentinel.
        """
        neighbours = self.graph.neighbours[:6]
        steps = np.vstack([self.points, np.full(3, np.nan)])[neighbours] - self.points
        before, after = np.full((2, self.size), self.size)
        least_bend = np.full(self.size, 0.5)
        for first, second in combinations(range(len(neighbours)), 2):
            with np.errstate(invalid="ignore", divide="ignore"):
                chord = np.linalg.norm(steps[first] - steps[second], axis=1)
                bend = np.linalg.norm(steps[first] + steps[second], axis=1) / chord
            is_straighter = bend < least_bend
            least_bend[is_straighter] = bend[is_straighter]
            before[is_straighter] = neighbours[first, is_straighter]
            after[is_straighter] = neighbours[second, is_straighter]
        return [(before, after)]

    def from_volume(self, volume: Array) -> Array:
        """Take the mesh's vertices from an image, as (..., vertices).

        Args:
            volume: (points, ...).
        """
        return np.ascontiguousarray(np.moveaxis(volume[self.vertices], 0, -1))

    def to_volume(self, values: Array, fill: float = 0) -> Array:
        """Put values back into an image, as (points, ...).

        Args:
            values: (..., vertices).
            fill: The value outside the mask.
        """
        image = np.full(self.mask.shape + values.shape[:-1], fill, dtype=values.dtype)
        image[self.vertices] = np.moveaxis(values, -1, 0)
        return image

    def _among_taken(self, matrix: Any) -> Any:
        return matrix[self.vertices][:, self.vertices].tocsr().sorted_indices()


def _symmetric(size: int, pairs: Ints, values: Floats) -> Any:
    is_edge = pairs[:, 0] != pairs[:, 1]
    one_way = sparse.csr_array((values[is_edge], tuple(pairs[is_edge].T)), (size, size))
    return (one_way + one_way.T).tocsr()


def _cotangent_weights(points: Floats, triangles: Ints) -> tuple[Any, Floats]:
    """The edges' weights in the Laplace-Beltrami operator, and a third of each triangle's area at its corners."""
    corners = points[triangles].astype(float)
    # At each corner: the two sides that leave it, and the ends of the edge that lies opposite.
    one_side = np.roll(corners, 1, axis=1) - corners
    other_side = np.roll(corners, -1, axis=1) - corners
    opposite_edges = np.column_stack([np.roll(triangles, shift, axis=1).ravel() for shift in (1, -1)])
    doubled_areas = np.linalg.norm(np.cross(one_side[:, 0], other_side[:, 0]), axis=1).clip(min=1e-12)
    cotangents = np.einsum("tcx,tcx->tc", one_side, other_side) / doubled_areas[:, None]
    # Beside obtuse triangles a weight can be negative, and diffusion would then make new extremes.
    weights = _symmetric(len(points), opposite_edges, cotangents.ravel() / 2).maximum(0)
    areas = np.bincount(triangles.ravel(), np.repeat(doubled_areas / 6, 3), len(points))
    return weights, areas.astype(float)


def _greedy_colours(adjacency: Any) -> Ints:
    """Give each vertex in turn the lowest colour that none of its earlier neighbours has."""
    earlier = sparse.tril(adjacency, -1, format="csr")
    starts = earlier.indptr.tolist()
    neighbours = earlier.indices.tolist()
    # Each colour is one bit, so that a set of colours is one integer.
    bits: list[int] = []
    for vertex in range(adjacency.shape[0]):
        taken = 0
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            taken |= bits[other]
        lowest_free_bit = ~taken & (taken + 1)
        bits.append(lowest_free_bit)
    return np.array([bit.bit_length() - 1 for bit in bits])


def _padded_neighbours(adjacency: Any) -> Array:
    size = adjacency.shape[0]
    degrees = np.diff(adjacency.indptr)
    neighbours = np.full((size, max(degrees.max(), 1)), size, np.uint32)
    neighbours[np.arange(neighbours.shape[1]) < degrees[:, None]] = adjacency.indices
    return np.ascontiguousarray(neighbours.T)
