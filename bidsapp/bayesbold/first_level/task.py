"""A task, from its plan to the data of each contrast. The commands and the Python API share this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from bayesbold.config.steps import NullSettings, Preprocessing
from bayesbold.design.plan import Contrast, TaskPlan
from bayesbold.first_level.clock_search import check_clocks
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.f_contrast import f_contrast_data
from bayesbold.first_level.runs import FittedRun, fit_first_level
from bayesbold.first_level.t_contrast import t_contrast_data
from bayesbold.notices import Notice, collect_notices, issue
from bayesbold.preprocess.task import PreprocessedTask, preprocess_task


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
        estimate = f_contrast_data if contrast.rows else t_contrast_data
        with collect_notices() as notices:
            data = estimate(name, contrast, runs, self.preprocessed.anatomy, nulls)
            issue(*(self.clock_notices or _own_clock_notices(data)))
        return data.with_notices(*notices, *self.notices)


def _own_clock_notices(data: ContrastData) -> list[Notice]:
    """One condition's onsets may be off while the others' are right."""
    has_other_conditions = any(len(run.design.stimuli) > 1 for run in data.runs)
    return check_clocks(data.runs, data.contrast) if has_other_conditions and not data.rows else []


def fit_task(plan: TaskPlan, settings: Preprocessing) -> FittedTask:
    """Preprocess a task's runs, and fit the general linear model to each."""
    with collect_notices() as notices:
        issue(*plan.notices)
        preprocessed = preprocess_task(plan.runs, settings)
        runs = fit_first_level(plan, preprocessed, settings.threads)
    return FittedTask(plan, preprocessed, runs, notices)
