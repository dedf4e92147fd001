"""Reads a task's runs onto one lattice, in percent signal, and has each fitted."""

from dataclasses import dataclass, field

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.config.schema import Config
from bayesbold.errors import DataError
from bayesbold.preprocess.motion import Sampled, sample_run
from bayesbold.preprocess.reference import Reference, make_reference
from bayesbold.preprocess.rigid import FEWEST_SLICES, align_acquisitions, can_align
from bayesbold.preprocess.smoothness import smoothness_warnings
from bayesbold.preprocess.spaces import NATIVE, RUN_SPACES, Spaces
from bayesbold.sampler import Lattice
from bayesbold.workflow.plan import RunPlan, TaskPlan
from bayesbold.workflow.run_fit import PreparedRun, fit_sampled

POOR_AGREEMENT = 0.8
LEAST_SIGNAL_TO_NOISE = 2.0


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


def own_space(plan: RunPlan) -> str:
    space = plan.run.preprocessed.space.get("space", NATIVE) if plan.run.preprocessed else NATIVE
    return NATIVE if space in RUN_SPACES else space


def needs_alignment(plan: RunPlan, config: Config) -> bool:
    """fMRIPrep's runs do too, if it has left each in its own space."""
    return "motion" not in config.ignore and own_space(plan) == NATIVE and can_align(plan.grid)


def prepare_task(plan: TaskPlan, config: Config, threads: int) -> PreparedTask:
    warnings = [*plan.warnings, *(warning for run in plan.runs for warning in run.warnings)]
    references = [make_reference(run.run, run.grid, stated_dummy_scans(run)) for run in plan.runs]
    first = plan.runs[0]
    spaces = Spaces(references[0].volume, references[0].brain, own_space(first), first.run.anatomy, warnings)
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
            if run is not first and needs_alignment(run, config)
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
        fit_sampled(plan, run, reference.dummy_scans, _in_percent(samples.pop(0), usable), lattice, warnings)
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
    paths = [config.mask] if config.mask else theirs[:1] if spaces.own == NATIVE else theirs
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
