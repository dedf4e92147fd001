"""The vertices of a triangulated surface, as a graph of the neighbours that share an edge."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.domain.base import Domain


class Mesh(Domain):
    """A surface's vertices, ordered by colour.

    Args:
        points: (vertices, 3), in mm.
        triangles: (triangles, 3), numbers of rows of `points`.

    Attributes:
        vertices: (vertices,), the row of `points` that each position in this order stands for.
    """

    def __init__(self, points: Floats, triangles: Ints) -> None:
        colour = _greedy_colours(_adjacency(len(points), triangles))
        self.vertices: Ints = np.argsort(colour, kind="stable")
        self.points: Floats = points[self.vertices]
        self.triangles: Ints = np.argsort(self.vertices)[triangles]
        neighbours = _padded_neighbours(_adjacency(len(points), self.triangles))
        is_forward = neighbours > np.arange(len(points))
        forward_neighbours = np.where(is_forward, neighbours, np.uint32(len(points)))
        super().__init__(neighbours, forward_neighbours, np.bincount(colour))

    def conductance(self) -> Any:
        """A scipy sparse array (vertices, vertices): each edge's cotangent weight over the vertex's area, in 1/mm²."""
        corners = self.points[self.triangles]
        # At each corner: the two sides that leave it, and the ends of the edge that lies opposite.
        one_side = np.roll(corners, 1, axis=1) - corners
        other_side = np.roll(corners, -1, axis=1) - corners
        opposite_edges = (
            np.roll(self.triangles, 1, axis=1).ravel(),
            np.roll(self.triangles, -1, axis=1).ravel(),
        )
        doubled_areas = np.linalg.norm(np.cross(one_side, other_side), axis=2).clip(min=1e-12)
        cotangents = (one_side * other_side).sum(axis=2) / doubled_areas
        one_way = sparse.csr_array((cotangents.ravel() / 2, opposite_edges), (self.size, self.size))
        # Beside obtuse triangles a weight can be negative, and diffusion would then make new extremes.
        weights = (one_way + one_way.T).maximum(0)
        vertex_areas = np.bincount(self.triangles.ravel(), doubled_areas.ravel() / 6, self.size)
        return sparse.diags_array(1 / vertex_areas.clip(min=1e-12)) @ weights


def _adjacency(size: int, triangles: Ints) -> Any:
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    one_way = sparse.csr_array((np.ones(triangles.size), ends), (size, size))
    return (one_way + one_way.T).tocsr()


def _greedy_colours(adjacency: Any) -> Ints:
    """Give each vertex in turn the lowest colour that none of its neighbours has."""
    starts = adjacency.indptr.tolist()
    neighbours = adjacency.indices.tolist()
    colours = [-1] * adjacency.shape[0]
    for vertex in range(len(colours)):
        taken = {colours[other] for other in neighbours[starts[vertex] : starts[vertex + 1]]}
        colours[vertex] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)


def _padded_neighbours(adjacency: Any) -> Array:
    size = adjacency.shape[0]
    degrees = np.diff(adjacency.indptr)
    neighbours = np.full((size, max(degrees.max(), 1)), size, np.uint32)
    neighbours[np.arange(neighbours.shape[1]) < degrees[:, None]] = adjacency.indices
    return np.ascontiguousarray(neighbours.T)
