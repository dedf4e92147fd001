"""What `bayesbold-map` does, on images and arrays in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.api.results import ImageLike, MapResult, as_image, in_memory
from bayesbold.config.loading import load_config
from bayesbold.config.schema import DEFAULT_MODEL
from bayesbold.dataset.images import volume_of
from bayesbold.errors import DataError, UsageError
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.maps import load_map, map_fits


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
    images = [as_image(each, f"map {number}") for number, each in enumerate(given, 1)]
    region = None
    if (mask := config.mask if mask is None else mask) is not None:
        if isinstance(mask, np.ndarray) and mask.shape != images[0][0].shape[:3]:
            raise DataError(f"the mask's shape is {mask.shape}, and the first map's is {images[0][0].shape}")
        image, name = as_image(mask, "the mask", images[0][0].affine)
        region = name, volume_of(image, name)
    loaded, results = dict(load_map(image, name, region, dof, config) for image, name in images), []
    with threadpool_limits(1):
        for inputs, outputs in map_fits(chosen, list(loaded)):
            warnings = [warning for each in inputs for warning in loaded[each]]
            results += [
                in_memory(each, warnings, config)
                for each in fit_and_threshold(chosen, inputs, outputs, config)
            ]
    return results
