"""A random walk for each voxel's effect: `dynamic`, equations (3), (4) and (11), and `separable`, (13).

bᵢₜ = αᵢ + βᵢₜ, where βᵢ is a second-order walk whose stimulus-weighted average is 0. α has a flat prior in
`dynamic`, and the field (7) in `separable`. The stiffnesses (κₐ, κᵦ) are uniform on a logarithmic grid.

At each point of the grid the trend, β and the constants integrate out exactly, which leaves a Gaussian
likelihood for α. So the chain runs on (κ, σ², α) alone, and the curves are drawn afterwards, given its states.
"""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from bayesbold.plugin import Fit, Model, NeedsSeries, Series
from bayesbold.sampler import (
    Array,
    Draw,
    Float32s,
    Floats,
    Lattice,
    Posterior,
    Sampler,
    Stream,
    fast_exp,
    fast_log,
    fill_gamma,
    fill_uniform,
    kernel,
)
from bayesbold_spatiotemporal import banded
from bayesbold_spatiotemporal.change import curve_fit, measure_change
from bayesbold_spatiotemporal.common import CITATION
from bayesbold_spatiotemporal.deviance import SeriesDeviance, ThinnedChain, run_thinned
from bayesbold_spatiotemporal.run import CurveOptions, Run
from bayesbold_spatiotemporal.smoothed import SmoothedField
from bayesbold_spatiotemporal.spatial import SpatialOptions
from bayesbold_spatiotemporal.voxelwise import update_effect

f32 = np.float32
EFFECT_STEPS = 8
CURVES_PER_STATE = 8
_CHUNK = 256


class DynamicOptions(CurveOptions):
    """The keys under `models.dynamic`."""

    effect_period: float = Field(60.0, gt=0, description="Shortest period that the effect can follow, in s.")


class SeparableOptions(DynamicOptions, SpatialOptions):
    """The keys under `models.separable`."""

    pass


class Collapsed(NamedTuple):
    """Each is (grid, voxels). At a point, σ² ~ IG(shape, rate) and α | σ² ~ N(mean, σ² / information)."""

    log_weight: Float32s
    mean: Float32s
    information: Float32s
    rate: Float32s
    shape: float


def stiffness_pairs(run: Run, options: DynamicOptions) -> Floats:
    """(2, grid). The effect's is scaled by the regressor's power, so a contrast's units do not matter."""
    effect = run.stiffness_grid(0.03, options.effect_period, EFFECT_STEPS) * np.mean(run.design.regressor**2)
    return np.reshape(np.meshgrid(run.trend_grid, effect), (2, -1))


def collapse(run: Run, grid: Floats, options: DynamicOptions, sampler: Sampler) -> Collapsed:
    """Integrate out both random walks, at each pair of stiffnesses on the grid."""
    tables = np.empty((4, grid.shape[1], run.lattice.size), f32)
    shape = options.noise_shape + (run.frames - 4 - run.constants) / 2

    def work(voxels: slice, _: Stream) -> None:
        walks, rows = run.with_effect_walk(voxels), []
        for pair in grid.T:
            given = walks.given(pair[:, None])
            (squares, minus_mean), (_, minus_variance) = given.products.T
            rate = options.noise_rate + np.maximum(squares, 0) / 2
            rows.append([given.log_scale - shape * np.log(rate), -minus_mean, -1 / minus_variance, rate])
        found = np.array(rows).transpose(1, 0, 2)
        found[0] -= found[0].max(axis=0)
        tables[:, :, voxels] = found

    run.for_blocks(work, sampler)
    return Collapsed(tables[0], tables[1], tables[2], tables[3], shape)


@kernel
def update_stiffness(
    stream: Stream, table: Collapsed, level: Float32s, given_level: bool, out: Array
) -> None:
    """Each voxel's point of the grid, with σ² integrated out, and α too unless `given_level`."""
    points, power = len(table.mean), f32(table.shape + 0.5)
    sums, tops, uniforms = np.empty((points, _CHUNK), f32), np.empty(_CHUNK, f32), np.empty(_CHUNK, f32)
    for start in range(0, out.size, _CHUNK):
        chosen, levels = out[start : start + _CHUNK], level[start:]
        tops[:] = -np.inf
        for g in range(points):
            weight, mean = table.log_weight[g, start:], table.mean[g, start:]
            information, rate = table.information[g, start:], table.rate[g, start:]
            for i in range(chosen.size):
                sharpness, error = information[i] / rate[i], levels[i] - mean[i]
                student = fast_log(sharpness) * f32(0.5)
                student -= power * fast_log(f32(1) + f32(0.5) * sharpness * error * error)
                sums[g, i] = weight[i] + (student if given_level else f32(0))
                tops[i] = max(tops[i], sums[g, i])
        uniforms[:] = 0
        for g in range(points):
            for i in range(chosen.size):
                # The floor spares the processor denormal numbers.
                uniforms[i] += fast_exp(max(sums[g, i] - tops[i], f32(-60)))
                sums[g, i] = uniforms[i]
        fill_uniform(stream, uniforms)
        chosen[:] = 0
        for g in range(points - 1):
            for i in range(chosen.size):
                chosen[i] += sums[g, i] < uniforms[i] * sums[points - 1, i]


@kernel
def update_noise(
    stream: Stream, table: Collapsed, level: Float32s, given_level: bool, points: Array, out: Float32s
) -> None:
    """Draw σ². The rows of `out` become σ², and the mean and precision of α's likelihood."""
    fill_gamma(stream, np.full(points.size, table.shape + 0.5 * given_level, f32), out[0])
    for i in range(points.size):
        mean, information = table.mean[points[i], i], table.information[points[i], i]
        variance = (table.rate[points[i], i] + given_level * information * (level[i] - mean) ** 2 / 2) / out[
            0, i
        ]
        out[0, i], out[1, i], out[2, i] = variance, mean, information / variance


class DynamicChain(ThinnedChain):
    """Its draws are independent."""

    def __init__(self, table: Collapsed, stream: Stream) -> None:
        self.table, self.stream, voxels = table, stream, table.mean.shape[1]
        self.points, self.level = np.zeros(voxels, np.int32), np.zeros(voxels, f32)
        self._rows = np.empty((3, voxels), f32)
        self.noise_variance, self.data_mean, self.data_precision = self._rows
        DynamicChain.sweep(self)

    def update_voxels(self, given_level: bool) -> None:
        update_stiffness(self.stream, self.table, self.level, given_level, self.points)
        update_noise(self.stream, self.table, self.level, given_level, self.points, self._rows)

    def sweep(self) -> None:
        self.update_voxels(given_level=False)
        update_effect(self.stream, self.data_mean, self.data_precision, f32(0), self.level)

    def draw(self) -> Draw:
        self.keep(self.points, self.noise_variance, self.level)
        return Draw(self.level)


class SeparableChain(DynamicChain):
    """One chain of `separable`."""

    def __init__(self, table: Collapsed, lattice: Lattice, options: SeparableOptions, stream: Stream) -> None:
        super().__init__(table, stream)
        self.field = SmoothedField(
            lattice.new_field(self.level), lattice, options, self.data_precision, stream
        )
        self.level = self.field.values[:-1]

    def sweep(self) -> None:
        self.update_voxels(given_level=True)
        # The field mixes more slowly than κ does, and costs far less.
        for _ in range(5):
            self.field.update(self.data_mean, self.data_precision)

    def tune(self) -> None:
        self.field.tune()

    def draw(self) -> Draw:
        return Draw(super().draw().effect, scalars={"log_precision": math.log(self.field.precision)})


def draw_curves(
    run: Run, grid: Floats, states: list[Array], posterior: Posterior, sampler: Sampler
) -> tuple[Floats, SeriesDeviance]:
    """b's mean and sd, (2, time, voxels), from its exact conditional mean and banded draws about it."""
    points, noise_variance, levels = states
    curves = np.empty((2, run.frames, run.lattice.size), f32)
    deviance = SeriesDeviance(run.frames, noise_variance)
    # The whole chain knows α's two moments better than these few states do.
    matched = (levels - levels.mean(axis=0)) / np.maximum(levels.std(axis=0), 1e-30)
    matched = posterior.mean + np.sqrt(posterior.variance) * matched

    def work(voxels: slice, stream: Stream) -> None:
        walks, regressor = run.with_effect_walk(voxels), run.regressor(voxels)
        sums, residuals = (
            np.zeros((2, *regressor.shape)),
            np.empty((run.frames, len(points), regressor.shape[1])),
        )
        # The results: the mean, the covariance with α, and draws about 0.
        mixtures = np.eye(2, 2 + CURVES_PER_STATE)[..., None] * np.ones(regressor.shape[1])
        for state, sd in enumerate(np.sqrt(noise_variance[:, voxels])):
            paths, constants = walks.given(grid[:, points[state, voxels]]).solve(
                stream, mixtures, CURVES_PER_STATE
            )
            averages = _add_moments(paths, run.weights, matched[state, voxels], sd, sums)
            # One whole draw, conditioned on the state's own α.
            shift = (levels[state, voxels] - averages[0] - sd * averages[2]) / averages[1]
            path, constant = (
                each[:, 0] + shift * each[:, 1] + sd * each[:, 2] for each in (paths, constants)
            )
            fitted = np.einsum("tcv,cv->tv", walks.columns[:, : run.constants], constant)
            residuals[:, state] = walks.columns[:, -2] - fitted - path[0::2] - regressor * path[1::2]
        mean, square = sums / len(points)
        curves[:, :, voxels] = mean, np.sqrt(np.maximum(square - mean**2, 0))
        deviance.add(voxels, residuals, banded.multiply(walks.noise, residuals))

    run.for_blocks(work, sampler)
    return curves, deviance


@kernel
def _add_moments(paths: Floats, weights: Floats, level: Floats, sd: Float32s, sums: Floats) -> Floats:
    """Add b's first two moments given w'b = α: the constraint of (13), by kriging. Returns each result's w'b."""
    results, voxels = paths.shape[1:]
    averages = np.zeros((results, voxels))
    for t in range(weights.size):
        for k in range(results):
            for v in range(voxels):
                averages[k, v] += weights[t] * paths[2 * t + 1, k, v]
    gain, squares = np.empty(voxels), np.empty(voxels)
    for t in range(weights.size):
        effect = paths[2 * t + 1]
        for v in range(voxels):
            gain[v], squares[v] = effect[1, v] / averages[1, v], 0.0
        for k in range(2, results):
            for v in range(voxels):
                squares[v] += (effect[k, v] - gain[v] * averages[k, v]) ** 2
        for v in range(voxels):
            mean = effect[0, v] + gain[v] * (level[v] - averages[0, v])
            sums[0, t, v] += mean
            sums[1, t, v] += mean * mean + sd[v] * sd[v] * squares[v] / (results - 2)
    return averages


def _fit(data: Series, options: DynamicOptions, sampler: Sampler) -> Fit:
    run, details = Run(data, options), {}
    grid, change = stiffness_pairs(run, options), measure_change(run, sampler)
    table = collapse(run, grid, options, sampler)
    if isinstance(options, SeparableOptions):
        lattice = data.lattice.within_slices() if options.slicewise else data.lattice
        details["LoneVoxels"] = lattice.lone_voxels
        posterior, states, _ = run_thinned(
            sampler,
            lambda stream: SeparableChain(table, lattice, options, stream),
            warmup=100,
            max_draws=4096,
        )
    else:
        posterior, states = run_thinned(
            sampler, lambda stream: DynamicChain(table, stream), warmup=0, max_draws=2048
        )[:2]
    curves, deviance = draw_curves(run, grid, states, posterior, sampler)
    return curve_fit(run, options, posterior, curves, change, details | deviance.details())


class Dynamic(Model[Series, DynamicOptions]):
    """`--model dynamic`."""

    name = "dynamic"
    summary = "An effect that changes smoothly during the run, in each voxel alone"
    citation = CITATION
    options = DynamicOptions

    def needs(self, options: DynamicOptions) -> NeedsSeries:
        return NeedsSeries()

    def fit(self, data: Series, options: DynamicOptions, sampler: Sampler) -> Fit:
        return _fit(data, options, sampler)


class Separable(Dynamic):
    """`--model separable`."""

    name = "separable"
    summary = "A spatially smooth average effect, and each voxel's own change about it"
    options = SeparableOptions
