"""Turns the arguments of the Python functions into what the readers take. Nothing is copied to disk."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeGuard

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage
from nibabel.spatialimages import SpatialImage

from bayesbold.arrays import Array
from bayesbold.config.loading import load_config
from bayesbold.config.schema import Config
from bayesbold.config.steps import SideImages
from bayesbold.dataset.surfaces.meshes import Surface
from bayesbold.dataset.surfaces.names import HEMISPHERES, is_surface_file
from bayesbold.errors import UsageError
from bayesbold.in_memory import File, InMemory
from bayesbold.notices import warn
from bayesbold.space.surface_images import mesh_image

ImageLike = SpatialImage | Array | str | os.PathLike[str] | nib.Cifti2Image | GiftiImage | Mapping[str, Any]
_SIDES = {name: hemisphere for hemisphere, name in HEMISPHERES.items()}


def settings_of(model: str | None, settings: Mapping[str, Any] | None, **flags: Any) -> Config:
    """The arguments of a function win over its `settings`. None stands for one that was not given."""
    given = {"model": model and [model], **flags}
    return load_config(
        flags={**(settings or {}), **{key: value for key, value in given.items() if value is not None}}
    )


def image_files(given: ImageLike, name: str, affine: Array | None = None) -> tuple[File, ...]:
    """One image, or one for each hemisphere. An array is a volume with this affine, or with voxels of 1 mm."""
    if _is_path(given):
        return (Path(given),)
    if isinstance(given, nib.Cifti2Image):
        return (InMemory(f"{name}.dscalar.nii", given),)
    if isinstance(given, GiftiImage):
        return (InMemory(f"{name}.func.gii", given),)
    if isinstance(given, Mapping) or _is_of_nilearn(given):
        parts = given if isinstance(given, Mapping) else getattr(given, "data").parts  # noqa: B009
        return _hemispheres(parts, name, "func", partial(_values_image, name=name))
    if isinstance(given, np.ndarray):
        affine = np.eye(4) if affine is None else affine
        return (InMemory(name, nib.Nifti1Image(given.astype(np.float32, copy=False), affine)),)
    if not isinstance(given, SpatialImage):
        raise UsageError(f"{name} is a {type(given).__name__}, not an image, an array or a path")
    image = given
    if not isinstance(given, nib.Nifti1Pair) or given.affine is None:
        image = nib.Nifti1Image(given.get_fdata(), np.eye(4) if given.affine is None else given.affine)
    return (InMemory(given.get_filename() or name, image),)


def are_on_surface(images: Sequence[Sequence[File]], what: str) -> bool:
    """It refuses a mixture of surfaces and volumes."""
    kinds = {is_surface_file(files[0]) for files in images}
    if len(kinds) > 1:
        raise UsageError(f"some of the {what} lie on a surface and some are volumes; give one kind")
    return kinds.pop()


def table_file(table: Any, name: str) -> File:
    """A DataFrame goes through the reader of tables too, so that both get the same checks."""
    import pandas as pd

    if _is_path(table):
        return Path(table)
    if not isinstance(table, pd.DataFrame | np.ndarray | Mapping):
        raise UsageError(f"{name} is a {type(table).__name__}, not a table or a path")
    return InMemory(f"{name}.tsv", pd.DataFrame(table).to_csv(sep="\t", index=False, na_rep="n/a"))


def side_images(
    config: Config, mask: Sequence[File], mesh: Any, first_image: Any, on_surface: bool
) -> SideImages:
    """Those of the settings, with a function's own mask and mesh. nilearn's image brings its mesh."""
    images = config.side_images
    if mask:
        images = replace(images, mask=mask[0] if len(mask) == 1 else InMemory(mask[0].name, tuple(mask)))
    if mesh is None and _is_of_nilearn(first_image):
        mesh = first_image.mesh
    if mesh is None:
        return images
    if not on_surface:
        warn("unused_setting", "mesh has no use on a volume, and is ignored.")
    if _is_path(mesh):
        return replace(images, meshes=[Path(mesh)])
    if isinstance(mesh, list | tuple):
        return replace(images, meshes=list(map(Path, mesh)))
    return replace(images, meshes=_hemispheres(getattr(mesh, "parts", mesh), "mesh", "surf", _mesh_image))


def mask_files(mask_img: ImageLike | None) -> tuple[File, ...]:
    """Of the argument of that name."""
    if isinstance(mask_img, np.ndarray):
        raise UsageError("mask_img must be an image or a path, since an array does not say where it lies")
    return () if mask_img is None else image_files(mask_img, "mask_img")


def _is_path(given: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(given, str | os.PathLike)


def _is_of_nilearn(given: Any) -> bool:
    return hasattr(given, "mesh") and hasattr(getattr(given, "data", None), "parts")


def _hemispheres(parts: Any, name: str, kind: str, to_image: Callable[[Any], GiftiImage]) -> tuple[File, ...]:
    if not (isinstance(parts, Mapping) and parts and set(parts) <= set(_SIDES)):
        raise UsageError(f"{name} must be a path, or a dict with the keys left and right")
    files: list[File] = []
    for side in sorted(parts):
        part = parts[side]
        if _is_path(part):
            files.append(Path(part))
        else:
            image = part if isinstance(part, GiftiImage) else to_image(part)
            files.append(InMemory(f"{name}_hemi-{_SIDES[side]}.{kind}.gii", image))
    return tuple(files)


def _values_image(given: Any, name: str) -> GiftiImage:
    values = np.asarray(given)
    if values.ndim not in (1, 2) or values.dtype.kind not in "biuf":
        raise UsageError(f"{name}: a hemisphere's values must be (vertices,) or (vertices, volumes)")
    return GiftiImage(darrays=[GiftiDataArray(values.astype(np.float32, copy=False))])


def _mesh_image(given: Any) -> GiftiImage:
    points, triangles = given
    return mesh_image(Surface(np.asarray(points), np.asarray(triangles)))
