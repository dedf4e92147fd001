"""What models of a time series share: whitening, and the part of a design that belongs to a contrast."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.errors import DataError
from bayesbold.plugin.inputs import ColumnKind, RunSeries

_CHUNK = 2048
"""Voxels fitted at a time, which bounds the memory."""


def whiten(values: Floats, autoregression: Floats) -> Floats:
    """Apply each voxel's AR filter: (time, voxels or 1) to float64 (time − order, voxels).

    The first `order` frames are conditioned on, so row t of the result belongs to frame t + order.
    """
    order, frames = len(autoregression), len(values)
    white: Floats = values[order:] * np.ones(autoregression.shape[1])
    for lag, coefficients in enumerate(autoregression, start=1):
        white -= coefficients * values[order - lag : frames - lag]
    return white


@dataclass(frozen=True)
class SplitDesign:
    """A run's designs, rewritten so that one coefficient is the contrast. The span stays the same."""

    regressor: Floats
    """(designs, time). Its coefficient is the contrast's value."""
    others: Floats
    """(designs, time, columns)."""
    stimulus_weights: Floats
    """(time,), with a sum of 1: the regressor's square, which is what a frame says of the effect."""


def split_design(run: RunSeries, target: int = 0, *, without: Collection[ColumnKind] = ()) -> SplitDesign:
    """Split off contrast `target`. Columns of the kinds in `without` are dropped, unless it involves them."""
    contrast = run.contrasts[target]
    if np.isnan(contrast).any() or not contrast.any():
        raise DataError("this run cannot estimate the contrast")
    is_involved = contrast != 0
    is_kept = ~is_involved & np.array([kind not in without for kind in run.column_kinds])
    # Xβ = Xc/c'c · c'β + XN · N'β, where the columns of N are orthonormal and orthogonal to c.
    complement = np.linalg.svd(contrast[None, is_involved])[2][1:].T
    regressor = run.designs @ contrast / (contrast @ contrast)
    others = np.concatenate([run.designs[..., is_involved] @ complement, run.designs[..., is_kept]], axis=2)
    squares = np.bincount(run.design_of_voxel, minlength=len(regressor)) @ regressor**2
    return SplitDesign(regressor, others, squares / squares.sum())


@dataclass(frozen=True)
class Regression:
    """Each voxel's whitened least squares for some coefficients, with the others integrated out."""

    estimate: Floats
    """(coefficients, voxels)."""
    information: Floats
    """(coefficients, coefficients, voxels): the estimate's precision is this over the noise variance."""
    residual_squares: Floats
    degrees_of_freedom: int


def regress(run: RunSeries, regressors: Floats, others: Floats) -> Regression:
    """Fit `regressors` beside `others`, both (designs, time, columns) and not yet whitened."""
    count, (frames, voxels) = regressors.shape[2], run.signal.shape
    degrees_of_freedom = frames - len(run.autoregression) - count - others.shape[2]
    if degrees_of_freedom < 1:
        raise DataError(f"a run of {frames} volumes is too short for {count + others.shape[2]} regressors")
    estimate, information = np.empty((count, voxels)), np.empty((count, count, voxels))
    residual_squares = np.empty(voxels)
    for number in np.unique(run.design_of_voxel):
        design = np.column_stack([others[number], regressors[number]])
        basis, triangle = np.linalg.qr(design)
        if (np.abs(triangle.diagonal()) <= 1e-7 * np.linalg.norm(design, axis=0)).any():
            raise DataError("the run's regressors cannot be told apart; use fewer of them")
        # With the wanted columns last, the last block of each triangular factor is theirs alone.
        scale = triangle[-count:, -count:]
        members = np.flatnonzero(run.design_of_voxel == number)
        for part in np.split(members, range(_CHUNK, members.size, _CHUNK)):
            factor = np.linalg.cholesky(_products(basis, run.signal[:, part], run.autoregression[:, part]))
            root = factor[:, -count - 1 : -1, -count - 1 : -1].transpose(0, 2, 1) @ scale
            estimate[:, part] = np.linalg.solve(root, factor[:, -1, -count - 1 : -1, None])[..., 0].T
            information[..., part] = np.einsum("vki,vkj->ijv", root, root)
            residual_squares[part] = factor[:, -1, -1] ** 2
    return Regression(estimate, information, residual_squares, degrees_of_freedom)


def _products(design: Floats, signal: Floats, autoregression: Floats) -> Floats:
    """Each voxel's [X y]'[X y] after whitening, from lagged products, so that no voxel needs its own X."""
    (order, voxels), (frames, columns) = autoregression.shape, design.shape
    taps = np.vstack([np.ones(voxels), -autoregression])
    lagged = np.array([design[order - lag : frames - lag] for lag in range(order + 1)])
    white = whiten(signal, autoregression)
    lag_products = lagged.transpose(0, 2, 1)[:, None] @ lagged
    products = np.empty((voxels, columns + 1, columns + 1))
    products[:, :-1, :-1] = np.tensordot(taps[:, None] * taps, lag_products, axes=((0, 1), (0, 1)))
    products[:, -1, :-1] = products[:, :-1, -1] = np.einsum("lv,lvc->vc", taps, white.T @ lagged)
    # The small excess keeps the matrix positive definite where the design fits a voxel exactly.
    products[:, -1, -1] = (white**2).sum(axis=0) * (1 + 1e-10) + 1e-30
    return products
