"""Known patches whose events are wrong: is the fault named, and is anything relevant ruled out?"""

from dataclasses import replace

import numpy as np

from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.scoreboard.common import run_all, where
from benchmarks.scoreboard.patches import RULED_OUT_HEADER, ruled_out_cells, ruled_out_counts
from benchmarks.timing import print_table


def scaled(stimulus, factor):
    return replace(stimulus, onsets=stimulus.onsets * factor, durations=stimulus.durations * factor)


FAULTS = {
    "onsets 10 s early": lambda _, stated: replace(stated, onsets=stated.onsets + 10),
    "onsets 8 s late": lambda _, stated: replace(stated, onsets=stated.onsets - 8),
    "repetition time a tenth short": lambda _, stated: scaled(stated, 0.9),
    "second run with the opposite sign": lambda run, stated: replace(
        stated, amplitudes=stated.amplitudes * (-1) ** run
    ),
    "second run with no response": lambda run, stated: replace(
        stated, amplitudes=stated.amplitudes * (run == 0)
    ),
}
"""Each gives a run's true stimulus, from the run's number and the stimulus that its events state."""


def fault_case(case):
    dataset, fault, number = case
    rng = np.random.default_rng([5, DATASETS.index(dataset), list(FAULTS).index(fault), number])
    runs = [0, 1] if fault.startswith("second run") else [0]
    task = made_up.with_made_up_condition(made_up.preprocessed(dataset), KINDS[number % 2], runs, rng)
    task, truth = made_up.with_patches(task, SCENES["standard"], rng, [0], FAULTS[fault])
    contrast = task.contrast()
    is_named = any(notice.forbids_ruling_out and notice.severity == "warning" for notice in contrast.notices)
    return {"named": is_named, "ruled out": ruled_out_counts(contrast, truth.effect)}


def wrong_events(pool, _):
    """Only decnef_perception has two runs."""
    cases = [
        (dataset, fault, number)
        for dataset in DATASETS
        for fault in FAULTS
        for number in range(6 * (dataset == "decnef_perception") if fault.startswith("second run") else 2)
    ]
    results = run_all(pool, fault_case, cases)
    rows = []
    for fault in FAULTS:
        named = where(results["named"], None, fault)
        rows.append(
            [
                fault,
                f"{sum(named)} of {len(named)}",
                *ruled_out_cells(where(results["ruled out"], None, fault)),
            ]
        )
    print_table(["Fault", "Named", *RULED_OUT_HEADER], rows)
