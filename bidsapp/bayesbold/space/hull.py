"""The brain's convex hull, which cuts the face from an anatomical image."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume

FACE_MARGIN_MM, MARGIN_MM = 4.0, 12.0
_PLANES = 160


def _directions() -> Floats:
    """Spread evenly over the sphere, on a Fibonacci spiral."""
    heights, turns = 1 - (2 * np.arange(_PLANES) + 1) / _PLANES, np.arange(_PLANES) * np.pi * (3 - 5**0.5)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])


@dataclass(frozen=True)
class Hull:
    """The world points p with `normals` · p ≤ `limits`."""

    normals: Floats
    limits: Floats

    @classmethod
    def around(cls, brain: Bools, grid: Grid, margin_mm: float | Floats = 0.0) -> "Hull":
        surface = apply_affine(grid.affine, np.argwhere(brain & ~ndimage.binary_erosion(brain)))
        return cls(normals := _directions(), (surface @ normals.T).max(axis=0) + margin_mm)

    @classmethod
    def without_face(cls, brain: Bools, grid: Grid) -> "Hull":
        """Tight in front of the brain and below it, and wide elsewhere."""
        towards_face = np.clip(2 * _directions() @ (0, 0.85, -0.53), 0, 1)
        return cls.around(brain, grid, MARGIN_MM - (MARGIN_MM - FACE_MARGIN_MM) * towards_face)

    def mask(self, grid: Grid) -> Bools:
        """Each plane bounds each column of voxels at one end, so no plane is tried on every voxel."""
        slopes, room = self.normals @ grid.affine[:3, :3], self.limits - self.normals @ grid.affine[:3, 3]
        i, j, k = (np.arange(length, dtype=float) for length in grid.shape)
        low, high = np.full(grid.shape[:2], -np.inf), np.full(grid.shape[:2], np.inf)
        for (a, b, c), limit in zip(slopes, room, strict=True):
            bound = (limit - a * i[:, None] - b * j) / (c or 1e-9)
            low, high = (low, np.minimum(high, bound)) if c >= 0 else (np.maximum(low, bound), high)
        inside: Bools = (low[..., None] <= k) & (k <= high[..., None])
        return inside

    def cut(self, volume: Volume) -> Volume:
        """0 outside, and cropped. No voxel is interpolated."""
        if not (inside := self.mask(volume.grid)).any():
            return Volume(np.zeros_like(volume.values), volume.grid)
        (box,), shift = ndimage.find_objects(inside.view(np.int8)), np.eye(4)
        shift[:3, 3] = [each.start for each in box]
        values = volume.values[box] * inside[box]
        return Volume(values, Grid(values.shape, volume.grid.affine @ shift, volume.grid.code))
