"""The last coefficient of a random-effects model, at each voxel alone.

For subject s at a voxel, estimateₛ ~ N(xₛ'β, varianceₛ + τ²), where each variance group has its own τ. The other
coefficients are integrated out under flat priors. A subject that does not cover the voxel has an infinite variance,
and a variance that is not known is 0. Arrays are (subjects, voxels), and `members` is (groups, subjects).
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Bools, Floats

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


def flipped_z(effects: Floats, variances: Floats, design: Floats, members: Floats, signs: Floats) -> Floats:
    """(voxels, 1 + flips): z for the null model's residuals, as they are and then flipped by (subjects, flips).

    The weights come from the null model, so no flip changes them. Each τ² is found anew for each flip, by moments.
    """
    columns = _ordered(design, effects)
    others = design.shape[1] - 1
    known = np.where(np.isfinite(variances), variances, 0)
    weights, _ = _moment_weights(columns, variances, members, others)
    (_, residuals), _, leverage = _residualised(columns, weights, others)
    orthogonal = [_residualised(columns, weights, earlier)[0][0] for earlier in range(others + 1)]
    basis = np.array([np.broadcast_to(column, residuals.shape) for column in orthogonal])
    basis = basis / np.sqrt((weights * basis**2).sum(axis=1, keepdims=True))

    room = weights * (1 - leverage - weights * basis[-1] ** 2)
    influence = (weights * basis[-1]) ** 2
    group_means = members @ weights / members.sum(axis=1, keepdims=True) + 1e-300
    known_misfit = (members @ (room * known))[..., None]
    known_variance = (influence * known).sum(axis=0)[:, None]

    def z_of(values: Floats, flips: Floats) -> Floats:
        scores, misfit = _refit(basis, weights, values, members > 0, flips)
        excess = (misfit - known_misfit) / group_means[..., None]
        between = _by_moments(excess, (members @ room / group_means)[..., None])
        between_variance = (between * (members @ influence)[..., None]).sum(axis=0)
        z: Floats = scores / np.sqrt(known_variance + between_variance + 1e-12)
        return z

    # Fitting the other columns has shrunk each residual. A flipped sample is restored, and fitted anew in full.
    restored = residuals / np.sqrt(np.maximum(1 - leverage, 1e-6))
    no_flip = np.ones((len(residuals), 1))
    return np.hstack([z_of(residuals, no_flip), z_of(restored, signs)])


def _refit(
    basis: Floats, weights: Floats, values: Floats, groups: Bools, flips: Floats
) -> tuple[Floats, Floats]:
    """For each flip, the last coefficient in an orthonormal basis, and each group's weighted squared residuals."""
    products = weights * values * basis
    parts = np.array([products[:, group].transpose(0, 2, 1) @ flips[group] for group in groups])
    coefficients = parts.sum(axis=0)
    misfits = []
    for group, part in zip(groups, parts, strict=True):
        gram = np.einsum("isv,jsv->vij", (weights * basis)[:, group], basis[:, group])
        fitted = (gram @ coefficients.transpose(1, 0, 2)).transpose(1, 0, 2)
        squares = (weights * values**2)[group].sum(axis=0)[:, None]
        misfits.append(squares + (coefficients * (fitted - 2 * part)).sum(axis=0))
    return coefficients[-1], np.array(misfits)
