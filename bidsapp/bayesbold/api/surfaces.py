"""Surfaces into and out of the Python functions. What is in memory passes through a temporary folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np

from bayesbold.arrays import Array
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import Surface
from bayesbold.dataset.surfaces.names import HEMISPHERES, is_surface_file, pair_hemispheres
from bayesbold.derivatives.surface_images import cifti_bytes, gifti_images, mesh_bytes
from bayesbold.errors import BayesBoldError, UsageError

_SIDES = {name: hemisphere for hemisphere, name in HEMISPHERES.items()}


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Its name would mean nothing to the user, so it is cut from any error."""
    with TemporaryDirectory() as folder:
        try:
            yield Path(folder)
        except BayesBoldError as error:
            raise type(error)(str(error).replace(f"{folder}{os.sep}", "")) from None


def is_surface(given: Any) -> bool:
    """Whether it is one of the forms that `surface_paths` takes."""
    if isinstance(given, str | os.PathLike):
        return is_surface_file(Path(given))
    return isinstance(given, Mapping | nib.Cifti2Image | nib.GiftiImage) or _is_of_nilearn(given)


def surface_paths(given: Any, stem: Path) -> tuple[Path, ...]:
    """The files of a path, a CIFTI or GIFTI image, nilearn's SurfaceImage, or a dict with `left` and `right`."""
    if isinstance(given, str | os.PathLike):
        return (Path(given),)
    if isinstance(given, nib.Cifti2Image | nib.GiftiImage):
        path = stem.with_name(
            stem.name + (".func.gii" if isinstance(given, nib.GiftiImage) else ".dscalar.nii")
        )
        path.write_bytes(given.to_bytes())
        return (path,)
    paths = []
    for hemisphere, part in _parts(given.data.parts if _is_of_nilearn(given) else given, stem.name).items():
        path = stem.with_name(f"{stem.name}_hemi-{hemisphere}.func.gii")
        if isinstance(part, str | os.PathLike):
            path = Path(part)
        elif isinstance(part, nib.GiftiImage):
            part.to_filename(path)
        else:
            values = np.asarray(part)
            if values.ndim not in (1, 2) or values.dtype.kind not in "biuf":
                raise UsageError(
                    f"{stem.name}: a hemisphere's values must be (vertices,) or (vertices, volumes)"
                )
            gifti_images(values, Grayordinates({hemisphere: len(values)}), stem.name)[hemisphere].to_filename(
                path
            )
        paths.append(path)
    return tuple(paths)


def joined_hemispheres(maps: list[tuple[Path, ...]]) -> list[tuple[Path, ...]]:
    """A plain list of paths may hold both hemispheres of a map, as it does on the command line."""
    return pair_hemispheres([paths[0] for paths in maps]) if all(len(paths) == 1 for paths in maps) else maps


def mesh_paths(mesh: Any, first_image: Any, scratch: Path) -> list[Path] | None:
    """The files of the argument `mesh`; or else of the mesh that nilearn's image carries; or else None."""
    if mesh is None and _is_of_nilearn(first_image):
        mesh = first_image.mesh
    if mesh is None:
        return None
    if isinstance(mesh, str | os.PathLike):
        return [Path(mesh)]
    if isinstance(mesh, list | tuple):
        return [Path(path) for path in mesh]
    paths = []
    for hemisphere, part in _parts(getattr(mesh, "parts", mesh), "mesh").items():
        path = scratch / f"mesh_hemi-{hemisphere}.surf.gii"
        if isinstance(part, str | os.PathLike):
            path = Path(part)
        elif isinstance(part, nib.GiftiImage):
            part.to_filename(path)
        else:
            points, triangles = part
            path.write_bytes(mesh_bytes(Surface(np.asarray(points), np.asarray(triangles)), hemisphere))
        paths.append(path)
    return paths


def surface_image(image: Array, layout: Grayordinates, title: str) -> Any:
    """A Cifti2Image, or a dict of a GiftiImage under `left` and `right`."""
    if layout.brain_models:
        return nib.Cifti2Image.from_bytes(cifti_bytes(image, layout, title))
    return {HEMISPHERES[hemisphere]: part for hemisphere, part in gifti_images(image, layout, title).items()}


def _is_of_nilearn(given: Any) -> bool:
    return hasattr(given, "mesh") and hasattr(getattr(given, "data", None), "parts")


def _parts(given: Any, name: str) -> dict[str, Any]:
    if not (isinstance(given, Mapping) and given and set(given) <= set(_SIDES)):
        raise UsageError(f"{name} must be a path, or a dict with the keys left and right")
    return {_SIDES[side]: given[side] for side in sorted(given)}
