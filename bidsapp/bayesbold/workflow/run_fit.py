"""One run's design and classical fit, from its time series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.dataset.confounds import MOTION, choose_confounds, framewise_displacement
from bayesbold.design import pilot
from bayesbold.design.autoregression import default_order
from bayesbold.design.combine import RunContrast
from bayesbold.design.glm import RunFit, RunModel, fit_run
from bayesbold.design.matrix import HIGH_INFLATION, Design, build_design
from bayesbold.errors import DataError
from bayesbold.preprocess.motion import Sampled
from bayesbold.preprocess.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.sampler import Lattice
from bayesbold.workflow.plan import RunPlan, TaskPlan

MANY_SPIKES = 0.1


@dataclass(frozen=True)
class PreparedRun:
    plan: RunPlan
    dummy_scans: int
    confounds: Mapping[str, Floats]
    """Every volume's, the unsteady ones included."""
    design: Design
    fit: RunFit
    contrasts: Mapping[str, RunContrast]
    fwhm_voxels: float
    delays: Floats | None
    """From the pilot."""


def run_design(
    plan: RunPlan, dummy_scans: int, confounds: Mapping[str, Floats], warnings: list[str]
) -> Design:
    """Unsteady volumes are left out, and the events keep their clock."""
    steady = {name: values[dummy_scans:] for name, values in confounds.items()}
    has_motion = plan.confounds is not None or MOTION[0] in steady
    wanted = [
        name
        for name in plan.design.confounds
        if has_motion or not name.startswith(("motion", "trans_", "rot_"))
    ]
    source = (
        plan.run.preprocessed.confounds.name
        if plan.run.preprocessed and plan.run.preprocessed.confounds
        else plan.run.name
    )
    chosen = choose_confounds(steady, wanted, source, warnings)
    if plan.design.spike_mm and "framewise_displacement" in steady:
        displacement = steady["framewise_displacement"]
        spikes = np.flatnonzero(displacement > plan.design.spike_mm)
        chosen |= {
            f"spike_{dummy_scans + volume}": 1.0 * (np.arange(len(displacement)) == volume)
            for volume in spikes
        }
        if len(spikes) > MANY_SPIKES * len(displacement):
            warnings.append(
                f"{plan.run.name}: the head moved more than {plan.design.spike_mm:g} mm in "
                f"{len(spikes)} of {len(displacement)} volumes."
            )
    return build_design(
        plan.stimuli, chosen, plan.timing.frame_times[dummy_scans:], plan.design, plan.run.name, warnings
    )


def _own_confounds(sample: Sampled, dummy_scans: int) -> dict[str, Floats]:
    columns: dict[str, Floats] = {"global_signal": sample.signal.mean(axis=1, dtype=float)}
    if sample.motion is not None:
        columns |= dict(zip(MOTION, sample.motion.T, strict=True))
        columns["framewise_displacement"] = framewise_displacement(sample.motion)
    padded = {name: np.append(np.full(dummy_scans, np.nan), values) for name, values in columns.items()}
    volumes = np.arange(dummy_scans + len(sample.signal))
    return padded | {
        f"non_steady_state_outlier{index:02}": 1.0 * (volumes == index) for index in range(dummy_scans)
    }


def fit_sampled(
    task: TaskPlan, plan: RunPlan, dummy_scans: int, sample: Sampled, lattice: Lattice, warnings: list[str]
) -> PreparedRun:
    confounds = _own_confounds(sample, dummy_scans) if plan.confounds is None else plan.confounds
    design = run_design(plan, dummy_scans, confounds, warnings)
    shifts, shift_of_voxel = _slice_shifts(plan, sample.source_voxels)
    model, delays = RunModel(sample.signal, design.matrices(shifts), shift_of_voxel), None
    if plan.design.hrf_pilot:
        model, delays = pilot.pilot_model(sample.signal, design, shifts, shift_of_voxel)
        warnings.append(pilot.WARNING)
    vectors = _contrast_vectors(task, plan, design, warnings)
    order = plan.design.ar_order
    order = default_order(plan.timing.repetition_time, design.degrees_of_freedom) if order is None else order
    if 2 * order >= design.degrees_of_freedom:
        raise DataError(
            f"{plan.run.name}: {design.degrees_of_freedom} degrees of freedom are too few for AR({order}) noise"
        )
    fit = fit_run(lattice, model, np.array(list(vectors.values())).reshape(-1, len(design.columns)), order)
    contrasts = {name: RunContrast(fit, row, vector) for row, (name, vector) in enumerate(vectors.items())}
    # Differences of volumes hold noise, and next to no anatomy or task.
    later = np.linspace(1, len(sample.signal) - 1, 8).astype(int)
    noise = (sample.signal[later] - sample.signal[later - 1]) / np.sqrt(fit.residual_squares)
    smoothness = fwhm_voxels(neighbour_correlations(lattice, noise))
    return PreparedRun(plan, dummy_scans, confounds, design, fit, contrasts, smoothness, delays)


def _slice_shifts(plan: RunPlan, source_voxels: Ints) -> tuple[Floats, Ints]:
    """The distinct times of the slices, from the frame times, and each voxel's."""
    offsets = plan.timing.offsets
    shifts, shift_of_slice = np.unique(offsets - offsets.mean(), return_inverse=True)
    slices = (
        source_voxels[:, plan.timing.slice_axis] if len(offsets) > 1 else np.zeros(len(source_voxels), int)
    )
    return shifts, shift_of_slice[slices]


def _contrast_vectors(
    task: TaskPlan, plan: RunPlan, design: Design, warnings: list[str]
) -> dict[str, Floats]:
    vectors = {}
    for contrast in task.contrasts:
        if not set(contrast.weights) <= set(plan.stimuli):
            continue
        if (vector := design.vector(contrast.weights)) is None:
            raise DataError(
                f"{plan.run.name}: a condition of '{contrast.name}' occurs only in the unsteady first volumes"
            )
        if (inflation := design.variance_inflation(vector)) > HIGH_INFLATION:
            warnings.append(
                f"{plan.run.name}: other columns of the design inflate the variance of '{contrast.name}' "
                f"{inflation:.0f}-fold, so true effects may be missed. Check the drift, the "
                "confounds, and whether rest is a condition."
            )
        vectors[contrast.name] = vector
    return vectors
