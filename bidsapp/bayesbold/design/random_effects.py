"""One coefficient of a random-effects model at each voxel alone, with τ integrated out by quadrature.

For subject s at a voxel, estimateₛ ~ N(xₛ'β, varianceₛ + τ²). The other coefficients are integrated out under
flat priors. A subject that does not cover the voxel has an infinite variance. Arrays are (subjects, voxels).
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats

NODES = 32
PRIOR_SCALE = 1.0
"""Of τ's half-Cauchy prior, in percent signal change."""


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


def _between_sd_nodes(effects: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Midpoints in asinh(τ / typical standard error), and the log of the prior's mass at each."""
    covered = np.isfinite(variances)
    count = covered.sum(axis=0)
    typical = np.sqrt(count / (1 / variances).sum(axis=0))
    centred = covered * (effects - (covered * effects).sum(axis=0) / count)
    spread = np.sqrt((centred**2).sum(axis=0) / count)
    # The fewer the subjects, the longer the tail of τ that the grid must reach.
    steps = np.arcsinh(np.maximum(spread / typical, 1) * (1 + 10 / count**0.5 + 5000 / count**3)) / NODES
    places = (np.arange(NODES)[:, None] + 0.5) * steps
    sds = typical * np.sinh(places)
    return sds, np.log(np.cosh(places)) - np.log1p((sds / PRIOR_SCALE) ** 2)


def coefficient(effects: Floats, variances: Floats, design: Floats, column: int) -> Floats:
    """(3, voxels): its posterior mean and variance under a flat prior, and the posterior mean of τ."""
    sds, log_shares = _between_sd_nodes(effects, variances)
    means, precisions = np.empty_like(sds), np.empty_like(sds)
    for node, sd in enumerate(sds):
        weights = 1 / (variances + sd**2)
        (own, data), log_determinant, _ = _residualised(
            _ordered(design, column, effects), weights, design.shape[1] - 1
        )
        precisions[node] = (weights * own**2).sum(axis=0)
        means[node] = (weights * own * data).sum(axis=0) / precisions[node]
        misfit = (weights * (data - own * means[node]) ** 2).sum(axis=0)
        log_weights = np.log(np.where(weights > 0, weights, 1)).sum(axis=0)
        log_shares[node] += (log_weights - log_determinant - np.log(precisions[node]) - misfit) / 2
    shares = special.softmax(log_shares, axis=0)
    mean = (shares * means).sum(axis=0)
    return np.array(
        [mean, (shares * (1 / precisions + (means - mean) ** 2)).sum(axis=0), (shares * sds).sum(axis=0)]
    )


def flipped_z(effects: Floats, variances: Floats, design: Floats, column: int, signs: Floats) -> Floats:
    """(voxels, 1 + flips): z for the null model's residuals, as they are and then flipped by (subjects, flips).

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
    # Fitting the other columns has shrunk each residual. A flipped sample is restored, and fitted anew in full.
    restored = data / np.sqrt(np.maximum(1 - leverage, 1e-6))
    scores = np.column_stack([(weights * own * data).sum(axis=0), (weights * own * restored).T @ signs])
    misfit = -(scores**2) / information[:, None]
    misfit[:, 0] += (weights * data**2).sum(axis=0)
    misfit[:, 1:] += (weights * restored**2).sum(axis=0)[:, None]
    for count in range(others):
        other = _residualised(columns, weights, count)[0][0]
        misfit[:, 1:] -= ((weights * other * restored).T @ signs) ** 2 / (weights * other**2).sum(axis=0)[
            :, None
        ]
    between = np.maximum(misfit - (room * known).sum(axis=0)[:, None], 0) / room.sum(axis=0)[:, None]
    squares = (weights * own) ** 2
    z: Floats = scores / np.sqrt(
        (squares * known).sum(axis=0)[:, None] + between * squares.sum(axis=0)[:, None]
    )
    return z
