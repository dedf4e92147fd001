"""An F contrast: whether any of several rows differs from 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.checks.agreement import check_agreement
from bayesbold.config.steps import NullSettings
from bayesbold.design.plan import Contrast
from bayesbold.errors import DataError
from bayesbold.first_level.contrast_data import Z_UNITS, ContrastData
from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.glm import RunFit
from bayesbold.first_level.run_agreement import compare_runs
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.t_contrast import surrogate_courses, surrogate_nulls
from bayesbold.notices import issue
from bayesbold.plugin import Estimate, Map
from bayesbold.plugin.prewhitening import normal_equations
from bayesbold.preprocess.anatomy import AnyAnatomy


@dataclass(frozen=True)
class _RunRows:
    """An F contrast's rows within one run's fit."""

    run: FittedRun
    vectors: Floats
    """(rows, columns)."""
    effects: Floats
    """(rows, voxels)."""
    covariances: Floats
    """(voxels, rows, rows)."""


def f_contrast_data(
    name: str, contrast: Contrast, runs: Sequence[FittedRun], anatomy: AnyAnatomy, settings: NullSettings
) -> ContrastData:
    """Combine the runs as fixed effects, and test all rows together."""
    runs = [run for run in runs if run.design.vector(contrast.weights) is not None]
    if not runs:
        raise DataError(f"{name}: a condition of '{contrast.name}' occurs only in the dummy scans")
    by_run = _independent_rows(contrast, runs)
    weights = np.array([1 / np.median(np.einsum("vii->v", rows.covariances)) for rows in by_run])
    weights /= weights.sum()
    effect = np.tensordot(weights, [rows.effects for rows in by_run], 1).T
    covariance = np.tensordot(weights**2, [rows.covariances for rows in by_run], 1)
    f = (effect * np.linalg.solve(covariance, effect[..., None])[..., 0]).mean(axis=1)

    # The cluster test sums squares, so it takes the rows rotated to be uncorrelated in the typical voxel.
    typical_covariance = np.median(covariance / covariance[:, :1, :1], axis=0)
    rotation = np.linalg.inv(np.linalg.cholesky(typical_covariance))
    rotated_rows = []
    for fits in zip(*(_rotated(rows, rotation) for rows in by_run), strict=True):
        nulls = surrogate_nulls(contrast.name, fits, surrogate_courses(fits, settings))
        estimate = combine(anatomy.lattice, fits)
        rotated_rows.append(ContrastData(name, estimate, Z_UNITS, nulls, anatomy, runs=runs, fits=fits))
    for row in rotated_rows:
        notices = check_agreement(contrast.name, compare_runs(anatomy.lattice, runs, row.fits))
        issue(*notices)
        if notices:
            break
    return joint_test_data(f"{name}, contrast {contrast.name}", contrast.name, f, rotated_rows)


def joint_test_data(
    name: str, contrast: str, f: Floats, rotated_rows: Sequence[ContrastData]
) -> ContrastData:
    """An F contrast's data, from its statistic and its uncorrelated rows."""
    anatomy = rotated_rows[0].anatomy
    freedom = rotated_rows[0].estimate.degrees_of_freedom
    ones = np.ones(anatomy.lattice.size)
    z = f_to_z(f, len(rotated_rows), freedom)
    description = (
        f"The F statistic, with {len(rotated_rows)} and about {np.median(freedom):.0f} degrees of freedom."
    )
    return ContrastData(
        name=name,
        estimate=Estimate(anatomy.lattice, z, ones, ones, freedom, noise_is_known=True),
        units=Z_UNITS,
        nulls=rotated_rows[0].nulls,
        anatomy=anatomy,
        contrast=contrast,
        runs=rotated_rows[0].runs,
        classical_maps=[Map("F", f, description)],
        rows=rotated_rows,
    )


def _independent_rows(contrast: Contrast, runs: Sequence[FittedRun]) -> list[_RunRows]:
    """Rows that others span, as in a-b, b-c, a-c, add nothing and are dropped."""
    given = [np.array([run.design.vector(row) for row in contrast.rows]) for run in runs]
    rank = np.linalg.matrix_rank(given[0])
    spanning = np.linalg.svd(given[0], full_matrices=False)[0][:, :rank].T
    by_run = []
    for run, rows in zip(runs, given, strict=True):
        vectors = spanning @ rows
        by_run.append(_RunRows(run, vectors, vectors @ run.fit.coefficients, _covariances(run.fit, vectors)))
    return by_run


def f_to_z(f: Floats, rows: int, degrees_of_freedom: Floats) -> Floats:
    """The normal deviate with the same upper tail."""
    z: Floats = -special.ndtri(np.clip(special.fdtrc(rows, degrees_of_freedom, f), 1e-300, 1 - 1e-9))
    return z


def _covariances(fit: RunFit, vectors: Floats) -> Floats:
    unscaled = np.empty((len(fit.residual_squares), len(vectors), len(vectors)))
    for equations in normal_equations(fit.model, fit.autoregression, exact=True):
        directions = vectors @ np.linalg.inv(equations.triangle)
        unscaled[equations.voxels] = directions @ np.linalg.solve(equations.gram, directions.T[None])
    noise_variance = fit.residual_squares / fit.degrees_of_freedom
    return unscaled * noise_variance[:, None, None]


def _rotated(rows: _RunRows, rotation: Floats) -> list[RunContrast]:
    fit = rows.run.fit
    variances = np.einsum("ki,vij,kj->kv", rotation, rows.covariances, rotation)
    unscaled = variances * fit.degrees_of_freedom / fit.residual_squares
    fit = replace(fit, effects=rotation @ rows.effects, unscaled_variances=unscaled)
    return [
        RunContrast(rows.run.design, fit, row, vector) for row, vector in enumerate(rotation @ rows.vectors)
    ]
