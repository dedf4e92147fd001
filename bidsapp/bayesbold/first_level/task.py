"""A task, from its plan to the data of each contrast. The commands and the Python API share this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.steps import NullSettings, Preprocessing
from bayesbold.contrast.data import ContrastData
from bayesbold.dataset.events import Stimulus
from bayesbold.design.hrf import Hrf
from bayesbold.design.plan import Contrast, RunPlan, TaskPlan
from bayesbold.first_level.clock_search import check_clocks
from bayesbold.first_level.contrast import plain_contrast
from bayesbold.first_level.runs import FittedRun, fit_first_level
from bayesbold.notices import Notice, collect_notices, issue
from bayesbold.preprocess.task import PreprocessedTask, preprocess_task

_DELAYS_SECONDS = np.array([0.0, -3, 3, 6, 9])


@dataclass(frozen=True)
class FittedTask:
    """A task's runs, preprocessed and fitted."""

    plan: TaskPlan
    preprocessed: PreprocessedTask
    runs: Sequence[FittedRun]
    notices: Sequence[Notice]
    """Those that concern every result of the task."""

    @cached_property
    def clock_notices(self) -> list[Notice]:
        """From all conditions together, which usually show the clock better than a contrast does."""
        return check_clocks(self.runs)

    def contrast_data(
        self, name: str, contrast: Contrast, run_numbers: Sequence[int], nulls: NullSettings
    ) -> ContrastData:
        """A t or an F contrast from the runs of these numbers, combined as fixed effects."""
        runs = [self.runs[number] for number in run_numbers]
        with collect_notices() as notices:
            data = plain_contrast(name, contrast, runs, self.preprocessed.anatomy, nulls)
            issue(*(self.clock_notices or _own_clock_notices(contrast, runs)))
        return data.with_notices(*notices, *self.notices)


def _own_clock_notices(contrast: Contrast, runs: Sequence[FittedRun]) -> list[Notice]:
    """One condition's onsets may be off while the others' are right. Only a t contrast is tried so."""
    able = [run for run in runs if contrast.name in run.contrasts]
    has_other_conditions = any(len(run.design.stimuli) > 1 for run in able)
    return check_clocks(able, contrast.name) if has_other_conditions else []


def _expected_responses(run: RunPlan) -> Floats:
    """(volumes, courses): each condition's response, and their sum at the delays that a held breath can have."""
    hrf = Hrf(run.design.hrf)
    stimuli = [course for course in run.stimuli.values() if isinstance(course, Stimulus)]
    times = run.timing.frame_times
    delayed = np.zeros((len(times), len(_DELAYS_SECONDS)))
    on_time = []
    for stimulus in stimuli:
        courses = hrf.convolve(stimulus, times[:, None] - _DELAYS_SECONDS)
        delayed += courses
        on_time.append(courses[:, 0])
    # Single trials could explain any damage.
    return np.column_stack([delayed, *on_time]) if len(on_time) <= len(times) / 10 else delayed


def fit_task(plan: TaskPlan, settings: Preprocessing) -> FittedTask:
    """Preprocess a task's runs, and fit the general linear model to each."""
    with collect_notices() as notices:
        issue(*plan.notices)
        preprocessed = preprocess_task(plan.runs, settings, [_expected_responses(run) for run in plan.runs])
        runs = fit_first_level(plan, preprocessed, settings.threads)
    return FittedTask(plan, preprocessed, runs, notices)
