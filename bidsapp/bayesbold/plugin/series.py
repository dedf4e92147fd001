"""What models of a time series share: whitening, and the part of a design that belongs to a contrast."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.errors import DataError
from bayesbold.plugin.inputs import ColumnKind, RunSeries
from bayesbold.plugin.prewhitening import RunModel, normal_equations


def whiten(values: Floats, autoregression: Floats) -> Floats:
    """Apply each voxel's autoregressive filter.

    The first `order` frames are conditioned on, so row t of the result belongs to frame t + order.

    Args:
        values: (time, voxels), or (time, 1) for one time course that all voxels share, in any unit.
        autoregression: (order, voxels), as in `RunSeries`.

    Returns:
        float64 (time − order, voxels), in the same unit.

    Examples:
        >>> whiten(np.array([[2.0], [4.0], [4.0]]), np.array([[0.5]])).ravel().tolist()
        [3.0, 2.0]
    """
    order, frames = len(autoregression), len(values)
    white: Floats = values[order:] * np.ones(autoregression.shape[1])
    for lag, coefficients in enumerate(autoregression, start=1):
        white -= coefficients * values[order - lag : frames - lag]
    return white


@dataclass(frozen=True)
class SplitDesign:
    """A run's designs, rewritten so that one coefficient is the contrast. The span stays the same.

    Attributes:
        regressor: (designs, time). Its coefficient is the contrast's value.
        others: (designs, time, columns), the rest of the design.
        stimulus_weights: (time,), with a sum of 1: the regressor's square, which is what a frame says of the effect.
    """

    regressor: Floats
    others: Floats
    stimulus_weights: Floats


def split_design(run: RunSeries, target: int = 0, *, without: Collection[ColumnKind] = ()) -> SplitDesign:
    """Split one contrast's regressor from the rest of a run's designs.

    Args:
        run: The run.
        target: The contrast's row in `run.contrasts`.
        without: Kinds of columns to drop, unless the contrast involves them.
    """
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
    """Each voxel's whitened least squares for some coefficients, with the others integrated out.

    Attributes:
        estimate: (coefficients, voxels), in percent signal change per unit of the regressor.
        information: (coefficients, coefficients, voxels): the estimate's precision is this over the noise variance.
        residual_squares: (voxels,), the sum of the squared whitened residuals.
        degrees_of_freedom: Those of the residuals.
    """

    estimate: Floats
    information: Floats
    residual_squares: Floats
    degrees_of_freedom: int


def regress(run: RunSeries, regressors: Floats, others: Floats) -> Regression:
    """Fit regressors to a run by whitened least squares.

    Args:
        run: The run, with its signal and its noise model.
        regressors: (designs, time, coefficients), not yet whitened.
        others: (designs, time, columns), not yet whitened. Their coefficients are integrated out.
    """
    count, (frames, voxels) = regressors.shape[2], run.signal.shape
    degrees_of_freedom = frames - len(run.autoregression) - count - others.shape[2]
    if degrees_of_freedom < 1:
        raise DataError(f"a run of {frames} volumes is too short for {count + others.shape[2]} regressors")
    estimate, information = np.empty((count, voxels)), np.empty((count, count, voxels))
    residual_squares = np.empty(voxels)
    model = RunModel(run.signal, np.concatenate([others, regressors], axis=2), run.design_of_voxel)
    for part, triangle, gram, projected, total in normal_equations(model, run.autoregression, exact=False):
        if (np.abs(triangle.diagonal()) <= 1e-7 * np.linalg.norm(triangle, axis=0)).any():
            raise DataError("the run's regressors cannot be told apart; use fewer of them")
        # The small excess keeps the matrix positive definite where the design fits a voxel exactly.
        corner = total[:, None, None] * (1 + 1e-10) + 1e-30
        factor = np.linalg.cholesky(
            np.block([[gram, projected.T[:, :, None]], [projected.T[:, None], corner]])
        )
        # With the wanted columns last, the last block of each triangular factor is theirs alone.
        root = factor[:, -count - 1 : -1, -count - 1 : -1].transpose(0, 2, 1) @ triangle[-count:, -count:]
        estimate[:, part] = np.linalg.solve(root, factor[:, -1, -count - 1 : -1, None])[..., 0].T
        information[..., part] = np.einsum("vki,vkj->ijv", root, root)
        residual_squares[part] = factor[:, -1, -1] ** 2
    return Regression(estimate, information, residual_squares, degrees_of_freedom)
