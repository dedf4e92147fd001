"""The misfit η of (5), given the bells. The residual r is η plus noise, whose precision is L'L:

p(η | r) ∝ exp(−|L(r − η)|²/2 − Σ ηᵢ²/2τᵢ²).

The bells are drawn with η integrated out, so η follows them and never holds them back.
"""

from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Array, Float32s, Stream, fill_normal, kernel
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.noise import Noise

f32 = np.float32


class Misfit(NamedTuple):
    """What its draw needs. Each row is a voxel's: first for itself, then for a neighbour along each axis."""

    later: Array
    """(voxels, 4): the rows of L that hold the voxel, or `voxels` where there is none."""
    taps: Float32s
    """(voxels, 4): its entries in those rows."""
    prior_precision: Float32s
    share: Float32s
    """The share of a voxel's residual that η would take, were the noise independent."""


def make_misfit(grid: Grid, noise: Noise) -> Misfit:
    """From the noise's own precision, which is not the residual's."""
    size = grid.cells.size
    later = np.full((size + 1, 4), size, np.uint32)
    taps = np.zeros((size + 1, 4), f32)
    for column, earlier in enumerate([np.arange(size), *grid.earlier]):
        later[earlier, column] = np.arange(size)
        taps[earlier, column] = noise.own_taps[column]
    return Misfit(
        later[:-1], taps[:-1], (1 / noise.misfit_variance).astype(f32), noise.misfit_share.astype(f32)
    )


@kernel
def update_misfit(stream: Stream, misfit: Misfit, residual: Float32s, excess: Float32s) -> Float32s:
    """A Gibbs sweep, which returns η.

    The state is η's `excess` over its share of the residual, which hardly changes when the bells move.
    """
    later, taps, prior_precision, share = misfit
    values, normals, white = np.empty_like(excess), np.empty_like(excess), np.zeros(excess.size + 1, f32)
    fill_normal(stream, normals)
    for i in range(values.size):
        values[i] = excess[i] + share[i] * residual[i]
        for k in range(4):
            white[later[i, k]] += taps[i, k] * (residual[i] - values[i])
    for i in range(values.size):
        precision, gradient = prior_precision[i], -prior_precision[i] * values[i]
        for k in range(4):
            precision += taps[i, k] * taps[i, k]
            gradient += taps[i, k] * white[later[i, k]]
        step = gradient / precision + normals[i] / np.sqrt(precision)
        for k in range(4):
            white[later[i, k]] -= taps[i, k] * step
        values[i] += step
        excess[i] = values[i] - share[i] * residual[i]
    return values
