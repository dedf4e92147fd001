"""Where a lattice's maps are written, and what lies there: anatomy, a lesion, an atlas, the midline."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.dataset.tables import read_table
from bayesbold.decide.clusters import Atlas, Lesion
from bayesbold.derivatives.files import json_bytes, nifti_bytes
from bayesbold.errors import DataError
from bayesbold.preprocess.midline import find_midline
from bayesbold.preprocess.side_images import atlas_table, read_labels
from bayesbold.preprocess.spaces import NATIVE, T1W, Spaces
from bayesbold.preprocess.templates import OUTPUT_MM, find_template
from bayesbold.preprocess.warp import Warp, box_around, coarsened, resample, values_at, world_points
from bayesbold.sampler import Lattice

UNDERLAY_MM = 1.5


@dataclass(frozen=True)
class Scene:
    grid: Grid
    positions: Ints
    """For each voxel of the grid, the nearest position in the lattice; −1 where there are no data."""
    fitted_affine: Floats
    to_fitted: Warp
    underlay: Volume
    midline: Floats | None
    lesion_mask: Bools | None = None
    lesion: Lesion | None = None
    atlas: Atlas | None = None

    def volume(self, values: Array) -> Array:
        """Nearest neighbour blurs no border, and keeps a voxel's statistics true to each other. No data is 0."""
        narrow = values.astype(np.float32) if values.dtype.kind == "f" else values
        padded = np.concatenate([narrow, np.zeros((*values.shape[:-1], 1), narrow.dtype)], axis=-1)
        return np.moveaxis(padded, -1, 0)[self.positions]

    def world(self, voxels: Floats) -> Floats:
        """From indices of the fitted grid."""
        return self.to_fitted.inverse(apply_affine(self.fitted_affine, voxels))

    def through(self, positions: Ints) -> "Scene":
        """For values on another lattice, given the place in it of each voxel of this one."""
        return replace(self, positions=np.append(positions, -1)[self.positions])


def build_scene(lattice: Lattice, spaces: Spaces, space: str, config: Config) -> Scene:
    """`space` is native for the lattice's own grid."""
    fitted = spaces.reference.grid
    grid, to_fitted, underlay = _destination(spaces, space)
    positions, head = lattice.to_volume(np.arange(lattice.size, dtype=np.int32), -1), spaces.reference
    if space != NATIVE:
        points = to_fitted(world_points(grid))
        positions = values_at(positions, fitted, points, order=0, outside=-1).reshape(grid.shape)
        head = resample(head, grid, to_fitted)
    scene = Scene(grid, positions, fitted.affine, to_fitted, underlay, find_midline(head, positions >= 0))
    if config.atlas:
        scene = replace(scene, atlas=_atlas(config.atlas, scene, spaces))
    return _with_lesion(scene, config.lesion_mask, spaces) if config.lesion_mask else scene


def _destination(spaces: Spaces, space: str) -> tuple[Grid, Warp, Volume]:
    reference, anatomy = spaces.reference, spaces.anatomy
    if space not in (NATIVE, T1W):
        template, _ = find_template(space)
        volume, _ = template.read()
        grid = template.output_grid(volume)
        return grid, spaces.from_space(space), coarsened(volume, grid)
    if anatomy is None and space == NATIVE:
        return reference.grid, Warp(), reference
    from_anatomy, brain = spaces.from_anatomy, apply_affine(reference.grid.affine, np.argwhere(spaces.brain))
    assert anatomy is not None
    voxel_mm = max(UNDERLAY_MM, min(anatomy.grid.voxel_size))
    if space == NATIVE:
        to_anatomy = Warp(np.linalg.inv(from_anatomy.matrix))
        return reference.grid, Warp(), coarsened(anatomy, box_around(brain, voxel_mm, 12.0), to_anatomy)
    brain = from_anatomy.inverse(brain)
    grid = box_around(brain, min(OUTPUT_MM, *reference.grid.voxel_size), 6.0, anatomy.grid.code)
    return grid, from_anatomy, coarsened(anatomy, box_around(brain, voxel_mm, 12.0))


def _atlas(path: Path, scene: Scene, spaces: Spaces) -> Atlas:
    inside, labels = scene.positions >= 0, np.zeros(scene.grid.shape, np.int64)
    labels[inside] = read_labels(
        path, spaces, scene.to_fitted(apply_affine(scene.grid.affine, np.argwhere(inside)))
    )
    if not atlas_table(path).exists():
        return Atlas(labels, {})
    table = read_table(atlas_table(path), spaces.warnings, required=("index", "name"))
    rows = zip(table.numbers("index"), table.texts("name"), strict=True)
    return Atlas(labels, {int(index): name for index, name in rows if np.isfinite(index)})


def _with_lesion(scene: Scene, path: Path, spaces: Spaces) -> Scene:
    volume = read_volume(path, spaces.warnings)
    inside = np.nan_to_num(volume.values) > 0.5 * min(1.0, float(np.nanmax(volume.values, initial=0)))
    space = spaces.space_of(path, volume.grid)
    own_points = apply_affine(volume.grid.affine, np.argwhere(inside))
    points = scene.to_fitted.inverse(spaces.from_space(space)(own_points))
    fitted_points = scene.to_fitted(world_points(scene.grid))
    lesion = spaces.pull(Volume(inside.astype(np.float32), volume.grid), space, fitted_points, order=0) > 0
    lesion = lesion.reshape(scene.grid.shape)
    # A lesion smaller than our voxels must not vanish between their centres.
    voxels = np.rint(apply_affine(np.linalg.inv(scene.grid.affine), points)).astype(int)
    lesion[tuple(voxels[((voxels >= 0) & (voxels < scene.grid.shape)).all(axis=1)].T)] = True
    if not lesion.any():
        raise DataError(f"{path}: the lesion mask is empty, or lies outside the field of view")
    return replace(scene, lesion_mask=lesion, lesion=Lesion(points, max(volume.grid.voxel_size)))


def scene_files(
    scene: Scene, spaces: Spaces, stem: str, figures: str, about_space: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], Iterator[tuple[str, bytes]]]:
    """The mask and what the report draws on, with the sidecar's entries that name them."""
    pictures = {f"{figures}/{stem}_underlay.nii.gz": scene.underlay}
    registrations = []
    for number, each in enumerate(spaces.registrations, 1):
        moved, fixed = (
            f"{figures}/{stem}_desc-{each.name}{number}_{role}.nii.gz" for role in ("moved", "fixed")
        )
        pictures |= {moved: each.moved, fixed: each.fixed}
        registrations.append({"Description": each.description, "Moved": moved, "Fixed": fixed})
    lesion = f"{stem}_desc-lesion_mask.nii.gz" if scene.lesion is not None else None

    def files() -> Iterator[tuple[str, bytes]]:
        yield (
            f"{stem}_desc-brain_mask.nii.gz",
            nifti_bytes((scene.positions >= 0).astype(np.uint8), scene.grid),
        )
        if lesion and scene.lesion_mask is not None:
            yield lesion, nifti_bytes(scene.lesion_mask.astype(np.uint8), scene.grid)
            yield f"{stem}_desc-lesion_mask.json", json_bytes({"Type": "Lesion", **(about_space or {})})
        for name, volume in pictures.items():
            yield name, nifti_bytes(_as_picture(volume.values), volume.grid)

    entries = {
        "Type": "Brain",
        **(about_space or {}),
        "Underlay": next(iter(pictures)),
        "LesionMask": lesion,
        "Registrations": registrations,
        "Midline": scene.midline,
        "SidesKnown": bool(scene.grid.code),
    }
    return entries, files()


def _as_picture(values: Array) -> Array:
    brightest = np.quantile(values[values > 0], 0.99) if (values > 0).any() else 1
    picture: Array = np.rint(255 * np.clip(values / brightest, 0, 1)).astype(np.uint8)
    return picture
