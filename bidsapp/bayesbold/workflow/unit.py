"""The piece of work that one process does: a task, or a visit's tasks if a model joins them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.dataset.runs import join_entities
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.store import all_finished
from bayesbold.errors import BayesBoldError, DataError
from bayesbold.plugin import Map
from bayesbold.workflow.jobs import PERCENT, Job, Target, jobs_for, whole
from bayesbold.workflow.memory import check_memory
from bayesbold.workflow.plan import TaskPlan
from bayesbold.workflow.results import classical_outcome, write_outcome
from bayesbold.workflow.solve import OnProgress, solve
from bayesbold.workflow.task import Task

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class Unit:
    tasks: Sequence[TaskPlan]
    config: Config
    output: Output

    @property
    def subject(self) -> str:
        return self.tasks[0].entities["sub"]


def run_unit(unit: Unit, on_progress: OnProgress = None) -> list[BayesBoldError]:
    """Returns its failures. A model that fails does not stop the others."""
    failures: list[BayesBoldError] = []
    try:
        # BLAS orders its sums by its threads, and a result must not depend on their number.
        with threadpool_limits(1):
            for job in _prepare(unit):
                try:
                    _run_job(job, unit.config, on_progress)
                except BayesBoldError as error:
                    failures.append(error)
    except BayesBoldError as error:
        failures.append(error)
    except MemoryError:
        failures.append(
            DataError(f"{unit.tasks[0].name}: the memory ran out; try --per-run, or fewer --chains")
        )
    return failures


def _prepare(unit: Unit) -> list[Job]:
    """Write what comes before the models, and return the jobs that are not finished."""
    config, models, overwrite = unit.config, choose_models(unit.config), unit.config.execution.overwrite
    for plan in unit.tasks:
        check_memory(plan, models, config)
    tasks = [Task(plan, config, unit.output) for plan in unit.tasks]
    jobs = [job for chosen in models for job in jobs_for(chosen, tasks, config)]
    targets = [whole(task, contrast) for task in tasks for contrast in task.plan.contrasts]
    targets += [target for job in jobs for target in job.inputs]
    # Every check comes before the first write, so that a refusal leaves the folder as it was.
    classical = {
        each.classical.files.marker: each
        for each in targets
        if not each.classical.files.is_finished(overwrite)
    }
    pending = [
        job for job in jobs if not all_finished((each.files for each in job.destinations(config)), overwrite)
    ]
    all_finished((each for task in tasks for each in task.file_sets()), overwrite)
    if len(pending) < len(jobs):
        log.info(
            "%s: %d of %d fits are finished already", tasks[0].plan.name, len(jobs) - len(pending), len(jobs)
        )
    # Read now what the fits will need: a fault then leaves no file, and the report gets every registration.
    for job in pending:
        for task in (target.task for target in job.inputs):
            _ = task.prepared, getattr(job.chosen.needs, "prior_map", False) and task.prior_map
    for task in tasks:
        task.write_preparation()
    for target in classical.values():
        _write_classical(target)
    order = [(id(target.task), target.contrast.name) for target in targets]
    return sorted(pending, key=lambda job: order.index((id(job.inputs[0].task), job.inputs[0].contrast.name)))


def _write_classical(target: Target) -> None:
    task, outcome = target.task, classical_outcome(target.question.estimate, PERCENT)
    delays = [each for run in target.runs if (each := task.prepared.runs[run].delays) is not None]
    if delays:
        delay = Map(
            "delay", np.mean(delays, axis=0), "Seconds from an impulse to the peak of the pilot's response."
        )
        outcome = replace(outcome, maps=[*outcome.maps, delay])
    write_outcome(outcome, task.scene, target.classical, task.context(target.contrast, target.runs))


def _run_job(job: Job, config: Config, on_progress: OnProgress) -> None:
    problem, scenes = job.pose()
    log.info("%s: fitting %s", problem.questions[0].name, job.chosen.name)
    outcomes = solve(job.chosen, problem, config, on_progress)
    for target, outcome, scene, destination in zip(
        job.targets, outcomes, scenes, job.destinations(config), strict=True
    ):
        if not destination.files.is_finished(overwrite=True):
            log_result(
                f"{join_entities(target.entities)}, contrast {target.contrast.name}",
                write_outcome(outcome, scene, destination, _context(job, target)),
            )


def _context(job: Job, target: Target) -> dict[str, Any]:
    contexts = [each.task.context(each.contrast, each.runs) for each in job.inputs]
    joined = {
        key: list(dict.fromkeys(item for each in contexts for item in each[key]))
        for key in ("Sources", "Runs", "Warnings")
    }
    return target.task.context(target.contrast, target.runs) | joined


def log_result(name: str, sidecar: dict[str, Any]) -> None:
    decision = sidecar["Decision"]
    for warning in sidecar["Warnings"]:
        log.warning("%s", warning)
    noise = f"; noise alone would mark about {decision['NoiseVoxels']}" if "NoiseVoxels" in decision else ""
    log.info(
        "%s: %s marks %d active and %d deactivated voxels (%s%s)",
        name,
        sidecar["Model"]["Name"],
        decision["Active"],
        decision["Deactivated"],
        decision["Rule"],
        noise,
    )
