"""An F contrast: whether any of several rows differs from 0."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.config.schema import Config
from bayesbold.design.combine import RunContrast, combine
from bayesbold.design.contrast_data import (
    Z_UNITS,
    ContrastData,
    from_runs,
    surrogate_courses,
    surrogate_nulls,
)
from bayesbold.design.first_level import FittedRun
from bayesbold.design.glm import RunFit
from bayesbold.design.plan import Contrast
from bayesbold.errors import DataError
from bayesbold.plugin import Estimate, Map
from bayesbold.plugin.prewhitening import normal_equations
from bayesbold.preprocess.anatomy import Anatomy


def first_level_data(
    name: str, contrast: Contrast, runs: Sequence[FittedRun], anatomy: Anatomy, config: Config
) -> ContrastData:
    """Of a t or an F contrast. Runs are combined as fixed effects."""
    if not contrast.rows:
        return from_runs(name, contrast.name, runs, anatomy, config)
    if not (runs := [run for run in runs if run.design.vector(contrast.weights) is not None]):
        raise DataError(f"{name}: a condition of '{contrast.name}' occurs only in the dummy scans")
    vectors = [np.array([run.design.vector(row) for row in contrast.rows]) for run in runs]
    # Rows that others span, as in a-b, b-c, a-c, add nothing.
    spanning = np.linalg.svd(vectors[0], full_matrices=False)[0][:, : np.linalg.matrix_rank(vectors[0])].T
    vectors = [spanning @ each for each in vectors]
    effects = [each @ run.fit.coefficients for each, run in zip(vectors, runs, strict=True)]
    covariances = [_covariances(run.fit, each) for each, run in zip(vectors, runs, strict=True)]
    weights = np.array([1 / np.median(np.einsum("vii->v", each)) for each in covariances])
    weights /= weights.sum()
    effect, covariance = np.tensordot(weights, effects, 1).T, np.tensordot(weights**2, covariances, 1)
    f = (effect * np.linalg.solve(covariance, effect[..., None])[..., 0]).mean(axis=1)

    rotation = np.linalg.inv(np.linalg.cholesky(np.median(covariance / covariance[:, :1, :1], axis=0)))
    rotated = [_rotated(*each, rotation) for each in zip(runs, vectors, effects, covariances, strict=True)]
    rows = [
        ContrastData(
            name,
            combine(anatomy.lattice, fits),
            Z_UNITS,
            surrogate_nulls(contrast.name, fits, surrogate_courses(fits, config)),
            anatomy,
        )
        for fits in zip(*rotated, strict=True)
    ]
    freedom, ones = rows[0].estimate.degrees_of_freedom, np.ones(anatomy.lattice.size)
    z = Estimate(anatomy.lattice, f_to_z(f, len(rows), freedom), ones, ones, freedom, noise_is_known=True)
    maps = [
        Map(
            "F",
            f,
            f"The F statistic, with {len(rows)} and about {np.median(freedom):.0f} degrees of freedom.",
        )
    ]
    nulls = max((row.nulls for row in rows), key=lambda each: bool(each.unfit_because))
    return ContrastData(
        f"{name}, contrast {contrast.name}",
        z,
        Z_UNITS,
        nulls,
        anatomy,
        runs=runs,
        classical_maps=maps,
        rows=rows,
    )


def f_to_z(f: Floats, rows: int, degrees_of_freedom: Floats) -> Floats:
    """The normal deviate with the same upper tail."""
    z: Floats = -special.ndtri(np.clip(special.fdtrc(rows, degrees_of_freedom, f), 1e-300, 1 - 1e-9))
    return z


def _covariances(fit: RunFit, vectors: Floats) -> Floats:
    """(voxels, rows, rows)."""
    found = np.empty((len(fit.residual_squares), len(vectors), len(vectors)))
    for voxels, triangle, gram, _, _ in normal_equations(fit.model, fit.autoregression, exact=True):
        directions = vectors @ np.linalg.inv(triangle)
        found[voxels] = directions @ np.linalg.solve(gram, directions.T[None])
    return found * (fit.residual_squares / fit.degrees_of_freedom)[:, None, None]


def _rotated(
    run: FittedRun, vectors: Floats, effects: Floats, covariances: Floats, rotation: Floats
) -> list[RunContrast]:
    variances = np.einsum("ki,vij,kj->kv", rotation, covariances, rotation)
    unscaled = variances * run.fit.degrees_of_freedom / run.fit.residual_squares
    fit = replace(run.fit, effects=rotation @ effects, unscaled_variances=unscaled)
    return [RunContrast(run.design, fit, row, vector) for row, vector in enumerate(rotation @ vectors)]
