"""SAMCAR II, which is `cwas` for two maps, equations (3.7) to (3.9):

yᵢₖ ~ N(μᵢₖ, σᵢ²),   μᵢ | rest ~ N(μ̃ᵢ, cᵢσᵢ²[[1, ρᵢ], [ρᵢ, 1]]),   cᵢ = pᵢ/(1 − pᵢ),   pᵢ ~ Beta(α, β),

with CAR priors on ln σ² and on atanh ρ. The thesis divides both variances by cᵢ, so that the prior's is the smooth
one and each voxel's noise is free; a small, strong area then passes for a few noisy voxels.

The chain works on the maps' sum and difference, which are independent.
"""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import Draw, Float32s, Stream, fast_log, kernel
from bayesbold_presurgical.common import (
    SUM_AND_DIFFERENCE,
    ZMapChain,
    dispersed_fields,
    draw_with_maps,
    update_towards_neighbours,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import CorrelationOptions, WeightOptions
from bayesbold_presurgical.smooth import Correlations, LogVariances, exponential
from bayesbold_presurgical.weights import (
    NOISE_MAP,
    WEIGHT_MAP,
    coupling_of,
    dispersed_weights,
    update_weights,
)

f32 = np.float32


class Samcar2Options(CorrelationOptions, WeightOptions):
    """The keys under `models.samcar2`."""

    free_noise: bool = Field(
        False,
        description="As in the thesis, the weight p scales a voxel's noise variance, and not its prior's.",
    )


@kernel
def _widened(weights: Float32s, factors: Float32s) -> Float32s:
    """The weight of a voxel's own data, once its prior variance is multiplied by a factor."""
    widened = np.empty_like(factors)
    for i in range(factors.size):
        own = weights[i] * factors[i]
        widened[i] = own / (own + (f32(1) - weights[i]))
    return widened


@kernel
def _correlation_cost(
    correlations: Float32s, sum_squares: Float32s, difference_squares: Float32s
) -> Float32s:
    """−ln of (3.7) as a function of ρ, given the squared departures over σ². Infinite beyond ±1."""
    costs = np.empty_like(correlations)
    for i in range(costs.size):
        plus, minus = f32(1) + correlations[i], f32(1) - correlations[i]
        cost = fast_log(plus * minus) + sum_squares[i] / plus + difference_squares[i] / minus
        costs[i] = f32(0.5) * cost if plus * minus > f32(0) else f32(np.inf)
    return costs


class Samcar2Chain(ZMapChain):
    """One chain of `samcar2`."""

    def __init__(self, data: ZMaps, options: Samcar2Options, stream: Stream) -> None:
        super().__init__(data, stream)
        self.data = SUM_AND_DIFFERENCE @ data.values
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.departures = np.zeros_like(self.data)
        self.has_free_noise = options.free_noise
        shapes = (options.beta, options.alpha) if options.free_noise else (options.alpha, options.beta)
        self.prior = (*shapes, coupling_of(options))
        self.shares = dispersed_weights(stream, self.lattice.size)
        """Their odds multiply the variance that is not smooth. They are p, or 1 − p where the noise is free."""
        self.log_variances = LogVariances(self.lattice, options, stream, 0.5)
        self.correlations = Correlations(self.lattice, options, stream, options.correlation_roughness)

    @property
    def weights(self) -> Float32s:
        """p."""
        return f32(1) - self.shares[:-1] if self.has_free_noise else self.shares[:-1]

    def sweep(self) -> None:
        self.update_effects()
        self.update_scales()

    def update_effects(self) -> None:
        """As (2.6), where the prior variances of the sum and the difference have the factors 1 ± ρ."""
        noise, own_weights = self._noise_variances(), self.weights
        for row, spread in enumerate(self._spreads()):
            effect, data, away = self.effects[row], self.data[row], self.departures[row]
            weights = _widened(own_weights, spread)
            update_towards_neighbours(self.stream, self.graph, effect, data, weights, noise, away)

    def update_scales(self) -> None:
        """σ², p and ρ in turn, each from every factor that holds it."""
        errors, away = np.square(self.data - self.effects[:, :-1]), np.square(self.departures)
        plus, minus = self._spreads()
        of_noise, of_prior = errors[0] + errors[1], away[0] / plus + away[1] / minus
        free, smooth = (of_noise, of_prior) if self.has_free_noise else (of_prior, of_noise)
        self.log_variances.update_given_squares(4, free / self._odds() + smooth)
        precisions = exponential(self.log_variances.values, -1.0)
        update_weights(self.stream, self.graph, self.shares, self.prior, 2, free * precisions)
        away *= precisions if self.has_free_noise else precisions / self._odds()

        def costs(values: Float32s, part: slice) -> Float32s:
            correlations = self.correlations.correlations_of(values)
            of_level = self.correlations.level_costs(values, part)
            return _correlation_cost(correlations, away[0, part], away[1, part]) + of_level

        self.correlations.update(costs)

    def _odds(self) -> Float32s:
        return self.shares[:-1] / (f32(1) - self.shares[:-1])

    def _noise_variances(self) -> Float32s:
        variances = exponential(self.log_variances.values, 1.0)
        return variances * self._odds() if self.has_free_noise else variances

    def _spreads(self) -> tuple[Float32s, Float32s]:
        correlations = self.correlations.correlations_of(self.correlations.values)
        return f32(1) + correlations, f32(1) - correlations

    def tune(self) -> None:
        self.log_variances.tune()
        self.correlations.tune()

    def draw(self) -> Draw:
        return draw_with_maps(
            SUM_AND_DIFFERENCE @ self.effects[:, :-1],
            scalars={
                "log_scale_roughness": math.log(self.log_variances.variance),
                "log_correlation_roughness": math.log(self.correlations.variance),
            },
            maps={
                "weight": self.weights,
                "noisevariance": self._noise_variances(),
                "correlation": self.correlations.correlations_of(self.correlations.values),
            },
        )


class Samcar2(ZMapModel[Samcar2Options]):
    """`--model samcar2`."""

    name = "samcar2"
    summary = "cwas for two Z maps, with a correlation between them that varies over the brain"
    options = Samcar2Options
    takes = NeedsZMaps(fewest=2, most=2)
    chain_type = Samcar2Chain
    warmup = 1000
    own_maps: ClassVar = {
        "weight": WEIGHT_MAP,
        "noisevariance": NOISE_MAP,
        "correlation": "The correlation ρ between the two smoothed maps, given the neighbours.",
    }
