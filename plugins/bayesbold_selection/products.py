"""Reduces a run to lagged cross-products, after which no update depends on its length.

For lags a ≥ b, the product of two series u and v is Σₜ (u[t − a]·v[t − b] + u[t − b]·v[t − a]) / 2, over the
frames after the first `order`. Pairs of lags, and of columns, are packed as a lower triangle, row by row.
"""

from typing import NamedTuple

import numpy as np

from bayesbold.plugin import DataError, RunSeries, Series
from bayesbold.sampler import Bools, Floats, Ints

LANES = 64
"""Voxels that share a design and are updated side by side, in SIMD lanes."""


class RunProducts(NamedTuple):
    """The columns are the nuisance regressors, then the run's conditions."""

    design: Floats
    """(designs, pairs of columns, pairs of lags)."""
    signal: Floats
    """(blocks, columns + 1, pairs of lags, LANES): the signal with each column, and last with itself."""
    design_of_block: Ints
    slots: Ints
    """(blocks, LANES). Lanes beyond a block's count repeat its voxels, and their results are dropped."""
    counts: Ints
    conditions: Ints
    """Where the run's conditions stand among the task's."""
    frames: int
    """Those that the likelihood covers."""


def condition_names(series: Series) -> list[str]:
    """Those of any run, in the order of first appearance."""
    names = [run.columns[column] for run in series.runs for column in np.flatnonzero(_is_condition(run))]
    if not names:
        raise DataError("the design has no condition to select")
    return list(dict.fromkeys(names))


def contrast_weights(series: Series, names: list[str]) -> Floats:
    """(contrasts, conditions)."""
    weights = np.zeros((len(series.contrast_names), len(names)))
    for target, contrast in enumerate(series.contrast_names):
        for run in series.runs:
            row = run.contrasts[target]
            if np.isnan(row).any():
                continue
            if row[~_is_condition(run)].any():
                raise DataError(f"the contrast {contrast} weighs a regressor that is not a condition")
            for column in np.flatnonzero(row):
                weights[target, names.index(run.columns[column])] = row[column]
        if not weights[target].any():
            raise DataError(f"no run can estimate the contrast {contrast}")
    return weights


def run_products(run: RunSeries, names: list[str], slot_of_voxel: Ints) -> RunProducts:
    """The lagged products that make a sweep independent of the run's length."""
    order, (_, frames, columns) = len(run.autoregression), run.designs.shape
    if frames - 2 * order - columns < 2:
        raise DataError(f"a run of {frames} volumes is too short for {columns} regressors and AR({order})")
    is_condition = _is_condition(run)
    nuisance = run.designs[..., ~is_condition]
    nuisance = nuisance / np.sqrt(np.mean(nuisance**2, axis=1, keepdims=True))
    designs = np.concatenate([nuisance, run.designs[..., is_condition]], axis=2, dtype=float)
    blocks = [
        members[start : start + LANES]
        for members in (np.flatnonzero(run.design_of_voxel == number) for number in range(len(designs)))
        for start in range(0, members.size, LANES)
    ]
    voxels = np.array([np.resize(block, LANES) for block in blocks])
    design_of_block = run.design_of_voxel[voxels[:, 0]].astype(np.int64)
    signal = np.empty((len(blocks), columns + 1, (order + 1) * (order + 2) // 2, LANES))
    for block, members in enumerate(voxels):
        values = run.signal[:, members].astype(float)
        signal[block, :-1] = _lagged_products(designs[design_of_block[block]], values, order)
        lagged = _lags(values, order)
        signal[block, -1] = np.einsum("atv,btv->abv", lagged, lagged)[np.tril_indices(order + 1)]
    first, second = np.tril_indices(columns)
    return RunProducts(
        design=np.array([_lagged_products(each, each, order)[first, :, second] for each in designs]),
        signal=signal,
        design_of_block=design_of_block,
        slots=slot_of_voxel[voxels],
        counts=np.array([block.size for block in blocks]),
        conditions=np.array([names.index(run.columns[each]) for each in np.flatnonzero(is_condition)], int),
        frames=frames - order,
    )


def _is_condition(run: RunSeries) -> Bools:
    return np.array([kind == "condition" for kind in run.column_kinds])


def _lags(values: Floats, order: int) -> Floats:
    return np.array([values[order - lag : len(values) - lag] for lag in range(order + 1)])


def _lagged_products(left: Floats, right: Floats, order: int) -> Floats:
    """(columns of left, pairs of lags, columns of right)."""
    products = _lags(left, order).transpose(0, 2, 1)[:, None] @ _lags(right, order)
    later, earlier = np.tril_indices(order + 1)
    return np.asarray((products[later, earlier] + products[earlier, later]).transpose(1, 0, 2) / 2)
