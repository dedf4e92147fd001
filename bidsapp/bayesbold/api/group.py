"""What `bayesbold-group` does, on images and a design matrix."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from threadpoolctl import threadpool_limits

from bayesbold.api.results import ImageLike, MapResult, as_image, in_memory, mask_file, settings_of
from bayesbold.api.surfaces import is_surface, mesh_paths, scratch_folder, surface_paths
from bayesbold.config.models import group_fields
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.effect_maps import EffectMap, SubjectMaps, entity_in_path
from bayesbold.dataset.images import volume_of
from bayesbold.dataset.surfaces.values import open_surface
from bayesbold.derivatives.cohorts import space_by_header
from bayesbold.design.contrasts import parse_contrast
from bayesbold.errors import UsageError
from bayesbold.inference.group import group_models
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.notices import collect_notices
from bayesbold.second_level.contrast import group_contrast_data
from bayesbold.second_level.design import GroupDesign, table_design
from bayesbold.second_level.gathering import OWN_UNITS, gather_cohort
from bayesbold.workflow.group import check_effect_config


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
        model: The default is `"spatial"`.
        settings: Keys of `--set`, such as `{"decision.rule": "cluster"}`.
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
    first = second_level_input[0]
    with scratch_folder() as scratch, threadpool_limits(1):
        config = settings_of(
            model, settings, mask=mask_file(mask_img, scratch), mesh=mesh_paths(mesh, first, scratch)
        )
        if config.group.covariates or config.group.sessions:
            raise UsageError("group.covariates and group.sessions have no use here; give a design_matrix")
        check_effect_config(config, is_surface(first))
        subjects = _subjects(second_level_input, variance_maps, config.volume, scratch)
        with collect_notices() as notices:
            design = _design(design_matrix, second_level_contrast, len(subjects), config.group)
            space = entity_in_path(Path(subjects[0].maps[0].name), "space") if is_surface(first) else None
            space = space or space_by_header(subjects)
            level = gather_cohort(
                subjects, design, space, OWN_UNITS, config.group, config.side_images, config.execution
            )
        results = {}
        for term in design.terms:
            data = group_contrast_data(term.name, level, term, config.null_maps).with_notices(*notices)
            scale = design.mean_square(term) ** 0.5 / level.cohort.unit
            chosen = group_models(group_fields(config), partial(float, scale))[0]
            (result,) = fit_and_threshold(chosen, [data], [data], config.inference)
            results[term.name] = in_memory(result, config)
        return results


def _unstacked(given: Any, name: str) -> Sequence[ImageLike]:
    """The volumes of a 4-D image. Anything else stays as it is."""
    if is_surface(given):
        raise UsageError(f"{name} must be a list with one map for each subject")
    if isinstance(given, str | os.PathLike | SpatialImage):
        image, name = as_image(given, name)
        if image.ndim == 4:
            volumes = (volume_of(image, name, index).values for index in range(image.shape[3]))
            return [
                nib.Nifti1Image(values, image.affine, image.header, dtype=np.float32) for values in volumes
            ]
        raise UsageError(f"{name} must be a list with one effect map for each subject, or a 4-D image")
    listed: Sequence[ImageLike] = given
    return listed


def _subjects(
    effects: Sequence[ImageLike], variances: Sequence[ImageLike] | None, volume: str | None, scratch: Path
) -> list[SubjectMaps]:
    subjects = []
    for index, given in enumerate(effects):
        if is_surface(given) != is_surface(effects[0]):
            raise UsageError("some of the maps lie on a surface and some are volumes; give one kind")
        effect, name = _source(given, f"map {index + 1}", scratch)
        variance = None
        if variances is not None:
            variance, _ = _source(variances[index], f"variance {index + 1}", scratch)
        subjects.append(SubjectMaps(name, [EffectMap(name, effect, variance, volume=volume)]))
    return subjects


def _source(given: ImageLike, name: str, scratch: Path) -> tuple[Any, str]:
    if is_surface(given):
        opened = open_surface(surface_paths(given, scratch / name))
        return opened, str(opened.paths[0]).removeprefix(f"{scratch}{os.sep}")
    return (Path(given), str(given)) if isinstance(given, str | os.PathLike) else as_image(given, name)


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
