"""From a task's plan to its voxels' time series and their classical fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesbold.arrays import Bools, Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.dataset.confounds import MOTION, choose_confounds, framewise_displacement
from bayesbold.design import pilot
from bayesbold.design.autoregression import default_order
from bayesbold.design.combine import RunContrast
from bayesbold.design.glm import RunFit, RunModel, fit_run
from bayesbold.design.matrix import HIGH_INFLATION, Design, build_design
from bayesbold.errors import DataError
from bayesbold.preprocess.motion import Sampled, sample_run
from bayesbold.preprocess.reference import Reference, make_reference
from bayesbold.preprocess.rigid import FEWEST_SLICES, align_acquisitions, can_align
from bayesbold.preprocess.smoothness import fwhm_voxels, neighbour_correlations, smoothness_warnings
from bayesbold.preprocess.spaces import NATIVE, Spaces
from bayesbold.sampler import Lattice
from bayesbold.workflow.plan import RunPlan, TaskPlan

POOR_AGREEMENT = 0.8
MANY_SPIKES = 0.1
LEAST_SIGNAL_TO_NOISE = 2.0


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


@dataclass(frozen=True)
class PreparedTask:
    plan: TaskPlan
    lattice: Lattice
    spaces: Spaces
    runs: list[PreparedRun]
    excluded_voxels: int
    warnings: list[str] = field(default_factory=list)


def corrects_motion(plan: RunPlan, config: Config) -> bool:
    return "motion" not in config.ignore and not plan.run.preprocessed and can_align(plan.grid)


def prepare_task(plan: TaskPlan, config: Config, threads: int) -> PreparedTask:
    warnings = [*plan.warnings, *(warning for run in plan.runs for warning in run.warnings)]
    references = [make_reference(run.run, run.grid, stated_dummy_scans(run)) for run in plan.runs]
    first = plan.runs[0]
    own = first.run.preprocessed.space.get("space", NATIVE) if first.run.preprocessed else NATIVE
    spaces = Spaces(references[0].volume, references[0].brain, own, first.run.anatomy, warnings)
    if "motion" not in config.ignore and not first.run.preprocessed and not can_align(first.grid):
        warnings.append(
            f"With fewer than {FEWEST_SLICES} slices, head motion is not corrected and runs are not aligned."
        )
    whole = Lattice(
        _analysis_mask(plan, spaces, config), first.grid.voxel_size, slice_axis=first.timing.slice_axis
    )
    samples = [
        sample_run(
            run.run,
            run.timing.volumes,
            reference,
            first.grid,
            whole.coordinates,
            _to_run(references[0], run, reference, warnings)
            if run is not first and corrects_motion(run, config)
            else None,
            correct_motion=corrects_motion(run, config),
            threads=threads,
        )
        for run, reference in zip(plan.runs, references, strict=True)
    ]
    usable = np.all([_is_usable(sample) for sample in samples], axis=0)
    excluded = int((~usable).sum())
    if not usable.any():
        raise DataError(
            f"{first.run.path}: no voxel of the mask has a varying signal well above 0 in every run"
        )
    if excluded > 0.05 * whole.size:
        warnings.append(
            f"{excluded:,} of {whole.size:,} voxels have no usable data (missing, constant, or outside the field of "
            "view at some time). They are left out, and shown as no data."
        )
    # Dropping voxels keeps the order of the rest.
    lattice = Lattice(whole.to_volume(usable), whole.voxel_size, slice_axis=whole.slice_axis)
    runs = [
        _fit(plan, run, reference.dummy_scans, _in_percent(samples.pop(0), usable), lattice, warnings)
        for run, reference in zip(plan.runs, references, strict=True)
    ]
    warnings += smoothness_warnings(max(run.fwhm_voxels for run in runs), plan.name)
    return PreparedTask(plan, lattice, spaces, runs, excluded, warnings)


def stated_dummy_scans(run: RunPlan) -> int | None:
    if run.design.dummy_scans is not None or not run.confounds:
        return run.design.dummy_scans
    flagged = [
        np.nanargmax(values) for name, values in run.confounds.items() if name.startswith("non_steady_state")
    ]
    return int(max(flagged, default=-1)) + 1


def _analysis_mask(plan: TaskPlan, spaces: Spaces, config: Config) -> Bools:
    theirs = [
        run.run.preprocessed.mask for run in plan.runs if run.run.preprocessed and run.run.preprocessed.mask
    ]
    paths = [config.mask] if config.mask else theirs
    if not paths:
        return spaces.brain
    mask: Bools = np.logical_and.reduce(
        [spaces.pull_mask(path, None if config.mask else NATIVE) for path in paths]
    )
    if not mask.any():
        raise DataError(f"{paths[0]}: the mask is empty, or lies outside the field of view")
    return mask


def _to_run(first: Reference, run: RunPlan, reference: Reference, warnings: list[str]) -> Floats:
    matrix, agreement = align_acquisitions(first.volume, first.brain, reference.volume)
    if agreement < POOR_AGREEMENT:
        warnings.append(
            f"{run.run.name} aligns poorly with the task's first run (correlation {agreement:.2f}); try --per-run."
        )
    return matrix


def _is_usable(sample: Sampled) -> Bools:
    mean = sample.signal.mean(axis=0, dtype=float)
    variance = np.einsum("tv,tv->v", sample.signal, sample.signal, dtype=float) / len(sample.signal) - mean**2
    usable: Bools = mean > LEAST_SIGNAL_TO_NOISE * np.sqrt(np.abs(variance))
    return usable


def _in_percent(sample: Sampled, usable: Bools) -> Sampled:
    signal = sample.signal if usable.all() else np.compress(usable, sample.signal, axis=1)
    mean = signal.mean(axis=0, dtype=float).astype(np.float32)
    signal -= mean
    signal *= 100 / mean
    return Sampled(signal, sample.motion, sample.source_voxels[usable])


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


def _fit(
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
