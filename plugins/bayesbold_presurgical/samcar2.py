"""SAMCAR II, which is `cwas` for two maps, equations (3.7) to (3.9):

yᵢₖ ~ N(μᵢₖ, cᵢσᵢ²),   μᵢ | rest ~ N(μ̃ᵢ, σᵢ²[[1, ρᵢ], [ρᵢ, 1]]),   cᵢ = (1 − pᵢ)/pᵢ,   pᵢ ~ Beta(α, β),

with CAR priors on ln σ² and ρ. The chain works on the maps' sum and difference, which are independent.
"""

import math
from typing import ClassVar

import numpy as np

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import Draw, Float32s, Stream, fast_log, kernel
from bayesbold_presurgical.common import (
    SUM_AND_DIFFERENCE,
    ZMapChain,
    dispersed_fields,
    update_towards_neighbours,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import WeightOptions
from bayesbold_presurgical.smooth import Correlations, LogVariances, exponential
from bayesbold_presurgical.weights import (
    NOISE_MAP,
    WEIGHT_MAP,
    coupling_of,
    dispersed_weights,
    update_weights,
)

f32 = np.float32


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

    def __init__(self, data: ZMaps, options: WeightOptions, stream: Stream) -> None:
        super().__init__(data, stream)
        self.data = SUM_AND_DIFFERENCE @ data.values
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.departures = np.zeros_like(self.data)
        # c is the odds of 1 − p, so that is what the chain holds, with α and β swapped.
        self.prior = (options.beta, options.alpha, coupling_of(options))
        self.complements = dispersed_weights(stream, self.lattice.size)
        self.log_variances = LogVariances(self.lattice, options, stream, 0.5)
        self.correlations = Correlations(self.lattice, options, stream)

    def sweep(self) -> None:
        self.update_effects()
        self.update_scales()

    def update_effects(self) -> None:
        """As (2.6), where the sum and the difference have prior variances σ²(1 ± ρ)."""
        ratios = self._noise_ratios()
        noise = ratios * exponential(self.log_variances.values, 1.0)
        for row, spread in enumerate(self._spreads()):
            effect, data, away = self.effects[row], self.data[row], self.departures[row]
            weights = spread / (spread + ratios)
            update_towards_neighbours(self.stream, self.graph, effect, data, weights, noise, away)

    def update_scales(self) -> None:
        """σ², p and ρ in turn, each from every factor that holds it."""
        errors, away = np.square(self.data - self.effects[:, :-1]), np.square(self.departures)
        error_squares, (plus, minus) = errors[0] + errors[1], self._spreads()
        squares = error_squares / self._noise_ratios() + away[0] / plus + away[1] / minus
        self.log_variances.update_given_squares(4, squares)
        precisions = exponential(self.log_variances.values, -1.0)
        update_weights(self.stream, self.graph, self.complements, self.prior, 2, error_squares * precisions)
        away *= precisions
        self.correlations.update(lambda values, part: _correlation_cost(values, away[0, part], away[1, part]))

    def _noise_ratios(self) -> Float32s:
        return self.complements[:-1] / (f32(1) - self.complements[:-1])

    def _spreads(self) -> tuple[Float32s, Float32s]:
        return f32(1) + self.correlations.values, f32(1) - self.correlations.values

    def tune(self) -> None:
        self.log_variances.tune()
        self.correlations.tune()

    def draw(self) -> Draw:
        return Draw(
            SUM_AND_DIFFERENCE @ self.effects[:, :-1],
            scalars={
                "log_scale_roughness": math.log(self.log_variances.variance),
                "log_correlation_roughness": math.log(self.correlations.variance),
            },
            maps={
                "weight": f32(1) - self.complements[:-1],
                "noisevariance": self._noise_ratios() * exponential(self.log_variances.values, 1.0),
                "correlation": self.correlations.values,
            },
        )


class Samcar2(ZMapModel[WeightOptions]):
    """`--model samcar2`."""

    name = "samcar2"
    summary = "cwas for two Z maps, with a correlation between them that varies over the brain"
    options = WeightOptions
    takes = NeedsZMaps(fewest=2, most=2)
    chain_type = Samcar2Chain
    warmup = 1000
    own_maps: ClassVar = {
        "weight": WEIGHT_MAP,
        "noisevariance": NOISE_MAP,
        "correlation": "The correlation ρ between the two smoothed maps, given the neighbours.",
    }
