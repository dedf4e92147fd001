"""What the Python functions share: images in, and results out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from bayesbold.arrays import Array
from bayesbold.config.loading import load_config
from bayesbold.config.schema import Config
from bayesbold.dataset.images import open_image
from bayesbold.derivatives.files import nifti_image, plain
from bayesbold.derivatives.results import summarise
from bayesbold.errors import UsageError
from bayesbold.inference.results import ContrastResult, classical_result

ImageLike = SpatialImage | Array | str | os.PathLike[str]


@dataclass(frozen=True)
class MapResult:
    """One contrast's or map's result, in memory."""

    maps: Mapping[str, nib.Nifti1Image]
    """By their `stat` label: `effect`, `variance`, `z`, `ppm`, `decision`, `rhat`, `ess` and the model's own."""
    tables: Mapping[str, Mapping[str, list[Any]]]
    """By name, such as `clusters`; each maps a column's name to its values."""
    metadata: Mapping[str, Any]
    """What a sidecar would hold, such as `Decision` and `Diagnostics`."""
    converged: bool
    warnings: Sequence[str]
    """Read these before you use the maps."""
    classical: Mapping[str, nib.Nifti1Image] = field(default_factory=dict)
    """The unsmoothed general linear model's `effect`, `variance` and `z`."""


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
        flags={**(settings or {}), **{key: each for key, each in given.items() if each is not None}}
    )


def mask_file(mask: ImageLike | None, scratch: Path) -> Path | None:
    """A path, where an image in memory is saved under `scratch`."""
    if mask is None or isinstance(mask, str | os.PathLike):
        return None if mask is None else Path(mask)
    if isinstance(mask, np.ndarray):
        raise UsageError("mask_img must be an image or a path, since an array does not say where it lies")
    nib.save(as_image(mask, "mask_img")[0], path := scratch / "mask_img.nii")
    return path


def _images(result: ContrastResult) -> dict[str, nib.Nifti1Image]:
    output = result.output
    return {
        each.stat: nifti_image(output.volume(each.values), output.grid, each.frame_times)
        for each in result.maps
    }


def in_memory(result: ContrastResult, warnings: Sequence[str], config: Config) -> MapResult:
    """With the classical maps beside a model's."""
    summary, maps = summarise(result, warnings, config), _images(result)
    classical = maps if result.contrast.rows else _images(classical_result(result.contrast, config))
    tables = {table.name: plain(table.columns) for table in result.tables}
    return MapResult(maps, tables, summary.as_json(), summary.converged, summary.warnings, classical)
