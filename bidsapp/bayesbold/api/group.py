"""What `bayesbold-group` does, on images and a design matrix."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, cast

import nibabel as nib
import numpy as np

from bayesbold.api.inputs import ImageLike, are_on_surface, image_files, mask_files, settings_of, side_images
from bayesbold.api.results import MapResult, collect
from bayesbold.config.models import group_models
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.effect_maps import EffectMap, SubjectMaps, source_of
from bayesbold.dataset.images import open_image, stream_volumes
from bayesbold.dataset.surfaces.names import is_surface_file
from bayesbold.derivatives.cohorts import CohortInput, space_of
from bayesbold.derivatives.sidecars import ContrastEntry
from bayesbold.design.contrasts import parse_contrast
from bayesbold.errors import UsageError
from bayesbold.in_memory import File
from bayesbold.notices import collect_notices
from bayesbold.second_level.design import GroupDesign, table_design
from bayesbold.workflow.group import check_effect_config, cohort_analysis


def fit_group(
    second_level_input: Sequence[ImageLike] | ImageLike,
    design_matrix: Any = None,
    second_level_contrast: Mapping[str, str] | str | None = None,
    *,
    variance_maps: Sequence[ImageLike] | ImageLike | None = None,
    mask_img: ImageLike | None = None,
    model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    mesh: Any = None,
) -> dict[str, MapResult]:
    """Fit a second-level model to the subjects' effect maps, as `bayesbold-group` does. Nothing is left on disk.

    Args:
        second_level_input: One 3-D effect map for each subject, as an image or a path, in any units, smoothed or not.
            One 4-D image may hold them all. Maps on a surface are given as for `fit_maps`.
        design_matrix: A DataFrame of numbers with one row for each map, used as it is. The default is one column,
            `intercept`. Columns of two values part the subjects into groups with their own variances.
        second_level_contrast: Names to expressions, such as `{"groups": "patients - controls"}`; or one
            expression. The default is each column.
        variance_maps: Each effect's variance, in its squared units, so that a noisy subject counts for less.
        mask_img: The voxels to analyse. The default is those that half of the subjects cover.
        model: The default is `"multiscale"`.
        settings: Keys of `--set`, such as `{"group.null_value": 0.5}`.
        mesh: For data on a surface: each hemisphere's midthickness, as paths or as nilearn's `PolyMesh`. A
            `SurfaceImage` brings its own.

    Returns:
        A result for each contrast, under its name.

    Raises:
        BayesBoldError: For bad input.

    Examples:
        Twelve subjects who share a cube with an effect of 2:

        >>> effects = np.random.default_rng(0).standard_normal((12, 16, 16, 16))
        >>> effects[:, 5:10, 5:10, 5:10] += 2
        >>> result = fit_group(list(effects))["intercept"]
        >>> int(result.maps["decision"].get_fdata()[7, 7, 7])
        1
    """
    second_level_input = _unstacked(second_level_input, "second_level_input")
    variance_maps = None if variance_maps is None else _unstacked(variance_maps, "variance_maps")
    if not isinstance(second_level_input, list | tuple) or not second_level_input:
        raise UsageError("second_level_input must be a list with one effect map for each subject")
    if variance_maps is not None and len(variance_maps) != len(second_level_input):
        raise UsageError(
            f"there are {len(second_level_input)} effect maps and {len(variance_maps)} variances"
        )
    config = settings_of(model, settings)
    if config.group.covariates or config.group.sessions:
        raise UsageError("group.covariates and group.sessions have no use here; give a design_matrix")
    effects = [image_files(each, f"map {number}") for number, each in enumerate(second_level_input, 1)]
    variances = [
        image_files(each, f"variance {number}")
        for number, each in enumerate(() if variance_maps is None else variance_maps, 1)
    ]
    on_surface = are_on_surface(effects + variances, "maps")
    check_effect_config(config, on_surface)
    subjects = [
        _subject(effect, variance, config.volume) for effect, variance in zip_longest(effects, variances)
    ]
    with collect_notices() as notices:
        design = _design(design_matrix, second_level_contrast, len(subjects), config.group)
        space = space_of(subjects)
    cohort = CohortInput("group", "mean", ContrastEntry(name=""), subjects, space, notices)
    images = side_images(config, mask_files(mask_img), mesh, second_level_input[0], on_surface)
    analysis = cohort_analysis(cohort, design, group_models(config)[:1], config, images)
    return {contrast.key.name: result for contrast, result in collect(analysis, config).items()}


def _unstacked(given: Any, name: str) -> Sequence[ImageLike]:
    """The volumes of a 4-D image. A list stays as it is."""
    if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
        return cast(Sequence[ImageLike], given)
    file = image_files(given, name)[0]
    if is_surface_file(file) or (image := open_image(file)).ndim != 4:
        raise UsageError(f"{name} must be a list with one map for each subject, or a 4-D image")
    return [
        nib.Nifti1Image(values, image.affine, image.header, dtype=np.float32)
        for values in stream_volumes(file)
    ]


def _subject(effect: Sequence[File], variance: Sequence[File] | None, volume: str | None) -> SubjectMaps:
    name = str(effect[0])
    return SubjectMaps(
        name, [EffectMap(name, source_of(effect), variance and source_of(variance), volume=volume)]
    )


def _design(
    matrix: Any, contrasts: Mapping[str, str] | str | None, subjects: int, settings: GroupConfig
) -> GroupDesign:
    try:
        given = {"intercept": np.ones(subjects)} if matrix is None else matrix
        columns = {str(name): np.asarray(values, float) for name, values in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise UsageError("design_matrix must be a table of numbers, with names for its columns") from None
    if not columns or any(values.shape != (subjects,) for values in columns.values()):
        raise UsageError(f"design_matrix must have one row for each of the {subjects} maps")
    expressions = (
        {contrasts: contrasts}
        if isinstance(contrasts, str)
        else contrasts or {name: name for name in columns}
    )
    weights = {
        name: {text: 1.0} if text in columns else parse_contrast(text) for name, text in expressions.items()
    }
    return table_design("design_matrix", columns, weights, settings)
