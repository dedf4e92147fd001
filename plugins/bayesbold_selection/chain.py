"""The state of all parcels, and the order of the updates."""

from dataclasses import dataclass

import numpy as np

from bayesbold.plugin import RunSeries, Series, regress
from bayesbold.sampler import (
    TUNING_INTERVAL,
    Chain,
    Draw,
    Float32s,
    Floats,
    Ints,
    StepSizes,
    Stream,
    kernel,
    new_normals,
)
from bayesbold_selection.ar_field import update_ar_field
from bayesbold_selection.noise import Noise, update_noise
from bayesbold_selection.options import Priors, SpikeSlabOptions, priors_of
from bayesbold_selection.parcels import Parcels, build_parcels, label_parcels
from bayesbold_selection.polya_gamma import draw_logit_fields
from bayesbold_selection.products import RunProducts, condition_names, contrast_weights, run_products
from bayesbold_selection.selection import NormalEquations, Selection, Tuning, update_condition

SLOW_INTERVAL = 6
"""Sweeps between updates of the noise, which cost as much as four sweeps. Slow, noisy voxels wait for them."""
GIBBS_INTERVAL = 6
"""Updates of the noise between Pólya-Gamma steps, which the conditions take in turn."""
LEAST_PLAUSIBILITY = 0.01
"""A prior map's 0 is raised to this, so that strong data can overrule a map that is out of register."""
ACCEPTANCE = (0.75, 0.44, 0.44)
LARGEST_STEPS = (1.0, 4.0, 4.0)


@dataclass(frozen=True)
class Problem:
    """What the chains share."""

    conditions: list[str]
    weights: Float32s
    labels: Ints
    parcels: Parcels
    priors: Priors
    offsets: Float32s
    """α, by slot."""
    runs: list[RunProducts]
    first_autoregression: list[Floats]
    first_variance: list[Floats]
    first_effect: Floats


def build_problem(series: Series, options: SpikeSlabOptions) -> Problem:
    """Parcels, priors, lagged products and a place to start."""
    lattice = series.lattice.within_slices() if options.slicewise else series.lattice
    names = condition_names(series)
    weights = contrast_weights(series, names).astype(np.float32)
    labels = label_parcels(lattice, series.parcels, options)
    parcels = build_parcels(lattice, labels, options)
    runs = [run_products(run, names, parcels.slot_of_voxel) for run in series.runs]

    def by_slot(values: Floats) -> Floats:
        slots = np.zeros((*values.shape[:-1], parcels.slot_starts[-1]))
        slots[..., parcels.slot_of_voxel] = values
        return slots

    plausibility = np.ones(lattice.size) if series.prior_map is None else series.prior_map
    inclusion = options.prior_inclusion * np.clip(plausibility, LEAST_PLAUSIBILITY, 1)
    effect, variances = np.zeros((len(names), lattice.size)), []
    for run, products in zip(series.runs, runs, strict=True):
        estimate, variance = _least_squares(run)
        effect[products.conditions] = estimate
        variances.append(by_slot(variance + options.noise_rate / products.frames))
    return Problem(
        conditions=names,
        weights=weights,
        labels=labels,
        parcels=parcels,
        priors=priors_of(options),
        offsets=by_slot(np.log(inclusion / (1 - inclusion))).astype(np.float32),
        runs=runs,
        first_autoregression=[by_slot(run.autoregression) for run in series.runs],
        first_variance=variances,
        first_effect=by_slot(effect),
    )


def _least_squares(run: RunSeries) -> tuple[Floats, Floats]:
    """The conditions' effects and the noise variance, as a place to start."""
    fit = regress(run, run.designs, run.designs[..., :0])
    is_condition = np.array(run.column_kinds) == "condition"
    return fit.estimate[is_condition], fit.residual_squares / fit.degrees_of_freedom


@kernel
def _gather(values: Float32s, slot_of_voxel: Ints, out: Float32s) -> None:
    for row in range(len(out)):
        for voxel in range(slot_of_voxel.size):
            out[row, voxel] = values[row, np.uint64(slot_of_voxel[voxel])]


class SpikeSlabChain(Chain):
    """One chain of `spikeslab`."""

    def __init__(
        self, problem: Problem, limits: Floats, stream: Stream, slow_interval: int = SLOW_INTERVAL
    ) -> None:
        """`limits` holds each contrast's δ, or NaN where P(|contrast| > δ) is not wanted."""
        self.problem, self.stream, self.slow_interval = problem, stream, slow_interval
        self.limited = np.flatnonzero(~np.isnan(limits))
        self.limits = limits[self.limited, None].astype(np.float32)
        self.sweeps = 0
        self.state = self._dispersed_state()
        count, slots = self.state.effect.shape
        shape = self.state.slab.shape
        self.noises = [
            Noise(first.copy(), variance.copy(), np.zeros_like(first), np.full_like(first, 25.0))
            for first, variance in zip(problem.first_autoregression, problem.first_variance, strict=True)
        ]
        self.ar_precisions = [np.ones((len(first), shape[1])) for first in problem.first_autoregression]
        self.information = np.zeros((count * (count + 1) // 2, slots), np.float32)
        self.score = np.zeros((count, slots), np.float32)
        self.contrasts = np.empty((len(problem.weights), problem.labels.size), np.float32)
        self.step_sizes = [StepSizes(self.state.slab.size, 0.4, target) for target in ACCEPTANCE]
        self.tuning = Tuning(
            steps=np.full((3, *shape), 0.4, np.float32),
            accepted=np.zeros((3, *shape), np.float32),
            curvature=np.full(shape, 0.05),
            seen_curvature=np.zeros(shape),
        )

    def _dispersed_state(self) -> Selection:
        parcels, priors = self.problem.parcels, self.problem.priors
        effect = self.problem.first_effect.astype(np.float32)
        shape = (len(effect), parcels.sizes.size)
        slab = priors.least_slab + priors.slab_rate / priors.slab_shape * np.exp(
            new_normals(self.stream, *shape) / 2.0
        )
        return Selection(
            effect=effect,
            included=np.zeros_like(effect),
            probability=np.zeros_like(effect),
            field=5 * new_normals(self.stream, len(effect), parcels.roughness.size),
            precision=0.1 * np.exp(new_normals(self.stream, *shape).astype(float)),
            slab=slab.astype(float),
        )

    def sweep(self) -> None:
        problem = self.problem
        if self.sweeps % self.slow_interval == 0:
            self.update_noise()
        for condition in range(len(problem.conditions)):
            update_condition(
                self.stream,
                problem.parcels,
                problem.priors,
                problem.offsets,
                NormalEquations(self.information, self.score),
                self.state,
                self.tuning,
                condition,
            )
        turn, phase = divmod(self.sweeps, GIBBS_INTERVAL * self.slow_interval)
        if phase == 0:
            self.draw_field(turn % len(problem.conditions))
        self.sweeps += 1

    def update_noise(self) -> None:
        problem, priors = self.problem, self.problem.priors
        self.information[:] = self.score[:] = 0
        for run, noise, precisions in zip(problem.runs, self.noises, self.ar_precisions, strict=True):
            update_noise(self.stream, run, noise, priors, self.state.effect, self.information, self.score)
            for lag, of_lag in enumerate(precisions):
                update_ar_field(self.stream, problem.parcels, priors, noise, lag, of_lag)

    def draw_field(self, condition: int) -> None:
        """φ given γ. It needs no tuning, and so frees a parcel in which the Hamiltonian move is stuck."""
        problem, state = self.problem, self.state
        draw_logit_fields(
            self.stream,
            problem.parcels,
            problem.priors,
            problem.offsets,
            state.included[condition],
            state.precision[condition],
            state.field[condition],
        )

    def tune(self) -> None:
        tuning = self.tuning
        for move, sizes in enumerate(self.step_sizes):
            sizes.accepted[:] = tuning.accepted[move].ravel()
            sizes.tune(TUNING_INTERVAL)
            np.minimum(sizes.values, LARGEST_STEPS[move], out=sizes.values)
            tuning.steps[move] = sizes.values.reshape(tuning.curvature.shape)
        tuning.curvature[:] = (tuning.curvature + tuning.seen_curvature / TUNING_INTERVAL) / 2
        tuning.accepted[:] = tuning.seen_curvature[:] = 0

    def draw(self) -> Draw:
        _gather(self.problem.weights @ self.state.effect, self.problem.parcels.slot_of_voxel, self.contrasts)
        noise_maps = {f"autoregression{run}": noise.autoregression for run, noise in enumerate(self.noises)}
        events = {"included": self.state.included > 0}
        if self.limited.size:
            events["beyond"] = np.abs(self.contrasts[self.limited]) > self.limits
        scalars = {
            "mean_log_slab_variance": float(np.log(self.state.slab).mean()),
            "mean_inclusion": float(self.state.probability.mean(dtype=float)),
        }
        maps = {"inclusion": self.state.probability, **noise_maps}
        return Draw(self.contrasts, scalars, maps, checked=tuple(noise_maps), events=events)
