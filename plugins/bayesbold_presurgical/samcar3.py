"""SAMCAR III, which is `rh` for two maps, equation (3.10):

yᵢₖ ~ N(μᵢₖ, τ²),   neighbours are tied with the matrix (σᵢσⱼ[[1, ρᵢρⱼ], [ρᵢρⱼ, 1]])⁻¹,

with CAR priors on ln σ² and on η = atanh ρ, or as in the thesis on ρ itself. The chain works on the maps' sum and
difference, which are independent.
"""

import math
from typing import ClassVar

import numpy as np

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import (
    TUNING_INTERVAL,
    Draw,
    Float32s,
    Posterior,
    StepSizes,
    Stream,
    draw_normal,
    draw_uniform,
)
from bayesbold_presurgical.common import (
    SUM_AND_DIFFERENCE,
    NoiseVariance,
    draw_with_maps,
    neighbour_means,
    squared_distance,
    total_of,
)
from bayesbold_presurgical.edges import choose
from bayesbold_presurgical.exact import ExactPrior
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import CorrelationOptions, EdgeOptions
from bayesbold_presurgical.smooth import Correlations
from bayesbold_presurgical.weighted import SCALE_MAP, SmoothScaleChain

f32 = np.float32
OPPOSITE = -0.3


class Samcar3Options(CorrelationOptions, EdgeOptions):
    """The keys under `models.samcar3`."""


class Samcar3Chain(SmoothScaleChain):
    """One chain of `samcar3`."""

    def __init__(self, data: ZMaps, options: Samcar3Options, stream: Stream) -> None:
        super().__init__(ZMaps(data.lattice, SUM_AND_DIFFERENCE @ data.values), options, stream)
        self.correlations = Correlations(self.lattice, options, stream, options.correlation_roughness)
        self.correlations.is_costly = True
        self.correlation_field = self.lattice.new_field(
            self.correlations.correlations_of(self.correlations.values)
        )
        self.noise = NoiseVariance(options, stream)
        self.joint_step = StepSizes(1, 0.05)
        self.cost = math.inf

    def noise_precision(self) -> float:
        return 1 / self.noise.value

    def sweep(self) -> None:
        super().sweep()
        if not self.correlations.is_bounded and isinstance(self.prior, ExactPrior):
            self.shift_jointly(self.prior)

    def update_scales(self) -> None:
        scales, own = self.begin_scales(), self.correlations.values
        for part in self.scale_field.colours:
            logs, log_ratio = self.scale_field.propose(part)
            self.try_colour(scales, part, logs, self.correlation_field[part].copy(), log_ratio)
        for part in self.scale_field.colours:
            proposal = self.correlations.reflect(part)
            log_ratio = self.correlations.level_costs(own[part], part) - self.correlations.level_costs(
                proposal, part
            )
            correlations = self.correlations.correlations_of(proposal)
            outside = np.abs(correlations) >= 1
            correlations[outside], log_ratio[outside] = 0, -np.inf
            allowance = self.try_colour(scales, part, self.log_scales[part].copy(), correlations, log_ratio)
            choose(allowance, proposal, own[part])
        cost = self.update_scale_field() + total_of(self.correlations.level_costs(own))
        self.cost = self.correlations.update_as_a_whole(
            cost, lambda values: self._cost(self.log_scales, values)
        )
        self.correlation_field[:-1] = self.correlations.correlations_of(own)
        self.noise.update(self.data, self.effects)

    def shift_jointly(self, prior: ExactPrior) -> None:
        """Shift η, while ln σ² keeps the sum's smoothness and the difference is stretched to its new one.

        The difference and its auxiliary pin ρ, which alone could move by only a few parts in a thousand.
        """
        own, step = self.correlations.values, float(self.joint_step.values[0]) * draw_normal(self.stream)
        before, after = (math.tanh(total_of(own) / own.size + each) ** 2 for each in (0, step))
        if max(before, after) >= 1:
            return
        logs = self.log_scales + f32(math.log((1 + before) / (1 + after)))
        stretch = math.sqrt((1 - after) / (1 + after) * (1 + before) / (1 - before))
        centre, difference = total_of(self.data[1]) / own.size, self.effects[1, :-1]
        stretched = f32(centre) + f32(stretch) * (difference - f32(centre))
        misfit = squared_distance(self.data[1], stretched) - squared_distance(self.data[1], difference)
        prior.squares[1] *= f32(stretch**2)  # the next sweep finds them anew
        log_ratio = self.cost - self._cost(logs, own + f32(step)) - misfit / (2 * self.noise.value)
        log_ratio += (own.size + self.lattice.rank) * math.log(stretch)
        if math.log(draw_uniform(self.stream)) < log_ratio:
            own += f32(step)
            self.log_scales[:], difference[:], self.correlation_field[:-1] = logs, stretched, np.tanh(own)
            # Only its steps count, and a level that is stretched again and again would drown them.
            auxiliary, pieces = prior.auxiliaries[1, :-1], self.lattice.components
            auxiliary[:] = stretch * (
                auxiliary - np.bincount(pieces, auxiliary * self.correlations.shares)[pieces]
            )
            self.joint_step.accepted[0] += 1

    def _cost(self, logs: Float32s, values: Float32s) -> float:
        correlations = self.correlations.correlations_of(values)
        if np.abs(correlations).max() >= 1:
            return math.inf
        return self.cost_of(logs, self.lattice.new_field(correlations)) + total_of(
            self.correlations.level_costs(values)
        )

    def tune(self) -> None:
        super().tune()
        self.correlations.tune()
        self.joint_step.tune(TUNING_INTERVAL)

    def draw(self) -> Draw:
        # ρ and −ρ are the same model; only the products mean anything.
        around = neighbour_means(self.graph, self.correlation_field, 0, self.lattice.size)
        products = self.correlation_field[:-1] * around
        own = {
            "log_correlation_roughness": math.log(self.correlations.variance),
            "mean_correlation": total_of(products) / products.size,
        }
        return draw_with_maps(
            SUM_AND_DIFFERENCE @ self.effects[:, :-1],
            scalars=self.scalars | own | self.noise.scalars,
            maps={"logscale": self.log_scales, "correlation": products},
        )


class Samcar3(ZMapModel[Samcar3Options]):
    """`--model samcar3`."""

    name = "samcar3"
    summary = "rh for two Z maps, with a correlation between them that varies over the brain"
    options = Samcar3Options
    takes = NeedsZMaps(fewest=2, most=2)
    chain_type = Samcar3Chain
    warmup = 400
    max_draws = 5120
    own_maps: ClassVar = {
        "logscale": SCALE_MAP,
        "correlation": "The correlation ρᵢρⱼ between the two smoothed maps, averaged over a voxel's edges.",
    }

    def own_warnings(self, posterior: Posterior, options: Samcar3Options) -> list[str]:
        if (correlation := np.asarray(np.corrcoef(posterior.mean))[0, 1]) > OPPOSITE:
            return []
        return [
            f"The two smoothed maps correlate at {correlation:.2f}, but samcar3 can describe only a positive "
            "correlation, so its correlation map is wrong. Negate one contrast, or use mcar."
        ]
