"""The piece of work that one process does: a task, or a session's tasks if a model joins them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.config.steps import Planning
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.participant import TaskFiles
from bayesbold.design.plan import TaskPlan, without_run
from bayesbold.errors import BayesBoldError, DataError, DispensableRunError, Failures
from bayesbold.sampler.runner import OnProgress
from bayesbold.workflow.loop import Analysis, Source
from bayesbold.workflow.participant.analysis import task_analysis
from bayesbold.workflow.writing import resume_fit_write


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
        return resume_fit_write(*_analysis_and_files(item), item.config, on_progress)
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


def _analysis_and_files(item: WorkItem) -> tuple[Analysis, dict[Source, TaskFiles]]:
    config = item.config
    analysis = task_analysis(item.tasks, choose_models(config), config, config.preprocessing)
    files = {}
    for task, source in zip(item.tasks, analysis.sources, strict=True):
        files[source] = TaskFiles(task, config, item.output)
        if (files[source].stored_runs() or len(task.runs)) < len(task.runs):
            # If the run that was left out is still unusable, this raises, and the stored results count as finished.
            source.load()
    return analysis, files
