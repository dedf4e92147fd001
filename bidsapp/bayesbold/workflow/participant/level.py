"""Select, fetch, validate and plan; then run each work item and write each report."""

import gc
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bayesbold.config.schema import Config
from bayesbold.config.steps import Planning, Selection
from bayesbold.dataset.acquisition import read_acquisition
from bayesbold.dataset.index import find_runs, unmatched_labels
from bayesbold.dataset.runs import Run, join_entities
from bayesbold.dataset.validation import Validation
from bayesbold.derivatives.description import Output
from bayesbold.design.plan import RunPlan, TaskPlan, check_contrasts, combined, left_out, plan_run, plan_tasks
from bayesbold.errors import BayesBoldError, DispensableRunError, Failures, NothingSelectedError, keep_going
from bayesbold.fitting.precompile import compile_in_background
from bayesbold.report.index import record_failures
from bayesbold.sampler.runner import OnProgress
from bayesbold.stats_models.model import StatsModel
from bayesbold.workflow.participant.fits import grouped
from bayesbold.workflow.participant.preview import preview
from bayesbold.workflow.participant.scheduler import run_on_scheduler
from bayesbold.workflow.participant.work_item import WorkItem, run_work_item
from bayesbold.workflow.settings import check_config
from bayesbold.workflow.writing import report_on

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
    stats_model = StatsModel.read(config.stats_model) if config.stats_model else None
    if stats_model and (space := stats_model.select_space(config.space)) != config.space:
        config = config.model_copy(update={"space": space})
    models = check_config(config)
    output.check()
    if config.execution.threads > 1 and not (config.execution.dry_run or config.execution.scheduler):
        compile_in_background(models)
    failures: Failures = []
    tasks: list[TaskPlan] = []
    by_subject: dict[str, Failures] = {subject: [] for subject in subjects}
    for subject, own_failures in by_subject.items():
        with keep_going(own_failures):
            tasks += plan_subject(bids_dir, subject, config, stats_model, own_failures)
        failures += own_failures
    if tasks:
        found = [run.run.entities for task in tasks for run in task.runs]
        failures += check_contrasts(tasks, config.contrasts)
        failures += unmatched_labels(found, config.selection, bids_dir)
    tasks = [task for task in tasks if task.contrasts]
    if any(chosen.joins_maps for chosen in models):
        batches = grouped(tasks, lambda task: (task.entities["sub"], task.entities.get("ses")))
    else:
        batches = grouped(tasks, lambda task: task.name)
    items = [WorkItem(batch, config, output) for batch in batches]
    if validation:
        validation.verdict()
    if not items and not failures:
        raise NothingSelectedError(f"{bids_dir}: no BOLD run with events matches the selection")
    if config.execution.dry_run:
        for task in (task for item in items for task in item.tasks):
            with keep_going(failures):
                print(preview(task, models, config))
        return failures
    outcomes = (
        run_on_scheduler(items, config)
        if config.execution.scheduler
        else _run_here(items, config, on_progress)
    )
    for subject, own_failures in outcomes:
        by_subject[subject] += own_failures
        failures += own_failures
    if output.is_started and not config.execution.no_report:
        for subject, own_failures in by_subject.items():
            with keep_going(failures):
                record_failures(out_dir, f"sub-{subject}", [str(failure) for failure in own_failures])
    return failures


def _run_here(
    items: Sequence[WorkItem], config: Config, on_progress: OnProgress
) -> Iterator[tuple[str, Failures]]:
    """Each subject in turn, with its failures."""
    for number, own in enumerate(grouped(items, lambda item: item.subject)):
        if number:  # the last subject's arrays may hang in cycles, and collections are rare
            gc.collect()
        subject = own[0].subject
        failures = [failure for item in own for failure in run_work_item(item, on_progress)]
        yield subject, failures + report_on(own[0].output.root / f"sub-{subject}", config.execution)


def plan_subject(
    bids_dir: Path, subject: str, config: Config, stats_model: StatsModel | None, failures: Failures
) -> list[TaskPlan]:
    """The subject's tasks. A run that cannot be read is added to `failures`."""
    planning = config.planning

    def result_name(run: Run) -> str:
        return run.name if planning.per_run else join_entities(combined(run.entities, planning.combine))

    tasks: list[TaskPlan] = []
    usable: list[RunPlan] = []
    for runs in grouped(_task_runs(bids_dir, subject, config.selection, stats_model), result_name):
        plans = []
        faults = []
        for run in runs:
            try:
                describe = partial(read_acquisition, bids_dir, run, planning.preprocessing)
                plans.append(plan_run(describe, planning, stats_model))
            except BayesBoldError as error:
                faults.append((run, error))
        failures += [error for _, error in faults if not (plans and isinstance(error, DispensableRunError))]
        if plans:
            with keep_going(failures):
                tasks += plan_tasks(plans, planning, [left_out(run, error) for run, error in faults])
        usable += plans
    if stats_model and not planning.per_run:
        with keep_going(failures):
            tasks += _subject_node(usable, tasks, stats_model, planning)
    return tasks


def _task_runs(
    bids_dir: Path, subject: str, selection: Selection, stats_model: StatsModel | None
) -> list[Run]:
    runs = []
    for run in find_runs(bids_dir, subject, selection):
        if stats_model and not stats_model.selects(run.entities):
            continue
        if run.is_rest:
            log.info("%s is a resting run, and is skipped", run.name)
        else:
            runs.append(run)
    if not runs and selection.participant_label:
        raise NothingSelectedError(
            f"{bids_dir}: sub-{subject} has no BOLD run with events that matches the selection"
        )
    if not runs:
        log.info("sub-%s has no task run that matches the selection", subject)
    return runs


def _subject_node(
    runs: Sequence[RunPlan], tasks: Sequence[TaskPlan], stats_model: StatsModel, planning: Planning
) -> list[TaskPlan]:
    """Where a Stats Model averages over sessions or acquisitions, that result stands beside each one's own."""
    wider = replace(planning, combine=[*planning.combine, *stats_model.nodes.pooled])
    pooled_tasks = []
    for pool in grouped(runs, lambda run: join_entities(combined(run.run.entities, wider.combine))):
        own_results = {join_entities(combined(run.run.entities, planning.combine)) for run in pool}
        if len(own_results) > 1:
            pooled_tasks += plan_tasks(pool, wider)
    taken_names = {task.name for task in tasks}
    return [task for task in pooled_tasks if task.name not in taken_names]
