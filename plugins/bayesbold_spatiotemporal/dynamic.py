"""A random walk for each voxel's effect: `dynamic`, equations (3), (4) and (11), and `separable`, (13).

bᵢₜ = αᵢ + βᵢₜ, where βᵢ is a second-order walk whose stimulus-weighted average is 0. α has a flat prior in
`dynamic`, and the field (7) in `separable`. The stiffnesses (κₐ, κᵦ) are uniform on a logarithmic grid.

β is written in its slope and the walk's slowest principal components, its bends. At each point of the grid the
trend, β and the constants integrate out exactly, which leaves a Gaussian likelihood for α. So the chain runs on
(κ, σ², α) alone, and the curves' moments follow afterwards in closed form, given its states.
"""

import math
from dataclasses import replace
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
    new_normals,
)
from bayesbold_spatiotemporal import banded, coefficients, dense
from bayesbold_spatiotemporal.change import curve_fit, measure_change
from bayesbold_spatiotemporal.common import CITATION
from bayesbold_spatiotemporal.deviance import SeriesDeviance, ThinnedChain, run_thinned
from bayesbold_spatiotemporal.run import TREND_STEPS, CurveOptions, Run
from bayesbold_spatiotemporal.smoothed import SmoothedField
from bayesbold_spatiotemporal.spatial import SpatialOptions
from bayesbold_spatiotemporal.voxelwise import update_effect

f32 = np.float32
EFFECT_STEPS = 8
FEWEST_BENDS, MOST_BENDS = 14, 60
_CHUNK = 256


class DynamicOptions(CurveOptions):
    """The keys under `models.dynamic`."""

    effect_period: float = Field(60.0, gt=0, description="Shortest period that the effect can follow, in s.")
    bends: int | None = Field(
        None,
        ge=1,
        description="Principal components of the walk that are kept; null keeps two for each period.",
    )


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


def effect_basis(run: Run, options: DynamicOptions) -> Floats:
    """(time, terms): level, slope and bends."""
    periods = float(np.ptp(run.series.frame_times)) / options.effect_period
    return run.basis(options.bends or int(np.clip(np.ceil(2 * periods), FEWEST_BENDS, MOST_BENDS)))


class _Block:
    """Some voxels' products at each stiffness of the trend, in the order bends, slope, level, y."""

    def __init__(self, run: Run, basis: Floats, voxels: slice) -> None:
        self.trend = run.with_effect_basis(voxels, basis)
        self.given = [self.trend.given(stiffness) for stiffness in run.trend_grid]
        self.products = np.array(
            [each.products[:, ::-1, ::-1].transpose(1, 2, 0) for each in self.given], order="C"
        )
        # Under (11) a coefficient's precision is κᵦ times its function's roughness.
        self._roughness = np.append((np.diff(basis[:, :1:-1], 2, axis=0) ** 2).sum(axis=0), np.zeros(3))

    def root(self, products: Floats, effect_stiffness: Floats) -> Floats:
        """The Cholesky factor. Its last two rows hold α's likelihood and the residual sum of squares."""
        return dense.cholesky(products, np.outer(self._roughness, effect_stiffness))


def collapse(run: Run, grid: Floats, options: DynamicOptions, sampler: Sampler) -> Collapsed:
    """Integrate out both random walks, at each pair of stiffnesses on the grid."""
    tables, basis = np.empty((4, grid.shape[1], run.lattice.size), f32), effect_basis(run, options)
    shape, bends = options.noise_shape + (run.frames - 4 - run.constants) / 2, basis.shape[1] - 2

    def work(voxels: slice, _: Stream) -> None:
        block, rows = _Block(run, basis, voxels), []
        for point, stiffness in enumerate(grid[1]):
            step = point % TREND_STEPS
            root = block.root(block.products[step], np.full(block.products.shape[-1], stiffness))
            rate = options.noise_rate + root[-1, -1] ** 2 / 2
            log_scale = block.given[step].log_scale + bends / 2 * np.log(stiffness)
            log_scale -= np.log(root.diagonal()[:, :-1]).sum(axis=1)
            rows.append(
                [log_scale - shape * np.log(rate), root[-1, -2] / root[-2, -2], root[-2, -2] ** 2, rate]
            )
        found = np.array(rows).transpose(1, 0, 2)
        found[0] -= found[0].max(axis=0)
        tables[:, :, voxels] = found

    run.for_blocks(work, sampler, "integrating out the walks")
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
        # The curves follow from the stiffnesses, so the chains must agree on those.
        return Draw(self.level, maps={"stiffness": self.points.astype(f32)}, checked=("stiffness",))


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
        return replace(super().draw(), scalars={"log_precision": math.log(self.field.precision)})


def curve_moments(
    run: Run, options: DynamicOptions, states: list[Array], posterior: Posterior, sampler: Sampler
) -> tuple[Floats, SeriesDeviance]:
    """b's mean and sd, (2, time, voxels), from its exact moments given each state, and the deviance."""
    (points, noise_variance, levels), grid = states, stiffness_pairs(run, options)
    basis, curves = effect_basis(run, options), np.empty((2, run.frames, run.lattice.size), f32)
    deviance, terms = SeriesDeviance(run.frames, noise_variance), basis.shape[1]
    # The bends that were left out keep their prior, which widens the band where there is no stimulus.
    left_out = run.basis(run.frames - 2)[:, terms:]
    unseen = (left_out**2 / (np.diff(left_out, 2, axis=0) ** 2).sum(axis=0)).sum(axis=1)
    # The whole chain knows α's two moments better than these few states do.
    matched = (levels - levels.mean(axis=0)) / np.maximum(levels.std(axis=0), 1e-30)
    matched = posterior.mean + np.sqrt(posterior.variance) * matched

    def work(voxels: slice, stream: Stream) -> None:
        block, steps = _Block(run, basis, voxels), points[:, voxels] % TREND_STEPS
        count = steps.shape[1]
        means, draws = np.empty((2, len(steps), terms, count))
        means[:, 0], draws[:, 0] = matched[:, voxels], levels[:, voxels]
        covariance = np.zeros((terms - 1, terms - 1, count))
        by_voxel, normals = block.products.transpose(0, 3, 1, 2).copy(), new_normals(stream, *means.shape)
        for state, sd in enumerate(np.sqrt(noise_variance[:, voxels], dtype=float)):
            products = np.ascontiguousarray(by_voxel[steps[state], np.arange(count)].transpose(1, 2, 0))
            root = block.root(products, grid[1, points[state, voxels]])
            spread = np.ascontiguousarray(dense.invert_leading(root, terms - 1)[:, ::-1] * sd)
            # The constraint of (13), by conditioning on α.
            for out, noise in ((means[state], 0.0), (draws[state], normals[state, 1:])):
                out[1:] = np.einsum(
                    "kjv,kv->jv", spread, (root[-1, :-2] - out[0] * root[-2, :-2]) / sd + noise
                )
            covariance += banded.symmetric_product(spread, spread)
        squares = banded.symmetric_product(means, means)
        squares[1:, 1:] += covariance
        moments = np.concatenate([squares[np.tril_indices(terms)], means.sum(axis=0)]) / len(steps)
        curves[:, :, voxels] = coefficients.curve_moments(
            basis, *coefficients.mean_and_covariance(moments, terms)
        )
        prior_variance = (noise_variance[:, voxels] / grid[1, points[:, voxels]]).mean(axis=0)
        curves[1, :, voxels] = np.sqrt(curves[1, :, voxels] ** 2 + np.outer(unseen, prior_variance))
        mixtures, normals = deviance.start(voxels, draws, stream, run.constants)
        constants = np.choose(steps, [each.constants(mixtures, normals) for each in block.given])
        deviance.add(
            voxels, stream, block.trend, run.trend_grid[steps], np.concatenate([-constants, mixtures])
        )

    run.for_blocks(work, sampler, "the curves")
    return curves, deviance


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
    curves, deviance = curve_moments(run, options, states, posterior, sampler)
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
