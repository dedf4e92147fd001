"""A run's signal, condensed for the eye: clusters beside their fitted response, and a carpet plot."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Ints
from bayesbold.design.first_level import FittedRun

CARPET_ROWS = 160
CARPET_SDS = 3.0


def cluster_courses(runs: Sequence[FittedRun], clusters: Sequence[Ints]) -> dict[str, list[Any]]:
    """One row for each volume of each run. A censored volume has no signal."""
    table: dict[str, list[Any]] = defaultdict(list)
    for run in runs:
        design, model = run.design, run.fit.model
        is_task = np.arange(len(design.columns)) < len(design.columns) - design.nuisance.shape[1]
        table["run"] += [run.plan.run.name] * len(design.frame_times)
        table["seconds"] += design.frame_times.tolist()
        for number, voxels in enumerate(clusters, 1):
            response, nuisance = np.zeros((2, len(design.frame_times)))
            for own in np.unique(model.design_of_voxel[voxels]):
                sums = run.fit.coefficients[:, voxels[model.design_of_voxel[voxels] == own]].sum(
                    axis=1
                ) / len(voxels)
                response += model.designs[own] @ (sums * is_task)
                nuisance += model.designs[own] @ (sums * ~is_task)
            signal = model.signal[:, voxels].mean(axis=1) - nuisance
            table[f"signal_{number}"] += np.where(design.is_censored, np.nan, signal).round(4).tolist()
            table[f"fitted_{number}"] += response.round(4).tolist()
    return dict(table)


def carpet_plot(run: FittedRun) -> Array:
    """(time, rows) in bytes. A row is the mean of voxels that follow each other by slice, less its drift."""
    signal, slices = run.data.signal, run.data.source_voxels[:, run.plan.timing.slice_axis]
    order = np.argsort(slices, kind="stable")[:: max(1, len(slices) // (20 * CARPET_ROWS))]
    parts = np.array_split(order, min(CARPET_ROWS, len(order)))
    rows = np.column_stack([signal[:, each].mean(axis=1) for each in parts])
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rows)), 2)
    rows = rows - drift @ np.linalg.lstsq(drift, rows)[0]
    scores = rows / (np.median(np.abs(rows), axis=0) / 0.6745 + 1e-9)
    carpet: Array = np.rint(127.5 * (1 + np.clip(scores / CARPET_SDS, -1, 1))).astype(np.uint8)
    return carpet
