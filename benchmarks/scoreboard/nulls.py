"""Fictitious designs, added to real scans: how many get any significant voxel."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from bayesbold.decisions.transient import FWHM_MM
from bayesbold.design.plan import Contrast
from bayesbold.evidence.cluster_test import cluster_tests
from bayesbold.first_level.contrast import plain_contrast
from bayesbold.first_level.runs import fit_first_level
from bayesbold.first_level.windows import stimulus_windows, windowed_contrasts
from bayesbold.refinement.refine import refine
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS
from benchmarks.scoreboard.common import SHORT_NAMES, fit, labels_of, peers, run_all, where
from benchmarks.timing import print_table


def highest_probability(result):
    return max(
        own.values.max() for own in result.maps if own.stat in ("pactive", "ppm", "positive", "negative")
    )


def null_case(with_peers, case):
    """decnef_perception takes its first run, its second and both in turn.

    `spatial` and the peers take every fourth design.
    """
    dataset, kind, number = case
    rng = np.random.default_rng([2, DATASETS.index(dataset), KINDS.index(kind), number])
    runs = ([0], [1], [0, 1])[number % 3] if dataset == "decnef_perception" else [0]
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), kind, runs, rng)
    contrast = task.contrast()
    passes = task.evidence(contrast).cluster_test.p_value <= task.config.decision.error_rate
    result = fit(task, "sparse", contrast)
    found = {
        "the cluster test: the most for any model": passes,
        "`sparse`, cluster": result.decision.labels.any(),
        "a probability over 0.95 in any map": highest_probability(result) > 0.95,
        "`sparse`'s own probability over 0.95": result.case.posterior.activation.max() > 0.95,
        "a latency or a shape is learned": (contrast.origin.responses != contrast.origin.family.own).any(),
        "a warning of the clock or of the runs": any(
            notice.forbids_ruling_out for notice in contrast.notices
        ),
    }
    if number % 4 == 0:
        found["`spatial`, calibrated"] = labels_of(task, "spatial", contrast).any()
    if with_peers and number % 4 == 0:
        found |= {method: labels.any() for method, labels in peers(contrast).items()}
    return found


def null(pool, arguments):
    cells = list(product(DATASETS, KINDS))
    results = run_all(
        pool,
        partial(null_case, not arguments.no_peers),
        [(*cell, number) for cell in cells for number in range(arguments.designs)],
    )
    rows = [
        [
            method,
            *(sum(where(own, *cell)) for cell in cells),
            f"{sum(own.values())} of {len(own)} ({np.mean(where(own)):.1%})",
        ]
        for method, own in results.items()
    ]
    print_table(
        [
            "Designs with a significant voxel",
            *(f"{name.split('_')[0]}, {kind}" for name, kind in cells),
            "All",
        ],
        rows,
    )


def other_null_case(case):
    """The plain fit, the test behind the maps over time, and an F contrast of blocks and events."""
    dataset, number = case
    rng = np.random.default_rng([4, DATASETS.index(dataset), number])
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), KINDS[number % 2], [0], rng)
    contrast = task.plain_contrast()
    config = task.config
    (row,) = contrast.origin.rows
    windows = cluster_tests(
        windowed_contrasts(contrast, row, stimulus_windows(row)),
        config.inference,
        [FWHM_MM],
    )
    (run,) = task.plan.runs
    other = made_up.made_up_stimulus("events", run.timing.volumes * run.timing.repetition_time, rng)
    plan = replace(task.plan, runs=[replace(run, stimuli={**run.stimuli, "other": other})])
    either = Contrast("any", "any", {"made_up": 1, "other": 1}, [{"made_up": 1}, {"other": 1}])
    f = plain_contrast(
        "", either, fit_first_level(plan, task.preprocessed), task.preprocessed.anatomy, config.null_maps
    )
    return {
        "the plain fit": task.evidence(contrast).cluster_test.p_value,
        "the maps over time": min(each.p_value for each in windows),
        "an F contrast": task.evidence(refine(f, config.inference)).cluster_test.p_value,
    }


def other_nulls(pool, arguments):
    results = run_all(pool, other_null_case, list(product(DATASETS, range(arguments.other_designs))))
    rows = []
    for test, p_values in results.items():
        passes = {case: p_value <= 0.05 for case, p_value in p_values.items()}
        total = f"{sum(passes.values())} of {len(passes)} ({np.mean(where(passes)):.1%})"
        rows.append([test, *(sum(where(passes, dataset)) for dataset in DATASETS), total])
    print_table(["Designs with a significant voxel", *SHORT_NAMES, "All"], rows)
