"""The real datasets, preprocessed and fitted as the command does it. `make data` builds them."""

import os
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bayesbold.config.loading import load_config
from bayesbold.config.models import choose_model
from bayesbold.config.schema import Config
from bayesbold.contrast.statistics import z_map
from bayesbold.design.plan import TaskPlan
from bayesbold.evidence.evidence import Evidence
from bayesbold.first_level.runs import FittedRun, fit_first_level
from bayesbold.first_level.task import FittedTask
from bayesbold.fitting.inputs import fit_input
from bayesbold.plugin import NeedsCohort, ZMaps
from bayesbold.plugin.registry import installed
from bayesbold.preprocess.task import PreprocessedTask, preprocess_task
from bayesbold.refinement.refine import refine, unrefined
from bayesbold.workflow.participant.level import plan_subject

DATA = Path(os.environ.get("BAYESBOLD_DATA") or Path(__file__).parents[1] / "data").resolve()
CONTRASTS = {
    "forrest_localizer": "house+scene-face-body",
    "decnef_perception": "living+non_living-2*gaussian",
    "opennft_feedback": "regulate",
    "fsl_av": "visual",
    "haxby_1slice": "house-face",
}


def as_taken_by(chosen, contrast):
    return unrefined(contrast) if chosen.takes_plain_fit else contrast


@dataclass(frozen=True)
class Task:
    plan: TaskPlan
    preprocessed: PreprocessedTask
    runs: list[FittedRun]
    config: Config

    def plain_contrast(self, runs=None, index=0):
        """From the runs of these numbers, or from all. It is what a peer gets."""
        fitted = FittedTask(self.plan, self.preprocessed, self.runs, [])
        numbers = range(len(self.runs)) if runs is None else runs
        return fitted.contrast_data(
            self.plan.name, self.plan.contrasts[index], numbers, self.config.null_maps
        )

    def contrast(self, runs=None, index=0):
        """The same with the learned latency and shared noise, as our models get it."""
        return refine(self.plain_contrast(runs, index), self.config.inference)

    @cached_property
    def evidence(self):
        """Of a contrast under this task's settings. The models of the last one share it."""
        return lru_cache(maxsize=1)(partial(Evidence, settings=self.config.inference))

    def model_data(self, chosen, runs=None):
        """What the model is given, with every contrast as a target."""
        contrasts = [self.contrast(runs, index) for index in range(len(self.plan.contrasts))]
        contrasts = [as_taken_by(chosen, contrast) for contrast in contrasts]
        return fit_input(chosen, contrasts, contrasts, self.config.inference).data


def real_plan(dataset, root=None, **settings):
    """`settings` are config keys; `contrasts={}` takes each condition against baseline."""
    config, failures = (
        load_config(flags={"contrasts": {"main": CONTRASTS.get(dataset, "made_up")}, **settings}),
        [],
    )
    tasks = plan_subject(root or DATA / dataset, "01", config, None, failures)
    if failures:
        raise failures[0]
    return tasks[0], config


def real_task(dataset, root=None, **settings):
    plan, config = real_plan(dataset, root, **settings)
    preprocessed = preprocess_task(plan.runs, config.preprocessing)
    return Task(plan, preprocessed, fit_first_level(plan, preprocessed), config)


def real_estimate(dataset, model="spatial", **settings):
    task = real_task(dataset, **settings)
    return task.model_data(choose_model(model, task.config))


def real_series(dataset, runs=(0,), **settings):
    task = real_task(dataset, **settings)
    return task.model_data(choose_model("spikeslab", task.config), runs)


def real_zmaps(dataset, **settings):
    """One map for each run."""
    task = real_task(dataset, **settings)
    maps = [z_map(task.contrast([run]).estimate) for run in range(len(task.runs))]
    return ZMaps(task.preprocessed.anatomy.lattice, np.array(maps, np.float32))


def visual_slice():
    """The slice of fsl_av through its visual peak, with white noise and the plain fit, as the papers of 2000 and 2005
    took theirs."""
    (bold,) = (DATA / "fsl_av").rglob("*_bold.nii.gz")
    plain = {"design.ar_order": 0, "design.learn_latency": False, "design.shared_noise": False}
    estimate = real_task("fsl_av", **plain).contrast().estimate
    mask = estimate.lattice.mask.astype(np.uint8)
    mask[..., np.arange(mask.shape[2]) != estimate.lattice.coordinates[z_map(estimate).argmax(), 2]] = 0
    with tempfile.TemporaryDirectory() as folder:
        nib.Nifti1Image(mask, nib.load(bold).affine).to_filename(path := Path(folder, "slice.nii.gz"))
        return real_task("fsl_av", mask=path, **plain)


def fit_directly(task, name, sampler, **options):
    """A model's fit, with no decision."""
    chosen = choose_model(name, task.config)
    chosen = replace(chosen, options=chosen.model.options(**options))
    return chosen.model.fit(task.model_data(chosen), chosen.options, sampler)


def subject_models():
    """By name, all that can take one subject's data."""
    return {
        name: model
        for name, model in installed().models.items()
        if model.needs(model.options()) != NeedsCohort()
    }
