"""Time series for a model that fits them itself, adjusted to carry what the refined fit has learned."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.contrast.data import ContrastData
from bayesbold.dataset.runs import natural_order
from bayesbold.first_level.origin import FromRuns, from_runs
from bayesbold.first_level.runs import FittedRun
from bayesbold.plugin import RunSeries


def series_of(contrasts: Sequence[ContrastData]) -> tuple[tuple[RunSeries, ...], tuple[str, ...]]:
    """The runs of these contrasts, in the order of their names; and the contrasts' names."""
    origins = list(filter(None, map(from_runs, contrasts)))
    names = tuple(origin.contrast.name for origin in origins)
    runs = sorted(
        {run for origin in origins for run in origin.runs}, key=lambda run: natural_order(run.plan.run.path)
    )
    return tuple(_run_series(run, origins, refined_signal(run, contrasts)) for run in runs), names


def _run_series(run: FittedRun, origins: Sequence[FromRuns], signal: Float32s) -> RunSeries:
    names = [origin.contrast.name for origin in origins]
    absent = np.full(len(run.design.columns), np.nan)
    vectors = np.array([run.contrasts[name].vector if name in run.contrasts else absent for name in names])
    designs, design_of_voxel = _designs(run, origins[0])
    # So that a modulator's unit does not change what a prior on its coefficient means.
    sizes = np.ones(len(absent))
    for column, stimulus in enumerate(run.design.stimuli.values()):
        sizes[column] = stimulus.size if np.nan_to_num(vectors[:, column]).any() else 1
    return RunSeries(
        signal=signal,
        autoregression=run.fit.autoregression,
        designs=designs / sizes,
        design_of_voxel=design_of_voxel,
        columns=run.design.columns,
        column_kinds=run.design.kinds,
        contrasts=vectors / sizes,
        frame_times=run.design.frame_times,
    )


def _designs(run: FittedRun, origin: FromRuns) -> tuple[Floats, Ints]:
    """The matrices, and each voxel's number among them. A plain series may be asked to take the chosen responses."""
    model = run.fit.model
    if origin.plain or origin.responses is None or not run.plan.design.hrf_pilot:
        return model.designs, model.design_of_voxel
    chosen, numbers = np.unique(origin.responses, return_inverse=True)
    responses = [origin.family.candidates[number].response(run.design.hrf) for number in chosen]
    designs = np.concatenate([run.design.matrices(run.slice_shifts, hrf) for hrf in responses])
    used, design_of_voxel = np.unique(
        numbers * len(run.slice_shifts) + model.design_of_voxel, return_inverse=True
    )
    return designs[used], design_of_voxel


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
