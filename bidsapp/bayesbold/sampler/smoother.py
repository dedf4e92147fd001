"""The posterior mean of a Gaussian field whose precisions are fixed, for many maps at once."""

from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Array, Float32s, Floats
from bayesbold.compiler.decorators import kernel
from bayesbold.domain import Domain

f32 = np.float32
TOLERANCE = 2e-3
"""On the residual, relative to the right-hand side."""
MOST_STEPS = 2000
_MAPS_AT_ONCE = 32


@dataclass(frozen=True)
class Smoother:
    """Solves (W + K)·x = W·y, where b'Kb = Σ edge_precision·(bᵢ − bⱼ)² and W holds the data's precisions.

    Attributes:
        lattice: The fitted voxels and their neighbours.
        data_precision: (voxels,), one over each estimate's variance.
        edge_precision: (edges,) in the order of `lattice.edges`, or one for all, in the same unit.
    """

    lattice: Domain
    data_precision: Floats
    edge_precision: Floats | float

    def __call__(self, maps: Floats) -> Float32s:
        """Smooth maps.

        Args:
            maps: (voxels, maps), in the effect's units.

        Returns:
            float32, in the same shape and units.
        """
        neighbours, size = self.lattice.graph.neighbours, self.lattice.size
        couplings = np.zeros((size, len(neighbours)), f32)
        for own, other in (self.lattice.edges.T, self.lattice.edges.T[::-1]):
            couplings[own, (neighbours[:, own] == other).argmax(axis=0)] = self.edge_precision
        weights, around = self.data_precision.astype(f32), np.ascontiguousarray(neighbours.T)
        smoothed = np.empty(maps.shape, f32)
        for start in range(0, maps.shape[1], _MAPS_AT_ONCE):
            block = maps[:, start : start + _MAPS_AT_ONCE]
            sides = np.zeros((size, _MAPS_AT_ONCE), f32)
            sides[:, : block.shape[1]] = block * weights[:, None]
            solved = _conjugate_gradients(around, couplings, weights + couplings.sum(axis=1), sides)
            smoothed[:, start : start + _MAPS_AT_ONCE] = solved[:, : block.shape[1]]
        return smoothed


@kernel
def _conjugate_gradients(
    around: Array, couplings: Float32s, diagonal: Float32s, residual: Float32s
) -> Float32s:
    """With the diagonal as preconditioner. The inner loops run over maps, and so vectorise."""
    size, width = diagonal.size, _MAPS_AT_ONCE
    solution, product = np.zeros((size, width), f32), np.zeros((size, width), f32)
    direction = np.zeros((size + 1, width), f32)
    steps, turns = np.zeros(width, f32), np.zeros(width, f32)
    norms, first_norms, sums = np.zeros(width), np.zeros(width), np.zeros(width)
    for iteration in range(MOST_STEPS):
        sums[:] = 0
        for i in range(size):
            inverse = f32(1) / diagonal[i]
            for m in range(width):
                solution[i, m] += steps[m] * direction[i, m]
                residual[i, m] -= steps[m] * product[i, m]
                sums[m] += residual[i, m] * residual[i, m] * inverse
        is_done = True
        for m in range(width):
            first_norms[m] = sums[m] if iteration == 0 else first_norms[m]
            turns[m], norms[m] = sums[m] / norms[m] if norms[m] > 0 else 0.0, sums[m]
            is_done &= sums[m] <= TOLERANCE**2 * first_norms[m]
        if is_done:
            break
        for i in range(size):
            inverse = f32(1) / diagonal[i]
            for m in range(width):
                direction[i, m] = residual[i, m] * inverse + turns[m] * direction[i, m]
        _multiply(around, couplings, diagonal, direction, product, sums)
        for m in range(width):
            steps[m] = norms[m] / sums[m] if sums[m] > 0 else 0.0
    return solution


@kernel
def _multiply(
    around: Array, couplings: Float32s, diagonal: Float32s, values: Float32s, product: Float32s, sums: Floats
) -> None:
    """product = (W + K)·values, and each map's values'·product."""
    sums[:] = 0
    if around.shape[1] != 6:
        for i in range(diagonal.size):
            for m in range(product.shape[1]):
                product[i, m] = diagonal[i] * values[i, m]
            for row in range(around.shape[1]):
                for m in range(product.shape[1]):
                    product[i, m] -= couplings[i, row] * values[around[i, row], m]
            for m in range(product.shape[1]):
                sums[m] += product[i, m] * values[i, m]
        return
    # A grid's six neighbours are written out, so that one pass sums them all.
    for i in range(diagonal.size):
        a, b, c, d, e, f = around[i, 0], around[i, 1], around[i, 2], around[i, 3], around[i, 4], around[i, 5]
        ka, kb, kc = couplings[i, 0], couplings[i, 1], couplings[i, 2]
        kd, ke, kf, own = couplings[i, 3], couplings[i, 4], couplings[i, 5], diagonal[i]
        for m in range(product.shape[1]):
            pull = ka * values[a, m] + kb * values[b, m] + kc * values[c, m]
            pull += kd * values[d, m] + ke * values[e, m] + kf * values[f, m]
            product[i, m] = own * values[i, m] - pull
            sums[m] += product[i, m] * values[i, m]
