"""What there is to fit, from headers, sidecars and events alone. No voxel is read here."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bayesbold.config.schema import Config, DesignConfig
from bayesbold.dataset.acquisition import Acquisition, read_acquisition
from bayesbold.dataset.events import Stimulus, read_events, stimuli_of
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.runs import NATIVE, T1W, Entities, Run, join_entities, without
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.design.contrasts import Weights, parse_contrast
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import with_response
from bayesbold.errors import DataError, MissingInputError, UsageError
from bayesbold.notices import collect_warnings, warn
from bayesbold.space.templates import find_template
from bayesbold.text import listed

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class RunPlan(Acquisition):
    """A run with its conditions, and the settings of its design."""

    stimuli: Mapping[str, Stimulus]
    design: DesignConfig
    model_contrasts: Mapping[str, Weights]
    """Those of a BIDS Stats Model."""
    warnings: Sequence[str]


@dataclass(frozen=True)
class Contrast:
    """A t contrast, with the user's name for it and its label in file names."""

    name: str
    label: str
    weights: Weights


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
        if stats_model:
            stimuli, design, contrasts = stats_model.apply(acquisition.events, timing, config.design)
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


def plan_tasks(runs: Sequence[RunPlan], config: Config) -> list[TaskPlan]:
    """One plan for the runs of a task, unless they differ in resolution."""
    if any(one.grid.is_coarser_than(other.grid) for one in runs for other in runs):
        apart = "The runs of this task differ in resolution, so each is analysed alone."
        return [_plan_task([run], run.run.entities, config, apart) for run in runs]
    entities = runs[0].run.entities
    return [_plan_task(runs, entities if config.per_run else without(entities, "run"), config)]


def _plan_task(runs: Sequence[RunPlan], entities: Entities, config: Config, *notes: str) -> TaskPlan:
    conditions = sorted({name for run in runs for name in run.stimuli})
    asked = {name: weights for run in runs for name, weights in run.model_contrasts.items()}
    asked |= {name: parse_contrast(expression) for name, expression in config.contrasts.items()}
    wanted = asked or {name: {name: 1.0} for name in conditions}
    labels = bids_labels([*wanted, *conditions])
    contrasts = [
        Contrast(name, labels[name], each) for name, each in wanted.items() if set(each) <= set(conditions)
    ]
    with collect_warnings() as warnings:
        space = _output_space(runs[0].run, config)
        plan = TaskPlan(
            entities, space, runs, contrasts, {name: labels[name] for name in conditions}, warnings
        )
        for contrast in contrasts:
            _check_runs(plan, contrast)
        warn(*notes, *(warning for run in runs for warning in run.warnings))
    return plan


def _check_runs(plan: TaskPlan, contrast: Contrast) -> None:
    able = [plan.runs[number].run.name for number in plan.runs_with(contrast)]
    if not able:
        raise DataError(
            f"{plan.name}: no single run has all the conditions of the contrast '{contrast.name}'"
        )
    if len(able) < len(plan.runs):
        warn(
            f"The contrast '{contrast.name}' rests on {listed(able)} alone: the other runs lack one of its conditions."
        )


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


def check_contrasts(tasks: Sequence[TaskPlan], config: Config) -> None:
    """Each contrast must fit one of a subject's tasks. A task that none fits is skipped."""
    conditions = sorted({name for task in tasks for name in task.condition_labels})
    for name, expression in config.contrasts.items():
        lacking = [task for task in tasks if all(contrast.name != name for contrast in task.contrasts)]
        if len(lacking) == len(tasks):
            unknown = listed(f"'{each}'" for each in parse_contrast(expression) if each not in conditions)
            cause = (
                f"has the unknown condition {unknown}" if unknown else "mixes the conditions of several tasks"
            )
            raise UsageError(
                f"{tasks[0].runs[0].events}: the contrast '{name}' {cause}; the conditions are {listed(conditions, 30)}"
            )
        for task in lacking:
            log.info("%s lacks a condition of the contrast '%s', which is skipped there", task.name, name)
