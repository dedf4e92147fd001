"""A t contrast from the runs that can estimate it, with null maps from surrogate designs."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.checks.agreement import check_agreement
from bayesbold.checks.quality import check_any_usable
from bayesbold.config.steps import NullSettings
from bayesbold.design.plan import Contrast
from bayesbold.errors import DataError
from bayesbold.first_level import surrogates
from bayesbold.first_level.contrast_data import PERCENT, ContrastData, NullMaps
from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.run_agreement import compare_runs
from bayesbold.first_level.runs import FittedRun
from bayesbold.notices import Notice, issue
from bayesbold.plugin import Map
from bayesbold.preprocess.anatomy import AnyAnatomy


def t_contrast_data(
    name: str, contrast: Contrast, runs: Sequence[FittedRun], anatomy: AnyAnatomy, settings: NullSettings
) -> ContrastData:
    """The fixed-effects average of the runs."""
    runs = [run for run in runs if contrast.name in run.contrasts]
    if not runs:
        raise DataError(f"{name}: a condition of '{contrast.name}' occurs only in the dummy scans")
    fits = [run.contrasts[contrast.name] for run in runs]
    nulls = surrogate_nulls(contrast.name, fits, surrogate_courses(fits, settings))
    issue(*check_any_usable([run.quality for run in runs]))
    issue(*check_agreement(contrast.name, compare_runs(anatomy.lattice, runs, fits)))
    return ContrastData(
        name=f"{name}, contrast {contrast.name}",
        estimate=combine(anatomy.lattice, fits),
        units=PERCENT,
        nulls=nulls,
        anatomy=anatomy,
        fwhm_voxels=max(run.fwhm_voxels for run in runs),
        contrast=contrast.name,
        weights=contrast.weights,
        runs=runs,
        fits=fits,
        classical_maps=_pilot_maps(runs),
    )


def surrogate_courses(
    fits: Sequence[RunContrast], settings: NullSettings, is_seamless: bool = False
) -> list[Floats]:
    """(time, surrogates) for each run. All contrasts get the same stretches and shifts."""
    rng = np.random.default_rng(settings.seed)
    return [surrogates.draw_surrogates(fit, settings.count, rng, is_seamless) for fit in fits]


def surrogate_nulls(contrast: str, fits: Sequence[RunContrast], courses: Sequence[Floats]) -> NullMaps:
    """What the runs' fits find for these time courses. A notice says so if they support no error rate."""
    overlaps = surrogates.overlaps(fits, courses)
    is_in_doubt = 1 / np.mean(overlaps**2) < 2 * surrogates.FEWEST_DIRECTIONS
    if is_in_doubt and not surrogates.spans_enough_directions(fits):
        text = (
            f"The contrast '{contrast}' has too few blocks for its response to be told from slow noise, so the result "
            "has no error rate. More blocks, or more runs, would give it one."
        )
        issue(Notice("too_few_blocks", text, voids_error_rate=True))
    return NullMaps(
        draw=cache(lambda: surrogates.null_estimates(fits, courses)),
        source="the data's own noise under stretched and shifted designs",
        overlaps=overlaps,
        residuals=lambda: surrogates.residual_maps(fits),
    )


def _pilot_maps(runs: Sequence[FittedRun]) -> list[Map]:
    delays = [run.delays for run in runs if run.delays is not None]
    if not delays:
        return []
    return [
        Map("delay", np.mean(delays, axis=0), "Seconds from an impulse to the peak of the pilot's response.")
    ]
