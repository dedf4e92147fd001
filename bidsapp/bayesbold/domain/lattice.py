"""The voxels of a mask, as a graph of the neighbours that share a face."""

from typing import Any, Literal

import numpy as np

from bayesbold.arrays import Array, Bools, Ints
from bayesbold.domain.base import Domain

_COLOUR_WEIGHTS = {2: (1, 1, 1), 7: (1, 2, 3)}


class Lattice(Domain):
    """A 3-D mask's voxels, ordered by colour. Every per-voxel array follows this order on its last axis.

    Args:
        mask: (x, y, z), true for the voxels to take. It needs at least one.
        voxel_size: Along each axis, in mm.
        slice_axis: The axis along which the slices were acquired.
        slicewise: Whether only the four neighbours within a slice count.
        colours: With 2, neighbours differ in colour. With 7, so do voxels that share a neighbour.

    Attributes:
        coordinates: (voxels, 3), each voxel's indices in the mask.

    Example:
        >>> import numpy as np
        >>> lattice = Lattice(np.ones((2, 2, 1), bool), voxel_size=(3.0, 3.0, 3.0))
        >>> lattice.size, len(lattice.edges)
        (4, 4)
        >>> volume = np.arange(4).reshape(2, 2, 1)
        >>> bool((lattice.to_volume(lattice.from_volume(volume)) == volume).all())
        True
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
        self.slice_axis = slice_axis
        self.slicewise = slicewise
        self.colours = colours
        voxels = np.argwhere(self.mask)
        colour = voxels @ _COLOUR_WEIGHTS[colours] % colours
        self.coordinates: Ints = voxels[np.lexsort((voxels[:, slice_axis], colour))]
        neighbours = self._find_neighbours()
        super().__init__(neighbours, neighbours[1::2], np.bincount(colour, minlength=colours))

    def conductance(self) -> Any:
        """A scipy sparse array (voxels, voxels): one over the squared distance of each pair of neighbours, in mm."""
        ends = self.coordinates[self.edges] * self.voxel_size
        squared_lengths = ((ends[:, 0] - ends[:, 1]) ** 2).sum(axis=1)
        return self._symmetric(1 / squared_lengths)

    @property
    def spacing_mm(self) -> float:
        """The median of the voxel's sides."""
        return float(np.median(self.voxel_size))

    def lines(self) -> list[tuple[Array, Array]]:
        """For each of the three axes, (before, after): each voxel's neighbours along it, or the sentinel."""
        return [(before, after) for before, after in self.graph.neighbours.reshape(3, 2, -1)]

    def within_slices(self) -> "Lattice":
        """The same voxels in the same order, with the four neighbours within a slice."""
        return Lattice(
            self.mask, self.voxel_size, slice_axis=self.slice_axis, slicewise=True, colours=self.colours
        )

    def recoloured(self, colours: Literal[2, 7]) -> "Lattice":
        """The same graph in another order. `positions_in` converts between the two.

        Args:
            colours: The number of colours of the new lattice.
        """
        return Lattice(
            self.mask, self.voxel_size, slice_axis=self.slice_axis, slicewise=self.slicewise, colours=colours
        )

    def positions_in(self, other: "Lattice") -> Ints:
        """Indices (voxels,) such that `values_on_other[..., indices]` is in this lattice's order.

        Args:
            other: A lattice on the same grid that has all of this one's voxels.
        """
        return self.from_volume(other.to_volume(np.arange(other.size)))

    def from_volume(self, volume: Array) -> Array:
        """Take the lattice's voxels from an image, as (..., voxels).

        Args:
            volume: (x, y, z, ...), on the mask's grid.
        """
        return np.ascontiguousarray(np.moveaxis(volume[tuple(self.coordinates.T)], 0, -1))

    def to_volume(self, values: Array, fill: float = 0) -> Array:
        """Put values back into an image, as (x, y, z, ...).

        Args:
            values: (..., voxels).
            fill: The value outside the mask.
        """
        volume = np.full(self.mask.shape + values.shape[:-1], fill, dtype=values.dtype)
        volume[tuple(self.coordinates.T)] = np.moveaxis(values, -1, 0)
        return volume

    def _find_neighbours(self) -> Array:
        sentinel = len(self.coordinates)
        numbers = np.pad(self.to_volume(np.arange(sentinel), sentinel), 1, constant_values=sentinel)
        steps = np.kron(np.eye(3, dtype=int), [[-1], [1]])
        neighbours = np.array([numbers[tuple((self.coordinates + 1 + step).T)] for step in steps], np.uint32)
        if self.slicewise:
            neighbours[2 * self.slice_axis : 2 * self.slice_axis + 2] = sentinel
        return neighbours
