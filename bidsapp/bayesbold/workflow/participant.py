"""The participant level: select, fetch, validate and plan, then run each unit and write each report."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset import annex
from bayesbold.dataset.fmriprep import preprocessed_run
from bayesbold.dataset.index import find_runs
from bayesbold.dataset.runs import Run
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.dataset.validation import Validation
from bayesbold.derivatives.description import Output
from bayesbold.errors import BayesBoldError, NothingSelectedError
from bayesbold.report import write_report
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.joining import takes_several_maps
from bayesbold.workflow.plan import TaskPlan, check_contrasts, group_runs, is_rest, plan_run, plan_tasks
from bayesbold.workflow.preview import preview
from bayesbold.workflow.solve import OnProgress
from bayesbold.workflow.unit import Unit, run_unit

log = logging.getLogger("bayesbold")
Failures = list[BayesBoldError]


@contextmanager
def noting(failures: Failures) -> Iterator[None]:
    try:
        yield
    except BayesBoldError as error:
        failures.append(error)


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
    models = check_config(config)
    output.check()
    failures: Failures = []
    units = plan_units(bids_dir, subjects, output, models, config, failures)
    if validation:
        validation.verdict()
    if not units and not failures:
        raise NothingSelectedError(f"{bids_dir}: no BOLD run with events matches the selection")
    if config.execution.dry_run:
        for task in (task for unit in units for task in unit.tasks):
            with noting(failures):
                print(preview(task, models, config))
    elif config.execution.scheduler:
        from bayesbold.workflow.cluster import run_on_cluster

        failures += run_on_cluster(units, config)
    else:
        for number, unit in enumerate(units):
            failures += run_unit(unit, on_progress)
            if number + 1 == len(units) or units[number + 1].subject != unit.subject:
                failures += report_on(out_dir / f"sub-{unit.subject}", config)
    return failures


def report_on(folder: Path, config: Config) -> Failures:
    failures: Failures = []
    with noting(failures):
        if not config.execution.no_report and write_report(
            folder, folder.with_name(f"{folder.name}.html"), folder.name
        ):
            log.info("report: %s.html", folder)
    return failures


def plan_units(
    bids_dir: Path,
    subjects: Sequence[str],
    output: Output,
    models: Sequence[ChosenModel],
    config: Config,
    failures: Failures,
) -> list[Unit]:
    stats_model = StatsModel.read(config.stats_model) if config.stats_model else None
    units = []
    for subject in subjects:
        with noting(failures):
            visits = defaultdict(list)
            for task in _plan_subject(bids_dir, subject, config, stats_model, failures):
                visits[
                    task.entities.get("ses") if any(map(takes_several_maps, models)) else task.name
                ].append(task)
            units += [Unit(tasks, config, output) for tasks in visits.values()]
    return units


def _plan_subject(
    bids_dir: Path, subject: str, config: Config, stats_model: StatsModel | None, failures: Failures
) -> list[TaskPlan]:
    runs = [
        run
        for run in find_runs(bids_dir, subject, config)
        if not stats_model or stats_model.selects(run.entities)
    ]
    for run in filter(is_rest, runs):
        log.info("%s is a resting run, and is skipped", run.name)
    if not (runs := [run for run in runs if not is_rest(run)]):
        if config.participant_label:
            raise NothingSelectedError(
                f"{bids_dir}: sub-{subject} has no BOLD run with events that matches the selection"
            )
        log.info("sub-%s has no task run that matches the selection", subject)
    tasks: list[TaskPlan] = []
    failed_before = len(failures)
    for group in group_runs(runs, config):
        with noting(failures):
            tasks += plan_tasks(
                [plan_run(_fetched(bids_dir, raw, config), raw, config, stats_model) for raw in group], config
            )
    # A task that could not be read may be the one that a contrast was meant for.
    if tasks and len(failures) == failed_before:
        check_contrasts(tasks, config)
    return [task for task in tasks if task.contrasts]


def _fetched(bids_dir: Path, raw: Run, config: Config) -> Run:
    """The run to analyse, with the files that it needs, and no others, brought here."""
    run = preprocessed_run(raw, config.derivatives, config.space) if config.derivatives else raw
    run = replace(run, anatomy=None) if "t1w" in config.ignore else run
    grey = run.preprocessed.grey_matter if run.preprocessed and config.prior_map == "gm" else None
    needed = [path for path in (*run.files, *raw.echoes[0].sidecars, run.anatomy, grey) if path]
    if config.derivatives:
        annex.fetch(config.derivatives, [path for path in needed if path.is_relative_to(config.derivatives)])
    annex.fetch(bids_dir, needed)
    return run
