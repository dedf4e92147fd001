"""The vertices and subcortical voxels on which a mesh's maps are written, and what lies there."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesbold.arrays import Bools, Floats, Ints
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import Surface
from bayesbold.domain import Mesh
from bayesbold.domain.clusters import connected_pieces
from bayesbold.notices import Place
from bayesbold.space.output import Atlas, Lesion, OutputSpace, Placement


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
class SurfaceOutput(Placement):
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

    def place_of(self, region: Bools) -> Place:
        """The middle of the largest piece of a region, for a notice to point to."""
        points = self.mesh.points[connected_pieces(self.mesh, self.mesh.from_volume(region))[0]]
        x, y, z = map(round, points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()])
        return x, y, z

    def near_lesion(self, margin_mm: float, voxel_count: int) -> Bools:
        """The mesh's vertices within this distance of the lesion, in a straight line."""
        return self.lesion_gaps <= margin_mm

    @cached_property
    def lesion_gaps(self) -> Floats:
        """(vertices,): millimetres from each to the edge of the lesion."""
        from scipy.spatial import KDTree

        assert self.lesion is not None
        distances, _ = KDTree(self.lesion.points).query(self.mesh.points)
        gaps: Floats = np.maximum(distances - self.lesion.voxel_mm / 2, 0)
        return gaps


AnyOutput = OutputSpace | SurfaceOutput
