"""Real activation: one run is fitted, and judged by the plain estimates of the others."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from bayesbold.contrast.statistics import z_map
from bayesbold.demo.smoothing import FWHMS_MM
from bayesbold.first_level.runs import fit_first_level
from bayesbold.refinement.refine import unrefined
from benchmarks.real_data import real_task
from benchmarks.scoreboard.common import effects_and_labels, run_all
from benchmarks.timing import print_table

HAXBY_DELAY = 6.25
"""Seconds by which its onsets are late."""
STEPS = {"latency": {"shared_noise": False}, "shared noise": {"learn_latency": False}, "both": {}}


def _on_time(task):
    plans = [
        replace(
            run,
            stimuli={
                name: replace(each, onsets=each.onsets - HAXBY_DELAY) for name, each in run.stimuli.items()
            },
        )
        for run in task.plan.runs
    ]
    plan = replace(task.plan, runs=plans)
    return replace(task, plan=plan, runs=fit_first_level(plan, task.preprocessed))


def replication_case(dataset):
    """Sums over the runs. A voxel is strong where the other runs' z, brought to one run's length, passes 4 or 5."""
    task = real_task(dataset, ignore=["t1w"], **{"execution.nprocs": 1})
    task, sums = _on_time(task) if dataset == "haxby_1slice" else task, defaultdict(float)
    for run in range(len(task.runs)):
        others = [each for each in range(len(task.runs)) if each != run]
        contrast = task.contrast([run])
        judge = task.plain_contrast(others).estimate
        found = effects_and_labels(task, contrast, FWHMS_MM, "{} mm, cluster FWE")
        z = z_map(judge)
        strong = np.sign(z) * (np.abs(z) / len(others) ** 0.5 > np.array([[4], [5]]))
        for method, (effect, labels) in found.items():
            squares, marks = (effect - judge.effect) ** 2, np.count_nonzero(labels)
            errors = squares.mean(), np.mean(squares / judge.variance)
            sums[method] += np.array([*errors, *(strong @ effect), marks, np.sum(labels * z > 1.645)]) / len(
                task.runs
            )
    return dict(sums)


def replication(pool, _):
    datasets, rows = ("decnef_perception", "haxby_1slice"), []
    for dataset, sums in zip(datasets, pool.map(replication_case, datasets), strict=True):
        best = np.min([sums[f"{fwhm} mm, cluster FWE"][:2] for fwhm in FWHMS_MM], axis=0)
        for method, own in sums.items():
            errors, kept = np.sqrt(own[:2] / best), zip(own[2:4], sums["0 mm, cluster FWE"][2:4], strict=True)
            cells = [*(f"{each:.3f}" for each in errors), *(f"{a / b:.0%}" if b else "n/a" for a, b in kept)]
            rows.append([dataset.split("_")[0], method, *cells, f"{own[4]:,.0f}", f"{own[5] / own[4]:.0%}"])
    header = [
        "Error, in percent signal",
        "In standard errors",
        "Effect kept, z > 4",
        "z > 5",
        "Significant",
        "That recur",
    ]
    print_table(["Data", "Method", *header], rows)


def halves(task):
    """A task of one run as two. Each half keeps the events' clock, and counts the volumes before it as dummy scans."""
    (plan,), (data,) = task.plan.runs, task.preprocessed.runs
    middle = data.dummy_scans + len(data.signal) // 2
    plans = []
    parts = []
    for start, stop in ((data.dummy_scans, middle), (middle, plan.timing.volumes)):
        plans.append(replace(plan, timing=replace(plan.timing, volumes=stop)))
        parts.append(
            replace(
                data,
                signal=data.signal[start - data.dummy_scans : stop - data.dummy_scans],
                dummy_scans=start,
                confounds={name: values[:stop] for name, values in data.confounds.items()},
                censored=[volume for volume in data.censored if start <= volume < stop],
            )
        )
    return replace(
        task, plan=replace(task.plan, runs=plans), preprocessed=replace(task.preprocessed, runs=parts)
    )


def with_design(task, **changes):
    plans = [replace(run, design=run.design.model_copy(update=changes)) for run in task.plan.runs]
    plan = replace(task.plan, runs=plans)
    return replace(task, plan=plan, runs=fit_first_level(plan, task.preprocessed))


def gain_case(dataset):
    """Each run's z and effect over its plain fit's, summed where the plain z of the other runs passes 4."""
    task = real_task(dataset, ignore=["t1w"], **{"execution.nprocs": 1})
    if dataset == "haxby_1slice":
        task = _on_time(task)
    if len(task.runs) == 1:
        task = halves(task)
    gains = {}
    for steps, changes in STEPS.items():
        task_now = with_design(task, **changes)
        numbers = range(len(task_now.runs))
        sums = np.zeros((2, 2))
        for run in numbers:
            judge = z_map(task_now.plain_contrast([other for other in numbers if other != run]).estimate)
            strong = np.sign(judge) * (np.abs(judge) > 4)
            refined = task_now.contrast([run])
            sums += [
                [strong @ z_map(fit.estimate), strong @ fit.estimate.effect]
                for fit in (refined, unrefined(refined))
            ]
        gains[steps] = sums[0] / sums[1]
    return gains


def gain(pool, _):
    datasets = ("decnef_perception", "forrest_localizer", "opennft_feedback", "haxby_1slice")
    results = run_all(pool, gain_case, datasets)
    rows = [
        [dataset, *(f"{own[dataset][0]:.2f}; {own[dataset][1]:.2f}" for own in results.values())]
        for dataset in datasets
    ]
    print_table(["z; effect, over the plain fit's", *STEPS], rows)
