"""What `bayesbold-map` does, on images and arrays in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from threadpoolctl import threadpool_limits

from bayesbold.arrays import Array
from bayesbold.config.loading import load_config
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.dataset.images import open_image, volume_of
from bayesbold.derivatives.files import nifti_image, plain
from bayesbold.derivatives.results import summarise
from bayesbold.errors import DataError, UsageError
from bayesbold.inference.results import ContrastResult
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.maps import load_map, map_fits

ImageLike = SpatialImage | Array | str | os.PathLike[str]


@dataclass(frozen=True)
class MapResult:
    """One map's result, in memory."""

    maps: Mapping[str, nib.Nifti1Image]
    """By their `stat` label: `effect`, `variance`, `z`, `ppm`, `decision`, `rhat`, `ess` and the model's own."""
    tables: Mapping[str, Mapping[str, list[Any]]]
    """By name, such as `clusters`; each maps a column's name to its values."""
    metadata: Mapping[str, Any]
    """What a sidecar would hold, such as `Decision` and `Diagnostics`."""
    converged: bool
    warnings: Sequence[str]
    """Read these before you use the maps."""


def fit_maps(
    maps: ImageLike | Sequence[ImageLike],
    model: str = DEFAULT_MODEL,
    *,
    mask: ImageLike | None = None,
    dof: float | None = None,
    settings: Mapping[str, Any] | None = None,
) -> list[MapResult]:
    """Fit a model to unsmoothed Z maps. Returns a result for each map, or one if the model joins them into one.

    An array is taken to have voxels of 1 mm. `dof` says that the maps are t maps. `settings` takes the keys
    of `--set`, such as `{"sampler.random_seed": 1}`. Bad input raises `BayesBoldError`.
    """
    config = load_config(flags={**(settings or {}), "model": [model]})
    (chosen,) = check_config(config, "maps")
    given = maps if isinstance(maps, Sequence) and not isinstance(maps, str) else [maps]
    if not given:
        raise UsageError("at least one map is needed")
    images = [_as_image(each, f"map {number}") for number, each in enumerate(given, 1)]
    region = None
    if (mask := config.mask if mask is None else mask) is not None:
        if isinstance(mask, np.ndarray) and mask.shape != images[0][0].shape[:3]:
            raise DataError(f"the mask's shape is {mask.shape}, and the first map's is {images[0][0].shape}")
        image, name = _as_image(mask, "the mask", images[0][0].affine)
        region = name, volume_of(image, name)
    loaded, results = dict(load_map(image, name, region, dof, config) for image, name in images), []
    with threadpool_limits(1):
        for inputs, outputs in map_fits(chosen, list(loaded)):
            warnings = [warning for each in inputs for warning in loaded[each]]
            results += [
                _result(each, warnings, config) for each in fit_and_threshold(chosen, inputs, outputs, config)
            ]
    return results


def _as_image(given: ImageLike, name: str, affine: Array | None = None) -> tuple[Any, str]:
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


def _result(result: ContrastResult, warnings: list[str], config: Config) -> MapResult:
    summary, output = summarise(result, warnings, config), result.output
    maps = {each.stat: nifti_image(output.volume(each.values), output.grid) for each in result.maps}
    tables = {table.name: plain(table.columns) for table in result.tables}
    return MapResult(maps, tables, summary.as_json(), summary.converged, summary.warnings)
