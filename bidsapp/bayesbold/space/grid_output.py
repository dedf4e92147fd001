"""The grid on which a lattice's maps are written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.images import Grid, Volume
from bayesbold.domain.clusters import volume_pieces
from bayesbold.notices import Place
from bayesbold.space.output import Atlas, Columns, Element, Lesion, OutputSpace, coordinate_columns
from bayesbold.space.volume_images import nifti_bytes, nifti_image, series_bytes
from bayesbold.space.warp import Warp


@dataclass(frozen=True)
class GridOutput(OutputSpace):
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
    to_t1w: Floats | None = None
    """From the world of the maps to the T1w image's, where that is a rigid move."""
    laterality_mask: Bools | None = None

    def image(self, values: Array, title: str, frame_times: Floats | None = None) -> Any:
        return nifti_image(self.volume(values), self.grid, frame_times)

    def file_names(self, stem: str) -> list[str]:
        return [f"{stem}.nii.gz"]

    def files(self, stem: str, values: Array, frame_times: Floats | None = None) -> dict[str, bytes]:
        (name,) = self.file_names(stem)
        if values.ndim == 2:
            return {name: series_bytes(map(self.volume, values), len(values), self.grid, frame_times)}
        return {name: nifti_bytes(self.volume(values), self.grid)}

    def pieces(self, region: Bools) -> list[Ints]:
        return volume_pieces(region)

    def points(self, elements: Ints) -> Floats:
        points: Floats = apply_affine(self.grid.affine, elements)
        return points

    def size_and_place(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        return {
            "voxels": [len(piece) for piece in pieces],
            "volume_mm3": [len(piece) * self.grid.voxel_volume for piece in pieces],
            **coordinate_columns(self.points(np.reshape(peaks, (-1, 3)))),
        }

    def surroundings(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        columns: Columns = {}
        if self.lesion is not None:
            columns["lesion_distance_mm"] = self.lesion.gaps(list(pieces), self.grid)
        if self.atlas is not None:
            columns["region"] = [self.atlas.name_at(peak, self.grid) for peak in peaks]
        return columns

    def rightwards_mm(self, region: Bools) -> Floats | None:
        if self.midline is None:
            return None
        distances: Floats = self.points(np.argwhere(region)) @ self.midline[:3] + self.midline[3]
        return distances

    def world_columns(self, voxels: Floats) -> Columns:
        return coordinate_columns(self.world(voxels))

    def world(self, voxels: Floats) -> Floats:
        """From indices of the fitted grid."""
        return self.to_fitted.inverse(apply_affine(self.fitted_affine, voxels))

    def place_of(self, region: Bools) -> Place:
        voxels = max(volume_pieces(region), key=len)
        middle = voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()]
        x, y, z = map(round, self.world(middle[None].astype(float))[0])
        return x, y, z

    def near_lesion(self, margin_mm: float, voxel_count: int) -> Bools:
        assert self.lesion is not None
        voxels = np.argwhere(self.mask)
        points = self.points(voxels)
        # Far points are slow to look up, and cannot matter.
        reach = margin_mm + 2 * max(*self.grid.voxel_size, self.lesion.voxel_mm)
        lowest, highest = self.lesion.points.min(axis=0), self.lesion.points.max(axis=0)
        voxels = voxels[((points > lowest - reach) & (points < highest + reach)).all(axis=1)]
        near = voxels[self.lesion.voxel_gaps(voxels, self.grid) <= margin_mm]
        return np.isin(np.arange(voxel_count), self.positions[tuple(near.T)])

    def through(self, positions: Ints) -> "GridOutput":
        """For values on another lattice, given the place in it of each voxel of this one."""
        return replace(self, positions=np.append(positions, -1)[self.positions])
