"""Each run's design matrix and classical fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.checks.design import check_contrast
from bayesbold.checks.quality import Quality, check_quality, check_spikes, judge_run
from bayesbold.checks.series import check_filtering
from bayesbold.checks.smoothness import check_run_smoothness
from bayesbold.dataset.confounds import MOTION, choose_confounds
from bayesbold.dataset.events import Stimulus
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import Design, build_design
from bayesbold.design.plan import Contrast, RunPlan, TaskPlan
from bayesbold.design.responses import Responses
from bayesbold.domain import Domain
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.errors import DataError, blaming
from bayesbold.first_level.autoregression import default_order, whitening_matrix
from bayesbold.first_level.coarse_series import CoarseSeries, coarse_series
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.glm import RunFit, fit_run
from bayesbold.notices import issue, warn
from bayesbold.plugin.prewhitening import RunModel
from bayesbold.preprocess.scaling import PreprocessedRun
from bayesbold.preprocess.task import PreprocessedTask
from bayesbold.text import listed

_SMOOTHNESS_VOLUMES = 8


@dataclass(frozen=True, eq=False)
class FittedRun:
    """A run's general linear model, fitted."""

    plan: RunPlan
    data: PreprocessedRun
    design: Design
    fit: RunFit
    contrasts: Mapping[str, RunContrast]
    """The t contrasts that the run can estimate, by name."""
    fwhm_voxels: float
    """The smoothness of its noise."""
    slice_shifts: Floats
    """For each of the fit's design matrices, the seconds after the frame times at which its slices are taken."""
    quality: Quality
    lattice: Domain

    @cached_property
    def whitening(self) -> Any:
        """A sparse matrix, by the mean of the voxels' noise models. Every contrast's estimator shares it."""
        return whitening_matrix(self.fit.autoregression.mean(axis=1), len(self.design.frame_times))

    @cached_property
    def responses_with(self) -> Callable[[Hrf], Responses]:
        """The conditions' responses under an HRF. Each is convolved once."""
        return cache(partial(Responses.of, self.design))

    @property
    def responses(self) -> Responses:
        return self.responses_with(self.design.hrf)

    @cached_property
    def responses_in_volumes(self) -> Responses:
        """The responses if the events' times counted volumes."""
        seconds = self.plan.timing.repetition_time
        stimuli = {
            name: Stimulus(course.onsets * seconds, course.durations * seconds, course.amplitudes)
            if isinstance(course, Stimulus)
            else course
            for name, course in self.design.stimuli.items()
        }
        return Responses.of(replace(self.design, stimuli=stimuli), self.design.hrf)

    @cached_property
    def coarse(self) -> CoarseSeries:
        return coarse_series(self.lattice, self.design, self.fit)


def fit_first_level(plan: TaskPlan, task: PreprocessedTask, threads: int = 1) -> list[FittedRun]:
    """Fit every run of a task."""
    runs = []
    for run, data in zip(plan.runs, task.runs, strict=True):
        with blaming(run.run.name):
            runs.append(_fit(run, data, plan.contrasts_in(run), task.anatomy.lattice, threads))
    fwhm = max(run.fwhm_voxels for run in runs)
    issue(*check_run_smoothness(plan.name, fwhm, task.anatomy.lattice, plan.runs[0].design.shared_noise))
    return runs


def run_design(
    plan: RunPlan, dummy_scans: int, confounds: Mapping[str, Floats], censored: Sequence[int] = ()
) -> Design:
    """Build a run's design. Dummy scans are left out, and the events keep their clock."""
    steady_confounds = {name: values[dummy_scans:] for name, values in confounds.items()}
    columns = _chosen_confounds(plan, steady_confounds)
    volumes = np.arange(dummy_scans, plan.timing.volumes)
    columns |= {name: values[dummy_scans:] for name, values in plan.timing.recovery.items()}
    columns |= {f"censored_{volume}": 1.0 * (volumes == volume) for volume in censored}
    if plan.design.spike_mm and "framewise_displacement" in steady_confounds:
        spikes = volumes[steady_confounds["framewise_displacement"] > plan.design.spike_mm]
        columns |= {f"spike_{volume}": 1.0 * (volumes == volume) for volume in spikes}
        issue(*check_spikes(plan.run.name, len(spikes), len(volumes), plan.design.spike_mm))
    return build_design(
        plan.stimuli, columns, plan.timing.frame_times[dummy_scans:], plan.design, plan.run.name
    )


def contrast_vectors(plan: RunPlan, design: Design, contrasts: Sequence[Contrast]) -> dict[str, Floats]:
    """The weights on the design's columns, for each t contrast that the run can estimate."""
    vectors = {}
    for contrast in contrasts:
        if contrast.rows or not set(contrast.weights) <= set(plan.stimuli):
            continue
        vector = design.vector(contrast.weights)
        if vector is None:
            warn(
                "contrast_lacks_runs",
                f"{plan.run.name} has a condition of '{contrast.name}' only in its dummy scans, "
                "and adds nothing to it.",
            )
            continue
        vectors[contrast.name] = vector
        issue(*check_contrast(plan.run.name, contrast.name, design, vector, plan.design.high_pass_seconds))
    return vectors


def _chosen_confounds(plan: RunPlan, available: Mapping[str, Floats]) -> dict[str, Floats]:
    wanted = list(plan.design.confounds)
    if plan.confounds is None and MOTION[0] not in available:
        of_motion = sorted({name for name in wanted if name.startswith(("motion", "trans_", "rot_"))})
        wanted = [name for name in wanted if name not in of_motion]
        if of_motion and "confounds" in plan.design.model_fields_set:
            warn(
                "no_motion_confounds",
                f"{plan.run.name}: head motion is not estimated, so the design goes without {listed(of_motion)}.",
            )
    patterns = [pattern for name in wanted for pattern in (plan.compcor() if name == "compcor" else [name])]
    table = plan.run.preprocessed and plan.run.preprocessed.confounds
    return choose_confounds(available, patterns, table.name if table else plan.run.name)


def _fit(
    plan: RunPlan, data: PreprocessedRun, contrasts: Sequence[Contrast], lattice: Domain, threads: int
) -> FittedRun:
    design = run_design(plan, data.dummy_scans, data.confounds, data.censored)
    offsets = plan.timing.offsets
    shifts, shift_of_slice = np.unique(offsets - offsets.mean(), return_inverse=True)
    slices = data.source_voxels[:, plan.timing.slice_axis] % len(offsets)
    model = RunModel(data.signal, design.matrices(shifts), shift_of_slice[slices], threads)

    vectors = contrast_vectors(plan, design, contrasts)
    contrast_matrix = np.array(list(vectors.values())).reshape(-1, len(design.columns))
    fit = fit_run(lattice, model, contrast_matrix, _noise_order(plan, design))
    parts = {contrast.name for contrast in contrasts if contrast.is_between_runs}
    fitted = {
        name: RunContrast(design, fit, row, vectors[name], name in parts) for row, name in enumerate(vectors)
    }

    displacements = data.confounds.get("framewise_displacement")
    quality = judge_run(design.is_censored.mean(), displacements, fit.temporal_snr, design.degrees_of_freedom)
    issue(*check_quality(plan.run.name, quality, plan.design.allow_unusable))
    issue(*check_filtering(plan.run.name, data.signal, plan.timing.repetition_time))
    fwhm = _noise_fwhm(lattice, data.signal, fit)
    return FittedRun(plan, data, design, fit, fitted, fwhm, shifts, quality, lattice)


def _noise_order(plan: RunPlan, design: Design) -> int:
    freedom = design.degrees_of_freedom
    order = plan.design.ar_order
    if order is None:
        order = default_order(plan.timing.repetition_time, freedom)
    if 2 * order >= freedom:
        raise DataError(f"{plan.run.name}: {freedom} degrees of freedom are too few for AR({order}) noise")
    return order


def _noise_fwhm(lattice: Domain, signal: Float32s, fit: RunFit) -> float:
    # Differences of volumes hold noise, and next to no anatomy or task.
    volumes = np.linspace(1, len(signal) - 1, _SMOOTHNESS_VOLUMES).astype(int)
    noise = (signal[volumes] - signal[volumes - 1]) / np.sqrt(fit.residual_squares)
    return fwhm_voxels(neighbour_correlations(lattice, noise))
