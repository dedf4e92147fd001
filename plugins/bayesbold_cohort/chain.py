"""The posterior of the effect θ at one voxel, from its estimate m, its details d and its neighbours' squares q.

    m = θ + ε,   d = δ + e,   (ε, e) ~ N(0, [[v, c'], [c, R]]),
    δ ~ N(0, Λ^½ R Λ^½),   qᵦ ~ (1 + λᵦ)·χ²(kᵦ),   λ one of `STATES`,   θ flat.

λᵦ is the ratio of signal to noise in band b, at this place. Where it is small, the detail shows the estimate's noise,
which is then taken out. Where it is large, the detail stays, and a border with it. Nothing pulls θ towards 0.

With δ integrated out, λ has a few states with known probabilities. A sweep draws λ and then θ, so the draws are
independent. Each voxel has its own posterior: its neighbours enter through the data alone.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbold.sampler import (
    Chain,
    Draw,
    Float32s,
    Floats,
    Stream,
    fill_normal,
    fill_uniform,
    kernel,
)
from bayesbold_cohort.bands import Bands

RATIOS = ((0.1, 4.0, 16.0, 64.0), (0.3, 4.0, 16.0, 64.0))
"""For each band. Its detail is faint, or clearly there: a ratio near 1 would halve the peaks of real areas."""
STATES = np.array(list(product(*RATIOS)))


def state_priors(bands: Bands) -> Floats:
    """(states,). Real group effects are dense and graded, so a detail is seldom taken to be faint.

    That is rarest in smooth maps, where few neighbours can speak for a detail, and keeping noise costs little.
    """
    faint = np.clip(bands.neighbours[0] / 20, 0.1, 0.5)
    priors: Floats = np.where(STATES < 1, faint, (1 - faint) / (len(RATIOS[0]) - 1)).prod(axis=1)
    return priors


class Mixture(NamedTuple):
    """The posterior as a mixture over the states of λ. The first three arrays are (voxels, states)."""

    cumulative: Float32s
    means: Float32s
    sds: Float32s
    kept: Floats
    """(voxels,): the posterior mean of λ / (1 + λ) in the finest band."""


def mixture_of(bands: Bands) -> Mixture:
    """Everything that does not change from draw to draw."""
    log_weights, means, sds = np.empty((3, len(bands.estimate), len(STATES)), np.float32)
    for number, ratios in enumerate(STATES):
        precision = np.linalg.inv(bands.correlation * (1 + np.sqrt(np.outer(ratios, ratios))))
        whitened = bands.details @ precision
        squares = np.sum(whitened * bands.details, axis=1) + bands.neighbour_squares @ (1 / (1 + ratios))
        log_determinant = bands.neighbours @ np.log1p(ratios) - np.linalg.slogdet(precision)[1]
        log_weights[:, number] = -(log_determinant + squares) / 2
        means[:, number] = bands.estimate - np.sum(whitened * bands.covariances, axis=1)
        explained = np.sum(bands.covariances @ precision * bands.covariances, axis=1)
        sds[:, number] = np.sqrt(bands.variance - explained)
    weights = special.softmax(log_weights + np.log(state_priors(bands), dtype=np.float32), axis=1)
    kept = weights @ (STATES[:, 0] / (1 + STATES[:, 0]))
    return Mixture(weights.cumsum(axis=1), means, sds, kept)


@kernel
def draw_effects(mixture: Mixture, uniforms: Float32s, normals: Float32s, effect: Float32s) -> None:
    """One draw of θ at every voxel."""
    for voxel in range(effect.size):
        state = 0
        for earlier in range(mixture.cumulative.shape[1] - 1):
            state += mixture.cumulative[voxel, earlier] < uniforms[voxel]
        effect[voxel] = mixture.means[voxel, state] + mixture.sds[voxel, state] * normals[voxel]


class MultiscaleChain(Chain):
    """One chain of `multiscale`."""

    def __init__(self, mixture: Mixture, stream: Stream) -> None:
        self.mixture = mixture
        self.stream = stream
        self.effect, self.uniforms, self.normals = np.empty((3, len(mixture.means)), np.float32)
        self.sweep()

    def sweep(self) -> None:
        fill_uniform(self.stream, self.uniforms)
        fill_normal(self.stream, self.normals)
        draw_effects(self.mixture, self.uniforms, self.normals, self.effect)

    def draw(self) -> Draw:
        return Draw(self.effect)
