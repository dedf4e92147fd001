"""The observation model (3) with the trend's random walk (4), for a block of voxels:

y = a + z∘b + Xγ + e,   e ~ N(0, σ²R⁻¹),   p(a) ∝ exp(−κₐ a'Qa / 2σ²).

R is the precision of the voxel's AR noise, γ has a flat prior, and a walk's stiffness κ is σ² times the
paper's λ. Trend and effect are strongly confounded, so the trend is integrated out.
"""

from dataclasses import dataclass

import numpy as np

from bayesbold.sampler import Floats, Stream
from bayesbold_spatiotemporal import banded


def walk_band(frames: int) -> Floats:
    """Q = D'D of (12), as (frames, 3)."""
    band, taps = np.zeros((frames, 3)), (1, -2, 1)
    for i in range(3):
        for j in range(i + 1):
            band[i : frames - 2 + i, i - j] += taps[i] * taps[j]
    return band


def noise_band(autoregression: Floats, frames: int) -> Floats:
    """R of a stationary AR process, its first frames included, as in the classical fit."""
    order, voxels = autoregression.shape
    taps = np.vstack([np.ones(voxels), -autoregression])
    band = np.zeros((frames, order + 1, voxels))
    for lag in range(order + 1):
        for j in range(order + 1 - lag):
            band[lag + j : frames - j, lag] += taps[j] * taps[j + lag]
    return band


@dataclass(frozen=True)
class Conditional:
    """The Gaussian of γ at one stiffness, for σ² = 1. Its targets are the columns after X."""

    inverse_root: Floats
    """(voxels, X, X): the inverse of the Cholesky factor of γ's marginal precision."""
    projections: Floats
    """(voxels, X, targets)."""
    products: Floats
    """(voxels, targets, targets): the targets' products, with the trend and γ integrated out."""
    log_scale: Floats
    """The marginal likelihood is exp(log_scale)·σ^−dof·exp(−y's product / 2σ²)."""

    def constants(self, mixtures: Floats, normals: Floats) -> Floats:
        """Draws of γ, given each mixture of targets as data. All three are (..., states, voxels)."""
        centres = self.projections @ mixtures.transpose(2, 0, 1) + normals.transpose(2, 0, 1)
        drawn: Floats = (self.inverse_root.transpose(0, 2, 1) @ centres).transpose(1, 2, 0)
        return drawn


class Trend:
    """What does not depend on the stiffness. Arrays are (time, ..., voxels).

    The first `constants` of the `columns` are X, and the rest are the targets.
    """

    def __init__(self, noise: Floats, columns: Floats, constants: int) -> None:
        self.noise, self.constants, self.penalty = noise, constants, walk_band(len(noise))
        self.columns = np.ascontiguousarray(columns)
        self.sides = banded.multiply(noise, self.columns)
        self.products = banded.symmetric_product(self.columns, self.sides)
        self.band = np.pad(noise, [(0, 0), (0, max(0, 3 - noise.shape[1])), (0, 0)])

    def factor(self, stiffness: Floats | float) -> tuple[Floats, Floats]:
        """The Cholesky factor of R + κQ, and its log determinant."""
        band = banded.aligned(self.band)
        band[:, :3] += self.penalty[..., None] * stiffness
        return band, banded.factorise(band)

    def given(self, stiffness: Floats | float) -> Conditional:
        """One stiffness for each voxel, or for all."""
        (factor, log_determinant), solved, split = (
            self.factor(stiffness),
            banded.aligned(self.sides),
            self.constants,
        )
        banded.solve_triangle(factor, solved, False)
        products = (self.products - banded.symmetric_product(solved, solved)).transpose(2, 0, 1)
        root = np.linalg.cholesky(products[:, :split, :split])
        inverse_root = np.linalg.inv(root)
        projections = inverse_root @ products[:, :split, split:]
        log_scale = ((len(factor) - 2) * np.log(stiffness) - log_determinant) / 2
        log_scale -= np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        left = products[:, split:, split:] - projections.transpose(0, 2, 1) @ projections
        return Conditional(inverse_root, projections, left, log_scale)

    def draw_residuals(self, stream: Stream, stiffness: Floats, weights: Floats) -> Floats:
        """(time, states, voxels): the weighted sums of the columns, each less a draw of its trend for σ² = 1."""
        residuals = banded.combine_columns(self.columns, weights)
        for state, own in enumerate(stiffness):
            factor = self.factor(own)[0]
            trend = banded.multiply(self.noise, np.ascontiguousarray(residuals[:, state, None]))
            banded.solve_triangle(factor, trend, False)
            banded.draw_banded(stream, factor, trend, 0)
            residuals[:, state] -= trend[:, 0]
        return residuals
