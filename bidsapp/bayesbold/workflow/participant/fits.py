"""Which contrasts, runs and tasks go into each fit of a model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.config.sections import DEFAULT_MODEL
from bayesbold.dataset.runs import join_entities
from bayesbold.design.plan import Contrast, TaskContrast, TaskPlan, combined
from bayesbold.errors import UsageError
from bayesbold.fitting.inputs import check_count
from bayesbold.plugin import NeedsSeries, NeedsZMaps
from bayesbold.text import listed

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    """In the order of first appearance."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def whole(task: TaskPlan, contrast: Contrast) -> TaskContrast:
    """From every run that can estimate it."""
    return TaskContrast(task, contrast, task.runs_with(contrast), task.entities)


def model_fits(
    chosen: ChosenModel, contrasts: list[TaskContrast], config: Config
) -> list[tuple[list[TaskContrast], list[TaskContrast]]]:
    """Each fit's inputs and outputs. An F contrast has no effect to fit."""
    contrasts = [key for key in contrasts if not key.contrast.rows]
    if not contrasts:
        return []
    needs = chosen.needs
    for key in contrasts:
        _check_runs_suit(chosen, key)
    input_sets = [[key] for key in contrasts]
    if isinstance(needs, NeedsSeries):
        parts = _by_run(contrasts) if needs.per_run else contrasts
        input_sets = grouped(parts, lambda key: (key.name, needs.per_contrast and key.contrast.name))
    elif isinstance(needs, NeedsZMaps) and chosen.joins_maps:
        input_sets = (
            _resolution_pairs(chosen, contrasts) if needs.two_resolutions else _joint_sets(contrasts, config)
        )
        for inputs in input_sets:
            what = f"{inputs[0].task.name}, contrast {inputs[0].contrast.name}, runs or tasks"
            check_count(chosen.name, needs, len(inputs), what)
        if chosen.merges_maps:
            return [
                (inputs, [inputs[0] if needs.two_resolutions else _merged(inputs)]) for inputs in input_sets
            ]
    return [(inputs, inputs) for inputs in input_sets]


def _check_runs_suit(chosen: ChosenModel, key: TaskContrast) -> None:
    """Only a model of the combined estimate can take any runs."""
    takes_series = isinstance(chosen.needs, NeedsSeries)
    if key.contrast.is_between_runs and (takes_series or chosen.joins_maps):
        need = f"the conditions of '{key.contrast.name}' in one run"
    elif takes_series and not all(key.task.runs[number].timing.is_even for number in key.runs):
        need = "evenly spaced volumes, and VolumeTiming has gaps"
    else:
        return
    raise UsageError(f"{key.name}: the model {chosen.name} needs {need}; use --model {DEFAULT_MODEL}")


def _by_run(contrasts: Sequence[TaskContrast]) -> list[TaskContrast]:
    return [
        replace(key, runs=(run,), entities=key.task.runs[run].run.entities)
        for key in contrasts
        for run in key.runs
    ]


def _joint_sets(contrasts: list[TaskContrast], config: Config) -> list[list[TaskContrast]]:
    """A task's runs; or else the tasks that share a contrast's name; or else all, if each task has one contrast."""
    sets = grouped(
        _by_run(contrasts),
        lambda key: (join_entities(combined(key.entities, config.combine)), key.contrast.name),
    )
    if config.joint == "runs" or (config.joint == "auto" and any(len(runs) > 1 for runs in sets)):
        return sets
    sets = grouped(contrasts, lambda key: key.contrast.name)
    has_one_per_task = len(sets) == len(contrasts) and all(len(key.task.contrasts) == 1 for key in contrasts)
    return [contrasts] if has_one_per_task else sets


def _resolution_pairs(chosen: ChosenModel, contrasts: list[TaskContrast]) -> list[list[TaskContrast]]:
    sets = grouped(contrasts, lambda key: (key.entities["task"], key.contrast.name))
    for pair in sets:
        pair.sort(key=lambda key: key.task.runs[0].grid.voxel_volume)
        if not pair[-1].task.runs[0].grid.is_coarser_than(pair[0].task.runs[0].grid):
            raise UsageError(
                f"{listed(each.task.name for each in pair)}: the model {chosen.name} needs two "
                "acquisitions of a task at different resolutions"
            )
    return sets


def _merged(inputs: Sequence[TaskContrast]) -> TaskContrast:
    """The one effect of several maps is named by what they share, with their tasks joined by +."""
    first = inputs[0]
    if len(inputs) == 1:
        return first
    if all(given.task is first.task for given in inputs):
        return whole(first.task, first.contrast)
    tasks = "+".join(dict.fromkeys(given.entities["task"] for given in inputs))
    entities = {**first.entities, "task": tasks}
    shared = {key for key in entities if all(given.entities.get(key) == entities[key] for given in inputs)}
    return replace(
        first, entities={key: value for key, value in entities.items() if key in {"task", *shared}}
    )
