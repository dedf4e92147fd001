"""Scenes whose events are right: none may get a warning of the clock, for any contrast."""

from dataclasses import replace
from itertools import product

import numpy as np

from bayesbold.dataset.events import Stimulus
from bayesbold.design.plan import Contrast
from bayesbold.first_level.clock_search import check_clocks
from bayesbold.first_level.runs import fit_first_level
from benchmarks import made_up
from benchmarks.made_up import DATASETS, Scene
from benchmarks.scoreboard.common import SHORT_NAMES, run_all, where
from benchmarks.timing import print_table

DESIGNS = ("blocks", "events", "short blocks", "short blocks' edges", "blocks in turn")
SCENES_EACH = 10


def stimuli_of(design, seconds, rng):
    """In turn, three conditions and rest follow each other in one order."""
    if design in made_up.KINDS:
        return {"a": made_up.made_up_stimulus(design, seconds, rng)}
    length = float(rng.integers(8, 13))
    names = "abc" if design == "blocks in turn" else "a"
    starts = np.arange(rng.uniform(0, 20), seconds - 5, length * (len(names) + 1))
    onsets = {name: starts + length * number for number, name in enumerate(names)}
    onsets = {name: own[own < seconds - 5] for name, own in onsets.items()}
    return {name: Stimulus(own, np.full(len(own), length), np.ones(len(own))) for name, own in onsets.items()}


def clock_case(case):
    """Each condition has its own patches, of 0.5 to 4%. All respond 3 s early to 3 s late."""
    dataset, design, number = case
    rng = np.random.default_rng([10, DATASETS.index(dataset), DESIGNS.index(design), number])
    task = made_up.preprocessed(dataset)
    run = task.runs[0]
    stimuli = stimuli_of(design, run.design.frame_times[-1], rng)
    times = run.design.frame_times - rng.uniform(-3, 3)
    signal = run.data.signal.copy()
    for stimulus in stimuli.values():
        activity = made_up.evoked(stimulus, "edges" if "edges" in design else "steady", rng)
        response = run.design.hrf.convolve(activity, times)
        sizes = 0.5 * 8 ** rng.random() * made_up.patches(run.lattice, Scene(), rng)
        signal += np.outer(response / response.max(), sizes)

    weights = [{name: 1.0} for name in stimuli] + [{"a": 1.0, name: -1.0} for name in list(stimuli)[1:]]
    contrasts = [Contrast(str(each), "", each) for each in weights] + list(
        task.plan.contrasts[: dataset != "rest_raw"]
    )
    real = {} if dataset == "rest_raw" else run.plan.stimuli
    plan = replace(task.plan, contrasts=contrasts, runs=[replace(run.plan, stimuli={**real, **stimuli})])
    runs = fit_first_level(plan, replace(task.preprocessed, runs=[replace(run.data, signal=signal)]))
    names = [None, *(contrast.name for contrast in contrasts)]
    return {"warnings": [notice.text for name in names for notice in check_clocks(runs, name)]}


def clocks(pool, _):
    results = run_all(pool, clock_case, list(product(DATASETS, DESIGNS, range(SCENES_EACH))))["warnings"]
    rows = [
        [
            design,
            *(f"{sum(map(bool, where(results, dataset, design)))} of {SCENES_EACH}" for dataset in DATASETS),
        ]
        for design in DESIGNS
    ]
    print_table(["Scenes with a warning of the clock", *SHORT_NAMES], rows)
