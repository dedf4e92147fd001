"""The Gibbs sampler of `sparse`. Its model is in `sparse.py`."""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import (
    BLOCK,
    Chain,
    Domain,
    Draw,
    Float32s,
    Floats,
    Graph,
    Stream,
    draw_gamma,
    draw_normal,
    draw_uniform,
    fast_exp,
    fill_uniform,
    kernel,
    sum_neighbours,
)

f32 = np.float32
POSITIVE, NEGATIVE = f32(1), f32(64)
"""A voxel's sign, coded so that one sum over its neighbours counts both."""
SIGN_SWEEPS = 3
"""For each update of the sizes. Borders move slowly, and their sweeps are the cheap part."""


class Prior(NamedTuple):
    """The fixed parameters."""

    sparsity: float
    coupling: float
    centres: Floats
    """mₖ."""
    variances: Floats
    """vₖ."""
    concentration: Floats
    """Of the Dirichlet prior on the weights."""


class Evidence(NamedTuple):
    """The data, and each voxel's likelihood with its effect integrated out, over a common factor."""

    estimate: Floats
    variance: Floats
    null: Float32s
    slab: Float32s
    """(2, components, voxels): positive, then negative."""


class State(NamedTuple):
    """One chain's."""

    signs: Float32s
    """A field of 0, POSITIVE and NEGATIVE."""
    probabilities: Float32s
    """(2, voxels): those with which each sign was last drawn. Their mean is more precise than the signs' own."""
    effect: Float32s
    weights: Floats
    counts: Floats
    """(2, components): the voxels of each sign and size."""


def evidence_of(estimate: Floats, variance: Floats, prior: Prior) -> Evidence:
    """N(y; 0, s²) for the spike, and N(y; ±mₖ, s² + vₖ) for the slab."""
    totals = (variance + prior.variances[:, None]).astype(f32)
    errors = (estimate - np.array([prior.centres, -prior.centres])[..., None]).astype(f32)
    log_slab = -(errors**2 / totals + np.log(totals)) / 2
    log_null = -(estimate**2 / variance + np.log(variance)) / 2
    largest = np.maximum(log_slab.max(axis=(0, 1)), log_null)
    # The floor keeps every product clear of float32's subnormal numbers, which are slow.
    null, slab = (np.exp(np.maximum(each - largest, -50)).astype(f32) for each in (log_null, log_slab))
    return Evidence(estimate, variance, null, slab)


@kernel
def mix_slab(evidence: Evidence, weights: Floats, odds: float, out: Float32s) -> None:
    """Each sign's likelihood with its size summed out, times the prior odds of a voxel with no active neighbour."""
    for side in range(2):
        total = out[side]
        total[:] = 0
        for component in range(weights.size):
            weight, values = f32(max(odds * weights[component], 1e-15)), evidence.slab[side, component]
            for i in range(total.size):
                total[i] += weight * values[i]


@kernel
def update_signs(
    stream: Stream, graph: Graph, null: Float32s, slab: Float32s, coupling: float, state: State
) -> None:
    """sᵢ given its neighbours and the weights, one colour at a time."""
    sums, uniforms = np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    for colour in range(graph.colour_starts.size - 1):
        end = graph.colour_starts[colour + 1]
        for start in range(graph.colour_starts[colour], end, BLOCK):
            signs = state.signs[start : min(start + BLOCK, end)]
            up, down, flat = slab[0, start:], slab[1, start:], null[start:]
            chance_up, chance_down = state.probabilities[0, start:], state.probabilities[1, start:]
            sum_neighbours(state.signs, graph.neighbours, start, sums[: signs.size])
            fill_uniform(stream, uniforms[: signs.size])
            for i in range(signs.size):
                negatives = np.floor(sums[i] * (f32(1) / NEGATIVE))
                rising = up[i] * fast_exp(f32(coupling) * (sums[i] - NEGATIVE * negatives))
                falling = down[i] * fast_exp(f32(coupling) * negatives)
                scale = f32(1) / (flat[i] + rising + falling)
                chance_up[i], chance_down[i] = rising * scale, falling * scale
            for i in range(signs.size):
                otherwise = NEGATIVE if f32(1) - uniforms[i] < chance_down[i] else f32(0)
                signs[i] = POSITIVE if uniforms[i] < chance_up[i] else otherwise


@kernel
def update_effects(stream: Stream, evidence: Evidence, prior: Prior, state: State) -> None:
    """Each active voxel's component given its sign, and then its effect."""
    state.counts[:] = 0
    shares = np.empty(state.weights.size)
    for i in range(state.effect.size):
        state.effect[i] = 0
        if state.signs[i] == 0:
            continue
        side, total = (0 if state.signs[i] == POSITIVE else 1), 0.0
        for k in range(shares.size):
            total += state.weights[k] * evidence.slab[side, k, i]
            shares[k] = total
        point, k = draw_uniform(stream) * total, 0
        while shares[k] < point:
            k += 1
        state.counts[side, k] += 1
        variance = 1 / (1 / evidence.variance[i] + 1 / prior.variances[k])
        pull = (
            evidence.estimate[i] / evidence.variance[i]
            + (1 - 2 * side) * prior.centres[k] / prior.variances[k]
        )
        state.effect[i] = variance * pull + math.sqrt(variance) * draw_normal(stream)


@kernel
def update_weights(stream: Stream, prior: Prior, state: State) -> None:
    """The Dirichlet full conditional."""
    total = 0.0
    for k in range(state.weights.size):
        state.weights[k] = draw_gamma(
            stream, prior.concentration[k] + state.counts[0, k] + state.counts[1, k]
        )
        total += state.weights[k]
    for k in range(state.weights.size):
        state.weights[k] /= total


class SparseChain(Chain):
    """It starts from the map thresholded at a random |z| between 1 and 4, and from random weights."""

    def __init__(self, lattice: Domain, evidence: Evidence, prior: Prior, stream: Stream) -> None:
        self.stream, self.graph, self.evidence, self.prior = stream, lattice.graph, evidence, prior
        z, limit = evidence.estimate / np.sqrt(evidence.variance), 1 + 3 * draw_uniform(stream)
        self.state = State(
            signs=lattice.new_field(POSITIVE * (z > limit) + NEGATIVE * (z < -limit)),
            probabilities=np.zeros((2, lattice.size), f32),
            effect=np.zeros(lattice.size, f32),
            weights=np.empty(prior.centres.size),
            counts=np.zeros((2, prior.centres.size)),
        )
        self._slab = np.empty((2, lattice.size), f32)
        update_weights(stream, prior, self.state)

    def sweep(self) -> None:
        mix_slab(self.evidence, self.state.weights, math.exp(self.prior.sparsity), self._slab)
        for _ in range(SIGN_SWEEPS):
            update_signs(
                self.stream, self.graph, self.evidence.null, self._slab, self.prior.coupling, self.state
            )
        update_effects(self.stream, self.evidence, self.prior, self.state)
        update_weights(self.stream, self.prior, self.state)

    def draw(self) -> Draw:
        positive, negative = self.state.counts.sum(axis=1)
        scalars = {
            "positive_voxels": positive,
            "negative_voxels": negative,
            "mean_log_size": float(self.state.weights @ np.log(self.prior.centres)),
        }
        maps = {"signs": self.state.probabilities, "weights": self.state.weights}
        return Draw(self.state.effect, scalars, maps, checked=("signs",))
