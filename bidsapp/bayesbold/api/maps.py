"""What `bayesbold-map` does, on images and arrays in memory."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.api.inputs import ImageLike, are_on_surface, image_files, settings_of, side_images
from bayesbold.api.results import MapResult, collect
from bayesbold.dataset.images import open_image
from bayesbold.dataset.surfaces.names import is_surface_file, pair_hemispheres
from bayesbold.errors import DataError, UsageError
from bayesbold.in_memory import File
from bayesbold.workflow.maps import load_map, map_analysis
from bayesbold.workflow.settings import check_config


def fit_maps(
    maps: ImageLike | Sequence[ImageLike],
    model: str | None = None,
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
        model: The name of a model that needs no time series. The default is `"sparse"`.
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
        >>> (result,) = fit_maps(z)
        >>> significant = result.maps["decision"].get_fdata() > 0
        >>> bool(significant[5:10, 5:10, 5:10].mean() > 0.9)
        True
    """
    given = maps if isinstance(maps, Sequence) and not isinstance(maps, str) else [maps]
    if not given:
        raise UsageError("at least one map is needed")
    config = settings_of(model, settings)
    files = [image_files(one, f"map {number}") for number, one in enumerate(given, 1)]
    if all(len(own) == 1 and isinstance(own[0], Path) for own in files):
        # As on the command line, a plain list of paths may hold both hemispheres of a map.
        files = list(pair_hemispheres([Path(str(path)) for (path,) in files]))
    on_surface = are_on_surface(files, "maps")
    models = check_config(config, "maps", on_surface=on_surface)
    images = side_images(config, _mask(mask, files[0][0]), mesh, given[0], on_surface)
    loaded = [load_map(own, dof, config, images)[0] for own in files]
    return list(collect(map_analysis(loaded, models, config), config).values())


def _mask(mask: ImageLike | None, first_map: File) -> tuple[File, ...]:
    """An array lies where the first map does."""
    if mask is None:
        return ()
    if not isinstance(mask, np.ndarray) or is_surface_file(first_map):
        return image_files(mask, "the mask")
    image = open_image(first_map)
    if mask.shape != image.shape[:3]:
        raise DataError(f"the mask's shape is {mask.shape}, and the first map's is {image.shape}")
    return image_files(mask, "the mask", image.affine)
