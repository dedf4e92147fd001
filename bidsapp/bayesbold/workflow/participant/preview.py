"""What `--dry-run` prints."""

from collections.abc import Sequence
from dataclasses import replace

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.events import Stimulus
from bayesbold.design.plan import RunPlan, TaskPlan
from bayesbold.first_level.runs import contrast_vectors, run_design
from bayesbold.notices import collect_notices, issue
from bayesbold.text import listed
from bayesbold.workflow.participant.memory import estimate_mb


def preview(task: TaskPlan, models: Sequence[ChosenModel], config: Config) -> str:
    """The task's runs, design matrices, memory and warnings."""
    lines = [
        f"{task.stem()}: {listed(chosen.name for chosen in models)}; about "
        f"{estimate_mb(task, models, config):,} MB of memory"
    ]
    lines += [f"  contrast {contrast.name} = {contrast.expression}" for contrast in task.contrasts]
    with collect_notices() as notices:
        issue(*task.notices)
        lines += [line for run in task.runs for line in _run_lines(task, run)]
    return "\n".join([*lines, *(f"  {notice.severity}: {notice.text}" for notice in notices)])


def _run_lines(task: TaskPlan, run: RunPlan) -> list[str]:
    later = ""
    if run.confounds is None:  # a raw run's confounds come from its voxels
        later = f"; {listed(run.design.confounds)} to come" if run.design.confounds else ""
        run = replace(run, design=run.design.model_copy(update={"confounds": []}))
    design = run_design(run, run.dummy_scans or 0, run.confounds or {})
    vectors = contrast_vectors(run, design, task.contrasts_in(run))
    inflations = [f"{name} {design.variance_inflation(vector):.1f}" for name, vector in vectors.items()]
    counts = [
        f"{name} ({len(course.onsets)})" if isinstance(course, Stimulus) else name
        for name, course in run.stimuli.items()
    ]
    return [
        f"  {run.run.path.name}: {run.layout.description}, {run.timing.volumes} "
        f"volumes, TR {run.timing.repetition_time:g} s",
        f"    events: {', '.join(counts)}",
        f"    design: {', '.join(design.columns)} ({design.degrees_of_freedom} degrees of freedom{later})",
        f"    collinearity, as variance inflation: {', '.join(inflations)}",
    ]
