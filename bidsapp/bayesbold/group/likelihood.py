"""Reduces a cohort's estimates to one coefficient's likelihood, at each of a grid of between-subject sds.

For subject s at a voxel, estimateₛ ~ N(xₛ'β, varianceₛ + τ²). The other coefficients are integrated out under
flat priors. A subject that does not cover the voxel has an infinite variance. Arrays are (subjects, voxels).
"""

from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Float32s, Floats

NODES = 24
PRIOR_SCALE = 1.0
"""Of τ's half-Cauchy prior, in percent signal change."""


@dataclass(frozen=True)
class Mixture:
    """The likelihood of b is Σₙ exp(log_weight[n] − precision[n]·(b − mean[n])² / 2). Each is (nodes, voxels)."""

    mean: Float32s
    precision: Float32s
    log_weight: Float32s
    between_sd: Float32s

    def moments(self) -> tuple[Floats, Floats]:
        """Of b under a flat prior."""
        shares = np.exp(self.log_weight) / np.sqrt(self.precision)
        shares /= shares.sum(axis=0)
        mean = (shares * self.mean).sum(axis=0, dtype=float)
        return mean, (shares * (1 / self.precision + (self.mean - mean) ** 2)).sum(axis=0)


def _residualised(columns: list[Floats], weights: Floats, count: int) -> tuple[list[Floats], Floats, Floats]:
    """Weighted Gram-Schmidt on the first `count` columns: the later ones, ln|X'WX|, and the leverages."""
    log_determinant, leverage = np.zeros(weights.shape[1]), np.zeros_like(weights)
    for _ in range(count):
        first, weighted = columns[0], weights * columns[0]
        norm = (weighted * first).sum(axis=0)
        columns = [each - first * ((weighted * each).sum(axis=0) / norm) for each in columns[1:]]
        log_determinant += np.log(norm)
        leverage += weighted * first / norm
    return columns, log_determinant, leverage


def _ordered(design: Floats, column: int, effects: Floats) -> list[Floats]:
    others = [each[:, None] for index, each in enumerate(design.T) if index != column]
    return [*others, design[:, [column]], effects]


def between_sd_nodes(effects: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Midpoints in asinh(τ / typical standard error), and the log of the prior's mass at each."""
    covered = np.isfinite(variances)
    count = covered.sum(axis=0)
    typical = np.sqrt(count / (1 / variances).sum(axis=0))
    spread = np.sqrt((covered * (effects - (covered * effects).sum(axis=0) / count) ** 2).sum(axis=0) / count)
    steps = np.arcsinh(np.maximum(spread / typical, 1) * (1.2 + 10 / np.sqrt(count))) / NODES
    places = (np.arange(NODES)[:, None] + 0.5) * steps
    sds = typical * np.sinh(places)
    return sds, np.log(np.cosh(places)) - np.log1p((sds / PRIOR_SCALE) ** 2)


def mixture(effects: Floats, variances: Floats, design: Floats, column: int) -> Mixture:
    sds, log_weights = between_sd_nodes(effects, variances)
    means, precisions = np.empty_like(sds), np.empty_like(sds)
    for node, sd in enumerate(sds):
        weights = 1 / (variances + sd**2)
        (own, data), log_determinant, _ = _residualised(
            _ordered(design, column, effects), weights, design.shape[1] - 1
        )
        precisions[node] = (weights * own**2).sum(axis=0)
        means[node] = (weights * own * data).sum(axis=0) / precisions[node]
        misfit = (weights * (data - own * means[node]) ** 2).sum(axis=0)
        log_weights[node] += (
            np.log(np.where(weights > 0, weights, 1)).sum(axis=0) - log_determinant - misfit
        ) / 2
    return Mixture(
        *(each.astype(np.float32) for each in (means, precisions, log_weights - log_weights.max(axis=0), sds))
    )


def flipped_z(effects: Floats, variances: Floats, design: Floats, column: int, signs: Floats) -> Floats:
    """(voxels, flips): z for the null model's residuals, with each subject's sign flipped by (subjects, flips).

    The weights come from the null model, so no flip changes them. τ² is found anew for each flip, by moments.
    """
    columns, others = _ordered(design, column, effects), design.shape[1] - 1
    weights, known = 1 / variances, np.where(np.isfinite(variances), variances, 0)
    for _ in range(3):
        (own, data), _, leverage = _residualised(columns, weights, others)
        excess = (weights * data**2 - weights * (1 - leverage) * known).sum(axis=0)
        previous, weights = (
            weights,
            1 / (variances + np.maximum(excess / (weights * (1 - leverage)).sum(axis=0), 0)),
        )
    weights = previous
    information = (weights * own**2).sum(axis=0)
    room = weights * (1 - leverage - weights * own**2 / information)
    scores = (weights * own * data / np.sqrt(np.maximum(1 - leverage, 1e-6))).T @ signs
    misfit = (weights * data**2).sum(axis=0)[:, None] - scores**2 / information[:, None]
    between = np.maximum(misfit - (room * known).sum(axis=0)[:, None], 0) / room.sum(axis=0)[:, None]
    squares = (weights * own) ** 2
    z: Floats = scores / np.sqrt(
        (squares * known).sum(axis=0)[:, None] + between * squares.sum(axis=0)[:, None]
    )
    return z
