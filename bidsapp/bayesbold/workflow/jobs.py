"""The fits that a visit's tasks call for. A job knows its outputs before any voxel is read."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.runs import Entities, join_entities, without
from bayesbold.derivatives.store import fingerprint
from bayesbold.errors import UsageError
from bayesbold.plugin import NeedsEstimate, NeedsSeries, NeedsZMaps
from bayesbold.preprocess.rigid import align_acquisitions
from bayesbold.text import listed
from bayesbold.workflow.joining import LEAST_RESOLUTION_RATIO, Placed, check_count, joint_problem
from bayesbold.workflow.plan import Contrast
from bayesbold.workflow.prepare import POOR_AGREEMENT, needs_alignment
from bayesbold.workflow.question import Question
from bayesbold.workflow.results import GLM, Destination, model_settings
from bayesbold.workflow.scene import Scene
from bayesbold.workflow.solve import Problem, check_unsmoothed
from bayesbold.workflow.task import Task

PERCENT = "percent signal change"
Posed = tuple[Problem, list[Scene]]


@dataclass(frozen=True)
class Target:
    task: Task
    contrast: Contrast
    runs: tuple[int, ...]
    entities: Entities

    @property
    def question(self) -> Question:
        return self.task.question(self.contrast, self.runs)

    def destination(self, model: str, *settings: object) -> Destination:
        task = self.task
        stamp = fingerprint(task.files.fingerprint, self.contrast.weights, self.runs, settings)
        return Destination(
            task.folder,
            task.plan.stem(self.entities),
            self.contrast.label,
            model,
            stamp,
            task.plan.condition_labels,
        )

    @property
    def classical(self) -> Destination:
        return self.destination(GLM)


@dataclass(frozen=True)
class Job:
    chosen: ChosenModel
    inputs: Sequence[Target]
    targets: Sequence[Target]
    pose: Callable[[], Posed]

    def destinations(self, config: Config) -> list[Destination]:
        joined = [
            each.classical.fingerprint for each in self.inputs if isinstance(self.chosen.needs, NeedsZMaps)
        ]
        settings = model_settings(self.chosen, config)
        return [target.destination(self.chosen.name, settings, joined) for target in self.targets]


def whole(task: Task, contrast: Contrast) -> Target:
    return Target(task, contrast, tuple(task.plan.runs_with(contrast)), task.plan.entities)


def by_run(target: Target) -> list[Target]:
    return [
        replace(target, runs=(run,), entities=target.task.plan.runs[run].run.entities) for run in target.runs
    ]


def jobs_for(chosen: ChosenModel, tasks: Sequence[Task], config: Config) -> list[Job]:
    needs = chosen.needs
    targets = [whole(task, contrast) for task in tasks for contrast in task.plan.contrasts]
    if isinstance(needs, NeedsEstimate):
        return [Job(chosen, [each], [each], partial(_pose_estimate, each, needs)) for each in targets]
    if isinstance(needs, NeedsSeries):
        return [
            Job(chosen, each, each, partial(_pose_series, each, needs))
            for each in _series_sets(targets, needs)
        ]
    jobs = []
    for inputs in _map_sets(chosen, needs, targets, config):
        outputs = [_single_target(inputs, needs)] if needs.one_target or needs.two_resolutions else inputs
        jobs.append(Job(chosen, inputs, outputs, partial(_pose_maps, chosen, inputs, outputs, config)))
    return jobs


def _pose_estimate(target: Target, needs: NeedsEstimate) -> Posed:
    estimate, question = target.task.estimate(target.contrast, needs), target.question
    problem = Problem(
        estimate, [question], PERCENT, lambda: replace(estimate, effect=question.nulls[:, 0].astype(float))
    )
    return problem, [target.task.scene]


def _grouped(targets: Sequence[Target], key: Callable[[Target], object]) -> list[list[Target]]:
    groups = defaultdict(list)
    for target in targets:
        groups[key(target)].append(target)
    return list(groups.values())


def _series_sets(targets: list[Target], needs: NeedsSeries) -> list[list[Target]]:
    if needs.per_run:
        targets = [each for target in targets for each in by_run(target)]
    return _grouped(
        targets, lambda each: (join_entities(each.entities), needs.per_contrast and each.contrast.name)
    )


def _pose_series(targets: Sequence[Target], needs: NeedsSeries) -> Posed:
    task, runs = targets[0].task, sorted({run for target in targets for run in target.runs})
    series = task.series([target.contrast for target in targets], runs, needs)
    return Problem(series, [target.question for target in targets], PERCENT), [task.scene] * len(targets)


def _map_sets(
    chosen: ChosenModel, needs: NeedsZMaps, targets: list[Target], config: Config
) -> Iterator[list[Target]]:
    if needs.most == 1:
        sets = [[target] for target in targets]
    elif needs.two_resolutions:
        sets = [
            _fine_first(chosen, each)
            for each in _grouped(targets, lambda t: (t.entities["task"], t.contrast.name))
        ]
    else:
        runs = [each for target in targets for each in by_run(target)]
        sets = _grouped(runs, lambda each: (join_entities(without(each.entities, "run")), each.contrast.name))
        if config.joint == "tasks" or (config.joint == "auto" and all(len(each) == 1 for each in sets)):
            sets = _grouped(targets, lambda each: each.contrast.name)
            if all(len(each) == 1 for each in sets) and all(
                len(each.task.plan.contrasts) == 1 for each in targets
            ):
                sets = [targets]
    for inputs in sets:
        check_count(
            chosen,
            needs,
            len(inputs),
            f"{inputs[0].task.plan.name}, contrast {inputs[0].contrast.name}, runs or tasks",
        )
        yield inputs


def _fine_first(chosen: ChosenModel, targets: list[Target]) -> list[Target]:
    ordered = sorted(targets, key=lambda each: each.task.plan.runs[0].grid.voxel_volume)
    volumes = [each.task.plan.runs[0].grid.voxel_volume for each in ordered]
    if volumes[-1] < LEAST_RESOLUTION_RATIO * volumes[0]:
        raise UsageError(
            f"{listed(each.task.plan.name for each in targets)}: the model {chosen.name} needs two "
            "acquisitions of a task at different resolutions"
        )
    return ordered


def _single_target(inputs: Sequence[Target], needs: NeedsZMaps) -> Target:
    """The one effect of several maps is named by what they share, with their tasks joined by +."""
    first = inputs[0]
    if needs.two_resolutions or len(inputs) == 1:
        return first
    if all(each.task is first.task for each in inputs):
        return whole(first.task, first.contrast)
    shared = {
        key: value
        for key, value in first.entities.items()
        if key == "task" or all(each.entities.get(key) == value for each in inputs)
    }
    return replace(
        first, entities=shared | {"task": "+".join(dict.fromkeys(each.entities["task"] for each in inputs))}
    )


def _pose_maps(
    chosen: ChosenModel, inputs: Sequence[Target], outputs: Sequence[Target], config: Config
) -> Posed:
    first, maps = inputs[0].task, []
    for each in inputs:
        spaces = each.task.prepared.spaces
        matrix: Floats = np.eye(4)
        if each.task is not first and needs_alignment(each.task.plan.runs[0], config):
            matrix, agreement = align_acquisitions(
                first.prepared.spaces.reference, first.prepared.spaces.brain, spaces.reference
            )
            if agreement < POOR_AGREEMENT:
                first.prepared.warnings.append(
                    f"{each.task.plan.name} aligns poorly with {first.plan.name} (correlation {agreement:.2f})."
                )
        maps.append(Placed(each.question, spaces.reference.grid, matrix))
    questions = [each.question for each in maps]
    check_unsmoothed(chosen, questions, config)
    problem, positions = joint_problem(maps, questions if outputs is inputs else [outputs[0].question])
    return problem, [target.task.scene.through(own) for target, own in zip(outputs, positions, strict=False)]
