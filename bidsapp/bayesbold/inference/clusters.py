"""A table of the connected sets of marked voxels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Array, Ints
from bayesbold.dataset.images import Grid
from bayesbold.space.output import Atlas, Lesion

COLUMNS = ("cluster", "sign", "voxels", "volume_mm3", *"xyz", "peak_z", "effect", "effect_low", "effect_high")


def numbered_clusters(maps: Mapping[str, Array]) -> list[tuple[int, Ints]]:
    """Each one's sign and voxels. Clusters share faces; the largest comes first."""
    found = [(sign, voxels) for sign in (1, -1) for voxels in _pieces(maps["decision"] == sign)]
    return sorted(found, key=lambda each: (-len(each[1]), -np.abs(maps["z"][tuple(each[1].T)]).max()))


def cluster_table(
    maps: Mapping[str, Array], grid: Grid, lesion: Lesion | None, atlas: Atlas | None
) -> dict[str, list[Any]]:
    """From the `decision`, `z`, `effect` and `variance` volumes. An F contrast lacks the last two."""
    found = numbered_clusters(maps)
    table: dict[str, list[Any]] = {column: [] for column in COLUMNS}
    peaks = [_peak(maps["z"], voxels) for _, voxels in found]
    for number, ((sign, voxels), peak) in enumerate(zip(found, peaks, strict=True), 1):
        effect, variance = (maps[stat][peak] if stat in maps else np.nan for stat in ("effect", "variance"))
        margin = 1.96 * np.sqrt(variance)
        size = (len(voxels), len(voxels) * grid.voxel_volume)
        place = apply_affine(grid.affine, peak)
        row = (number, sign, *size, *place, maps["z"][peak], effect, effect - margin, effect + margin)
        for column, value in zip(COLUMNS, row, strict=True):
            table[column].append(value)
    if lesion is not None:
        table["lesion_distance_mm"] = lesion.gaps([voxels for _, voxels in found], grid)
    if atlas is not None:
        table["region"] = [atlas.name_at(peak, grid) for peak in peaks]
    if "p_fwe" in maps:
        table["p_fwe"] = [round(float(maps["p_fwe"][peak]), 6) for peak in peaks]
    return table


def _pieces(marked: Array) -> list[Ints]:
    members = ndimage.value_indices(ndimage.label(marked)[0], ignore_value=0)
    return [np.column_stack(indices) for indices in members.values()]


def _peak(z: Array, voxels: Ints) -> tuple[int, ...]:
    """Resampling repeats a value; take the middle of its copies."""
    heights = np.abs(z[tuple(voxels.T)])
    tied = voxels[heights == heights.max()]
    return tuple(tied[np.linalg.norm(tied - tied.mean(axis=0), axis=1).argmin()])
