"""SAMCAR III, which is `rh` for two maps, equation (3.10):

yᵢₖ ~ N(μᵢₖ, τ²),   neighbours are tied with the matrix (σᵢσⱼ[[1, ρᵢρⱼ], [ρᵢρⱼ, 1]])⁻¹,

with CAR priors on ln σ² and ρ. The chain works on the maps' sum and difference, which are independent.
"""

import math
from typing import ClassVar

import numpy as np

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import Draw, Float32s, Stream
from bayesbold_presurgical.common import SUM_AND_DIFFERENCE, NoiseVariance, neighbour_means
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import EdgeOptions, NoiseOptions
from bayesbold_presurgical.smooth import Correlations
from bayesbold_presurgical.weighted import SCALE_MAP, SmoothScaleChain


class Samcar3Options(EdgeOptions, NoiseOptions):
    """The keys under `models.samcar3`."""

    pass


class Samcar3Chain(SmoothScaleChain):
    """One chain of `samcar3`."""

    def __init__(self, data: ZMaps, options: Samcar3Options, stream: Stream) -> None:
        super().__init__(ZMaps(data.lattice, SUM_AND_DIFFERENCE @ data.values), options, stream)
        self.correlations = Correlations(self.lattice, options, stream)
        self.correlation_field, self.correlations.is_costly = self.correlations.field, True
        self.noise = NoiseVariance(options, stream)

    def noise_precision(self) -> float:
        return 1 / self.noise.value

    def update_scales(self) -> None:
        """A voxel's σ² and ρ move in one step, since they are in the same factors."""
        scales = self.begin_scales()
        for part in self.scale_field.colours:
            logs, log_ratio = self.scale_field.propose(part)
            correlations, other_log_ratio = self.correlations.propose(part)
            log_ratio += other_log_ratio
            outside = np.abs(correlations) >= 1
            correlations[outside], log_ratio[outside] = 0, -np.inf
            self.try_colour(scales, part, logs, correlations, log_ratio)
        self.correlations.update_as_a_whole(self.update_scale_field(), self._correlation_cost)
        self.noise.update(self.data, self.effects)

    def _correlation_cost(self, correlations: Float32s) -> float:
        if np.abs(correlations).max() >= 1:
            return math.inf
        return self.cost_of(self.log_scales, self.lattice.new_field(correlations))

    def tune(self) -> None:
        super().tune()
        self.correlations.tune()

    def draw(self) -> Draw:
        # ρ and −ρ are the same model; only the products mean anything.
        around = neighbour_means(self.graph, self.correlation_field, 0, self.lattice.size)
        roughness = {"log_correlation_roughness": math.log(self.correlations.variance)}
        return Draw(
            SUM_AND_DIFFERENCE @ self.effects[:, :-1],
            scalars=self.scalars | roughness | self.noise.scalars,
            maps={"logscale": self.log_scales, "correlation": self.correlations.values * around},
        )


class Samcar3(ZMapModel[Samcar3Options]):
    """`--model samcar3`."""

    name = "samcar3"
    summary = "rh for two Z maps, with a correlation between them that varies over the brain"
    options = Samcar3Options
    takes = NeedsZMaps(fewest=2, most=2)
    chain_type = Samcar3Chain
    warmup = 1500
    max_draws = 5120
    own_maps: ClassVar = {
        "logscale": SCALE_MAP,
        "correlation": "The correlation ρᵢρⱼ between the two smoothed maps, averaged over a voxel's edges.",
    }
