"""Each run's design matrix and classical fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.dataset.confounds import MOTION, choose_confounds
from bayesbold.design import pilot
from bayesbold.design.autoregression import default_order
from bayesbold.design.combine import RunContrast
from bayesbold.design.glm import RunFit, fit_run
from bayesbold.design.matrix import HIGH_INFLATION, Design, build_design
from bayesbold.design.plan import Contrast, RunPlan, TaskPlan
from bayesbold.design.quality import UNUSABLE, Quality, judge_run
from bayesbold.errors import DataError, blaming
from bayesbold.notices import warn
from bayesbold.plugin.prewhitening import RunModel
from bayesbold.preprocess.smoothness import fwhm_voxels, neighbour_correlations, warn_if_smoothed
from bayesbold.preprocess.task import PreprocessedRun, PreprocessedTask
from bayesbold.sampler import Lattice
from bayesbold.text import listed

MANY_SPIKES = 0.1
MUCH_DRIFT_LOSS, LITTLE_DRIFT_LOSS = 0.7, 0.9
"""The share of z that the drift filter leaves."""


@dataclass(frozen=True, eq=False)
class FittedRun:
    """A run's general linear model, fitted."""

    plan: RunPlan
    data: PreprocessedRun
    design: Design
    fit: RunFit
    contrasts: Mapping[str, RunContrast]
    fwhm_voxels: float
    delays: Floats | None
    """From the pilot."""
    quality: Quality


def fit_first_level(plan: TaskPlan, task: PreprocessedTask, threads: int = 1) -> list[FittedRun]:
    """Fit every run of a task."""
    runs = []
    for run, data in zip(plan.runs, task.runs, strict=True):
        with blaming(run.run.name):
            runs.append(_fit(run, data, plan.contrasts, task.anatomy.lattice, threads))
    warn_if_smoothed(max(run.fwhm_voxels for run in runs), plan.name)
    return runs


def run_design(
    plan: RunPlan, dummy_scans: int, confounds: Mapping[str, Floats], censored: Sequence[int] = ()
) -> Design:
    """Dummy scans are left out, and the events keep their clock."""
    steady = {name: values[dummy_scans:] for name, values in confounds.items()}
    has_motion = plan.confounds is not None or MOTION[0] in steady
    wanted = [
        name
        for name in plan.design.confounds
        if has_motion or not name.startswith(("motion", "trans_", "rot_"))
    ]
    if "confounds" in plan.design.model_fields_set and (lacking := set(plan.design.confounds) - set(wanted)):
        warn(
            f"{plan.run.name}: head motion is not estimated, so the design goes without {listed(sorted(lacking))}."
        )
    wanted = [each for name in wanted for each in (plan.compcor() if name == "compcor" else [name])]
    table = plan.run.preprocessed and plan.run.preprocessed.confounds
    chosen = choose_confounds(steady, wanted, table.name if table else plan.run.name)
    volumes = np.arange(dummy_scans, plan.timing.volumes)
    chosen |= {f"censored_{volume}": 1.0 * (volumes == volume) for volume in censored}
    if plan.design.spike_mm and "framewise_displacement" in steady:
        spikes = volumes[steady["framewise_displacement"] > plan.design.spike_mm]
        chosen |= {f"spike_{volume}": 1.0 * (volumes == volume) for volume in spikes}
        if len(spikes) > MANY_SPIKES * len(volumes):
            warn(
                f"{plan.run.name}: the head moved more than {plan.design.spike_mm:g} mm in "
                f"{len(spikes)} of {len(volumes)} volumes."
            )
    return build_design(
        plan.stimuli, chosen, plan.timing.frame_times[dummy_scans:], plan.design, plan.run.name
    )


def _fit(
    plan: RunPlan, data: PreprocessedRun, contrasts: Sequence[Contrast], lattice: Lattice, threads: int
) -> FittedRun:
    design, signal = run_design(plan, data.dummy_scans, data.confounds, data.censored), data.signal
    shifts, shift_of_voxel = _slice_shifts(plan, data.source_voxels)
    model, delays = RunModel(signal, design.matrices(shifts), shift_of_voxel), None
    if plan.design.hrf_pilot:
        model, delays = pilot.pilot_model(signal, design, shifts, shift_of_voxel)
        warn(pilot.WARNING)
    vectors = contrast_vectors(plan, design, contrasts)
    order, degrees = plan.design.ar_order, design.degrees_of_freedom
    order = default_order(plan.timing.repetition_time, degrees) if order is None else order
    if 2 * order >= degrees:
        raise DataError(f"{plan.run.name}: {degrees} degrees of freedom are too few for AR({order}) noise")
    fit = fit_run(
        lattice,
        replace(model, threads=threads),
        np.array(list(vectors.values())).reshape(-1, len(design.columns)),
        order,
    )
    fitted = {
        name: RunContrast(design, fit, row, vector) for row, (name, vector) in enumerate(vectors.items())
    }
    # Differences of volumes hold noise, and next to no anatomy or task.
    later = np.linspace(1, len(signal) - 1, 8).astype(int)
    noise = (signal[later] - signal[later - 1]) / np.sqrt(fit.residual_squares)
    steps = data.confounds.get("framewise_displacement")
    quality = judge_run(design.is_censored.mean(), steps, fit.temporal_snr, degrees)
    if quality.verdict == "unusable":
        warn(f"{plan.run.name} is unusable: {'; '.join(quality.reasons)}. {UNUSABLE}")
    fwhm = fwhm_voxels(neighbour_correlations(lattice, noise))
    return FittedRun(plan, data, design, fit, fitted, fwhm, delays, quality)


def _slice_shifts(plan: RunPlan, source_voxels: Ints) -> tuple[Floats, Ints]:
    """The distinct times of the slices, from the frame times, and each voxel's."""
    offsets = plan.timing.offsets
    shifts, shift_of_slice = np.unique(offsets - offsets.mean(), return_inverse=True)
    slices = (
        source_voxels[:, plan.timing.slice_axis] if len(offsets) > 1 else np.zeros(len(source_voxels), int)
    )
    return shifts, shift_of_slice[slices]


def contrast_vectors(plan: RunPlan, design: Design, contrasts: Sequence[Contrast]) -> dict[str, Floats]:
    """Of the contrasts that the run can estimate, with a warning for those that its design weakens."""
    vectors = {}
    for contrast in (each for each in contrasts if set(each.weights) <= set(plan.stimuli) and not each.rows):
        if (vector := design.vector(contrast.weights)) is None:
            warn(
                f"{plan.run.name} has a condition of '{contrast.name}' only in its dummy scans, and adds nothing to it."
            )
            continue
        vectors[contrast.name] = vector
        if (kept := design.z_after_drift(vector)) < MUCH_DRIFT_LOSS:
            seconds = plan.design.high_pass_seconds or 0
            periods = [seconds * factor for factor in (2, 4, 8)]
            mild = (each for each in periods if design.z_after_drift(vector, each) > LITTLE_DRIFT_LOSS)
            warn(
                f"{plan.run.name}: the drift filter of {seconds:g} s removes much of the slow contrast "
                f"'{contrast.name}', and leaves about {kept:.0%} of its z. To keep it, use --set "
                f"design.high_pass_seconds={next((f'{each:g}' for each in mild), 'null')}."
            )
        if (inflation := design.variance_inflation(vector)) * min(
            1, kept / MUCH_DRIFT_LOSS
        ) ** 2 > HIGH_INFLATION:
            warn(
                f"{plan.run.name}: other columns of the design inflate the variance of '{contrast.name}' "
                f"{inflation:.0f}-fold, so true effects may be missed. Check the confounds, whether conditions "
                "overlap, and whether rest is a condition."
            )
    return vectors
