"""The last coefficient of a random-effects model, at each voxel alone.

For subject s at a voxel, estimateₛ ~ N(xₛ'β, varianceₛ + τ²), where each variance group has its own τ. The other
coefficients are integrated out under flat priors. A subject that does not cover the voxel has an infinite variance,
and a variance that is not known is 0. Arrays are (subjects, voxels), and `members` is (groups, subjects).
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats

NODES = 32
_POOLING = 1e-3
"""The share of the pooled τ² in a group's, which decides only where a voxel lacks that group's subjects."""


def _residualised(columns: list[Floats], weights: Floats, count: int) -> tuple[list[Floats], Floats, Floats]:
    """Weighted Gram-Schmidt on the first `count` columns: the later ones, ln|X'WX|, and the leverages."""
    log_determinant = np.zeros(weights.shape[1])
    leverage = np.zeros_like(weights)
    for _ in range(count):
        first, *later = columns
        weighted = weights * first
        norm = (weighted * first).sum(axis=0)
        slopes = [(weighted * column).sum(axis=0) / norm for column in later]
        columns = [column - first * slope for column, slope in zip(later, slopes, strict=True)]
        log_determinant += np.log(norm)
        leverage += weighted * first / norm
    return columns, log_determinant, leverage


def _ordered(design: Floats, effects: Floats) -> list[Floats]:
    """The design's columns and then the data, as Gram-Schmidt takes them."""
    return [*design.T[:, :, None], effects]


def _between_sd_nodes(effects: Floats, variances: Floats, prior_scale: float) -> tuple[Floats, Floats]:
    """Midpoints in asinh(τ / typical standard error), and the log of the prior's mass at each."""
    covered = np.isfinite(variances)
    count = covered.sum(axis=0)
    typical = np.sqrt(count / (1 / variances).sum(axis=0))
    centred = covered * (effects - (covered * effects).sum(axis=0) / count)
    spread = np.sqrt((centred**2).sum(axis=0) / count)
    # The fewer the subjects, the longer the tail of τ that the grid must reach.
    reach = 1 + 10 / count**0.5 + 5000 / count**3
    steps = np.arcsinh(np.maximum(spread / typical, 1) * reach) / NODES
    places = (np.arange(NODES)[:, None] + 0.5) * steps
    sds = typical * np.sinh(places)
    return sds, np.log(np.cosh(places)) - np.log1p((sds / prior_scale) ** 2)


def coefficient(effects: Floats, variances: Floats, design: Floats, prior_scale: float) -> Floats:
    """(3, voxels): its posterior mean and variance, and the mean of one τ with a half-Cauchy prior, by quadrature."""
    sds, log_shares = _between_sd_nodes(effects, variances, prior_scale)
    means = np.empty_like(sds)
    precisions = np.empty_like(sds)
    columns = _ordered(design, effects)
    for node, sd in enumerate(sds):
        weights = 1 / (variances + sd**2)
        (regressor, data), log_determinant, _ = _residualised(columns, weights, design.shape[1] - 1)
        precisions[node] = (weights * regressor**2).sum(axis=0)
        means[node] = (weights * regressor * data).sum(axis=0) / precisions[node]
        misfit = (weights * (data - regressor * means[node]) ** 2).sum(axis=0)
        log_weights = np.log(np.where(weights > 0, weights, 1)).sum(axis=0)
        log_shares[node] += (log_weights - log_determinant - np.log(precisions[node]) - misfit) / 2
    shares = special.softmax(log_shares, axis=0)
    mean = (shares * means).sum(axis=0)
    variance = (shares * (1 / precisions + (means - mean) ** 2)).sum(axis=0)
    between_sd = (shares * sds).sum(axis=0)
    return np.array([mean, variance, between_sd])


def _by_moments(excess: Floats, room: Floats) -> Floats:
    """Each group's τ², from its residuals' squares less their known variance, and from what they hold of τ²."""
    between: Floats = (excess + _POOLING * excess.sum(axis=0)) / (room + _POOLING * room.sum(axis=0))
    return np.maximum(between, 0)


def _moment_weights(
    columns: list[Floats], variances: Floats, members: Floats, count: int
) -> tuple[Floats, Floats]:
    """The subjects' weights and each one's τ², under the model of the first `count` columns."""
    known = np.where(np.isfinite(variances), variances, 0)
    # Where a group's maps agree exactly, its weight must stay finite.
    floor = 1e-9 * np.mean(columns[-1] ** 2, axis=0)
    weights = 1 / (variances + floor)
    for _ in range(2):
        rest, _, leverage = _residualised(columns, weights, count)
        # Within a group only the weights' ratios matter, and the pooled estimate needs them on one scale.
        group_means = members @ weights / members.sum(axis=1, keepdims=True)
        shares = weights / (members.T @ group_means + 1e-300)
        room = shares * (1 - leverage)
        excess = shares * rest[-1] ** 2 - room * known
        between = members.T @ _by_moments(members @ excess, members @ room)
        weights = 1 / (variances + between + floor)
    return weights, between


def welch_coefficient(effects: Floats, variances: Floats, design: Floats, members: Floats) -> Floats:
    """(4, voxels): the weighted estimate, its variance, τ, and Satterthwaite's degrees of freedom.

    With no known variances this is the ordinary t test for one group, and Welch's for two.
    """
    columns = _ordered(design, effects)
    count = design.shape[1]
    weights, between = _moment_weights(columns, variances, members, count)
    (regressor, data), _, leverage = _residualised(columns, weights, count - 1)
    parts = weights * regressor**2
    information = parts.sum(axis=0)
    freedoms = np.maximum(members @ ((weights > 0) - leverage - parts / information), 1)
    freedom = information**2 / ((members @ parts) ** 2 / freedoms).sum(axis=0)
    estimate = (weights * regressor * data).sum(axis=0) / information
    return np.array([estimate, 1 / information, np.sqrt(between.mean(axis=0)), freedom])
