"""The real datasets, prepared as the command prepares them. `BAYESBOLD_DATA` names their folder."""

import os
from pathlib import Path

import numpy as np

from bayesbold.config.loading import load_config
from bayesbold.derivatives.description import Output
from bayesbold.design.combine import z_map
from bayesbold.plugin import NeedsEstimate, NeedsSeries, ZMaps
from bayesbold.workflow.participant import plan_units
from bayesbold.workflow.task import Task

DATA = Path(os.environ.get("BAYESBOLD_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
CONTRASTS = {
    "forrest_localizer": "house+scene-face-body",
    "decnef_perception": "living+non_living-2*gaussian",
    "fsl_av": "visual",
    "haxby_1slice": "house-face",
}


def real_task(dataset, root=None, **settings):
    """`settings` are config keys; `contrasts={}` takes each condition against baseline."""
    root = root or DATA / dataset
    config = load_config(flags={"contrasts": {"main": CONTRASTS.get(dataset, "made_up")}, **settings})
    output, failures = Output(Path(os.devnull), {"raw": root}), []
    units = plan_units(root, ["01"], output, [], config, failures)
    if failures:
        raise failures[0]
    return Task(units[0].tasks[0], config, output)


def real_estimate(dataset, residuals=False, **settings):
    task = real_task(dataset, **settings)
    return task.estimate(task.plan.contrasts[0], NeedsEstimate(residuals=residuals))


def real_series(dataset, runs=(0,), **settings):
    task = real_task(dataset, **settings)
    return task.series(task.plan.contrasts, runs, NeedsSeries())


def real_zmaps(dataset, **settings):
    """One map for each run."""
    task = real_task(dataset, **settings)
    questions = [task.question(task.plan.contrasts[0], [run]) for run in range(len(task.plan.runs))]
    return ZMaps(task.prepared.lattice, np.array([z_map(each.estimate) for each in questions], np.float32))
