"""Select, fetch, validate and plan; then run each work item and write each report."""

import gc
import logging
from collections.abc import Sequence
from pathlib import Path

from bayesbold.config.models import with_leading_model
from bayesbold.config.schema import Config
from bayesbold.dataset.index import find_runs, unmatched_labels
from bayesbold.dataset.runs import join_entities
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.dataset.validation import Validation
from bayesbold.derivatives.description import Output
from bayesbold.design.plan import RunPlan, TaskPlan, check_contrasts, combined, left_out, plan_run, plan_tasks
from bayesbold.errors import AbortedRunError, BayesBoldError, Failures, NothingSelectedError, keep_going
from bayesbold.inference.precompile import compile_in_background
from bayesbold.sampler.runner import OnProgress
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.loop import report_on
from bayesbold.workflow.participant.fits import grouped
from bayesbold.workflow.participant.preview import preview
from bayesbold.workflow.participant.scheduler import run_on_scheduler
from bayesbold.workflow.participant.work_item import WorkItem, run_work_item

log = logging.getLogger("bayesbold")


def run_participants(
    bids_dir: Path,
    out_dir: Path,
    subjects: Sequence[str],
    config: Config,
    validation: Validation | None,
    on_progress: OnProgress = None,
) -> Failures:
    """Returns the failures of single subjects and tasks. Whatever stops them all is raised."""
    output = Output(
        out_dir, {"raw": bids_dir} | ({"fmriprep": config.derivatives} if config.derivatives else {})
    )
    config = with_leading_model(config)
    models = check_config(config)
    output.check()
    if config.execution.threads > 1 and not (config.execution.dry_run or config.execution.scheduler):
        compile_in_background(models)
    stats_model = StatsModel.read(config.stats_model) if config.stats_model else None
    config = stats_model.select_space(config) if stats_model else config
    failures: Failures = []
    tasks: list[TaskPlan] = []
    for subject in subjects:
        with keep_going(failures):
            tasks += plan_subject(bids_dir, subject, config, stats_model, failures)
    if tasks:
        failures += check_contrasts(tasks, config) + unmatched_labels(
            [run.run.entities for task in tasks for run in task.runs], config, bids_dir
        )
    joins_tasks, tasks = (
        any(chosen.joins_maps for chosen in models),
        [task for task in tasks if task.contrasts],
    )
    visits = grouped(
        tasks, lambda task: (task.entities["sub"], task.entities.get("ses")) if joins_tasks else task.name
    )
    items = [WorkItem(each, config, output) for each in visits]
    if validation:
        validation.verdict()
    if not items and not failures:
        raise NothingSelectedError(f"{bids_dir}: no BOLD run with events matches the selection")
    if config.execution.dry_run:
        for task in (task for item in items for task in item.tasks):
            with keep_going(failures):
                print(preview(task, models, config))
    elif config.execution.scheduler:
        failures += run_on_scheduler(items, config)
    else:
        for number, own in enumerate(grouped(items, lambda item: item.subject)):
            if number:  # the last subject's arrays may hang in cycles, and collections are rare
                gc.collect()
            failures += [failure for item in own for failure in run_work_item(item, on_progress)]
            failures += report_on(out_dir / f"sub-{own[0].subject}", config)
    return failures


def plan_subject(
    bids_dir: Path, subject: str, config: Config, stats_model: StatsModel | None, failures: Failures
) -> list[TaskPlan]:
    """The subject's tasks. A run that cannot be read is added to `failures`."""
    found = [
        run
        for run in find_runs(bids_dir, subject, config)
        if not stats_model or stats_model.selects(run.entities)
    ]
    for run in (each for each in found if each.is_rest):
        log.info("%s is a resting run, and is skipped", run.name)
    if not (runs := [run for run in found if not run.is_rest]):
        if config.participant_label:
            raise NothingSelectedError(
                f"{bids_dir}: sub-{subject} has no BOLD run with events that matches the selection"
            )
        log.info("sub-%s has no task run that matches the selection", subject)
    tasks: list[TaskPlan] = []
    usable: list[RunPlan] = []
    for group in grouped(
        runs, lambda run: run.name if config.per_run else join_entities(combined(run.entities, config))
    ):
        plans, faults = [], {}
        for raw in group:
            try:
                plans.append(plan_run(bids_dir, raw, config, stats_model))
            except BayesBoldError as error:
                faults[raw.name] = error
        # Nobody can mend an aborted run, so beside good ones it is a warning.
        failures += [error for error in faults.values() if not (plans and isinstance(error, AbortedRunError))]
        with keep_going(failures):
            tasks += plan_tasks(plans, config, [left_out(*each) for each in faults.items()]) if plans else []
        usable += plans
    if stats_model and not config.per_run:
        with keep_going(failures):
            tasks += _subject_node(usable, tasks, stats_model, config)
    return tasks


def _subject_node(
    runs: Sequence[RunPlan], tasks: Sequence[TaskPlan], stats_model: StatsModel, config: Config
) -> list[TaskPlan]:
    """Where a Stats Model averages over sessions or acquisitions, that result stands beside each one's own."""
    wider = config.model_copy(update={"combine": [*config.combine, *stats_model.nodes.pooled]})
    groups = grouped(runs, lambda run: join_entities(combined(run.run.entities, wider)))
    pooled = [
        each
        for each in groups
        if len({join_entities(combined(run.run.entities, config)) for run in each}) > 1
    ]
    names = {task.name for task in tasks}
    return [task for each in pooled for task in plan_tasks(each, wider) if task.name not in names]
