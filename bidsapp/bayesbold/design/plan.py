"""What there is to fit, from headers, sidecars and events alone. No voxel is read here."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from bayesbold.config.sections import DesignConfig
from bayesbold.config.steps import Planning, Preprocessing
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.confounds import MOTION
from bayesbold.dataset.events import Course, Stimulus, read_events, stimuli_of
from bayesbold.dataset.fmriprep import other_pipeline
from bayesbold.dataset.images import Grid
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.opposite_runs import correcting_each_other
from bayesbold.dataset.runs import NATIVE, T1W, Entities, Run, join_entities, without
from bayesbold.dataset.spelling import one_spelling, warn_of_near_twins
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.tables import read_table
from bayesbold.design.contrasts import Weights, format_contrast, parse_rows
from bayesbold.design.drift import cutoff_for
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import with_response
from bayesbold.errors import (
    AbortedRunError,
    BayesBoldError,
    DataError,
    Failures,
    MissingInputError,
    UsageError,
)
from bayesbold.notices import Notice, collect_notices, issue, note, warn
from bayesbold.space.surface_files import find_surface_files, source_of_map, source_of_run
from bayesbold.space.templates import find_template
from bayesbold.stats_models.model import StatsModel
from bayesbold.text import listed, listed_runs

BRIEF_REPETITION = 0.25


@dataclass(frozen=True)
class RunPlan(Acquisition):
    """A run with its conditions, and the settings of its design."""

    stimuli: Mapping[str, Course]
    design: DesignConfig
    model_contrasts: Mapping[str, Weights | list[Weights]]
    """Those of a BIDS Stats Model."""
    notices: Sequence[Notice]


@dataclass(frozen=True)
class Contrast:
    """A contrast, with the user's name for it and its label in file names."""

    name: str
    label: str
    weights: Weights
    """For an F contrast, its conditions with the sums of their weights' sizes."""
    rows: Sequence[Weights] = ()
    """Of an F contrast."""
    is_between_runs: bool = False
    """Whether no run has all of its conditions, so that each run estimates a part."""

    @property
    def expression(self) -> str:
        return ", ".join(map(format_contrast, self.rows or [self.weights]))


@dataclass(frozen=True)
class TaskPlan:
    """Runs that are analysed on one grid."""

    entities: Entities
    space: Entities
    """The output's `space`, `cohort`, `res` and `den`; empty in native space."""
    runs: Sequence[RunPlan]
    contrasts: Sequence[Contrast]
    condition_labels: Mapping[str, str]
    notices: Sequence[Notice]
    """Those of its runs too."""
    about_runs: Sequence[Notice] = ()
    """The notices about how its runs were chosen."""

    @property
    def name(self) -> str:
        return join_entities(self.entities)

    def stem(self, entities: Entities | None = None) -> str:
        """The start of a file name: its own entities or these, and then the space's."""
        return join_entities({**(entities or self.entities), **self.space})

    def runs_with(self, contrast: Contrast) -> tuple[int, ...]:
        """The numbers of the runs that estimate the contrast, or a part of it."""
        needs = any if contrast.is_between_runs else all
        return tuple(
            number
            for number, run in enumerate(self.runs)
            if needs(name in run.stimuli for name in contrast.weights)
        )

    def contrasts_in(self, run: RunPlan) -> list[Contrast]:
        """Of a contrast between runs, this run's part. The plain mean of the parts is the contrast."""
        contrasts = []
        for contrast in self.contrasts:
            if contrast.is_between_runs:
                run_count = len(self.runs_with(contrast))
                weights = {
                    name: weight * run_count / sum(name in other.stimuli for other in self.runs)
                    for name, weight in contrast.weights.items()
                    if name in run.stimuli
                }
                contrast = replace(contrast, weights=weights)
            contrasts += [contrast] * bool(contrast.weights)
        return contrasts


@dataclass(frozen=True)
class TaskContrast:
    """A contrast as some of a task's runs estimate it, and the entities that name its results."""

    task: TaskPlan
    contrast: Contrast
    runs: tuple[int, ...]
    entities: Entities

    @property
    def name(self) -> str:
        return join_entities(self.entities)


def plan_run(
    describe: Callable[[], Acquisition], settings: Planning, stats_model: StatsModel | None
) -> RunPlan:
    """Read a run's description and its events. What is said on the way stays with the run."""
    with collect_notices() as notices:
        acquisition = _with_surface_files(describe(), settings.preprocessing)
        run = acquisition.run
        timing = acquisition.timing
        stimuli: Mapping[str, Course]
        with _blaming_a_brief_repetition(acquisition):
            if stats_model:
                stimuli, design, contrasts, confounds = stats_model.apply(acquisition, settings.design)
                acquisition = replace(acquisition, confounds=confounds)
            else:
                design = settings.design
                events = read_events(
                    acquisition.events, design.condition_column, timing.seconds, design.onset_shift_seconds
                )
                stimuli = stimuli_of(events, design)
                contrasts = {}
        stimuli = with_response(stimuli, Hrf(design.hrf), timing.frame_times, run.name)
        design = _with_drift_for(stimuli, design, acquisition)
        if (
            run.preprocessed
            and not (run.preprocessed.confounds or acquisition.confounds)
            and design.confounds
        ):
            design = _without_confounds(run, design, settings.preprocessing.derivatives)
    return RunPlan(
        **vars(acquisition), stimuli=stimuli, design=design, model_contrasts=contrasts, notices=notices
    )


def _with_drift_for(
    stimuli: Mapping[str, Course], design: DesignConfig, acquisition: Acquisition
) -> DesignConfig:
    """Unless the user has set the cutoff, it follows the design."""
    if "high_pass_seconds" in design.model_fields_set or design.high_pass_seconds is None:
        return design
    times = acquisition.timing.frame_times
    responses = np.column_stack([Hrf(design.hrf).convolve(stimulus, times) for stimulus in stimuli.values()])
    cutoff = cutoff_for(responses, times, design.high_pass_seconds)
    if cutoff == design.high_pass_seconds:
        return design
    note(
        "milder_drift_filter",
        f"{acquisition.run.name}: its conditions change slowly, so the drift filter has a cutoff of {cutoff:g} s.",
    )
    return design.model_copy(update={"high_pass_seconds": cutoff})


def _with_surface_files(acquisition: Acquisition, settings: Preprocessing) -> Acquisition:
    if not isinstance(acquisition.layout, Grayordinates):
        return acquisition
    source = source_of_map(acquisition.run.path, acquisition.layout)
    if settings.derivatives:
        source = source_of_run(acquisition.run, acquisition.layout, settings.derivatives)
    return replace(acquisition, surface_files=find_surface_files(source, settings.images.meshes))


def _without_confounds(run: Run, design: DesignConfig, derivatives: Path | None) -> DesignConfig:
    """fMRIPrep always writes a table of confounds. Another pipeline may have regressed them out."""
    pipeline = other_pipeline(derivatives) if derivatives else None
    if pipeline is None or "confounds" in design.model_fields_set:
        raise MissingInputError(f"{run.path}: fMRIPrep's table of confounds for it is missing")
    note(
        "no_confounds", f"The runs of {pipeline} have no table of confounds, so head motion is not modelled."
    )
    return design.model_copy(update={"confounds": []})


@contextmanager
def _blaming_a_brief_repetition(acquisition: Acquisition) -> Iterator[None]:
    """A run that seems to end before its events may state the time of one shot, as 3-D sequences do."""
    try:
        yield
    except AbortedRunError:
        timing = acquisition.timing
        if timing.repetition_time >= BRIEF_REPETITION:
            raise
        raise DataError(
            f"{acquisition.run.path}: with a RepetitionTime of {timing.repetition_time:g} s, its {timing.volumes} "
            f"volumes last {timing.volumes * timing.repetition_time:.3g} s, and most events come later; is that the "
            "time of one shot or slice? BIDS wants the time from one volume to the next"
        ) from None


def plan_tasks(
    runs: Sequence[RunPlan], settings: Planning, about_runs: Sequence[Notice] = ()
) -> list[TaskPlan]:
    """One plan for the runs of a task, unless they differ in resolution. `about_runs` says how they were chosen."""
    grids = [run.layout for run in runs if isinstance(run.layout, Grid)]
    if any(one.is_coarser_than(other) for one in grids for other in grids):
        apart = Notice(
            "runs_analysed_apart", "The runs of this task differ in resolution, so each is analysed alone."
        )
        return [_plan_task([run], run.run.entities, settings, [*about_runs, apart]) for run in runs]
    entities = runs[0].run.entities
    if not settings.per_run:
        entities = combined(entities, settings.combine)
    return [_plan_task(runs, entities, settings, about_runs)]


def combined(entities: Entities, combine: Sequence[str]) -> Entities:
    """What the runs of one result share, if they may also differ in the entities `combine`."""
    return without(entities, "run", *combine)


def without_run(task: TaskPlan, error: BayesBoldError, settings: Planning) -> TaskPlan:
    """The plan for the task's other runs, where one has turned out to be unusable."""
    failed = next(run.run for run in task.runs if run.run.name == error.run)
    others = [run for run in task.runs if run.run.name != error.run]
    return _plan_task(others, task.entities, settings, [*task.about_runs, left_out(failed, error)])


def left_out(run: Run, error: BayesBoldError) -> Notice:
    """The warning for the results that go without a run."""
    # A result may be shared, so it does not say where on this machine the run lies.
    cause = str(error).replace(f"{run.path.parent}{os.sep}", "")
    return Notice("run_left_out", f"{run.name} is left out ({cause}).")


def requested_contrasts(runs: Sequence[RunPlan], expressions: Mapping[str, str]) -> dict[str, Contrast]:
    """The contrasts of a Stats Model, and the user's own. They have no labels yet."""
    asked = {name: weights for run in runs for name, weights in run.model_contrasts.items()}
    asked |= {name: parse_rows(expression) for name, expression in expressions.items()}
    return {name: _contrast(name, weights) for name, weights in asked.items()}


def _contrast(name: str, given: Weights | list[Weights]) -> Contrast:
    if not isinstance(given, list):
        return Contrast(name, "", given)
    sizes = {
        condition: sum(abs(each.get(condition, 0)) for each in given) for row in given for condition in row
    }
    return Contrast(name, "", sizes, given)


def _plan_task(
    runs: Sequence[RunPlan], entities: Entities, settings: Planning, about_runs: Sequence[Notice]
) -> TaskPlan:
    asked = requested_contrasts(runs, settings.contrasts)
    named_conditions = {condition for contrast in asked.values() for condition in contrast.weights}
    spelling = one_spelling((condition for run in runs for condition in run.stimuli), named_conditions)
    runs = [_respelt(run, spelling) for run in runs]
    conditions = sorted(set(spelling.values()))
    wanted = asked or {condition: Contrast(condition, "", {condition: 1.0}) for condition in conditions}
    labels = bids_labels([*wanted, *conditions])
    contrasts = []
    with collect_notices() as notices:
        issue(*about_runs)
        runs = correcting_each_other(runs, "fieldmaps" not in settings.preprocessing.ignore)
        space = _output_space(runs[0].run, settings.preprocessing.space)
        warn_of_near_twins(conditions, f"The conditions of {join_entities(entities)}")
        for name, contrast in wanted.items():
            able = [run.run.name for run in runs if set(contrast.weights) <= set(run.stimuli)]
            if able:
                contrasts.append(replace(contrast, label=labels[name]))
            elif set(contrast.weights) <= set(conditions) and not contrast.rows:
                contrasts.append(replace(contrast, label=labels[name], is_between_runs=True))
                note(
                    "contrast_between_runs",
                    f"No run has all conditions of '{name}', so each is estimated against its own run's baseline. "
                    "Anything else that differs between those runs is part of the contrast.",
                )
            if 0 < len(able) < len(runs):
                warn(
                    "contrast_lacks_runs",
                    f"The contrast '{name}' rests on {listed_runs(able)} alone: the other runs lack one of "
                    "its conditions.",
                )
        for run in runs:
            issue(*run.notices)
    condition_labels = {condition: labels[condition] for condition in conditions}
    return TaskPlan(entities, space, runs, contrasts, condition_labels, notices, about_runs)


def _respelt(run: RunPlan, spelling: Mapping[str, str]) -> RunPlan:
    stimuli: dict[str, Course] = {}
    for name, course in run.stimuli.items():
        if isinstance(earlier := stimuli.get(spelling[name]), Stimulus) and isinstance(course, Stimulus):
            course = Stimulus(*map(np.concatenate, zip(astuple(earlier), astuple(course), strict=True)))
        stimuli[spelling[name]] = course
    return replace(run, stimuli=stimuli)


def _output_space(run: Run, space: str) -> Entities:
    if run.preprocessed:
        return run.preprocessed.space
    if space == T1W and run.anatomy is None:
        raise MissingInputError(f"{run.name}: --space T1w needs a T1w image, and there is none")
    if space in (NATIVE, T1W):
        return {} if space == NATIVE else {"space": T1W}
    asked, *modifiers = space.split(":")
    found = find_template(space).name
    # A cohort or a resolution belongs to the template that was asked for, and not to one that stands in for it.
    return {"space": found, **dict(modifier.split("-") for modifier in sorted(modifiers) if found == asked)}


def check_contrasts(tasks: Sequence[TaskPlan], expressions: Mapping[str, str]) -> Failures:
    """A contrast that fits no task of any subject is a failure. One that a subject or a task lacks is skipped there."""
    failures: Failures = []
    runs = [run for task in tasks for run in task.runs]
    for name, asked in requested_contrasts(runs, expressions).items():
        lacking = [task for task in tasks if all(contrast.name != name for contrast in task.contrasts)]
        if len(lacking) == len(tasks):
            failures.append(
                UsageError(f"{runs[0].events}: the contrast '{name}' {_fault(asked.weights, tasks)}")
            )
            continue
        lacking_names = {task.name for task in lacking}
        tasks_with_it = {task.entities.get("task") for task in tasks if task.name not in lacking_names}
        for task in lacking:
            # Another task has other conditions as a matter of course; another subject of the same task does not.
            tell = warn if task.entities.get("task") in tasks_with_it else note
            tell(
                "contrast_skipped",
                f"{task.name} lacks a condition of the contrast '{name}', which is skipped there.",
            )
    return failures


def _fault(weights: Weights, tasks: Sequence[TaskPlan]) -> str:
    conditions = sorted({name for task in tasks for name in task.condition_labels})
    if not (unknown := [name for name in weights if name not in conditions]):
        return (
            "has conditions that occur together in no run; a t contrast can compare the runs of one task, if they are "
            "combined (see --combine, and leave out --per-run)"
        )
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
