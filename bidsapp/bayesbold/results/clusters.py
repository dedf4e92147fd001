"""A table of the connected sets of significant voxels or vertices, as they are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Array, Ints
from bayesbold.space.output import Columns, OutputSpace


@dataclass(frozen=True)
class Cluster:
    """Significant neighbours of one sign."""

    sign: int
    voxels: Ints
    """Indices into an image: (voxels, 3) on a grid, and (vertices, 1) on a surface."""
    peak: tuple[int, ...]


def numbered_clusters(maps: Mapping[str, Array], output: OutputSpace) -> list[Cluster]:
    """The clusters of the `decision` image. The largest comes first, and among equals the one with the highest z."""
    clusters = []
    for sign in (1, -1):
        pieces = output.pieces(maps["decision"] == sign)
        clusters += [Cluster(sign, voxels, highest_voxel(maps["z"], voxels)) for voxels in pieces]
    return sorted(clusters, key=lambda each: (-output.size_of(each.voxels), -abs(maps["z"][each.peak])))


def cluster_table(clusters: Sequence[Cluster], maps: Mapping[str, Array], output: OutputSpace) -> Columns:
    """Describe each cluster from the `z`, `effect` and `variance` images. An F contrast lacks the last two."""

    def at_peaks(stat: str) -> Array:
        return np.array([maps[stat][cluster.peak] if stat in maps else np.nan for cluster in clusters])

    pieces = [cluster.voxels for cluster in clusters]
    peaks = [cluster.peak for cluster in clusters]
    effects = at_peaks("effect")
    margins = 1.96 * np.sqrt(at_peaks("variance"))
    table: Columns = {
        "cluster": list(range(1, len(clusters) + 1)),
        "sign": [cluster.sign for cluster in clusters],
        **output.size_and_place(pieces, peaks),
        "peak_z": list(at_peaks("z")),
        "effect": list(effects),
        "effect_low": list(effects - margins),
        "effect_high": list(effects + margins),
        **output.surroundings(pieces, peaks),
    }
    if "testz" in maps:
        table["peak_testz"] = [max(maps["testz"][tuple(piece.T)], key=abs) for piece in pieces]
    return table


def highest_voxel(z: Array, voxels: Ints) -> tuple[int, ...]:
    """Resampling repeats a value, so the middle of its copies is taken."""
    heights = np.abs(z[tuple(voxels.T)])
    tied = voxels[heights == heights.max()]
    return tuple(tied[np.linalg.norm(tied - tied.mean(axis=0), axis=1).argmin()])
