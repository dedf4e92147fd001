"""Designs that never ran, added to real runs: any activation that is found for them is false."""

import functools
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesbold.dataset.events import Stimulus
from bayesbold.design.first_level import fit_first_level
from bayesbold.design.plan import Contrast
from benchmarks.real_data import DATA, Task, real_task

DATASETS = ("rest_raw", "forrest_localizer", "decnef_perception")
MADE_UP = Contrast("made_up", "madeUp", {"made_up": 1.0})


def made_up_stimulus(kind, seconds, rng):
    """Blocks of 10 to 30 s, on and off; or 1 s events, 2 to 14 s apart."""
    if kind == "blocks":
        length = rng.uniform(10, 30)
        onsets = np.arange(rng.uniform(-length, length), seconds - 5, 2 * length)
    else:
        length, onsets = 1.0, np.cumsum(rng.uniform(2, 14, int(seconds)))
        onsets = onsets[onsets < seconds - 5]
    return Stimulus(onsets, np.full(len(onsets), length), np.ones(len(onsets)))


@functools.lru_cache(maxsize=1)
def _prepared(dataset):
    with tempfile.TemporaryDirectory() as scratch:
        root = DATA / dataset
        if dataset == "rest_raw":  # a run without events is skipped, so it gets some that are dropped below
            root = shutil.copytree(root, Path(scratch, "raw"), copy_function=shutil.copyfile)
            (root / "task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n10\t20\tmade_up\n")
        return real_task(dataset, root=root, ignore=["t1w"], **{"execution.nprocs": 1})


def made_up_task(dataset, kind, seed, runs):
    """The task with a made-up condition beside its real ones, on these runs."""
    task, rng, plans = _prepared(dataset), np.random.default_rng([DATASETS.index(dataset), seed]), []
    for plan in (task.plan.runs[number] for number in runs):
        stimulus = made_up_stimulus(kind, plan.timing.volumes * plan.timing.repetition_time, rng)
        plans.append(replace(plan, stimuli={**plan.stimuli, "made_up": stimulus}))
    plan = replace(task.plan, contrasts=[MADE_UP], runs=plans)
    preprocessed = replace(task.preprocessed, runs=[task.preprocessed.runs[number] for number in runs])
    sampler = task.config.sampler.model_copy(update={"random_seed": seed})
    config = task.config.model_copy(update={"sampler": sampler})
    return Task(plan, preprocessed, fit_first_level(plan, preprocessed), config)
