"""What there is to fit, from headers, sidecars and events alone. No voxel is read here."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from bayesbold.config.schema import Config, DesignConfig
from bayesbold.dataset.acquisition import Acquisition, read_acquisition
from bayesbold.dataset.confounds import MOTION
from bayesbold.dataset.events import Course, Stimulus, read_events, stimuli_of
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.runs import NATIVE, T1W, Entities, Run, join_entities, without
from bayesbold.dataset.spelling import one_spelling, warn_of_near_twins
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.dataset.tables import read_table
from bayesbold.design.contrasts import Weights, format_contrast, parse_rows
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import with_response
from bayesbold.errors import BayesBoldError, Failures, MissingInputError, UsageError
from bayesbold.notices import collect_warnings, warn
from bayesbold.space.templates import find_template
from bayesbold.text import listed

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class RunPlan(Acquisition):
    """A run with its conditions, and the settings of its design."""

    stimuli: Mapping[str, Course]
    design: DesignConfig
    model_contrasts: Mapping[str, Weights | list[Weights]]
    """Those of a BIDS Stats Model."""
    warnings: Sequence[str]


@dataclass(frozen=True)
class Contrast:
    """A contrast, with the user's name for it and its label in file names."""

    name: str
    label: str
    weights: Weights
    """For an F contrast, its conditions with the sums of their weights' sizes."""
    rows: Sequence[Weights] = ()
    """Of an F contrast."""

    @property
    def expression(self) -> str:
        return ", ".join(map(format_contrast, self.rows or [self.weights]))


@dataclass(frozen=True)
class TaskPlan:
    """Runs that are analysed on one grid."""

    entities: Entities
    space: Entities
    """The output's `space`, `cohort` and `res`; empty in native space."""
    runs: Sequence[RunPlan]
    contrasts: Sequence[Contrast]
    condition_labels: Mapping[str, str]
    warnings: Sequence[str]
    """Those of its runs too."""
    notes: Sequence[str] = ()
    """The warnings about how its runs were chosen."""

    @property
    def name(self) -> str:
        return join_entities(self.entities)

    def stem(self, entities: Entities | None = None) -> str:
        """The start of a file name: its own entities or these, and then the space's."""
        return join_entities({**(entities or self.entities), **self.space})

    def runs_with(self, contrast: Contrast) -> tuple[int, ...]:
        """The numbers of the runs that have all of the contrast's conditions."""
        return tuple(
            number for number, run in enumerate(self.runs) if set(contrast.weights) <= set(run.stimuli)
        )


def plan_run(bids_dir: Path, raw: Run, config: Config, stats_model: StatsModel | None) -> RunPlan:
    """Read a run's description and its events."""
    with collect_warnings() as warnings:
        acquisition = read_acquisition(bids_dir, raw, config)
        run, timing = acquisition.run, acquisition.timing
        stimuli: Mapping[str, Course]
        if stats_model:
            stimuli, design, contrasts, confounds = stats_model.apply(acquisition, config.design)
            acquisition = replace(acquisition, confounds=confounds)
        else:
            seconds = timing.volumes * timing.repetition_time
            events = read_events(acquisition.events, config.design.condition_column, seconds)
            stimuli, design, contrasts = stimuli_of(events, config.design), config.design, {}
        stimuli = with_response(stimuli, Hrf(design.hrf), timing.frame_times, run.name)
    if run.preprocessed and run.preprocessed.confounds is None and design.confounds:
        raise MissingInputError(f"{run.path}: fMRIPrep's table of confounds for it is missing")
    return RunPlan(
        **vars(acquisition), stimuli=stimuli, design=design, model_contrasts=contrasts, warnings=warnings
    )


def plan_tasks(runs: Sequence[RunPlan], config: Config, notes: Sequence[str] = ()) -> list[TaskPlan]:
    """One plan for the runs of a task, unless they differ in resolution. `notes` become its warnings."""
    if any(one.grid.is_coarser_than(other.grid) for one in runs for other in runs):
        apart = "The runs of this task differ in resolution, so each is analysed alone."
        return [_plan_task([run], run.run.entities, config, [*notes, apart]) for run in runs]
    entities = runs[0].run.entities
    return [_plan_task(runs, entities if config.per_run else combined(entities, config), config, notes)]


def combined(entities: Entities, config: Config) -> Entities:
    """What the runs of one result share."""
    return without(entities, "run", *config.combine)


def without_run(task: TaskPlan, error: BayesBoldError, config: Config) -> TaskPlan:
    """The plan for the task's other runs, where one has turned out to be unusable."""
    others = [run for run in task.runs if run.run.name != error.run]
    return _plan_task(others, task.entities, config, [*task.notes, left_out(str(error.run), error)])


def left_out(run: str, error: BayesBoldError) -> str:
    """The warning for the results that go without a run."""
    return f"{run} is left out: {str(error).partition(': ')[2]}."


def requested_contrasts(runs: Sequence[RunPlan], config: Config) -> dict[str, Contrast]:
    """Those of a Stats Model, and the user's own. They have no labels yet."""
    asked = {name: weights for run in runs for name, weights in run.model_contrasts.items()}
    asked |= {name: parse_rows(expression) for name, expression in config.contrasts.items()}
    return {name: _contrast(name, each) for name, each in asked.items()}


def _contrast(name: str, given: Weights | list[Weights]) -> Contrast:
    if not isinstance(given, list):
        return Contrast(name, "", given)
    sizes = {
        condition: sum(abs(each.get(condition, 0)) for each in given) for row in given for condition in row
    }
    return Contrast(name, "", sizes, given)


def _plan_task(runs: Sequence[RunPlan], entities: Entities, config: Config, notes: Sequence[str]) -> TaskPlan:
    asked = requested_contrasts(runs, config)
    spelling = one_spelling(
        (name for run in runs for name in run.stimuli), {n for each in asked.values() for n in each.weights}
    )
    runs, conditions = [_respelt(run, spelling) for run in runs], sorted(set(spelling.values()))
    wanted = asked or {name: Contrast(name, "", {name: 1.0}) for name in conditions}
    labels, contrasts = bids_labels([*wanted, *conditions]), []
    with collect_warnings() as warnings:
        warn(*notes)
        space, name = _output_space(runs[0].run, config), join_entities(entities)
        warn_of_near_twins(conditions, f"The conditions of {name}")
        for contrast, own in wanted.items():
            able = [run.run.name for run in runs if set(own.weights) <= set(run.stimuli)]
            contrasts += [replace(own, label=labels[contrast])] if able else []
            if 0 < len(able) < len(runs):
                warn(
                    f"The contrast '{contrast}' rests on {listed(able)} alone: "
                    "the other runs lack one of its conditions."
                )
        warn(*(warning for run in runs for warning in run.warnings))
    return TaskPlan(
        entities, space, runs, contrasts, {each: labels[each] for each in conditions}, warnings, notes
    )


def _respelt(run: RunPlan, spelling: Mapping[str, str]) -> RunPlan:
    stimuli: dict[str, Course] = {}
    for name, course in run.stimuli.items():
        if isinstance(earlier := stimuli.get(spelling[name]), Stimulus) and isinstance(course, Stimulus):
            course = Stimulus(*map(np.concatenate, zip(astuple(earlier), astuple(course), strict=True)))
        stimuli[spelling[name]] = course
    return replace(run, stimuli=stimuli)


def _output_space(run: Run, config: Config) -> Entities:
    if run.preprocessed:
        return run.preprocessed.space
    if config.space == T1W and run.anatomy is None:
        raise MissingInputError(f"{run.name}: --space T1w needs a T1w image, and there is none")
    if config.space in (NATIVE, T1W):
        return {} if config.space == NATIVE else {"space": T1W}
    asked, *modifiers = config.space.split(":")
    name = find_template(config.space).name
    return {"space": name, **dict(each.split("-") for each in sorted(modifiers) if name == asked)}


def check_contrasts(tasks: Sequence[TaskPlan], config: Config) -> Failures:
    """A contrast that fits no task of any subject is a failure. One that a subject or a task lacks is skipped there."""
    failures: Failures = []
    for name, asked in requested_contrasts([run for task in tasks for run in task.runs], config).items():
        having = [task for task in tasks if any(contrast.name == name for contrast in task.contrasts)]
        if not having:
            failures.append(
                UsageError(f"{tasks[0].runs[0].events}: the contrast '{name}' {_fault(asked.weights, tasks)}")
            )
        kinds = {task.entities.get("task") for task in having}
        for task in (each for each in tasks if having and not any(each is other for other in having)):
            level = logging.WARNING if task.entities.get("task") in kinds else logging.INFO
            log.log(
                level, "%s lacks a condition of the contrast '%s', which is skipped there", task.name, name
            )
    return failures


def _fault(weights: Weights, tasks: Sequence[TaskPlan]) -> str:
    conditions = sorted({name for task in tasks for name in task.condition_labels})
    if not (unknown := [name for name in weights if name not in conditions]):
        return "has conditions that occur together in no run"
    run, hint = tasks[0].runs[0], ""
    table, column = read_table(run.events, required=("onset", "duration")), unknown[0].rpartition("_x_")[2]
    if table.find(column) and table.is_numeric(column):
        hint = (
            f". '{column}' is a column of numbers: add --set design.modulators={column}, "
            f"and use {conditions[0]}_x_{column}"
        )
    elif unknown[0] in (*MOTION, *(run.confounds or ())):
        hint = f". '{unknown[0]}' is a confound, and can be tested only in a Stats Model on fMRIPrep's output"
    return f"has the unknown condition {listed(map(repr, unknown))}; the conditions are {listed(conditions, 30)}{hint}"
