"""What the Python functions share: images in, and results out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from bayesbold.api.surfaces import is_surface, surface_image, surface_paths
from bayesbold.arrays import Array
from bayesbold.config.loading import load_config
from bayesbold.config.schema import Config
from bayesbold.dataset.images import open_image
from bayesbold.derivatives.compatibility import with_loss_scale
from bayesbold.derivatives.files import nifti_image, plain
from bayesbold.derivatives.results import summarise
from bayesbold.errors import UsageError
from bayesbold.inference.results import ContrastResult, classical_result
from bayesbold.notices import Notice
from bayesbold.space.surface_output import SurfaceOutput

ImageLike = (
    SpatialImage | Array | str | os.PathLike[str] | nib.Cifti2Image | nib.GiftiImage | Mapping[str, Any]
)


@dataclass(frozen=True)
class MapResult:
    """One contrast's or map's result, in memory.

    Attributes:
        maps: 3-D images by their `stat` label: `effect`, `variance`, `z`, `ppm`, `decision`, `rhat`, `ess` and the
            model's own. Effects from runs are in percent signal change. On a surface, an image is a `Cifti2Image`
            for CIFTI input, and otherwise a dict with a `GiftiImage` under `left` and `right`.
        tables: By name, such as `clusters`; each maps a column's name to its values.
        metadata: What a sidecar would hold, such as `Decision` and `Diagnostics`.
        converged: Whether the chains met the standard.
        warnings: Sentences to read before you use the maps.
        classical: The unsmoothed general linear model's `effect`, `variance` and `z`.
        notices: The warnings and the notes, each with a `code`, a `severity` and a `text`.
        refined: The unsmoothed fit with the learned latency and shared noise, which the model took: `effect`,
            `variance`, `z`, and `latency` in seconds. Empty where there is none.
    """

    maps: Mapping[str, Any]
    tables: Mapping[str, Mapping[str, list[Any]]]
    metadata: Mapping[str, Any]
    converged: bool
    warnings: Sequence[str]
    classical: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[Notice] = ()
    refined: Mapping[str, Any] = field(default_factory=dict)


def as_image(given: ImageLike, name: str, affine: Array | None = None) -> tuple[Any, str]:
    """The image, and its name for messages."""
    if isinstance(given, str | os.PathLike):
        return open_image(Path(given)), str(given)
    if isinstance(given, np.ndarray):
        return nib.Nifti1Image(given.astype(np.float32), np.eye(4) if affine is None else affine), name
    if not isinstance(given, SpatialImage):
        raise UsageError(f"{name} is a {type(given).__name__}, not an image, an array or a path")
    is_ready = isinstance(given, nib.Nifti1Pair) and given.affine is not None
    image = (
        given
        if is_ready
        else nib.Nifti1Image(given.get_fdata(), np.eye(4) if given.affine is None else given.affine)
    )
    return image, given.get_filename() or name


def settings_of(model: str | None, settings: Mapping[str, Any] | None, **flags: Any) -> Config:
    """The arguments of a function win over its `settings`. None stands for one that was not given."""
    given = {"model": model and [model], **flags}
    return load_config(
        flags={**(settings or {}), **{key: value for key, value in given.items() if value is not None}}
    )


def mask_file(mask: ImageLike | None, scratch: Path) -> Path | None:
    """A path, where an image in memory is saved under `scratch`."""
    if mask is None or isinstance(mask, str | os.PathLike):
        return None if mask is None else Path(mask)
    if is_surface(mask):
        return surface_paths(mask, scratch / "mask_img")[0]
    if isinstance(mask, np.ndarray):
        raise UsageError("mask_img must be an image or a path, since an array does not say where it lies")
    nib.save(as_image(mask, "mask_img")[0], path := scratch / "mask_img.nii")
    return path


def _images(result: ContrastResult) -> dict[str, Any]:
    output = result.output
    if isinstance(output, SurfaceOutput):
        return {
            image.stat: surface_image(output.volume(image.values), output.layout, image.stat)
            for image in result.maps
        }
    return {
        image.stat: nifti_image(output.volume(image.values), output.grid, image.frame_times)
        for image in result.maps
    }


def in_memory(result: ContrastResult, config: Config) -> MapResult:
    """Turn a result into images and plain tables, with the classical maps beside a model's."""
    result = with_loss_scale(result)
    summary = summarise(result, config)
    contrast = result.contrast
    unsmoothed = result if contrast.rows else classical_result(contrast, config.inference)
    classical = classical_result(contrast.plain, config.inference) if contrast.plain else unsmoothed
    return MapResult(
        maps=_images(result),
        tables={table.name: plain(table.columns) for table in result.tables},
        metadata=summary.as_json(),
        converged=summary.converged,
        warnings=summary.warnings,
        classical=_images(classical),
        notices=tuple(result.notices),
        refined=_images(unsmoothed) if contrast.plain else {},
    )
