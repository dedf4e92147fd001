"""The moves of one condition in one parcel: its field φ, precision κ, slab variance, γ and β.

Given the other conditions, a voxel's data have a likelihood `inactive` under the spike and `active` under the
slab, with β integrated out. Summing over γ too leaves (inactive + active·odds) / (1 + odds), where
odds = exp(α + m'φ). The parcel's parameters move under that, since given γ they can hardly move at all.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import (
    Float32s,
    Floats,
    Stream,
    draw_gamma,
    draw_uniform,
    fast_exp,
    fast_log,
    inline,
    kernel,
)
from bayesbold_selection.options import Priors

f32 = np.float32
TRAJECTORY = 1.5
"""A Hamiltonian move's length, in rough posterior sds. Parcels with small steps take more of them."""
MOST_LEAPS = 8
LOGIT_LIMIT = 40
"""Odds are clipped here, far beyond float32's resolution of a probability, so that products stay finite."""


class LogitField(NamedTuple):
    """A parcel's prior on inclusion, equations (3) and (4), with its present state."""

    basis: Float32s
    offset: Float32s
    """α."""
    roughness: Floats
    field: Float32s
    """φ."""
    odds: Float32s


class ConditionData(NamedTuple):
    """What a parcel's voxels say of one condition's β, given the others'."""

    information: Float32s
    score: Float32s
    squared_z: Float32s


class Trajectory(NamedTuple):
    """The settings of a Hamiltonian move."""

    step: float
    curvature: float
    momentum: Float32s
    """Standard normals."""


class Effects(NamedTuple):
    """A parcel's β and γ, and the probability with which γ was drawn."""

    effect: Float32s
    included: Float32s
    probability: Float32s


@inline
def accepts(stream: Stream, log_ratio: float) -> bool:
    """The Metropolis-Hastings test."""
    return math.log(draw_uniform(stream)) < log_ratio


@inline
def mode_precision(roughness: float, precision: float, size: int, priors: Priors) -> float:
    """Equation (4). A constant mode of unit length is the intercept times √size."""
    return precision * roughness if roughness > 0 else 1.0 / (size * priors.intercept_variance)


@kernel
def fill_evidence(
    information: Float32s, squared_z: Float32s, slab: float, priors: Priors, evidence: Float32s
) -> float:
    """Fill `evidence` with `inactive` and `active`, each over a common factor. Returns Σ log factor."""
    wide, narrow, total = f32(slab), f32(priors.spike + priors.spike_share * slab), f32(0)
    inactive, active = evidence[0], evidence[1]
    for voxel in range(squared_z.size):
        under_spike = f32(1) / (f32(1) + information[voxel] * narrow)
        under_slab = f32(1) / (f32(1) + information[voxel] * wide)
        exponent = max(f32(0.5) * squared_z[voxel] * (under_slab - under_spike), f32(-60))
        inactive[voxel] = np.sqrt(under_spike) * fast_exp(exponent)
        active[voxel] = np.sqrt(under_slab)
        total += squared_z[voxel] * under_slab
    return -0.5 * float(total)


@kernel
def fill_odds(basis: Float32s, offset: Float32s, field: Float32s, odds: Float32s) -> None:
    """Equation (3)."""
    np.dot(field, basis, odds)
    for voxel in range(odds.size):
        odds[voxel] = fast_exp(min(max(odds[voxel] + offset[voxel], f32(-LOGIT_LIMIT)), f32(LOGIT_LIMIT)))


@kernel
def log_likelihood(evidence: Float32s, odds: Float32s) -> float:
    """Of a parcel, with β and γ summed out, less the common factors."""
    total = f32(0)
    for voxel in range(odds.size):
        total += fast_log((evidence[0, voxel] + evidence[1, voxel] * odds[voxel]) / (f32(1) + odds[voxel]))
    return float(total)


@kernel
def fill_gradient(
    basis: Float32s, evidence: Float32s, odds: Float32s, slopes: Float32s, gradient: Float32s
) -> float:
    """Of the log-likelihood, by φ. Returns the sum of the squared slopes by each voxel's logit."""
    squares = f32(0)
    for voxel in range(odds.size):
        inactive, active, ratio = evidence[0, voxel], evidence[1, voxel], odds[voxel]
        slope = ratio * (active - inactive) / ((inactive + active * ratio) * (f32(1) + ratio))
        slopes[voxel] = slope
        squares += slope * slope
    np.dot(basis, slopes, gradient)
    return float(squares)


@kernel
def move_field(
    stream: Stream, logit: LogitField, evidence: Float32s, prior: Floats, trajectory: Trajectory
) -> tuple[bool, float, float]:
    """A Hamiltonian move of φ, which fills the odds. Returns success, the log-likelihood and squared slopes."""
    basis, offset, _, field, odds = logit
    step, curvature, normals = trajectory
    modes, voxels = np.empty((4, field.size), f32), np.empty((2, odds.size), f32)
    position, momentum, gradient, scale = modes[0], modes[1], modes[2], modes[3]
    new_odds, slopes = voxels[0], voxels[1]
    fill_odds(basis, offset, field, odds)
    current = log_likelihood(evidence, odds)
    squares = fill_gradient(basis, evidence, odds, slopes, gradient)
    leaps = min(math.ceil(TRAJECTORY / step), MOST_LEAPS)
    step *= 0.6 + 0.8 * draw_uniform(stream)
    for mode in range(field.size):
        scale[mode] = step / math.sqrt(prior[mode] + curvature)
        position[mode], momentum[mode] = field[mode], normals[mode]
    for leap in range(leaps):
        share = 1.0 if leap else 0.5
        for mode in range(field.size):
            momentum[mode] += share * scale[mode] * (gradient[mode] - prior[mode] * position[mode])
            position[mode] += scale[mode] * momentum[mode]
        fill_odds(basis, offset, position, new_odds)
        fill_gradient(basis, evidence, new_odds, slopes, gradient)
    proposed, energy = log_likelihood(evidence, new_odds), 0.0
    for mode in range(field.size):
        final = momentum[mode] + 0.5 * scale[mode] * (gradient[mode] - prior[mode] * position[mode])
        energy += final**2 - normals[mode] ** 2 + prior[mode] * (position[mode] ** 2 - field[mode] ** 2)
    if not accepts(stream, proposed - current - energy / 2):
        return False, current, squares
    overwrite(position, field)
    overwrite(new_odds, odds)
    return True, proposed, squares


@kernel
def overwrite(source: Float32s, target: Float32s) -> None:
    """target[:] = source, which numba compiles slowly."""
    for index in range(source.size):
        target[index] = source[index]


@kernel
def draw_precision(stream: Stream, roughness: Floats, field: Float32s, priors: Priors) -> float:
    """κ's full conditional (appendix)."""
    shape, rate = priors.precision_shape, priors.precision_rate
    for mode in range(field.size):
        shape += 0.5 if roughness[mode] > 0 else 0.0
        rate += roughness[mode] * field[mode] ** 2 / 2
    return draw_gamma(stream, shape) / rate


@inline
def rescale_precision(
    stream: Stream,
    logit: LogitField,
    evidence: Float32s,
    priors: Priors,
    precision: float,
    jump: float,
    current: float,
) -> tuple[bool, float]:
    """Propose κ·exp(jump) with φ√κ held fixed, which mixes where weak data make the full conditional slow."""
    basis, offset, roughness, field, odds = logit
    scaled, new_odds, ratio = np.empty(field.size, f32), np.empty(odds.size, f32), math.exp(-jump / 2)
    for mode in range(field.size):
        scaled[mode] = field[mode] * (ratio if roughness[mode] > 0 else 1.0)
    fill_odds(basis, offset, scaled, new_odds)
    proposed = log_likelihood(evidence, new_odds)
    log_prior = priors.precision_shape * jump - priors.precision_rate * precision * math.expm1(jump)
    if not accepts(stream, proposed - current + log_prior):
        return False, current
    overwrite(scaled, field)
    overwrite(new_odds, odds)
    return True, proposed


@inline
def move_slab(
    stream: Stream,
    data: ConditionData,
    odds: Float32s,
    priors: Priors,
    slabs: tuple[float, float],
    current: float,
    new_evidence: Float32s,
) -> bool:
    """Whether to accept a step from the first slab variance to the second. It fills `new_evidence`."""
    slab, new_slab = slabs
    if new_slab <= priors.least_slab:
        return False
    proposed = fill_evidence(data.information, data.squared_z, new_slab, priors, new_evidence)
    proposed += log_likelihood(new_evidence, odds)
    log_prior = -priors.slab_shape * math.log(new_slab / slab) - priors.slab_rate * (1 / new_slab - 1 / slab)
    return accepts(stream, proposed - current + log_prior)


@kernel
def draw_effects(
    evidence: Float32s, odds: Float32s, data: ConditionData, slab: float, priors: Priors, state: Effects
) -> None:
    """γ with β integrated out, then β given γ. On entry `effect` holds normals and `included` uniforms."""
    information, score, _ = data
    effect, included, probability = state
    wide, narrow = f32(1 / slab), f32(1 / (priors.spike + priors.spike_share * slab))
    for voxel in range(odds.size):
        weight = evidence[1, voxel] * odds[voxel]
        probability[voxel] = weight / (evidence[0, voxel] + weight)
        included[voxel] = f32(1) if included[voxel] < probability[voxel] else f32(0)
    for voxel in range(odds.size):
        variance = f32(1) / (information[voxel] + (wide if included[voxel] > 0 else narrow))
        effect[voxel] = variance * score[voxel] + np.sqrt(variance) * effect[voxel]
