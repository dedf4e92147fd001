"""The grid on which a lattice's maps are written, and what lies there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.images import Grid, Volume
from bayesbold.space.warp import Warp


@dataclass(frozen=True)
class Atlas:
    """Region labels on the output grid, and their names."""

    labels: Ints
    names: Mapping[int, str]


@dataclass(frozen=True)
class Lesion:
    """A lesion that clusters are measured from."""

    mask: Bools
    """On the output grid."""
    points: Floats
    """The centres of its own voxels, in the world of the maps."""
    voxel_mm: float

    def gaps(self, clusters: list[Ints], grid: Grid) -> list[float]:
        """Millimetres from edge to edge. Between centres, a lesion would seem a voxel further off than it is."""
        from scipy.spatial import KDTree

        tree, sizes, gaps = KDTree(self.points), np.array(grid.voxel_size), []
        for voxels in clusters:
            nearest = self.points[tree.query(apply_affine(grid.affine, voxels))[1]]
            apart = np.abs(apply_affine(np.linalg.inv(grid.affine), nearest) - voxels) * sizes
            gaps.append(
                float(np.linalg.norm(np.maximum(apart - (sizes + self.voxel_mm) / 2, 0), axis=1).min())
            )
        return gaps


@dataclass(frozen=True)
class OutputSpace:
    """Places a lattice's values on the output grid."""

    grid: Grid
    positions: Ints
    """For each voxel of the grid, the nearest position in the lattice; −1 where there are no data."""
    fitted_affine: Floats
    to_fitted: Warp
    underlay: Volume
    midline: Floats | None
    lesion: Lesion | None = None
    atlas: Atlas | None = None

    @property
    def mask(self) -> Bools:
        return self.positions >= 0

    def volume(self, values: Array) -> Array:
        """Nearest neighbour blurs no border, and keeps a voxel's statistics true to each other. No data is 0."""
        narrow = values.astype(np.float32) if values.dtype.kind == "f" else values
        padded = np.concatenate([narrow, np.zeros((*values.shape[:-1], 1), narrow.dtype)], axis=-1)
        return np.moveaxis(padded, -1, 0)[self.positions]

    def world(self, voxels: Floats) -> Floats:
        """From indices of the fitted grid."""
        return self.to_fitted.inverse(apply_affine(self.fitted_affine, voxels))

    def through(self, positions: Ints) -> "OutputSpace":
        """For values on another lattice, given the place in it of each voxel of this one."""
        return replace(self, positions=np.append(positions, -1)[self.positions])
