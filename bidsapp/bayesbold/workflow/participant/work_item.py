"""The piece of work that one process does: a task, or a session's tasks if a model joins them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.config.steps import Planning
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.participant import TaskFiles
from bayesbold.design.plan import TaskPlan, without_run
from bayesbold.errors import BayesBoldError, DataError, DispensableRunError, Failures
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.task import fit_task
from bayesbold.sampler.runner import OnProgress
from bayesbold.text import counted
from bayesbold.workflow.loop import Loaded, ModelFit, PlannedContrast, Source, resume_fit_write
from bayesbold.workflow.participant.fits import TaskContrast, model_fits, whole
from bayesbold.workflow.participant.memory import check_memory

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class WorkItem:
    """It can be sent to another machine."""

    tasks: Sequence[TaskPlan]
    config: Config
    output: Output

    @property
    def subject(self) -> str:
        return self.tasks[0].entities["sub"]


def run_work_item(item: WorkItem, on_progress: OnProgress = None) -> Failures:
    """Returns its failures. Where one of a task's runs is unusable, it goes on with the others."""
    try:
        return resume_fit_write(*_plan(item), item.config, on_progress)
    except BayesBoldError as error:
        tasks = [_without(task, error, item.config.planning) for task in item.tasks]
        rest = [task for task in tasks if task and task.contrasts]
        if not (error.run and rest):
            return [error]
        is_harmless = isinstance(error, DispensableRunError) and len(rest) == len(item.tasks)
        return [error] * (not is_harmless) + run_work_item(replace(item, tasks=rest), on_progress)
    except MemoryError:
        return [DataError(f"{item.tasks[0].name}: the memory ran out; try --per-run, or fewer --chains")]


def _without(task: TaskPlan, error: BayesBoldError, planning: Planning) -> TaskPlan | None:
    if all(run.run.name != error.run for run in task.runs):
        return task
    return without_run(task, error, planning) if len(task.runs) > 1 else None


def load_task(plan: TaskPlan, files: TaskFiles, config: Config) -> Loaded:
    """Preprocess the task's runs, and fit the general linear model to each."""
    log.info("%s: preparing %s", plan.name, counted(len(plan.runs), "run"))
    task = fit_task(plan, config.preprocessing)

    def contrast_data(key: TaskContrast) -> ContrastData:
        return task.contrast_data(key.name, key.contrast, key.runs, config.null_maps)

    return Loaded(task.preprocessed.anatomy, contrast_data, lambda: files.contents(task))


def _plan(item: WorkItem) -> tuple[list[PlannedContrast], list[ModelFit]]:
    config = item.config
    models = choose_models(config)
    sources = {}
    for task in item.tasks:
        check_memory(task, models, config)
        files = TaskFiles(task, config, item.output)
        if (files.stored_runs() or len(task.runs)) < len(task.runs):
            # If the run that was left out is still unusable, this raises, and the stored results count as finished.
            load_task(task, files, config)
        source = Source(task.name, [*files.designs, files.mask], partial(load_task, task, files, config))
        sources[task.name] = (source, files)
    planned: dict[tuple[str, str], PlannedContrast] = {}

    def plan(key: TaskContrast) -> PlannedContrast:
        source, files = sources[key.task.name]
        new = PlannedContrast(source, key, files.contrast(key.contrast, key.runs, key.entities))
        return planned.setdefault((key.name, key.contrast.name), new)

    combined = [whole(task, contrast) for task in item.tasks for contrast in task.contrasts]
    contrasts = [plan(key) for key in combined]
    fits = [
        ModelFit(chosen, [plan(key) for key in inputs], [plan(key) for key in outputs])
        for chosen in models
        for inputs, outputs in model_fits(chosen, combined, config)
    ]
    # A model that joins runs needs each run's own classical result too.
    contrasts += [contrast for fit in fits for contrast in fit.inputs]
    return list(dict.fromkeys(contrasts)), fits
