"""Designs that never ran, added to real runs: any activation that is found for them is false."""

import functools
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesbold.dataset.events import Stimulus
from bayesbold.preprocess.motion import Sampled
from bayesbold.sampler import Lattice
from bayesbold.workflow.plan import Contrast
from bayesbold.workflow.run_fit import fit_sampled
from bayesbold.workflow.task import Task
from benchmarks.real_data import DATA, real_task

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
        task = real_task(dataset, root=root, ignore=["t1w"], **{"execution.nprocs": 1})
        return task, task.prepared


def made_up_task(dataset, kind, seed, runs, slices=None):
    """The task with a made-up condition beside its real ones, on these runs, and on all slices or the middle few."""
    task, prepared = _prepared(dataset)
    rng, heights = np.random.default_rng([DATASETS.index(dataset), seed]), prepared.lattice.coordinates[:, 2]
    keep = np.abs(heights - np.median(heights) + 0.25) < (slices or np.inf) / 2
    lattice = Lattice(prepared.lattice.to_volume(keep), prepared.lattice.voxel_size)
    plan, fitted = replace(task.plan, contrasts=[MADE_UP]), []
    for run in (prepared.runs[number] for number in runs):
        stimulus = made_up_stimulus(kind, run.plan.timing.volumes * run.plan.timing.repetition_time, rng)
        own = replace(run.plan, stimuli={**run.plan.stimuli, "made_up": stimulus}, confounds=run.confounds)
        sample = Sampled(np.compress(keep, run.fit.model.signal, axis=1), None, lattice.coordinates)
        fitted.append(fit_sampled(plan, own, run.dummy_scans, sample, lattice, []))
    config = task.config.model_copy(
        update={"sampler": task.config.sampler.model_copy(update={"random_seed": seed})}
    )
    made_up = Task(replace(plan, runs=[each.plan for each in fitted]), config, task.output)
    made_up.prepared = replace(prepared, lattice=lattice, runs=fitted)
    return made_up
