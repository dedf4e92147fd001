"""Conditionally weighted adaptive smoothing, equation (2.5):

yᵢ ~ N(μᵢ, σᵢ²),   μᵢ | rest ~ N(μ̃ᵢ, cᵢσᵢ²),   cᵢ = pᵢ/(1 − pᵢ),   pᵢ ~ Beta(α, β),   ln σ² ~ CAR(λ²),

where μ̃ᵢ is the neighbours' mean. σ² and p see μ through its pseudo-likelihood.
"""

import math
from typing import ClassVar

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Draw, Float32s, Stream, fast_exp, kernel
from bayesbold_presurgical.common import (
    ZMapChain,
    dispersed_fields,
    draw_with_maps,
    update_towards_neighbours,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import WeightOptions
from bayesbold_presurgical.smooth import LogVariances, exponential
from bayesbold_presurgical.weights import (
    NOISE_MAP,
    WEIGHT_MAP,
    coupling_of,
    dispersed_weights,
    update_weights,
)


@kernel
def _noise_squares(data: Float32s, effect: Float32s, departures: Float32s, weights: Float32s) -> Float32s:
    """(yᵢ − μᵢ)² + (μᵢ − μ̃ᵢ)²/cᵢ: two squared normals of variance σᵢ²."""
    squares = np.empty_like(data)
    for i in range(data.size):
        error, away = data[i] - effect[i], departures[i]
        squares[i] = error * error + away * away * (np.float32(1) - weights[i]) / weights[i]
    return squares


@kernel
def _weight_squares(departures: Float32s, log_variances: Float32s) -> Float32s:
    """(μᵢ − μ̃ᵢ)²/σᵢ²: a squared normal of variance cᵢ."""
    squares = np.empty_like(departures)
    for i in range(squares.size):
        squares[i] = departures[i] * departures[i] * fast_exp(-log_variances[i])
    return squares


class CwasChain(ZMapChain):
    """One chain of `cwas`."""

    def __init__(self, data: ZMaps, options: WeightOptions, stream: Stream) -> None:
        super().__init__(data, stream)
        self.prior = (options.alpha, options.beta, coupling_of(options))
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.departures = np.zeros_like(self.data)
        self.weights = dispersed_weights(stream, self.lattice.size)
        self.log_variances = LogVariances(self.lattice, options, stream, 0.5)
        self.noise_variances = exponential(self.log_variances.values, 1.0)

    def sweep(self) -> None:
        self.update_effects()
        self.update_scales()

    def update_effects(self) -> None:
        """Equation (2.6)."""
        effect, data, away = self.effects[0], self.data[0], self.departures[0]
        update_towards_neighbours(
            self.stream, self.graph, effect, data, self.weights, self.noise_variances, away
        )

    def update_scales(self) -> None:
        """Equations (2.10) and (2.11)."""
        away, logs = self.departures[0], self.log_variances
        logs.update_given_squares(2, _noise_squares(self.data[0], self.effects[0], away, self.weights))
        self.noise_variances = exponential(logs.values, 1.0)
        squares = _weight_squares(away, logs.values)
        update_weights(self.stream, self.graph, self.weights, self.prior, 1, squares)

    def tune(self) -> None:
        self.log_variances.tune()

    def draw(self) -> Draw:
        return draw_with_maps(
            self.effects[0, :-1],
            scalars={"log_noise_roughness": math.log(self.log_variances.variance)},
            maps={"weight": self.weights[:-1], "noisevariance": self.noise_variances},
        )


class Cwas(ZMapModel[WeightOptions]):
    """`--model cwas`."""

    name = "cwas"
    summary = "Smooths a Z map by a weight that each voxel learns"
    options = WeightOptions
    chain_type = CwasChain
    own_maps: ClassVar = {"weight": WEIGHT_MAP, "noisevariance": NOISE_MAP}
