"""A run's signal, condensed for the eye: clusters beside their fitted response, and a carpet plot."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.dataset.events import Stimulus
from bayesbold.design.shapes import as_blocks
from bayesbold.design.signs import sides_of
from bayesbold.first_level.runs import FittedRun
from bayesbold.robust import robust_sd

SECONDS_BEFORE_ONSET, SECONDS_AFTER_END = 4.0, 16.0
CARPET_ROWS = 160
CARPET_SDS = 3.0
_VOXELS_PER_ROW = 20


def mean_courses(runs: Sequence[FittedRun], clusters: Sequence[Ints]) -> list[Floats]:
    """For each run, (clusters, 2, volumes): each cluster's mean signal, and its fit."""
    return [np.array([_mean_course(run, voxels) for voxels in clusters]) for run in runs]


def cluster_courses(runs: Sequence[FittedRun], courses: Sequence[Floats]) -> dict[str, list[Any]]:
    """`mean_courses` as a table, with one row for each volume of each run. A censored volume has no signal."""
    table: dict[str, list[Any]] = defaultdict(list)
    for run, own_courses in zip(runs, courses, strict=True):
        table["run"] += [run.plan.run.name] * len(run.design.frame_times)
        table["seconds"] += run.design.frame_times.tolist()
        for number, (signal, fitted) in enumerate(own_courses, 1):
            table[f"signal_{number}"] += signal.round(4).tolist()
            table[f"fitted_{number}"] += fitted.round(4).tolist()
    return dict(table)


def evoked_responses(
    runs: Sequence[FittedRun], courses: Sequence[Floats], weights: Mapping[str, float]
) -> dict[str, list[Any]]:
    """`mean_courses`, averaged around the onsets of each side of a contrast.

    The signal and the fit are averaged alike, so that the responses to neighbouring trials lie in both.
    """
    table: dict[str, list[Any]] = defaultdict(list)
    for conditions in sides_of(weights):
        trials = [
            (run.design.frame_times, own_courses, as_blocks(stimulus))
            for run, own_courses in zip(runs, courses, strict=True)
            for name, stimulus in run.design.stimuli.items()
            if name in conditions and isinstance(stimulus, Stimulus) and len(stimulus.onsets)
        ]
        if not trials:
            continue
        duration = np.median(np.concatenate([stimulus.durations for *_, stimulus in trials]))
        step = np.median(np.diff(runs[0].design.frame_times))
        seconds = np.arange(-SECONDS_BEFORE_ONSET, duration + SECONDS_AFTER_END + step / 2, step)
        table["conditions"] += [" & ".join(conditions)] * len(seconds)
        table["seconds"] += seconds.round(3).tolist()
        for number, (signal, fitted) in enumerate(_average_trials(trials, seconds).round(4), 1):
            table[f"signal_{number}"] += signal.tolist()
            table[f"fitted_{number}"] += fitted.tolist()
    return dict(table)


def _average_trials(trials: Sequence[tuple[Floats, Floats, Stimulus]], seconds: Floats) -> Floats:
    """(clusters, 2, seconds), per unit of the trials' amplitude. Each item has a run's times and courses."""
    sums = np.zeros((*trials[0][1].shape[:2], len(seconds)))
    squared_amplitudes = np.zeros(len(seconds))
    for frame_times, courses, stimulus in trials:
        times = stimulus.onsets[:, None] + seconds
        samples = np.array(
            [[np.interp(times, frame_times, course, np.nan, np.nan) for course in pair] for pair in courses]
        )
        # A time counts unless it lies outside the run, or beside a censored volume.
        amplitudes = stimulus.amplitudes[:, None] * np.isfinite(samples[0, 0])
        sums += np.sum(np.nan_to_num(samples) * amplitudes, axis=2)
        squared_amplitudes += np.sum(amplitudes**2, axis=0)
    averages: Floats = sums / np.where(squared_amplitudes > 0, squared_amplitudes, np.nan)
    return averages


def _mean_course(run: FittedRun, voxels: Ints) -> tuple[Floats, Floats]:
    """These voxels' mean signal less drift and confounds, with NaN where it is censored; and its fit."""
    response, nuisance = _fitted_parts(run, voxels)
    signal = run.fit.model.signal[:, voxels].mean(axis=1) - nuisance
    return np.where(run.design.is_censored, np.nan, signal), response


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
