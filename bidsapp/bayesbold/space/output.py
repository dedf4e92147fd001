"""The grid on which a lattice's maps are written, and what lies there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.images import Grid, Volume
from bayesbold.domain.clusters import volume_pieces
from bayesbold.errors import UsageError
from bayesbold.notices import Place
from bayesbold.space.warp import Warp
from bayesbold.text import listed, reworded

NEAR_MM = 6.0


@dataclass(frozen=True)
class Atlas:
    """Region labels on the output grid, and their names."""

    labels: Ints
    names: Mapping[int, str]
    source: str = ""

    def name_at(self, voxel: tuple[int, ...], grid: Grid) -> str:
        """White matter and sulci often have no label, so the nearest one within reach stands in."""
        near_mm = max(NEAR_MM, *grid.voxel_size)
        reach = np.ceil(near_mm / np.array(grid.voxel_size)).astype(int)
        low = np.maximum(voxel - reach, 0)
        around = low + np.argwhere(self.labels[tuple(map(slice, low, voxel + reach + 1))])
        distances = np.linalg.norm((around - voxel) * grid.voxel_size, axis=1)
        if not (distances <= near_mm).any():
            return "n/a"
        label = int(self.labels[tuple(around[distances.argmin()])])
        return "near " * bool(distances.min()) + self.names.get(label, str(label))

    def regions(self, wanted: Sequence[str]) -> Bools:
        """The voxels whose label is one of these numbers, or whose name holds one of these texts, in any case."""
        chosen, present = [], np.unique(self.labels[self.labels > 0]).tolist()
        for text in wanted:
            found = [
                label
                for label in present
                if (
                    text == str(label)
                    if text.isdecimal()
                    else text.casefold() in self.names.get(label, "").casefold()
                )
            ]
            if not found:
                names = listed(sorted({self.names.get(label, str(label)) for label in present}), 110)
                raise UsageError(f"{self.source}: no region with data is named '{text}'; there are {names}")
            chosen += found
        return np.isin(self.labels, chosen)


@dataclass(frozen=True)
class Lesion:
    """A lesion that clusters are measured from."""

    mask: Bools
    """On the output grid."""
    points: Floats
    """The centres of its own voxels, in the world of the maps."""
    voxel_mm: float

    def gaps(self, clusters: list[Ints], grid: Grid) -> list[float]:
        """Each cluster's distance in mm."""
        if not clusters:
            return []
        gaps = self.voxel_gaps(np.concatenate(clusters), grid)
        starts = np.cumsum([0, *map(len, clusters[:-1])])
        return list(np.minimum.reduceat(gaps, starts).tolist())

    def voxel_gaps(self, voxels: Ints, grid: Grid) -> Floats:
        """Millimetres from edge to edge. Between centres, a lesion would seem a voxel further off than it is."""
        from scipy.spatial import KDTree

        sizes = np.array(grid.voxel_size)
        _, numbers = KDTree(self.points).query(apply_affine(grid.affine, voxels))
        nearest = apply_affine(np.linalg.inv(grid.affine), self.points[numbers])
        between_edges = np.abs(nearest - voxels) * sizes - (sizes + self.voxel_mm) / 2
        gaps: Floats = np.linalg.norm(between_edges.clip(min=0), axis=1)
        return gaps


class Placement:
    """Puts a domain's values into an image."""

    positions: Ints
    """For each element of the image, its position in the domain; −1 where there are no data."""

    @property
    def element_names(self) -> tuple[str, str]:
        """What to call one element of the image, and several."""
        return "voxel", "voxels"

    def worded(self, text: str) -> str:
        """One of our sentences about voxels, in the words for these elements."""
        return reworded(text, self.element_names)

    @property
    def mask(self) -> Bools:
        return self.positions >= 0

    def volume(self, values: Array) -> Array:
        """Nearest neighbour blurs no border, and keeps a voxel's statistics true to each other. No data is 0."""
        narrow = values.astype(np.float32) if values.dtype.kind == "f" else values
        padded = np.concatenate([narrow, np.zeros((*values.shape[:-1], 1), narrow.dtype)], axis=-1)
        return np.moveaxis(padded, -1, 0)[self.positions]


@dataclass(frozen=True)
class OutputSpace(Placement):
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

    def world(self, voxels: Floats) -> Floats:
        """From indices of the fitted grid."""
        return self.to_fitted.inverse(apply_affine(self.fitted_affine, voxels))

    def place_of(self, region: Bools) -> Place:
        """The middle of the largest piece of a region of the fitted grid, for a notice to point to."""
        voxels = max(volume_pieces(region), key=len)
        middle = voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()]
        x, y, z = map(round, self.world(middle[None].astype(float))[0])
        return x, y, z

    def near_lesion(self, margin_mm: float, voxel_count: int) -> Bools:
        """The lattice's voxels that come within this distance of the lesion anywhere on the output grid."""
        assert self.lesion is not None
        voxels = np.argwhere(self.mask)
        points = apply_affine(self.grid.affine, voxels)
        # Far points are slow to look up, and cannot matter.
        reach = margin_mm + 2 * max(*self.grid.voxel_size, self.lesion.voxel_mm)
        lowest, highest = self.lesion.points.min(axis=0), self.lesion.points.max(axis=0)
        voxels = voxels[((points > lowest - reach) & (points < highest + reach)).all(axis=1)]
        near = voxels[self.lesion.voxel_gaps(voxels, self.grid) <= margin_mm]
        return np.isin(np.arange(voxel_count), self.positions[tuple(near.T)])

    def through(self, positions: Ints) -> "OutputSpace":
        """For values on another lattice, given the place in it of each voxel of this one."""
        return replace(self, positions=np.append(positions, -1)[self.positions])
