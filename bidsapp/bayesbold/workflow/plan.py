"""What there is to do, from headers, sidecars and events alone. No voxel is read here."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayesbold.arrays import Floats
from bayesbold.config.schema import Config, DesignConfig
from bayesbold.dataset.confounds import read_confounds
from bayesbold.dataset.events import Stimulus, read_events, stimuli_of
from bayesbold.dataset.images import Grid, grid_of, open_image, volume_count
from bayesbold.dataset.runs import Entities, Run, join_entities, without
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.dataset.timing import Timing, read_timing
from bayesbold.derivatives.names import bids_labels
from bayesbold.design.contrasts import Weights, format_contrast, parse_contrast
from bayesbold.design.matrix import with_response
from bayesbold.design.response import Hrf
from bayesbold.errors import DataError, MissingInputError, UsageError
from bayesbold.preprocess.spaces import NATIVE, T1W
from bayesbold.preprocess.templates import find_template
from bayesbold.text import listed

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class RunPlan:
    run: Run
    grid: Grid
    timing: Timing
    stimuli: Mapping[str, Stimulus]
    design: DesignConfig
    confounds: Mapping[str, Floats] | None
    """fMRIPrep's table; raw runs get theirs from motion correction."""
    model_contrasts: Mapping[str, Weights]
    """Those of a BIDS Stats Model."""
    warnings: list[str]


@dataclass(frozen=True)
class Contrast:
    name: str
    label: str
    weights: Weights

    @property
    def expression(self) -> str:
        return format_contrast(self.weights)


@dataclass(frozen=True)
class TaskPlan:
    """Runs that are analysed on one grid."""

    entities: Entities
    space: Entities
    """The output's `space`, `cohort` and `res`; empty in native space."""
    runs: Sequence[RunPlan]
    contrasts: Sequence[Contrast]
    condition_labels: Mapping[str, str]
    warnings: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return join_entities(self.entities)

    def stem(self, entities: Entities | None = None) -> str:
        return join_entities({**(entities or self.entities), **self.space})

    def runs_with(self, contrast: Contrast) -> list[int]:
        return [number for number, run in enumerate(self.runs) if set(contrast.weights) <= set(run.stimuli)]


def is_rest(run: Run) -> bool:
    return run.entities.get("task", "").lower().startswith("rest") and run.events is None


def group_runs(runs: Sequence[Run], config: Config) -> list[list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[run.name if config.per_run else join_entities(without(run.entities, "run"))].append(run)
    return list(groups.values())


def plan_run(run: Run, raw: Run, config: Config, stats_model: StatsModel | None) -> RunPlan:
    """`run` is `raw` itself, or fMRIPrep's version of it."""
    if run.events is None:
        raise MissingInputError(f"{raw.path}: it has no events.tsv")
    warnings: list[str] = []
    image = open_image(run.path)
    volumes, grid = volume_count(image, run.path), grid_of(image, run.path.name, warnings)
    metadata = raw.echoes[0].metadata() | run.echoes[0].metadata()
    if (
        run.preprocessed
        and "SliceTiming" in metadata
        and metadata.get("SliceTimingCorrected") is not False
        and "StartTime" not in metadata
    ):
        warnings.append(
            f"{run.path.name}: its sidecar gives no StartTime, so frames are timed at the middle of the acquisition."
        )
    # fMRIPrep's voxels are resampled, and no longer lie in the slices that were acquired.
    use_slice_times = "slicetiming" not in config.ignore and not run.preprocessed
    timing = read_timing(run.path, image, metadata, use_slice_times, warnings)
    seconds = volumes * timing.repetition_time
    if stats_model:
        stimuli, design, contrasts = stats_model.apply(run.events, timing, config.design, warnings)
    else:
        events = read_events(run.events, config.design.condition_column, seconds, warnings)
        stimuli, design, contrasts = stimuli_of(events, config.design, warnings), config.design, {}
    stimuli = with_response(stimuli, Hrf(design.hrf), timing.frame_times, run.name, warnings)
    confounds = None
    if run.preprocessed:
        path = run.preprocessed.confounds
        if path is None and design.confounds:
            raise MissingInputError(f"{run.path}: fMRIPrep's table of confounds for it is missing")
        confounds = read_confounds(path, volumes, warnings) if path else {}
    return RunPlan(run, grid, timing, stimuli, design, confounds, contrasts, warnings)


def plan_tasks(runs: Sequence[RunPlan], config: Config) -> list[TaskPlan]:
    """One plan for the runs of a task, unless they differ in resolution."""
    volumes = [run.grid.voxel_volume for run in runs]
    if max(volumes) < 1.2 * min(volumes):
        return [
            _plan_task(
                runs, runs[0].run.entities if config.per_run else without(runs[0].run.entities, "run"), config
            )
        ]
    plans = [_plan_task([run], run.run.entities, config) for run in runs]
    for plan in plans:
        plan.warnings.append("The runs of this task differ in resolution, so each is analysed alone.")
    return plans


def _plan_task(runs: Sequence[RunPlan], entities: Entities, config: Config) -> TaskPlan:
    conditions = sorted({name for run in runs for name in run.stimuli})
    asked = {name: weights for run in runs for name, weights in run.model_contrasts.items()}
    asked |= {name: parse_contrast(expression) for name, expression in config.contrasts.items()}
    wanted = asked or {name: {name: 1.0} for name in conditions}
    labels = bids_labels([*wanted, *conditions])
    contrasts = [
        Contrast(name, labels[name], weights)
        for name, weights in wanted.items()
        if set(weights) <= set(conditions)
    ]
    plan = TaskPlan(
        entities,
        _output_space(runs[0].run, config),
        runs,
        contrasts,
        {name: labels[name] for name in conditions},
    )
    for contrast in contrasts:
        if not (able := plan.runs_with(contrast)):
            raise DataError(
                f"{plan.name}: no single run has all the conditions of the contrast '{contrast.name}'"
            )
        if len(able) < len(runs):
            plan.warnings.append(
                f"The contrast '{contrast.name}' rests on {listed(runs[number].run.name for number in able)} alone: "
                "the other runs lack one of its conditions."
            )
    return plan


def _output_space(run: Run, config: Config) -> Entities:
    if run.preprocessed:
        return run.preprocessed.space
    if config.space == T1W and run.anatomy is None:
        raise MissingInputError(f"{run.name}: --space T1w needs a T1w image, and there is none")
    if config.space in (NATIVE, T1W):
        return {} if config.space == NATIVE else {"space": T1W}
    template, warning = find_template(config.space)
    modifiers = [] if warning else config.space.split(":")[1:]
    return {"space": template.name, **dict(each.split("-") for each in sorted(modifiers))}


def check_contrasts(tasks: Sequence[TaskPlan], config: Config) -> None:
    """Each contrast must fit one of a subject's tasks. A task that none fits is skipped."""
    conditions = sorted({name for task in tasks for name in task.condition_labels})
    for name, expression in config.contrasts.items():
        if not any(contrast.name == name for task in tasks for contrast in task.contrasts):
            unknown = [f"'{each}'" for each in parse_contrast(expression) if each not in conditions]
            cause = (
                f"has the unknown condition {listed(unknown)}"
                if unknown
                else "mixes the conditions of several tasks"
            )
            raise UsageError(
                f"{tasks[0].runs[0].run.events}: the contrast '{name}' {cause}; the conditions are "
                f"{listed(conditions, 30)}"
            )
    for task in tasks:
        for name in config.contrasts:
            if all(contrast.name != name for contrast in task.contrasts):
                log.info("%s lacks a condition of the contrast '%s', which is skipped there", task.name, name)
