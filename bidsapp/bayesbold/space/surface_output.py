"""The vertices and subcortical voxels on which a mesh's maps are written, and what lies there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import nibabel as nib
import numpy as np

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import Surface
from bayesbold.dataset.surfaces.names import HEMISPHERES
from bayesbold.domain import Mesh
from bayesbold.domain.clusters import connected_pieces
from bayesbold.notices import Place
from bayesbold.space.output import (
    MIDLINE_GAP_MM,
    Atlas,
    Columns,
    Element,
    Lesion,
    OutputSpace,
    coordinate_columns,
)
from bayesbold.space.surface_images import cifti_bytes, gifti_images, surface_files, surface_names


@dataclass(frozen=True, eq=False)
class Cortex:
    """Where each element of an image on the surface lies."""

    layout: Grayordinates
    surfaces: Mapping[str, Surface]
    """By hemisphere."""

    @cached_property
    def points(self) -> Floats:
        """(elements, 3), in mm. Vertices have their mesh's coordinates, and voxels their grid's."""
        parts = [surface.points for surface in self.surfaces.values()]
        return np.concatenate([*parts, self.layout.subcortex.points] if self.layout.subcortex else parts)

    def mesh(self, mask: Bools) -> Mesh:
        """Both hemispheres and any voxels as one domain, so that one test covers them all."""
        layout = self.layout
        triangles = [
            layout.vertices_of(side).start + surface.triangles for side, surface in self.surfaces.items()
        ]
        links = layout.vertex_count + layout.subcortex.links() if layout.subcortex else None
        return Mesh(self.points, np.concatenate(triangles), mask, links)

    def structure_at(self, position: int) -> str:
        """Such as "Left cortex" or "Right thalamus"."""
        layout = self.layout
        if position < layout.vertex_count:
            return "Left cortex" if position < layout.vertex_counts.get("L", 0) else "Right cortex"
        assert layout.subcortex is not None
        name = layout.subcortex.names[layout.subcortex.structures[position - layout.vertex_count]]
        words = name.lower().split("_")
        return " ".join([words[-1], *words[:-1]] if words[-1] in ("left", "right") else words).capitalize()

    def vertex_at(self, position: int) -> int | None:
        """Its number within its hemisphere's mesh, from 0; None for a voxel."""
        if position >= self.layout.vertex_count:
            return None
        left_count = self.layout.vertex_counts.get("L", 0)
        return position if position < left_count else position - left_count


@dataclass(frozen=True)
class SurfaceOutput(OutputSpace):
    """Places a mesh's values in an image of the input's own layout."""

    cortex: Cortex
    mesh: Mesh
    positions: Ints
    lesion: Lesion | None = None
    atlas: Atlas | None = None
    laterality_mask: Bools | None = None

    @property
    def layout(self) -> Grayordinates:
        return self.cortex.layout

    @property
    def element_names(self) -> tuple[str, str]:
        return self.layout.element_names

    def image(self, values: Array, title: str, frame_times: Floats | None = None) -> Any:
        """A Cifti2Image, or a dict of a GiftiImage under `left` and `right`."""
        if self.layout.brain_models:
            return nib.Cifti2Image.from_bytes(cifti_bytes(self.volume(values), self.layout, title))
        parts = gifti_images(self.volume(values), self.layout, title)
        return {HEMISPHERES[hemisphere]: part for hemisphere, part in parts.items()}

    def file_names(self, stem: str) -> list[str]:
        return surface_names(stem, self.layout)

    def files(self, stem: str, values: Array, frame_times: Floats | None = None) -> dict[str, bytes]:
        return surface_files(stem, self.volume(values), self.layout, stem)

    def pieces(self, region: Bools) -> list[Ints]:
        """Each lies wholly in one hemisphere's cortex, or in one subcortical structure."""
        pieces = connected_pieces(self.mesh, self.mesh.from_volume(region))
        return [self.mesh.vertices[piece, None] for piece in pieces]

    def size_of(self, elements: Ints) -> float:
        if self.mesh.extents is None:
            return len(elements)
        return float(self.mesh.extents[self.positions[elements[:, 0]]].sum())

    def points(self, elements: Ints) -> Floats:
        return self.cortex.points[elements[:, 0]]

    def size_and_place(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        places = [int(place) for (place,) in peaks]
        members = [self.positions[piece[:, 0]] for piece in pieces]
        is_cortical = [place < self.layout.vertex_count for place in places]

        def where(wanted: bool, values: Sequence[float]) -> list[float | None]:
            return [
                value if kind == wanted else None for value, kind in zip(values, is_cortical, strict=True)
            ]

        columns: Columns = {
            "structure": [self.cortex.structure_at(place) for place in places],
            "vertices": where(True, [len(own) for own in members]),
            "area_mm2": where(True, [float(self.mesh.areas[own].sum()) for own in members]),
        }
        if subcortex := self.layout.subcortex:
            columns["voxels"] = where(False, [len(own) for own in members])
            columns["volume_mm3"] = where(False, [len(own) * subcortex.grid.voxel_volume for own in members])
        columns["vertex"] = [self.cortex.vertex_at(place) for place in places]
        return columns | coordinate_columns(self.cortex.points[places])

    def surroundings(self, pieces: Sequence[Ints], peaks: Sequence[Element]) -> Columns:
        columns: Columns = {}
        if self.lesion is not None:
            gaps = (self.lesion_gaps[self.positions[piece[:, 0]]] for piece in pieces)
            columns["lesion_distance_mm"] = [float(own.min()) for own in gaps]
        if self.atlas is not None:
            columns["region"] = [self.atlas.names.get(int(self.atlas.labels[peak]), "n/a") for peak in peaks]
        return columns

    def rightwards_mm(self, region: Bools) -> Floats | None:
        if len(self.layout.vertex_counts) < 2:
            return None
        # A vertex belongs to its hemisphere, however near to the midline it lies.
        return 2 * MIDLINE_GAP_MM * self.layout.sides()[region]

    def place_of(self, region: Bools) -> Place:
        points = self.mesh.points[connected_pieces(self.mesh, self.mesh.from_volume(region))[0]]
        x, y, z = map(round, points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()])
        return x, y, z

    def near_lesion(self, margin_mm: float, voxel_count: int) -> Bools:
        return self.lesion_gaps <= margin_mm

    @cached_property
    def lesion_gaps(self) -> Floats:
        """(vertices,): millimetres from each to the edge of the lesion."""
        from scipy.spatial import KDTree

        assert self.lesion is not None
        distances, _ = KDTree(self.lesion.points).query(self.mesh.points)
        gaps: Floats = np.maximum(distances - self.lesion.voxel_mm / 2, 0)
        return gaps
