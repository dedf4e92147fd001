"""A table of the connected sets of significant voxels, on the output grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Ints
from bayesbold.dataset.images import Grid
from bayesbold.domain.clusters import volume_pieces
from bayesbold.space.output import Atlas, Lesion

COLUMNS = ("cluster", "sign", "voxels", "volume_mm3", *"xyz", "peak_z", "effect", "effect_low", "effect_high")


@dataclass(frozen=True)
class Cluster:
    """Significant voxels of one sign that share faces."""

    sign: int
    voxels: Ints
    """(voxels, 3)."""
    peak: tuple[int, ...]


def numbered_clusters(maps: Mapping[str, Array]) -> list[Cluster]:
    """The clusters of the `decision` volume. The largest comes first, and among equals the one with the highest z."""
    clusters = [
        Cluster(sign, voxels, _peak(maps["z"], voxels))
        for sign in (1, -1)
        for voxels in volume_pieces(maps["decision"] == sign)
    ]
    return sorted(clusters, key=lambda cluster: (-len(cluster.voxels), -abs(maps["z"][cluster.peak])))


def cluster_table(
    clusters: Sequence[Cluster],
    maps: Mapping[str, Array],
    grid: Grid,
    lesion: Lesion | None,
    atlas: Atlas | None,
) -> dict[str, list[Any]]:
    """Describe each cluster from the `z`, `effect` and `variance` volumes. An F contrast lacks the last two."""
    table: dict[str, list[Any]] = {column: [] for column in COLUMNS}
    for number, cluster in enumerate(clusters, 1):
        effect = maps["effect"][cluster.peak] if "effect" in maps else np.nan
        margin = 1.96 * np.sqrt(maps["variance"][cluster.peak]) if "variance" in maps else np.nan
        count = len(cluster.voxels)
        row = (
            *(number, cluster.sign, count, count * grid.voxel_volume),
            *apply_affine(grid.affine, cluster.peak),
            *(maps["z"][cluster.peak], effect, effect - margin, effect + margin),
        )
        for column, value in zip(COLUMNS, row, strict=True):
            table[column].append(value)
    if lesion is not None:
        table["lesion_distance_mm"] = lesion.gaps([cluster.voxels for cluster in clusters], grid)
    if atlas is not None:
        table["region"] = [atlas.name_at(cluster.peak, grid) for cluster in clusters]
    if "p_fwe" in maps:
        table["p_fwe"] = [round(float(maps["p_fwe"][cluster.peak]), 6) for cluster in clusters]
    if "p_active" in maps:
        highest = [maps["p_active"][tuple(cluster.voxels.T)].max() for cluster in clusters]
        # No area is certain, so rounding never gives 1.
        table["p_active"] = [min(round(float(probability), 4), 0.9999) for probability in highest]
    return table


def _peak(z: Array, voxels: Ints) -> tuple[int, ...]:
    """Resampling repeats a value, so the middle of its copies is taken."""
    heights = np.abs(z[tuple(voxels.T)])
    tied = voxels[heights == heights.max()]
    return tuple(tied[np.linalg.norm(tied - tied.mean(axis=0), axis=1).argmin()])
