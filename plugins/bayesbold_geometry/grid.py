"""The box around a mask, on which bells are drawn."""

import math

import numpy as np

from bayesbold.sampler import Array, Floats, Ints, Lattice


class Grid:
    """Its first axis runs across slices. A mask that is one voxel thick has the 2-D model."""

    def __init__(self, lattice: Lattice) -> None:
        self._corner = lattice.coordinates.min(axis=0)
        extent = lattice.coordinates.max(axis=0) - self._corner + 1
        is_thin = extent.min() == 1 < extent[lattice.slice_axis]
        across = int(extent.argmin()) if is_thin else lattice.slice_axis
        self.axes = [across, *(axis for axis in (2, 1, 0) if axis != across)]
        """The image's axis for each of the grid's."""
        self.shape: Ints = extent[self.axes]
        self.size = int(self.shape.prod())
        self.dimensions = 2 if self.shape[0] == 1 else 3
        self.spacing: Floats = np.array(lattice.voxel_size, float)[self.axes]
        self.points: Ints = np.ascontiguousarray((lattice.coordinates - self._corner)[:, self.axes])
        self.cells: Ints = np.ravel_multi_index(tuple(self.points.T), tuple(self.shape))
        """Each voxel's place in the flattened box."""
        self.voxel_measure = float(self.spacing[-self.dimensions :].prod())
        """A voxel's area or volume."""
        self.earlier: Ints = lattice.graph.neighbours[[2 * axis for axis in self.axes]].astype(np.int64)
        """(3, voxels): the neighbour one step down each axis, or `voxels` where there is none."""
        self._unit_size = math.pi / 4 if self.dimensions == 2 else math.pi / 6

    def to_box(self, values: Array) -> Floats:
        box = np.zeros(self.size)
        box[self.cells] = values
        return box.reshape(tuple(self.shape))

    def from_box(self, box: Array) -> Floats:
        values: Floats = box.ravel()[self.cells]
        return values

    def to_indices(self, points: Floats) -> Floats:
        """(points, 3) on the grid, to the image's voxel indices."""
        indices: Floats = points[:, np.argsort(self.axes)] + self._corner
        return indices

    def size_of(self, width: float) -> float:
        """The paper's d: the area or volume of a round contour of this diameter."""
        return self._unit_size * width**self.dimensions

    def width_of(self, size: Floats) -> Floats:
        return (size / self._unit_size) ** (1 / self.dimensions)
