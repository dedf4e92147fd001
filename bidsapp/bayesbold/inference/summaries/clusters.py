"""A table of the connected sets of significant voxels or vertices, as they are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Ints
from bayesbold.domain.clusters import connected_pieces, volume_pieces
from bayesbold.space.output import OutputSpace
from bayesbold.space.surface_output import AnyOutput, SurfaceOutput

Columns = dict[str, list[Any]]


@dataclass(frozen=True)
class Cluster:
    """Significant neighbours of one sign."""

    sign: int
    voxels: Ints
    """Indices into an image: (voxels, 3) on a grid, and (vertices, 1) on a surface."""
    peak: tuple[int, ...]


def numbered_clusters(maps: Mapping[str, Array], output: AnyOutput) -> list[Cluster]:
    """The clusters of the `decision` image. The largest comes first, and among equals the one with the highest z."""
    clusters = []
    for sign in (1, -1):
        region = maps["decision"] == sign
        if isinstance(output, SurfaceOutput):
            pieces = connected_pieces(output.mesh, output.mesh.from_volume(region))
            pieces = [output.mesh.vertices[piece, None] for piece in pieces]
        else:
            pieces = volume_pieces(region)
        clusters += [Cluster(sign, voxels, highest_voxel(maps["z"], voxels)) for voxels in pieces]

    def size(cluster: Cluster) -> float:
        if isinstance(output, SurfaceOutput) and output.mesh.extents is not None:
            return float(output.mesh.extents[output.positions[cluster.voxels[:, 0]]].sum())
        return len(cluster.voxels)

    return sorted(clusters, key=lambda cluster: (-size(cluster), -abs(maps["z"][cluster.peak])))


def cluster_table(clusters: Sequence[Cluster], maps: Mapping[str, Array], output: AnyOutput) -> Columns:
    """Describe each cluster from the `z`, `effect` and `variance` images. An F contrast lacks the last two."""

    def at_peaks(stat: str) -> Array:
        return np.array([maps[stat][cluster.peak] if stat in maps else np.nan for cluster in clusters])

    if isinstance(output, SurfaceOutput):
        size_and_place, surroundings = _on_surface(clusters, output)
    else:
        size_and_place, surroundings = _on_grid(clusters, output)
    effects = at_peaks("effect")
    margins = 1.96 * np.sqrt(at_peaks("variance"))
    table: Columns = {
        "cluster": list(range(1, len(clusters) + 1)),
        "sign": [cluster.sign for cluster in clusters],
        **size_and_place,
        "peak_z": list(at_peaks("z")),
        "effect": list(effects),
        "effect_low": list(effects - margins),
        "effect_high": list(effects + margins),
        **surroundings,
    }
    return table


def _on_grid(clusters: Sequence[Cluster], output: OutputSpace) -> tuple[Columns, Columns]:
    """The columns of size and place, and those of a lesion and an atlas."""
    grid = output.grid
    peaks = apply_affine(grid.affine, np.reshape([cluster.peak for cluster in clusters], (-1, 3)))
    size_and_place: Columns = {
        "voxels": [len(cluster.voxels) for cluster in clusters],
        "volume_mm3": [len(cluster.voxels) * grid.voxel_volume for cluster in clusters],
        **dict(zip("xyz", peaks.T.tolist(), strict=True)),
    }
    surroundings: Columns = {}
    if output.lesion is not None:
        surroundings["lesion_distance_mm"] = output.lesion.gaps(
            [cluster.voxels for cluster in clusters], grid
        )
    if output.atlas is not None:
        surroundings["region"] = [output.atlas.name_at(cluster.peak, grid) for cluster in clusters]
    return size_and_place, surroundings


def _on_surface(clusters: Sequence[Cluster], output: SurfaceOutput) -> tuple[Columns, Columns]:
    """Likewise. A cluster lies wholly in one hemisphere's cortex, or in one subcortical structure."""
    cortex = output.cortex
    peaks = [int(cluster.peak[0]) for cluster in clusters]
    members = [output.positions[cluster.voxels[:, 0]] for cluster in clusters]
    is_cortical = [peak < cortex.layout.vertex_count for peak in peaks]

    def where(wanted: bool, values: Sequence[float]) -> list[float | None]:
        return [value if kind == wanted else None for value, kind in zip(values, is_cortical, strict=True)]

    size_and_place: Columns = {
        "structure": [cortex.structure_at(peak) for peak in peaks],
        "vertices": where(True, [len(own) for own in members]),
        "area_mm2": where(True, [float(output.mesh.areas[own].sum()) for own in members]),
    }
    if subcortex := cortex.layout.subcortex:
        size_and_place["voxels"] = where(False, [len(own) for own in members])
        size_and_place["volume_mm3"] = where(
            False, [len(own) * subcortex.grid.voxel_volume for own in members]
        )
    size_and_place["vertex"] = [cortex.vertex_at(peak) for peak in peaks]
    size_and_place |= dict(zip("xyz", cortex.points[peaks].T.tolist(), strict=True))
    surroundings: Columns = {}
    if output.lesion is not None:
        surroundings["lesion_distance_mm"] = [float(output.lesion_gaps[own].min()) for own in members]
    if atlas := output.atlas:
        surroundings["region"] = [atlas.names.get(int(atlas.labels[peak]), "n/a") for peak in peaks]
    return size_and_place, surroundings


def highest_voxel(z: Array, voxels: Ints) -> tuple[int, ...]:
    """Resampling repeats a value, so the middle of its copies is taken."""
    heights = np.abs(z[tuple(voxels.T)])
    tied = voxels[heights == heights.max()]
    return tuple(tied[np.linalg.norm(tied - tied.mean(axis=0), axis=1).argmin()])
