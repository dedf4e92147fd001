"""What `bayesbold-group` does, on images and a design matrix."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.api.results import ImageLike, MapResult, as_image, in_memory, mask_file, settings_of
from bayesbold.config.schema import Config
from bayesbold.dataset.effect_maps import EffectMap, SubjectMaps
from bayesbold.derivatives.cohorts import space_by_header
from bayesbold.design.contrast_data import from_cohort
from bayesbold.design.contrasts import parse_contrast
from bayesbold.design.group_design import GroupDesign, table_design
from bayesbold.design.second_level import OWN_UNITS, gather_cohort
from bayesbold.errors import UsageError
from bayesbold.inference.group import group_models
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.notices import collect_warnings
from bayesbold.workflow.group import check_effect_config


def fit_group(
    second_level_input: Sequence[ImageLike],
    design_matrix: Any = None,
    second_level_contrast: Mapping[str, str] | str | None = None,
    *,
    variance_maps: Sequence[ImageLike] | None = None,
    mask_img: ImageLike | None = None,
    model: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, MapResult]:
    """Fit a second-level model to the subjects' effect maps, as `bayesbold-group` does. Nothing is left on disk.

    Args:
        second_level_input: One effect map for each subject, in any units, smoothed or not.
        design_matrix: A DataFrame of numbers with one row for each map, used as it is. The default is one column,
            `intercept`. Columns of two values part the subjects into groups with their own variances.
        second_level_contrast: Names to expressions, such as `{"groups": "patients - controls"}`; or one
            expression. The default is each column.
        variance_maps: Each effect's variance, so that a noisy subject counts for less.
        mask_img: The voxels to analyse. The default is those that half of the subjects cover.
        model: The default is `"spatial"`.
        settings: Keys of `--set`, such as `{"decision.rule": "cluster"}`.

    Returns:
        A result for each contrast, under its name.

    Raises:
        BayesBoldError: For bad input.
    """
    if not isinstance(second_level_input, list | tuple) or not second_level_input:
        raise UsageError("second_level_input must be a list with one effect map for each subject")
    if variance_maps is not None and len(variance_maps) != len(second_level_input):
        raise UsageError(
            f"there are {len(second_level_input)} effect maps and {len(variance_maps)} variances"
        )
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        config = settings_of(model, settings, mask=mask_file(mask_img, Path(scratch)))
        if config.group.covariates or config.group.sessions:
            raise UsageError("group.covariates and group.sessions have no use here; give a design_matrix")
        check_effect_config(config)
        subjects = []
        for number, effect in enumerate(second_level_input):
            image, name = _source(effect, f"map {number + 1}")
            variance = (
                None if variance_maps is None else _source(variance_maps[number], f"variance {number + 1}")[0]
            )
            subjects.append(SubjectMaps(name, [EffectMap(name, image, variance, volume=config.volume)]))
        with collect_warnings() as warnings:
            design = _design(design_matrix, second_level_contrast, len(subjects), config)
            level = gather_cohort(subjects, design, space_by_header(subjects), OWN_UNITS, config)
        results = {}
        for term in design.terms:
            data = [from_cohort(term.name, level, term, config)]
            chosen = group_models(
                config, partial(float, design.mean_square(term) ** 0.5 / level.cohort.unit)
            )[0]
            results[term.name] = in_memory(fit_and_threshold(chosen, data, data, config)[0], warnings, config)
        return results


def _source(given: ImageLike, name: str) -> tuple[Any, str]:
    return (Path(given), str(given)) if isinstance(given, str | os.PathLike) else as_image(given, name)


def _design(
    matrix: Any, contrasts: Mapping[str, str] | str | None, subjects: int, config: Config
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
    return table_design("design_matrix", columns, weights, config.group)
