"""An F contrast: whether any of several rows differs from 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.design.plan import Contrast
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.glm import RunFit
from bayesbold.first_level.runs import FittedRun
from bayesbold.plugin.prewhitening import normal_equations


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


def f_and_rotated_rows(
    contrast: Contrast, runs: Sequence[FittedRun]
) -> tuple[Floats, list[list[RunContrast]]]:
    """The F statistic of the runs' fixed effects; and uncorrelated rows, each with a fit for each run."""
    by_run = _independent_rows(contrast, runs)
    weights = np.array([1 / np.median(np.einsum("vii->v", rows.covariances)) for rows in by_run])
    weights /= weights.sum()
    effect = np.tensordot(weights, [rows.effects for rows in by_run], 1).T
    covariance = np.tensordot(weights**2, [rows.covariances for rows in by_run], 1)
    f = (effect * np.linalg.solve(covariance, effect[..., None])[..., 0]).mean(axis=1)

    # The cluster test sums squares, so it takes the rows rotated to be uncorrelated in the typical voxel.
    typical_covariance = np.median(covariance / covariance[:, :1, :1], axis=0)
    rotation = np.linalg.inv(np.linalg.cholesky(typical_covariance))
    by_row = zip(*(_rotated(rows, rotation) for rows in by_run), strict=True)
    return f, [list(fits) for fits in by_row]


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
