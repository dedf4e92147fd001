"""A t or an F contrast from the runs that can estimate it, combined as fixed effects."""

from collections.abc import Sequence

import numpy as np

from bayesbold.checks.agreement import check_agreement
from bayesbold.checks.quality import check_any_usable
from bayesbold.config.steps import NullSettings
from bayesbold.contrast.data import Z_UNITS, ContrastData, Row
from bayesbold.design.plan import Contrast
from bayesbold.design.signs import AGAINST_BASELINE, sign_names
from bayesbold.errors import DataError
from bayesbold.first_level.estimator import Estimator, RowInRuns
from bayesbold.first_level.f_contrast import f_and_rotated_rows
from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.nulls import SurrogateMaps
from bayesbold.first_level.origin import FromRuns
from bayesbold.first_level.run_agreement import compare_runs
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.surrogates import draw_surrogates, supports_error_rate
from bayesbold.notices import Notice, issue
from bayesbold.preprocess.anatomy import Anatomy


def plain_contrast(
    name: str, contrast: Contrast, runs: Sequence[FittedRun], anatomy: Anatomy, settings: NullSettings
) -> ContrastData:
    """Its estimates are the classical ones, as other software gives them. Its tests take the plain `Estimator`."""
    given_count = len(runs)
    runs = [
        run
        for run in runs
        if contrast.name in run.contrasts or run.design.vector(contrast.weights) is not None
    ]
    if not runs or (contrast.is_between_runs and len(runs) < given_count):
        raise DataError(f"{name}: a condition of '{contrast.name}' occurs only in the dummy scans")
    if contrast.rows:
        f, fits_by_row = f_and_rotated_rows(contrast, runs)
    else:
        f, fits_by_row = None, [[run.contrasts[contrast.name] for run in runs]]
    rows_in_runs = [_with_surrogates(runs, fits, settings) for fits in fits_by_row]
    _check(contrast.name, rows_in_runs)

    rows = []
    for row in rows_in_runs:
        classical = combine(anatomy.lattice, row.fits)
        rows.append(Row(classical, SurrogateMaps.on_time(Estimator(), row, classical)))
    origin = FromRuns(contrast, rows_in_runs)
    return ContrastData(
        name=f"{name}, contrast {contrast.name}",
        rows=rows,
        units=Z_UNITS if contrast.rows else origin.units,
        sign_names=AGAINST_BASELINE if contrast.rows else sign_names(contrast.weights),
        anatomy=anatomy,
        fwhm_voxels=max(run.fwhm_voxels for run in runs),
        origin=origin,
        f=f,
    )


def _with_surrogates(
    runs: Sequence[FittedRun], fits: Sequence[RunContrast], settings: NullSettings
) -> RowInRuns:
    """All rows and all contrasts get the same stretches and shifts."""
    rng = np.random.default_rng(settings.seed)
    return RowInRuns(runs, fits, [draw_surrogates(fit, settings.count, rng) for fit in fits])


def _check(contrast: str, rows: Sequence[RowInRuns]) -> None:
    runs = rows[0].runs
    if not all(supports_error_rate(row.fits, row.surrogates) for row in rows):
        text = (
            f"The contrast '{contrast}' has too few blocks for its response to be told from slow noise, so the result "
            "has no error rate. More blocks, or more runs, would give it one."
        )
        issue(Notice("too_few_blocks", text, voids_error_rate=True))
    issue(*check_any_usable([run.quality for run in runs]))
    disagreements = (check_agreement(contrast, compare_runs(runs[0].lattice, runs, row.fits)) for row in rows)
    issue(*next(filter(None, disagreements), []))
