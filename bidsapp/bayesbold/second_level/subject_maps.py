"""Reads the subjects' maps onto one grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.effect_maps import SubjectMaps
from bayesbold.dataset.images import Grid, Volume
from bayesbold.errors import DataError
from bayesbold.notices import warn
from bayesbold.space.warp import resample
from bayesbold.text import listed


def common_grid(subjects: Sequence[SubjectMaps]) -> Grid:
    """The grid that most maps have."""
    names_by_grid: list[tuple[Grid, list[str]]] = []
    for effect_map in (effect_map for subject in subjects for effect_map in subject.maps):
        grid = effect_map.grid()
        for known, names in names_by_grid:
            if known.matches(grid):
                names.append(effect_map.name)
                break
        else:
            names_by_grid.append((grid, [effect_map.name]))
    (grid, _), *others = sorted(names_by_grid, key=lambda pair: -len(pair[1]))
    moved = [name for _, names in others for name in names]
    if moved:
        warn(
            "resampled_subjects",
            f"{listed(moved, 20)}: on another grid than the rest, and so resampled. Check that the space is the same.",
        )
    return grid


def read_subject(subject: SubjectMaps, grid: Grid) -> tuple[Floats, Floats | None]:
    """NaN where any of its maps has no data."""
    effects = []
    variances = []
    for effect_map in subject.maps:
        effect, variance = effect_map.read()
        effects.append(effect_map.weight * _on_grid(effect, grid))
        if variance is not None:
            variances.append(effect_map.weight**2 * _on_grid(variance, grid))
    total = np.sum(effects, axis=0)
    if not np.isfinite(total).any():
        raise DataError(
            f"{subject.maps[0].name}: it has no data where the other maps lie; is it in another space?"
        )
    return total, np.sum(variances, axis=0) if variances else None


def _on_grid(volume: Volume, grid: Grid) -> Floats:
    if volume.grid.matches(grid):
        return volume.values
    has_data = np.isfinite(volume.values).astype(np.float32)
    sums = resample(replace(volume, values=np.nan_to_num(volume.values)), grid).values
    shares = resample(replace(volume, values=has_data), grid).values
    return np.where(shares > 0.5, sums / np.maximum(shares, 0.5), np.nan)
