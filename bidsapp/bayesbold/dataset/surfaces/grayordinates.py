"""Which vertices and subcortical voxels a surface file has values for."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.dataset.images import Grid
from bayesbold.dataset.surfaces.names import HEMISPHERES


@dataclass(frozen=True, eq=False)
class Subcortex:
    """The voxels of a CIFTI file, in the order of their grid and not of the file."""

    grid: Grid
    voxels: Ints
    """(voxels, 3)."""
    structures: Ints
    """(voxels,), positions in `names`."""
    names: tuple[str, ...]
    """As in the file, such as THALAMUS_LEFT."""

    @property
    def points(self) -> Floats:
        points: Floats = apply_affine(self.grid.affine, self.voxels)
        return points

    @property
    def keys(self) -> Ints:
        """One rising number for each voxel."""
        return np.asarray(np.ravel_multi_index(tuple(self.voxels.T), self.grid.shape))

    def positions_of(self, keys: Ints) -> Ints:
        """Where the voxels with these keys stand here; −1 for those that are absent."""
        own = self.keys
        positions = np.searchsorted(own, keys).clip(max=len(own) - 1)
        return np.where(own[positions] == keys, positions, -1)

    def links(self) -> Ints:
        """(links, 2): the voxels that share a face within one structure."""
        links = []
        for step in np.eye(3, dtype=int):
            inner = np.flatnonzero((self.voxels + step < self.grid.shape).all(axis=1))
            keys = np.ravel_multi_index(tuple((self.voxels[inner] + step).T), self.grid.shape)
            others = self.positions_of(np.asarray(keys))
            is_linked = (others >= 0) & (self.structures[others] == self.structures[inner])
            links.append(np.column_stack([inner[is_linked], others[is_linked]]))
        return np.concatenate(links)


@dataclass(frozen=True, eq=False)
class BrainModels:
    """A CIFTI file's own list of its rows."""

    xml: bytes = field(repr=False)
    """Its elements, to be written back as they came."""
    rows: Ints
    """For each row of the file, its position in an image."""


@dataclass(frozen=True, eq=False)
class Grayordinates:
    """An image on the surface is one row: every left vertex, every right vertex, and then any subcortical voxels."""

    vertex_counts: Mapping[str, int]
    """Of each hemisphere that is there, with its medial wall. The left comes first."""
    subcortex: Subcortex | None = None
    brain_models: BrainModels | None = None
    """None for GIFTI."""

    @property
    def vertex_count(self) -> int:
        return sum(self.vertex_counts.values())

    @property
    def shape(self) -> tuple[int]:
        return (self.vertex_count + (len(self.subcortex.voxels) if self.subcortex else 0),)

    @property
    def description(self) -> str:
        parts = [f"{count:,} {HEMISPHERES[side]} vertices" for side, count in self.vertex_counts.items()]
        if self.subcortex:
            parts.append(f"{len(self.subcortex.voxels):,} subcortical voxels")
        return " + ".join(parts)

    @property
    def element_names(self) -> tuple[str, str]:
        """What to call one of its elements, and several."""
        return ("grayordinate", "grayordinates") if self.subcortex else ("vertex", "vertices")

    def vertices_of(self, hemisphere: str) -> slice:
        """Its part of an image."""
        start = self.vertex_counts.get("L", 0) if hemisphere == "R" else 0
        return slice(start, start + self.vertex_counts[hemisphere])

    def sides(self) -> Ints:
        """An image of −1 for the left, +1 for the right, and 0 for the brain stem."""
        sides = np.zeros(self.shape, int)
        for hemisphere in self.vertex_counts:
            sides[self.vertices_of(hemisphere)] = 1 if hemisphere == "R" else -1
        if self.subcortex:
            of_structures = [
                name.endswith("_RIGHT") - name.endswith("_LEFT") for name in self.subcortex.names
            ]
            sides[self.vertex_count :] = np.array(of_structures)[self.subcortex.structures]
        return sides

    def cerebrum(self) -> Bools:
        """An image that is false in the cerebellum."""
        is_cerebrum = np.ones(self.shape, bool)
        if self.subcortex:
            of_structures = [not name.startswith("CEREBELLUM") for name in self.subcortex.names]
            is_cerebrum[self.vertex_count :] = np.array(of_structures)[self.subcortex.structures]
        return is_cerebrum

    def conflicts_with(self, other: "Grayordinates") -> bool:
        """Whether a part that both have lies on another mesh or grid, or they have no part in common."""
        shared = set(self.vertex_counts) & set(other.vertex_counts)
        if any(self.vertex_counts[side] != other.vertex_counts[side] for side in shared):
            return True
        if self.subcortex and other.subcortex:
            return not self.subcortex.grid.matches(other.subcortex.grid)
        return not shared

    def positions_in(self, other: "Grayordinates") -> Ints:
        """An image of where each element stands in an image of `other`, or −1. The two must not conflict."""
        positions = np.full(self.shape, -1)
        for hemisphere in set(self.vertex_counts) & set(other.vertex_counts):
            there = other.vertices_of(hemisphere)
            positions[self.vertices_of(hemisphere)] = np.arange(there.start, there.stop)
        if self.subcortex and other.subcortex:
            voxels = other.subcortex.positions_of(self.subcortex.keys)
            positions[self.vertex_count :] = np.where(voxels >= 0, other.vertex_count + voxels, -1)
        return positions

    def taken_from(self, image: Array, other: "Grayordinates", fill: float = np.nan) -> Array:
        """An image of `other`, matched to these elements by their indices and never by their order."""
        taken: Array = np.append(image, np.array(fill, image.dtype))[self.positions_in(other)]
        return taken
