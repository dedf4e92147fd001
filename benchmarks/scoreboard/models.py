"""Patches and fictitious designs for every model, on slabs."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbold.config.models import choose_model
from bayesbold.decisions.rules import rule_of
from bayesbold.demo.smoothing import THRESHOLDS, smoothed_analysis
from bayesbold.evidence.evidence import Evidence
from bayesbold.refinement.refine import unrefined
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.real_data import as_taken_by
from benchmarks.scoreboard.common import dice, false_share, labels_of, run_all, score, where
from benchmarks.timing import print_table

SLAB = 8
SHORT_CHAINS = {"chains": 2, "warmup": 150, "draws": 100}
"""For the rule `cluster`. A threshold on each voxel's z would take their Monte Carlo error for signal."""


def model_case(names, case):
    """The models of several maps need two runs, which decnef_perception alone has."""
    dataset, scene, number = case
    rng = np.random.default_rng([3, DATASETS.index(dataset), scene == "null", number])
    whole, found = made_up.preprocessed(dataset), {}
    settings = whole.config.sampler.model_copy(update=SHORT_CHAINS)
    task = made_up.slab(replace(whole, config=whole.config.model_copy(update={"sampler": settings})), SLAB)
    task = made_up.with_made_up_condition(task, KINDS[number % 2], range(len(whole.runs)), rng)
    truth = None
    if scene in SCENES:
        task, known = made_up.with_patches(task, SCENES[scene], rng, [0])
        truth = known.effect
    contrast, level = task.contrast([0]), task.config.decision.error_rate
    for chosen in (choose_model(name, task.config) for name in names):
        if chosen.joins_maps and len(task.runs) == 1:
            continue
        merges_runs = chosen.merges_maps and not chosen.needs.two_resolutions
        target = task.contrast() if merges_runs else contrast
        # Under `cluster`, a model can mark nothing unless the test passes, so it need not be fitted.
        if rule_of(chosen, task.config.decision) != "cluster":
            labels = labels_of(replace(task, config=whole.config), chosen.name, target)
        elif Evidence(as_taken_by(chosen, target), task.config.inference).cluster_test.p_value > level:
            labels = np.zeros(contrast.estimate.lattice.size)
        else:
            labels = labels_of(task, chosen.name, target)
        found[f"`{chosen.name}`"] = labels.any() if truth is None else score(labels, truth)
    if truth is not None:
        labels = smoothed_analysis(unrefined(contrast), 4).labels
        found |= {f"4 mm, {rule}": score(labels[rule], truth) for rule in THRESHOLDS[1:]}
    return found


def models(pool, arguments):
    counts = {"standard": 2, "null": 10}
    cases = [
        (dataset, scene, number)
        for dataset in DATASETS
        for scene in counts
        for number in range(counts[scene])
    ]
    rows = []
    for method, own in run_all(pool, partial(model_case, arguments.models), cases).items():
        scores, alarms = where(own, None, "standard"), where(own, None, "null")
        counted = f"{sum(alarms)} of {len(alarms)}" if alarms else ""
        rows.append(
            [method, 1 + (len(scores) == counts["standard"]), dice(scores), false_share(scores), counted]
        )
    rows.sort(key=lambda row: (row[1], -float(row[2])))
    print_table(["Model", "Runs", "Dice", "False share", "Fictitious designs with a significant voxel"], rows)
