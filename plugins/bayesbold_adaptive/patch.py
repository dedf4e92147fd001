"""The strongest voxels as a lattice of their own, on which they get extra sweeps.

A vein passes slowly between joining its surroundings and standing alone. A few dozen such voxels would set the
length of the whole brain's chains.
"""

import math

import numpy as np

from bayesbold.sampler import Array, Float32s, Floats, Lattice, unit_edges

STRONG_SHARE = 0.025
SWEEPS = 12
"""For each sweep of the whole lattice."""
RELAXATION = -0.5
_PINNED = np.float32(1e30)
"""A precision under which no draw moves a value."""


class Patch:
    """The strong voxels, and their neighbours as a rim that stays where it is. The data alone choose them."""

    def __init__(self, lattice: Lattice, estimate: Floats, standard_error: Floats) -> None:
        # Slow voxels are both large and clear: this is the effect times its z.
        strength = estimate**2 / standard_error
        strong = np.argsort(-strength)[: math.ceil(STRONG_SHARE * lattice.size)]
        is_taken = np.zeros(lattice.size + 1, bool)
        is_taken[strong] = is_taken[lattice.graph.neighbours[:, strong]] = True
        own = Lattice(
            lattice.to_volume(is_taken[:-1]), slice_axis=lattice.slice_axis, slicewise=lattice.slicewise
        )
        self.graph = own.graph
        self.edges = unit_edges(own.graph)
        self.positions = own.positions_in(lattice)
        self._is_strong = np.isin(self.positions, strong)
        self._numbers = np.full(lattice.size + 1, own.size, np.uint32)
        self._numbers[self.positions] = np.arange(own.size)

    def cut(self, field: Float32s, mean: Float32s, precision: Float32s) -> Float32s:
        """(3, voxels + 1): the patch's part of a field, and of its likelihood, which now pins the rim."""
        part = np.zeros((3, self.positions.size + 1), np.float32)
        part[0, :-1] = field[self.positions]
        part[1, :-1] = np.where(self._is_strong, mean[self.positions], part[0, :-1])
        part[2, :-1] = np.where(self._is_strong, precision[self.positions], _PINNED)
        return part

    def paste(self, part: Float32s, field: Float32s) -> None:
        """The reverse of `cut`, for the field."""
        field[self.positions] = part[0, :-1]

    def cut_edges(self, edge_array: Float32s) -> Float32s:
        """The patch's part of an edge array."""
        return self.edges * edge_array.take(np.append(self.positions, -1), axis=1)

    def cut_parents(self, parents: Array) -> Array:
        """Those of a spanning tree. A parent outside the patch becomes the sentinel."""
        own: Array = self._numbers[parents[np.append(self.positions, -1)]]
        return own
