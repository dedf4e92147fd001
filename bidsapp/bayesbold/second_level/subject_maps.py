"""Reads the subjects' maps onto one grid or surface."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.effect_maps import EffectMap, SubjectMaps, entity_in_path
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.names import FSNATIVE
from bayesbold.dataset.surfaces.values import require_same_mesh
from bayesbold.errors import DataError
from bayesbold.notices import warn
from bayesbold.space.warp import resample
from bayesbold.text import listed

Layout = Grid | Grayordinates


def common_layout(subjects: Sequence[SubjectMaps]) -> Layout:
    """The grid that most maps have; or on a surface, the fullest of the layouts, which must all agree."""
    if not subjects[0].is_on_surface:
        return _common_grid(subjects)
    maps = [effect_map for subject in subjects for effect_map in subject.maps]
    fullest = max(maps, key=lambda effect_map: effect_map.effect.layout.shape)
    layout: Grayordinates = fullest.effect.layout
    for effect_map in maps:
        if entity_in_path(Path(effect_map.name), "space") == FSNATIVE:
            raise DataError(
                f"{effect_map.name}: each subject's fsnative is another mesh; use fsaverage or fsLR"
            )
        require_same_mesh(effect_map.name, effect_map.effect.layout, fullest.name, layout)
    return layout


def _common_grid(subjects: Sequence[SubjectMaps]) -> Grid:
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


def read_subject(subject: SubjectMaps, layout: Layout) -> tuple[Floats, Floats | None]:
    """NaN where any of its maps has no data."""
    effects = []
    variances = []
    for effect_map in subject.maps:
        effect, variance = _read(effect_map, layout)
        effects.append(effect_map.weight * effect)
        if variance is not None:
            variances.append(effect_map.weight**2 * variance)
    total = np.sum(effects, axis=0)
    if not np.isfinite(total).any():
        raise DataError(
            f"{subject.maps[0].name}: it has no data where the other maps lie; is it in another space?"
        )
    return total, np.sum(variances, axis=0) if variances else None


def _read(effect_map: EffectMap, layout: Layout) -> tuple[Floats, Floats | None]:
    if isinstance(layout, Grayordinates):
        return effect_map.read_on_surface(layout)
    effect, variance = effect_map.read()
    return _on_grid(effect, layout), None if variance is None else _on_grid(variance, layout)


def _on_grid(volume: Volume, grid: Grid) -> Floats:
    if volume.grid.matches(grid):
        return volume.values
    has_data = np.isfinite(volume.values).astype(np.float32)
    sums = resample(replace(volume, values=np.nan_to_num(volume.values)), grid).values
    shares = resample(replace(volume, values=has_data), grid).values
    return np.where(shares > 0.5, sums / np.maximum(shares, 0.5), np.nan)
