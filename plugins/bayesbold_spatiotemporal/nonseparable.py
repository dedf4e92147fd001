"""Curves that are smooth in time and alike between neighbours, equations (16) to (18).

With one λ for all voxels, (16) is the precision λ(2Qˢ + I) ⊗ Qᵗ. Write bᵢ = Σₖ cₖᵢ·φₖ in the walk's principal
components: the prior then splits into independent fields cₖ, each of precision λ(2Qˢ + I). The slowest of these
bends are kept. The level and the slope, which (16) leaves free, each get the field (7).

The trend and the constants are integrated out beforehand, at each voxel's most probable stiffness.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from bayesbold.plugin import Fit, Model, NeedsSeries, Series
from bayesbold.sampler import (
    Array,
    Draw,
    Float32s,
    Lattice,
    Posterior,
    Sampler,
    Stream,
    best_relaxation,
    draw_normal,
    draw_uniform,
    edge_differences,
    fill_gamma,
    kernel,
    unit_edges,
    update_field,
    update_weighted_field,
)
from bayesbold_spatiotemporal import coefficients
from bayesbold_spatiotemporal.change import curve_fit, measure_change
from bayesbold_spatiotemporal.coefficients import Reduced
from bayesbold_spatiotemporal.common import CITATION
from bayesbold_spatiotemporal.deviance import ThinnedChain, run_thinned
from bayesbold_spatiotemporal.run import CurveOptions, Run
from bayesbold_spatiotemporal.smoothed import SmoothedField
from bayesbold_spatiotemporal.spatial import SpatialOptions, draw_precision
from bayesbold_spatiotemporal.voxelwise import update_effect

f32 = np.float32
LINE = 2
"""The level and the slope come before the bends."""
PRINTED_WARNING = (
    "With the printed update the curves' smoothness is set by precision_rate, not by the data, so their bands "
    "may be far too narrow."
)
_MOMENTS_EVERY = 4
_VOXELS_AT_ONCE = 512


class NonseparableOptions(CurveOptions, SpatialOptions):
    """The keys under `models.nonseparable`."""

    bends: int = Field(12, ge=1, le=40, description="Principal components of the walk that are kept.")
    caution: float = Field(
        10.0,
        ge=0,
        description="A fixed cap on the smoothing of change, so that still voxels do not flatten the rest; 0 for none.",
    )
    smooth_line: bool = Field(True, description="Give each curve's level and slope a spatial prior too.")
    precision_update: Literal["global", "printed"] = Field(
        "global",
        description="Learn one λ, or draw each voxel's as the appendix prints it, which learns nothing.",
    )


def change_rate(data: Reduced, options: NonseparableOptions) -> float:
    """The rate of the gamma priors on the slope's and the bends' precisions.

    The paper gives each voxel's λᵢ a prior. Tying them into one λ multiplies those priors, so their rates add:
    here `caution` times a typical squared standard error of the average effect, for each voxel.
    """
    variance = np.median(data.rate / data.shape / data.information[0, 0])
    return options.precision_rate + options.caution * data.rate.size * float(variance)


@kernel
def draw_stretch(stream: Stream, curvature: float, gradient: float, shape: float, rate: float) -> float:
    """Metropolis steps on s, where some bends become s·c and λ becomes λ/s² (Yu and Meng 2011).

    The log-likelihood gains gradient·(s − 1) − curvature·(s − 1)²/2. Given the other bends, 1/s² is Gamma.
    """
    log_stretch, density = 0.0, -rate
    for step in range(24):
        # Steps of every size need no tuning.
        proposal = log_stretch + 0.3 ** (step % 6) * draw_normal(stream)
        excess = math.expm1(proposal)
        proposed = excess * (gradient - curvature * excess / 2) - 2 * shape * proposal
        proposed -= rate * math.exp(-2 * proposal)
        if math.log(draw_uniform(stream)) < proposed - density:
            log_stretch, density = proposal, proposed
    return math.exp(log_stretch)


class NonseparableChain(ThinnedChain):
    """One chain of `nonseparable`."""

    def __init__(self, data: Reduced, lattice: Lattice, options: NonseparableOptions, stream: Stream) -> None:
        self.data, self.graph, self.options, self.stream = data, lattice.graph, options, stream
        terms, voxels = data.score.shape
        self.fields = np.zeros((terms, voxels + 1), f32)
        self.noise_precision = (data.shape / data.rate).astype(f32)
        self.means, self.precisions = np.empty((2, terms, voxels), f32)
        self.precision = 10 * math.exp(1.5 * draw_normal(stream))
        for term in range(LINE):
            update_effect(stream, *self.likelihood(term), f32(0), self.fields[term, :-1])
        self.line = [
            SmoothedField(self.fields[term], lattice, options, self.precisions[term], stream)
            for term in range(LINE * options.smooth_line)
        ]
        self.rate = change_rate(data, options)
        if self.line:
            self.line[1].prior = (options.precision_shape, self.rate)
        self.relaxations, self.first_stretched = np.zeros(terms), LINE
        self.centres = np.zeros((terms, voxels), f32)
        self.sums = np.zeros((coefficients.moment_count(terms), voxels), f32)
        self.moments_count = self._draws = 0

    def likelihood(self, term: int, ridge: float = 0.0) -> tuple[Float32s, Float32s]:
        """The mean and precision of one field's Gaussian factor, given the other fields."""
        mean, precision = self.means[term], self.precisions[term]
        coefficients.condition(
            self.data, self.fields, self.noise_precision, term, f32(ridge), mean, precision
        )
        return mean, precision

    def sweep(self) -> None:
        self.update_line()
        self.update_bends()

    def update_line(self) -> None:
        for term in range(LINE):
            data = self.likelihood(term)
            if self.line:
                for _ in range(3):
                    self.line[term].update(*data)
            else:
                update_effect(self.stream, *data, f32(0), self.fields[term, :-1])

    def update_bends(self) -> None:
        """The bends, λ and σ²."""
        (terms, voxels), first = self.data.score.shape, self.first_stretched
        shape, rate, roughness = self.options.precision_shape, self.rate, np.zeros(terms)
        for term in range(LINE, terms):
            field, data = self.fields[term], self.likelihood(term, self.precision)
            edges = update_field(
                self.stream, self.graph, field, 2 * self.precision, *data, self.relaxations[term]
            )
            roughness[term] = 2 * edges + coefficients.sum_of_squares(field)
        precision = draw_precision(self.stream, (terms - LINE) * voxels, roughness.sum(), shape, rate)
        curvature, gradient = coefficients.update_noise(
            self.stream, self.data, self.fields, first, self.noise_precision
        )
        # Bends that the data hardly see pin λ, and move with it. The others stay, and inform it.
        shape, rate = shape + (first - LINE) * voxels / 2, rate + roughness[:first].sum() / 2
        stretch = draw_stretch(self.stream, curvature, gradient, shape, rate * precision)
        self.fields[first:] *= f32(stretch)
        self.precision = precision / stretch**2

    def tune(self) -> None:
        for field in self.line:
            field.tune()
        self.relaxations[:] = [
            best_relaxation(self.graph, 2 * self.precision, row) for row in self.precisions
        ]
        prior = self.precision * (2 + 2 * self.graph.degree.mean())
        self.first_stretched = LINE + int((self.precisions[LINE:].mean(axis=1) > prior).sum())

    def end_warmup(self) -> None:
        self.centres[:] = self.fields[:, :-1]

    def draw(self) -> Draw:
        self.keep(self.fields, self.noise_precision)
        if self._draws % _MOMENTS_EVERY == 0:
            coefficients.add_moments(self.fields, self.centres, self.sums)
            self.moments_count += 1
        self._draws += 1
        names = ("log_precision", "log_slope_precision")
        line = {name: math.log(field.precision) for name, field in zip(names, self.line, strict=False)}
        scalars = line | {"log_bend_precision": math.log(self.precision)}
        # The slope and the first bend mix most slowly. The other bends are checked as one, to save memory.
        curves = np.vstack([self.fields[1 : LINE + 1], self.fields[LINE + 1 :].sum(axis=0)])
        return Draw(self.fields[0, :-1], scalars, maps={"curves": curves}, checked=("curves",))


class PrintedChain(NonseparableChain):
    """Each voxel has its own λᵢ, updated as in the appendix: with a normaliser that is not the prior's."""

    def update_bends(self) -> None:
        (terms, voxels), graph = self.data.score.shape, self.graph
        rises, squares = np.zeros((2, 3, voxels + 1), f32)
        for field in self.fields[LINE:]:
            edge_differences(graph, field, rises)
            squares += rises**2
        roughness = (self.fields[LINE:, :-1] ** 2).sum(axis=0) + squares[:, :-1].sum(axis=0)
        roughness += np.take_along_axis(squares, graph.neighbours[0::2], axis=1).sum(axis=0)
        own = np.zeros(voxels + 1, f32)
        fill_gamma(
            self.stream, self.options.precision_shape + (graph.degree + 1) * ((terms - LINE) / 2), own[:-1]
        )
        own[:-1] /= self.options.precision_rate + roughness / 2
        weights = unit_edges(graph)
        weights[:, :-1] *= own[:-1] + own[graph.neighbours[1::2]]
        for term in range(LINE, terms):
            mean, precision = self.likelihood(term)
            total = precision + own[:-1]
            update_weighted_field(
                self.stream, graph, self.fields[term], weights, 1.0, mean * precision / total, total, 0.0
            )
        coefficients.update_noise(self.stream, self.data, self.fields, terms, self.noise_precision)
        self.precision = float(own[:-1].mean())


def _sample(
    reduced: Reduced, lattice: Lattice, options: NonseparableOptions, sampler: Sampler
) -> tuple[Posterior, list[Array], Float32s, Float32s]:
    """The posterior, the kept states, and the coefficients' mean and covariance. The chains are large, and end here."""
    kind = PrintedChain if options.precision_update == "printed" else NonseparableChain
    posterior, states, chains = run_thinned(
        sampler, lambda stream: kind(reduced, lattice, options, stream), share=0.5, warmup=200, max_draws=4096
    )
    terms = len(reduced.score)
    rows, columns = np.tril_indices(terms)
    mean, covariance = np.empty((terms, lattice.size), f32), np.empty((rows.size, lattice.size), f32)
    for voxels in _blocks(lattice.size):
        means, covariances = [], []
        for chain in chains:
            moments = chain.sums[:, voxels].astype(float) / chain.moments_count
            offset, within = coefficients.mean_and_covariance(moments, terms)
            means.append(chain.centres[:, voxels] + offset)
            covariances.append(within)
        mean[:, voxels] = np.mean(means, axis=0)
        departures = np.array(means) - np.mean(means, axis=0)
        covariance[:, voxels] = np.mean(covariances + departures[:, rows] * departures[:, columns], axis=0)
    mean[0] = posterior.mean  # it is known from every draw
    return posterior, states, mean, covariance


def _blocks(size: int) -> list[slice]:
    return [slice(start, start + _VOXELS_AT_ONCE) for start in range(0, size, _VOXELS_AT_ONCE)]


class Nonseparable(Model[Series, NonseparableOptions]):
    """`--model nonseparable`."""

    name = "nonseparable"
    summary = "An effect that changes smoothly during the run, alike in neighbouring voxels"
    citation = CITATION
    options = NonseparableOptions

    def needs(self, options: NonseparableOptions) -> NeedsSeries:
        return NeedsSeries()

    def fit(self, data: Series, options: NonseparableOptions, sampler: Sampler) -> Fit:
        run = Run(data, options)
        lattice = data.lattice.within_slices() if options.slicewise else data.lattice
        basis, change = run.basis(options.bends), measure_change(run, sampler)
        posterior, states, mean, covariance = _sample(
            coefficients.reduce(run, basis, change.trend_stiffness, options, sampler),
            lattice,
            options,
            sampler,
        )
        curves = np.empty((2, run.frames, lattice.size), f32)
        for voxels in _blocks(lattice.size):
            curves[..., voxels] = coefficients.curve_moments(basis, mean[:, voxels], covariance[:, voxels])
        deviance = coefficients.deviance(run, basis, change.trend_stiffness, states, sampler)
        fit = curve_fit(
            run, options, posterior, curves, change, {"LoneVoxels": lattice.lone_voxels, **deviance}
        )
        if options.precision_update == "printed":
            return replace(fit, warnings=[*fit.warnings, PRINTED_WARNING])
        return fit
