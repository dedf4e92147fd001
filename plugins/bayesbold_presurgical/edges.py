"""Gaussian fields whose edges have weights made of their two voxels' scales: `bn`, `rh` and `samcar3`.

The weight is wᵢⱼ = 1/(tᵢ + tⱼ) or 1/(tᵢtⱼ(1 ± ρᵢρⱼ)), with + for the first field and − for the second.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Array, Float32s, Graph, inline, kernel

f32 = np.float32
SPAN = 512
"""Voxels handled at a time, so that temporaries stay in the cache."""


class Scales(NamedTuple):
    """Fields, with their sentinels."""

    values: Float32s
    correlations: Float32s
    add: bool
    """Whether the two scales of an edge are added or multiplied."""


class FieldPrior(ABC):
    """The fields' prior as a function of the scales, in the form of a cost: its negative logarithm."""

    @abstractmethod
    def begin(self, fields: Float32s, weights: Float32s, scales: Scales) -> None:
        """Take in the present fields, before a round of steps."""

    @abstractmethod
    def try_colour(
        self, scales: Scales, part: slice, proposal: tuple[Float32s, Float32s], allowance: Float32s
    ) -> None:
        """Metropolis steps for one colour of `scales`, to the proposed values and correlations.

        The rise in cost is taken from each voxel's `allowance`, and the voxel moves if some is left.
        """

    @abstractmethod
    def cost_of(self, scales: Scales) -> float:
        """The whole cost. No `try_colour` may follow until the next `begin`."""


@inline
def edge_weight(add: bool, scale: np.float32, other: np.float32, correlation: np.float32) -> np.float32:
    """0 towards the sentinel, whose scale is 0."""
    variance = scale + other if add else scale * other * (f32(1) + correlation)
    return f32(1) / variance if other > f32(0) else f32(0)


@inline
def gather(field: Float32s, indices: Array, out: Float32s) -> None:
    """out = field[indices], with no new array."""
    for i in range(indices.size):
        out[i] = field[indices[i]]


@kernel
def find_weights(graph: Graph, scales: Scales, weights: Float32s) -> None:
    """Fill one of the sampler's edge arrays for each field."""
    size, add, own, correlation = graph.degree.size, scales.add, scales.values, scales.correlations
    other, other_correlation = np.empty(size, f32), np.zeros(size, f32)
    for axis in range(3):
        gather(own, graph.neighbours[2 * axis + 1], other)
        if len(weights) > 1:
            gather(correlation, graph.neighbours[2 * axis + 1], other_correlation)
        for row in range(len(weights)):
            out, sign = weights[row, axis], f32(1 - 2 * row)
            for i in range(size):
                out[i] = edge_weight(add, own[i], other[i], sign * correlation[i] * other_correlation[i])


@kernel
def choose(left: Float32s, new: Float32s, values: Float32s) -> None:
    """Take the new value wherever some allowance is left."""
    for i in range(left.size):
        value, new_value = values[i], new[i]
        values[i] = new_value if left[i] > 0 else value
