"""The pass over all parcels that updates one condition, given the other conditions' effects."""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import (
    Float32s,
    Floats,
    Stream,
    draw_normal,
    fill_normal,
    fill_uniform,
    kernel,
)
from bayesbold_selection.moves import (
    ConditionData,
    Effects,
    LogitField,
    Trajectory,
    draw_effects,
    draw_precision,
    fill_evidence,
    mode_precision,
    move_field,
    move_slab,
    rescale_precision,
)
from bayesbold_selection.noise import packed
from bayesbold_selection.options import Priors
from bayesbold_selection.parcels import Parcels, basis_of

f32 = np.float32


class Selection(NamedTuple):
    """The state. Each array's first axis is the condition."""

    effect: Float32s
    included: Float32s
    probability: Float32s
    """That with which γ was last drawn. Its mean estimates P(γ = 1) better than γ's own."""
    field: Float32s
    """φ, by mode."""
    precision: Floats
    """κ, by parcel."""
    slab: Floats
    """The slab's variance, by parcel."""


class NormalEquations(NamedTuple):
    """Each voxel's whitened X'X, as a packed triangle, and X'y, over its noise variance."""

    information: Float32s
    score: Float32s


class Tuning(NamedTuple):
    """Each array is (conditions, parcels), after an axis for the three moves: φ, κ and the slab."""

    steps: Float32s
    accepted: Float32s
    curvature: Floats
    """Roughly what a voxel's data add to the precision of its logit. It sets the Hamiltonian mass."""
    seen_curvature: Floats


@kernel
def _given_others(
    condition: int, information: Float32s, score: Float32s, effect: Float32s
) -> tuple[Float32s, Float32s]:
    """One condition's score with the others' effects taken out, and its squared z."""
    own, squared_z = score[condition].copy(), np.empty(score.shape[1], f32)
    for other in range(len(effect)):
        if other != condition:
            shared, values = information[packed(max(condition, other), min(condition, other))], effect[other]
            for slot in range(own.size):
                own[slot] -= shared[slot] * values[slot]
    diagonal = information[packed(condition, condition)]
    for slot in range(own.size):
        squared_z[slot] = own[slot] * (own[slot] / max(diagonal[slot], f32(1e-30)))
    return own, squared_z


@kernel
def update_condition(
    stream: Stream,
    parcels: Parcels,
    priors: Priors,
    offsets: Float32s,
    likelihood: NormalEquations,
    state: Selection,
    tuning: Tuning,
    condition: int,
) -> None:
    """Update φ, κ, the slab, γ and β in every parcel."""
    information, score = likelihood
    own_score, squared_zs = _given_others(condition, information, score, state.effect)
    diagonal = information[packed(condition, condition)]
    effect, included = state.effect[condition], state.included[condition]
    normals = np.empty(parcels.roughness.size, f32)
    fill_normal(stream, normals)
    fill_normal(stream, effect)
    fill_uniform(stream, included)
    for parcel in range(parcels.sizes.size):
        slots = slice(parcels.slot_starts[parcel], parcels.slot_starts[parcel + 1])
        modes = slice(parcels.mode_starts[parcel], parcels.mode_starts[parcel + 1])
        basis, offset, roughness = basis_of(parcels, parcel), offsets[slots], parcels.roughness[modes]
        field, own, squared_z = state.field[condition][modes], diagonal[slots], squared_zs[slots]
        precision, slab = state.precision[condition, parcel], state.slab[condition, parcel]
        scratch = np.empty((5, offset.size), f32)
        evidence, new_evidence, odds = scratch[:2], scratch[2:4], scratch[4]
        logit = LogitField(basis, offset, roughness, field, odds)
        data = ConditionData(own, own_score[slots], squared_z)
        factor = fill_evidence(own, squared_z, slab, priors, evidence)

        prior = np.empty(field.size)
        for mode in range(field.size):
            prior[mode] = mode_precision(roughness[mode], precision, parcels.sizes[parcel], priors)
        step, curvature = np.float64(tuning.steps[0, condition, parcel]), tuning.curvature[condition, parcel]
        moved, current, squares = move_field(
            stream, logit, evidence, prior, Trajectory(step, curvature, normals[modes])
        )
        tuning.accepted[0, condition, parcel] += moved
        tuning.seen_curvature[condition, parcel] += squares / parcels.sizes[parcel]

        precision = draw_precision(stream, roughness, field, priors)
        jump = tuning.steps[1, condition, parcel] * draw_normal(stream)
        moved, current = rescale_precision(stream, logit, evidence, priors, precision, jump, current)
        precision *= math.exp(jump) if moved else 1.0
        tuning.accepted[1, condition, parcel] += moved

        new_slab = slab * math.exp(tuning.steps[2, condition, parcel] * draw_normal(stream))
        if move_slab(stream, data, odds, priors, (slab, new_slab), current + factor, new_evidence):
            slab, evidence = new_slab, new_evidence
            tuning.accepted[2, condition, parcel] += 1

        state.precision[condition, parcel], state.slab[condition, parcel] = precision, slab
        effects = Effects(effect[slots], included[slots], state.probability[condition][slots])
        draw_effects(evidence, odds, data, slab, priors, effects)
