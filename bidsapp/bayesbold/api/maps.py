"""What `bayesbold-map` does, on images and arrays in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.api.results import ImageLike, MapResult, as_image, in_memory, mask_file, settings_of
from bayesbold.api.surfaces import is_surface, joined_hemispheres, mesh_paths, scratch_folder, surface_paths
from bayesbold.config.sections import DEFAULT_MODEL
from bayesbold.dataset.images import Volume, volume_of
from bayesbold.errors import DataError, UsageError
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.workflow.maps import load_map, load_surface_map, map_fits
from bayesbold.workflow.settings import check_config


def fit_maps(
    maps: ImageLike | Sequence[ImageLike],
    model: str = DEFAULT_MODEL,
    *,
    mask: ImageLike | None = None,
    dof: float | None = None,
    settings: Mapping[str, Any] | None = None,
    mesh: Any = None,
) -> list[MapResult]:
    """Fit a model to unsmoothed Z maps, as `bayesbold-map` does.

    Args:
        maps: One 3-D image, array or path, or several. An array is taken to have voxels of 1 mm. A map on
            a surface is a CIFTI image, nilearn's `SurfaceImage`, or a dict with GIFTI images, arrays or paths under
            `left` and `right`.
        model: The name of a model that needs no time series.
        mask: The voxels to analyse, as a 3-D image, array or path. The default is those that are finite and not 0.
        dof: The degrees of freedom, if the maps are t maps.
        settings: Keys of `--set`, such as `{"sampler.random_seed": 1}`.
        mesh: For data on a surface: each hemisphere's midthickness, as paths or as nilearn's `PolyMesh`. A
            `SurfaceImage` brings its own.

    Returns:
        A result for each map, or one if the model merges them.

    Raises:
        BayesBoldError: For bad input.

    Examples:
        A cube of 125 voxels with a z of 4, in noise:

        >>> z = np.random.default_rng(0).standard_normal((20, 20, 20))
        >>> z[5:10, 5:10, 5:10] += 4
        >>> (result,) = fit_maps(z, "sparse")
        >>> significant = result.maps["decision"].get_fdata() > 0
        >>> bool(significant[5:10, 5:10, 5:10].mean() > 0.9)
        True
    """
    given = maps if isinstance(maps, Sequence) and not isinstance(maps, str) else [maps]
    if not given:
        raise UsageError("at least one map is needed")
    with scratch_folder() as scratch:
        on_surface = is_surface(given[0])
        config = settings_of(
            model,
            settings,
            mesh=mesh_paths(mesh, given[0], scratch),
            mask=mask_file(mask, scratch) if on_surface else None,
        )
        (chosen,) = check_config(config, "maps", on_surface=on_surface)
        if on_surface:
            paths = [surface_paths(one, scratch / f"map-{number}") for number, one in enumerate(given, 1)]
            loaded = [load_surface_map(files, dof, config)[0] for files in joined_hemispheres(paths)]
        else:
            images = [as_image(one, f"map {number}") for number, one in enumerate(given, 1)]
            first_image, _ = images[0]
            region = _region(config.mask if mask is None else mask, first_image)
            loaded = [load_map(image, name, region, dof, config) for image, name in images]
    results = []
    with threadpool_limits(1):
        for inputs, outputs in map_fits(chosen, loaded):
            results += fit_and_threshold(chosen, inputs, outputs, config.inference)
        return [in_memory(result, config) for result in results]


def _region(mask: ImageLike | None, first_map: Any) -> tuple[str, Volume] | None:
    """The mask with its name. An array lies where the first map does."""
    if mask is None:
        return None
    if isinstance(mask, np.ndarray) and mask.shape != first_map.shape[:3]:
        raise DataError(f"the mask's shape is {mask.shape}, and the first map's is {first_map.shape}")
    image, name = as_image(mask, "the mask", first_map.affine)
    return name, volume_of(image, name)
