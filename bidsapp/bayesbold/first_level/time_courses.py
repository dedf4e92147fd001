"""A run's signal, condensed for the eye: clusters beside their fitted response, and a carpet plot."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.first_level.runs import FittedRun
from bayesbold.robust import robust_sd

CARPET_ROWS = 160
CARPET_SDS = 3.0
_VOXELS_PER_ROW = 20


def cluster_courses(runs: Sequence[FittedRun], clusters: Sequence[Ints]) -> dict[str, list[Any]]:
    """A table with one row for each volume of each run. A censored volume has no signal."""
    table: dict[str, list[Any]] = defaultdict(list)
    for run in runs:
        table["run"] += [run.plan.run.name] * len(run.design.frame_times)
        table["seconds"] += run.design.frame_times.tolist()
        for number, voxels in enumerate(clusters, 1):
            response, nuisance = _fitted_parts(run, voxels)
            signal = run.fit.model.signal[:, voxels].mean(axis=1) - nuisance
            table[f"signal_{number}"] += np.where(run.design.is_censored, np.nan, signal).round(4).tolist()
            table[f"fitted_{number}"] += response.round(4).tolist()
    return dict(table)


def _fitted_parts(run: FittedRun, voxels: Ints) -> tuple[Floats, Floats]:
    """The mean fit over these voxels: that of the conditions, and that of the other columns."""
    model = run.fit.model
    column_count = len(run.design.columns)
    is_task = np.arange(column_count) < column_count - run.design.nuisance.shape[1]
    response = np.zeros(len(model.signal))
    nuisance = np.zeros(len(model.signal))
    for number in np.unique(model.design_of_voxel[voxels]):
        members = voxels[model.design_of_voxel[voxels] == number]
        coefficients = run.fit.coefficients[:, members].sum(axis=1) / len(voxels)
        response += model.designs[number] @ (coefficients * is_task)
        nuisance += model.designs[number] @ (coefficients * ~is_task)
    return response, nuisance


def carpet_plot(run: FittedRun) -> Array:
    """(time, rows) in bytes. A row is the mean of voxels that follow each other by slice, less its drift."""
    slices = run.data.source_voxels[:, run.plan.timing.slice_axis]
    step = max(1, len(slices) // (_VOXELS_PER_ROW * CARPET_ROWS))
    order = np.argsort(slices, kind="stable")[::step]
    parts = np.array_split(order, min(CARPET_ROWS, len(order)))
    rows = np.column_stack([run.data.signal[:, voxels].mean(axis=1) for voxels in parts])
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rows)), 2)
    rows = rows - drift @ np.linalg.lstsq(drift, rows)[0]
    scores = rows / (robust_sd(rows, axis=0) + 1e-9)
    carpet: Array = np.rint(127.5 * (1 + np.clip(scores / CARPET_SDS, -1, 1))).astype(np.uint8)
    return carpet
