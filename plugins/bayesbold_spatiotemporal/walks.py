"""The observation model (3) with the random walks (4), for a block of voxels:

y = a + z∘b + Xγ + e,   e ~ N(0, σ²R⁻¹),   p(a) ∝ exp(−κₐ a'Qa / 2σ²),   p(b) ∝ exp(−κᵦ b'Qb / 2σ²).

R is the precision of the voxel's AR noise, γ has a flat prior, and a walk's stiffness κ is σ² times the
paper's λ. Trend and effect are interleaved in one banded block, since they are strongly confounded.
"""

from dataclasses import dataclass

import numpy as np

from bayesbold.sampler import Floats, Stream, new_normals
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
    """The Gaussian of the walks and γ at one stiffness, for σ² = 1. Its targets are the columns after X."""

    factor: Floats
    solved: Floats
    """L⁻¹ times each column's right-hand side."""
    inverse_root: Floats
    """(voxels, X, X): the inverse of the Cholesky factor of γ's marginal precision."""
    projections: Floats
    """(voxels, X, targets)."""
    products: Floats
    """(voxels, targets, targets): the targets' products, with the walks and γ integrated out."""
    log_scale: Floats
    """The marginal likelihood is exp(log_scale)·σ^−dof·exp(−y's product / 2σ²)."""

    def solve(self, stream: Stream, mixtures: Floats, draws: int) -> tuple[Floats, Floats]:
        """The walks and γ given each mixture of targets as data: means, but the last `draws` are draws.

        `mixtures` is (targets, results, voxels). Returns (rows, results, voxels) and (X, results, voxels).
        """
        centres, means = self.projections @ mixtures.transpose(2, 0, 1), mixtures.shape[1] - draws
        centres[..., means:] += new_normals(stream, *centres.shape[:2], draws)
        constants = (self.inverse_root.transpose(0, 2, 1) @ centres).transpose(1, 2, 0)
        weights = np.concatenate([-constants, mixtures])
        walks = banded.combine_columns(self.solved, weights)
        banded.draw_banded(stream, self.factor, walks, means)
        return walks, constants


class Walks:
    """What does not depend on the stiffness. Arrays are (time, ..., voxels).

    Each walk is multiplied by its loading: 1 for the trend, z for the effect. The first `constants` of the
    `columns` are X. With `weights`, one more target is the last walk's weighted sum w'b: its product with
    y is minus its mean, and with itself minus its variance.
    """

    def __init__(
        self, noise: Floats, loadings: Floats, columns: Floats, constants: int, weights: Floats | None = None
    ) -> None:
        frames, count, voxels = loadings.shape
        self.noise, self.constants, self.penalty = noise, constants, walk_band(frames)
        if weights is not None:
            columns = np.concatenate([columns, np.zeros((frames, 1, voxels))], axis=1)
        self.columns = np.ascontiguousarray(columns)
        weighted = banded.multiply(noise, self.columns)
        self.products = banded.symmetric_product(self.columns, weighted)
        sides = loadings[:, :, None] * weighted[:, None]
        if weights is not None:
            sides[:, -1, -1] = weights[:, None]
        self.sides = np.ascontiguousarray(sides).reshape(frames * count, -1, voxels)
        self.band = np.zeros((frames, count, max(2 * count + 1, noise.shape[1] * count), voxels))
        for lag, own, other in np.ndindex(noise.shape[1], count, count):
            if (offset := lag * count + own - other) >= 0:
                pair = loadings[lag:, own] * loadings[: frames - lag, other]
                self.band[lag:, own, offset] = noise[lag:, lag] * pair

    def given(self, stiffness: Floats) -> Conditional:
        """`stiffness` is (walks, voxels or 1)."""
        (frames, count, _, voxels), split = self.band.shape, self.constants
        band, solved = banded.aligned(self.band), banded.aligned(self.sides)
        band[:, :, : 2 * count + 1 : count] += self.penalty[:, None, :, None] * stiffness[:, None]
        factor = band.reshape(frames * count, -1, voxels)
        log_determinant = banded.factorise(factor)
        banded.solve_triangle(factor, solved, False)
        products = (self.products - banded.symmetric_product(solved, solved)).transpose(2, 0, 1)
        root = np.linalg.cholesky(products[:, :split, :split])
        inverse_root = np.linalg.inv(root)
        projections = inverse_root @ products[:, :split, split:]
        log_scale = ((frames - 2) * np.log(stiffness).sum(axis=0) - log_determinant) / 2
        log_scale -= np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        left = products[:, split:, split:] - projections.transpose(0, 2, 1) @ projections
        return Conditional(factor, solved, inverse_root, projections, left, log_scale)
