"""Time series for a model that fits them itself, adjusted to carry what the refined fit has learned."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.contrast.data import ContrastData
from bayesbold.dataset.runs import natural_order
from bayesbold.first_level.origin import from_runs
from bayesbold.first_level.runs import FittedRun
from bayesbold.plugin import RunSeries


def series_of(contrasts: Sequence[ContrastData]) -> tuple[tuple[RunSeries, ...], tuple[str, ...]]:
    """The runs of these contrasts, in the order of their names; and the contrasts' names."""
    origins = list(filter(None, map(from_runs, contrasts)))
    names = tuple(origin.contrast.name for origin in origins)
    runs = sorted(
        {run for origin in origins for run in origin.runs}, key=lambda run: natural_order(run.plan.run.path)
    )
    return tuple(_run_series(run, names, refined_signal(run, contrasts)) for run in runs), names


def _run_series(run: FittedRun, names: Sequence[str], signal: Float32s) -> RunSeries:
    absent = np.full(len(run.design.columns), np.nan)
    return RunSeries(
        signal=signal,
        autoregression=run.fit.autoregression,
        designs=run.fit.model.designs,
        design_of_voxel=run.fit.model.design_of_voxel,
        columns=run.design.columns,
        column_kinds=run.design.kinds,
        contrasts=np.array(
            [run.contrasts[name].vector if name in run.contrasts else absent for name in names]
        ),
        frame_times=run.design.frame_times,
    )


def refined_signal(run: FittedRun, contrasts: Sequence[ContrastData]) -> Float32s:
    """(time, voxels), whose plain fit gives the refined effects, and about the refined variances.

    Each contrast has latencies and shared noise of its own, so no one design could hold them all. The coefficients
    are moved by the least that gives the refined effects, and the residuals are scaled to the refined variance.
    """
    fit = run.fit
    vectors = []
    changes = []
    variance_ratios = []
    for refined in contrasts:
        origin = from_runs(refined)
        if origin and origin.plain and run in origin.runs:
            vectors.append(run.contrasts[origin.contrast.name].vector)
            changes.append(refined.estimate.effect - origin.plain.estimate.effect)
            variance_ratios.append(refined.estimate.variance / origin.plain.estimate.variance)
    if not vectors:
        return fit.model.signal
    coefficients = fit.coefficients + np.linalg.pinv(np.array(vectors)) @ np.array(changes)
    scale = np.sqrt(np.max(variance_ratios, axis=0))
    signal = np.empty_like(fit.model.signal)
    for number, blocks in fit.model.blocks():
        for voxels in blocks:
            fitted = fit.model.designs[number] @ coefficients[:, voxels]
            signal[:, voxels] = fitted + scale[voxels] * fit.residuals(number, voxels)
    return signal
