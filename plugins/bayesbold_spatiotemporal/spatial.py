"""An intrinsic Gaussian field on the effect, equations (7) to (10):

estimateᵢ ~ N(bᵢ, σᵢ²·vᵢ),   p(b | λ) ∝ λ^(rank/2) exp(−λ/2 Σ (bᵢ − bⱼ)²),   λ ~ Gamma,   σᵢ² ~ IG.

The data choose λ, and with it how much is smoothed. Noisy voxels borrow more from their neighbours.
"""

import math

import numpy as np
from pydantic import Field

from bayesbold.plugin import DataError, Estimate, Fit, Model, NeedsEstimate
from bayesbold.sampler import (
    Domain,
    Draw,
    Float32s,
    Graph,
    Lattice,
    Likelihood,
    Sampler,
    Smoother,
    Stream,
    best_relaxation,
    draw_gamma,
    draw_normal,
    kernel,
    rescale_field,
    update_data_precision,
    update_field,
)
from bayesbold_spatiotemporal.common import CITATION, NoiseOptions, dispersed_effect
from bayesbold_spatiotemporal.deviance import ThinnedChain, estimate_deviance, run_thinned


class SpatialOptions(NoiseOptions):
    """The keys under `models.spatial`."""

    precision_shape: float = Field(1.0, gt=0, description="Shape of the field precision's gamma prior.")
    precision_rate: float = Field(0.01, gt=0, description="Rate of that prior, in squared percent signal.")
    slicewise: bool = Field(False, description="Use the paper's four neighbours within a slice, not six.")


@kernel
def draw_precision(stream: Stream, rank: int, roughness: float, shape: float, rate: float) -> float:
    """The full conditional of λ (appendix, spatial parametric modelling)."""
    return draw_gamma(stream, shape + rank / 2) / (rate + roughness / 2)


def sweep(
    stream: Stream,
    graph: Graph,
    likelihood: Likelihood,
    prior: tuple[float, float],
    effect: Float32s,
    data_precision: Float32s,
    precision: float,
    relaxation: float,
) -> float:
    """Update σ², b and λ. Returns λ. It is no kernel, since that would compile its steps a second time."""
    shape, rate = prior
    estimate = likelihood.estimate
    update_data_precision(stream, likelihood, effect, data_precision)
    roughness = update_field(stream, graph, effect, precision, estimate, data_precision, relaxation)
    precision = draw_precision(stream, estimate.size - graph.component_count, roughness, shape, rate)
    return rescale_field(stream, graph, effect, precision, estimate, data_precision, shape, rate)


class SpatialChain(ThinnedChain):
    """One chain of `spatial`."""

    def __init__(self, data: Estimate, lattice: Domain, options: SpatialOptions, stream: Stream) -> None:
        self.stream = stream
        self.graph = lattice.graph
        self.likelihood = data.likelihood(options.noise_shape, options.noise_rate)
        self.prior = (options.precision_shape, options.precision_rate)
        self.effect = dispersed_effect(data, stream)
        self.data_precision = (1 / data.variance).astype(np.float32)
        self.precision = float(np.median(self.data_precision)) * math.exp(1.5 * draw_normal(stream))
        self.relaxation = 0.0

    def sweep(self) -> None:
        self.precision = sweep(
            self.stream,
            self.graph,
            self.likelihood,
            self.prior,
            self.effect,
            self.data_precision,
            self.precision,
            self.relaxation,
        )

    def tune(self) -> None:
        self.relaxation = best_relaxation(self.graph, self.precision, self.data_precision)

    def draw(self) -> Draw:
        self.keep(self.effect[:-1], self.data_precision)
        # λ is skewed where there is little signal, and R-hat suits its logarithm better.
        return Draw(self.effect[:-1], scalars={"log_precision": math.log(self.precision)})


class Spatial(Model[Estimate, SpatialOptions]):
    """`--model spatial`."""

    name = "spatial"
    summary = "A Gaussian field whose smoothness is learned from the data"
    citation = CITATION
    options = SpatialOptions
    can_resume = True
    default_decision = "calibrated"
    domains = ("grid", "mesh")

    def needs(self, options: SpatialOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: Estimate, options: SpatialOptions, sampler: Sampler) -> Fit:
        lattice = data.lattice
        if options.slicewise:
            if not isinstance(lattice, Lattice):
                raise DataError("a surface has no slices; leave out models.spatial.slicewise")
            lattice = lattice.within_slices()
        posterior, states, _ = run_thinned(
            sampler, lambda stream: SpatialChain(data, lattice, options, stream)
        )
        precision = math.exp(posterior.scalars["log_precision"].mean)
        smoother = Smoother(lattice, 1 / data.variance, precision)
        deviance = estimate_deviance(data, posterior.mean, states, sampler.seed)
        return Fit(posterior, details={"LoneVoxels": lattice.lone_voxels, **deviance}, smoother=smoother)
