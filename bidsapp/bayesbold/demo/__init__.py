"""`bayesbold --demo`: simulate a dataset, analyse it, and compare the maps with the truth."""

import logging
from pathlib import Path

import numpy as np

from bayesbold.config.schema import Config
from bayesbold.dataset.images import read_volume
from bayesbold.demo.simulation import SPHERES, true_effect, write_demo_dataset
from bayesbold.derivatives.description import Output
from bayesbold.errors import Failures
from bayesbold.sampler.runner import OnProgress
from bayesbold.space.warp import world_points
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.levels import run_level

log = logging.getLogger("bayesbold")


def run_demo(out_dir: Path, config: Config, on_progress: OnProgress) -> Failures:
    """The dataset goes to `sourcedata/demo` within `out_dir`."""
    check_config(config)
    Output(out_dir, {}).check()
    raw = out_dir / "sourcedata" / "demo"
    log.info("simulating a dataset in %s", raw)
    write_demo_dataset(raw)
    failures = run_level(raw, out_dir, "participant", config, on_progress)
    for condition in SPHERES:
        for model in config.model:
            _compare(out_dir / "sub-01" / "func", condition, model)
    return failures


def _compare(folder: Path, condition: str, model: str) -> None:
    names = [("decision", model), ("effect", model), ("effect", "glm")]
    paths = [
        folder / f"sub-01_task-hands_contrast-{condition}_stat-{stat}_desc-{desc}_statmap.nii.gz"
        for stat, desc in names
    ]
    if not all(path.exists() for path in paths):
        return
    decision, effect, classical = (read_volume(path) for path in paths)
    truth = true_effect(condition, world_points(effect.grid)).reshape(effect.grid.shape)
    brain, marked = classical.values != 0, decision.values != 0
    errors = [np.sqrt(np.mean((each.values - truth)[brain] ** 2)) for each in (effect, classical)]
    print(
        f"{condition}: {model} marks {(marked & (truth > 0)).sum()} of the {(truth > 0).sum()} truly "
        "active voxels, and "
        f"{(marked & (truth == 0)).sum()} of the {(brain & (truth == 0)).sum()} others. "
        f"Its RMS error is {errors[0]:.2f}; the classical fit's is {errors[1]:.2f}."
    )
