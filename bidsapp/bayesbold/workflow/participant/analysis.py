"""The analysis of some tasks, for the participant level and for `fit_runs`."""

import logging
from collections.abc import Sequence
from functools import partial

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.config.steps import NullSettings, Preprocessing
from bayesbold.contrast.data import ContrastData
from bayesbold.design.plan import TaskContrast, TaskPlan
from bayesbold.first_level.task import fit_task
from bayesbold.text import counted
from bayesbold.workflow.loop import Analysis, Loaded, PlannedContrast, Source, Step
from bayesbold.workflow.participant.fits import model_fits, whole
from bayesbold.workflow.participant.memory import check_memory

log = logging.getLogger("bayesbold")


def task_analysis(
    tasks: Sequence[TaskPlan], models: Sequence[ChosenModel], config: Config, preprocessing: Preprocessing
) -> Analysis:
    """It has a source for each task. Its keys are `TaskContrast`s."""
    sources = {}
    for task in tasks:
        check_memory(task, models, config)
        load = partial(_load, task, preprocessing, config.null_maps)
        sources[task.name] = Source(task.name, load, task.runs[0].design.is_refined)
    planned: dict[tuple[str, str], PlannedContrast] = {}

    def plan(key: TaskContrast) -> PlannedContrast:
        return planned.setdefault((key.name, key.contrast.name), PlannedContrast(sources[key.task.name], key))

    combined = [whole(task, contrast) for task in tasks for contrast in task.contrasts]
    contrasts = [plan(key) for key in combined]
    fits = [
        Step.fit(chosen, [plan(key) for key in inputs], [plan(key) for key in outputs])
        for chosen in models
        for inputs, outputs in model_fits(chosen, combined, config)
    ]
    # A model that joins runs needs each run's own classical result too.
    contrasts += [contrast for fit in fits for contrast in fit.inputs]
    return Analysis(list(dict.fromkeys(contrasts)), fits)


def _load(plan: TaskPlan, preprocessing: Preprocessing, nulls: NullSettings) -> Loaded:
    log.info("%s: preparing %s", plan.name, counted(len(plan.runs), "run"))
    task = fit_task(plan, preprocessing)

    def contrast_data(key: TaskContrast) -> ContrastData:
        return task.contrast_data(key.name, key.contrast, key.runs, nulls)

    return Loaded(task, task.preprocessed.anatomy, contrast_data)
