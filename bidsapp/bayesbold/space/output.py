"""Where a domain's maps are written, on a grid or on a surface, and what lies there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.images import Grid
from bayesbold.errors import UsageError
from bayesbold.notices import Place
from bayesbold.text import listed, reworded

NEAR_MM = 6.0
MIDLINE_GAP_MM = 5.0
"""Voxels nearer to the midline than this count for neither side."""
Columns = dict[str, list[Any]]
Element = tuple[int, ...]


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


def coordinate_columns(points: Floats) -> Columns:
    """Of (rows, 3)."""
    return dict(zip("xyz", points.T.tolist(), strict=True))


class OutputSpace(ABC):
    """Puts a domain's values into an image.

    `elements` are indices into that image: (voxels, 3) on a grid, and (vertices, 1) on a surface.
    """

    positions: Ints
    """For each element of the image, its position in the domain; −1 where there are no data."""
    lesion: Lesion | None
    atlas: Atlas | None
    laterality_mask: Bools | None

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

    @abstractmethod
    def image(self, values: Array, title: str, frame_times: Floats | None = None) -> Any:
        """A map of (voxels,) or (frames, voxels), as nibabel holds it."""

    @abstractmethod
    def file_names(self, stem: str) -> list[str]:
        """Of a map's files."""

    @abstractmethod
    def files(self, stem: str, values: Array, frame_times: Floats | None = None) -> dict[str, bytes]:
        """The content of each."""

    @abstractmethod
    def pieces(self, region: Bools) -> list[Ints]:
        """The elements of each connected piece of an image."""

    def size_of(self, elements: Ints) -> float:
        """By which pieces are ranked."""
        return len(elements)

    @abstractmethod
    def points(self, elements: Ints) -> Floats:
        """(elements, 3), in mm."""

    @abstractmethod
    def size_and_place(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        """For a table with a row for each piece."""

    @abstractmethod
    def surroundings(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        """Likewise: the distance from any lesion, and the region of any atlas."""

    @abstractmethod
    def rightwards_mm(self, region: Bools) -> Floats | None:
        """How far each element of a region lies from the midline. None if there are no two sides to compare."""

    def world_columns(self, voxels: Floats) -> Columns:
        """`x`, `y` and `z` of indices into the fitted grid, if there is one."""
        return {}

    @abstractmethod
    def place_of(self, region: Bools) -> Place:
        """The middle of the largest piece of a region of the fitted domain, for a notice to point to."""

    @abstractmethod
    def near_lesion(self, margin_mm: float, voxel_count: int) -> Bools:
        """The domain's voxels that come within this distance of the lesion."""
