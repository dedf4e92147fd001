"""Maps between worlds, and resampling through them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Grid, Volume


@dataclass(frozen=True)
class Warp:
    """Takes (points, 3) in one world to another: a smooth displacement, if any, and then a matrix."""

    matrix: Floats = field(default_factory=lambda: np.eye(4))
    displacement: tuple[Volume, ...] = ()
    """Millimetres along each axis of the first world."""

    def __call__(self, points: Floats) -> Floats:
        moved: Floats = apply_affine(self.matrix, points + self._shift(points))
        return moved

    def inverse(self, points: Floats) -> Floats:
        goal: Floats = apply_affine(np.linalg.inv(self.matrix), points)
        found = goal
        # Half steps converge even where the warp stretches twofold.
        for _ in range(20 if self.displacement else 0):
            found = (found + goal - self._shift(found)) / 2
        return found

    def then(self, matrix: Floats) -> "Warp":
        return Warp(matrix @ self.matrix, self.displacement)

    def _shift(self, points: Floats) -> Floats:
        if not self.displacement:
            return np.zeros(3)
        voxels = apply_affine(np.linalg.inv(self.displacement[0].grid.affine), points).T
        shifts = [
            ndimage.map_coordinates(axis.values, voxels, order=1, mode="nearest")
            for axis in self.displacement
        ]
        return np.column_stack(shifts)


def world_points(grid: Grid) -> Floats:
    """Of every voxel, in C order."""
    points: Floats = apply_affine(grid.affine, np.indices(grid.shape).reshape(3, -1).T)
    return points


def corners(grid: Grid) -> Floats:
    """The world points of the eight corner voxels."""
    points: Floats = apply_affine(
        grid.affine, np.array(list(np.ndindex(2, 2, 2))) * (np.array(grid.shape) - 1)
    )
    return points


def values_at(values: Array, grid: Grid, points: Floats, *, order: int, outside: float | None = 0) -> Array:
    """Nearest (order 0) or trilinear (order 1) values at world points.

    From half a voxel past the edge they are `outside`; None continues the edge.
    """
    to_voxels = np.linalg.inv(grid.affine)
    voxels = to_voxels[:3, :3] @ points.T + to_voxels[:3, 3:]
    found: Array = ndimage.map_coordinates(values, voxels, order=order, mode="nearest")
    if outside is not None:
        found[((voxels < -0.5) | (voxels > np.array(grid.shape)[:, None] - 0.5)).any(axis=0)] = outside
    return found


def resample(volume: Volume, grid: Grid, warp: Warp | None = None, order: int = 1) -> Volume:
    """Trilinear, or nearest at order 0. `warp` takes the grid's world to the volume's."""
    values, warp = np.empty(grid.shape, volume.values.dtype), warp or Warp()
    # Plane by plane, the points stay in the cache, and a fine grid takes no more memory than its values.
    plane = world_points(Grid((1, *grid.shape[1:]), grid.affine))
    for index, own in enumerate(values):
        own.flat[:] = values_at(
            volume.values, volume.grid, warp(plane + index * grid.affine[:3, 0]), order=order
        )
    return Volume(values, grid)


def box_around(points: Floats, voxel_mm: float, margin_mm: float = 0.0, code: int = 1) -> Grid:
    """A grid along the world's axes."""
    low, high = points.min(axis=0) - margin_mm, points.max(axis=0) + margin_mm
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = low
    x, y, z = (int(count) + 1 for count in np.ceil((high - low) / voxel_mm - 1e-6))
    return Grid((x, y, z), affine, code)


def coarsened(volume: Volume, grid: Grid, warp: Warp | None = None) -> Volume:
    """Resampled, after a blur that keeps fine detail from aliasing."""
    sds = np.maximum(min(grid.voxel_size) / np.array(volume.grid.voxel_size) - 1, 0) / 2
    return resample(Volume(ndimage.gaussian_filter(volume.values, sds), volume.grid), grid, warp)


def masked_mean(values: Floats, inside: Bools, sd_voxels: Floats | float, **edges: Any) -> Floats:
    """The Gaussian-weighted mean of the voxels `inside`. `edges` go to scipy's `gaussian_filter`."""
    weights = ndimage.gaussian_filter(inside.astype(values.dtype), sd_voxels, **edges)
    mean: Floats = ndimage.gaussian_filter(values * inside, sd_voxels, **edges) / np.maximum(weights, 1e-6)
    return mean
