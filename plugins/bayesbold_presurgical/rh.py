"""Reich and Hodges's model, equations (2.8) and (2.9):

yᵢ ~ N(μᵢ, σᵢ²),   neighbours are tied with the weight 1/(τᵢτⱼ),   ln σ² ~ CAR(λ²),   ln τ² ~ CAR(γ²).

By default σᵢ² = 1, as in any Z map, and γ² is fixed.
"""

import math
from typing import ClassVar

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Draw, Float32s, Posterior, Stream
from bayesbold_presurgical.common import draw_with_maps
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import EdgeOptions
from bayesbold_presurgical.smooth import LogVariances, exponential
from bayesbold_presurgical.weighted import SCALE_MAP, SmoothScaleChain
from bayesbold_presurgical.weights import NOISE_MAP


class ReichHodgesChain(SmoothScaleChain):
    """One chain of `rh`."""

    def __init__(self, data: ZMaps, options: EdgeOptions, stream: Stream) -> None:
        super().__init__(data, options, stream)
        self.noise_variance = options.noise_variance or 1.0
        self.log_variances = (
            None if options.noise_variance else LogVariances(self.lattice, options, stream, 1.0)
        )

    def noise_precision(self) -> Float32s | float:
        return exponential(self.log_variances.values, -1.0) if self.log_variances else 1 / self.noise_variance

    def update_scales(self) -> None:
        scales = self.begin_scales()
        for part in self.scale_field.colours:
            logs, log_ratio = self.scale_field.propose(part)
            self.try_colour(scales, part, logs, np.zeros_like(logs), log_ratio)
        self.update_scale_field()
        if self.log_variances:
            self.log_variances.update_given_squares(1, np.square(self.data[0] - self.effects[0, :-1]))

    def tune(self) -> None:
        super().tune()
        if self.log_variances:
            self.log_variances.tune()

    def draw(self) -> Draw:
        if not self.log_variances:
            return draw_with_maps(self.effects[0, :-1], self.scalars, maps={"logscale": self.log_scales})
        return draw_with_maps(
            self.effects[0, :-1],
            scalars=self.scalars | {"log_noise_roughness": math.log(self.log_variances.variance)},
            maps={"logscale": self.log_scales, "noisevariance": exponential(self.log_variances.values, 1.0)},
        )


class ReichHodges(ZMapModel[EdgeOptions]):
    """`--model rh`."""

    name = "rh"
    summary = "Reich and Hodges's adaptive smoothing of a Z map, with a smooth field of scales"
    options = EdgeOptions
    chain_type = ReichHodgesChain
    warmup = 400
    max_draws = 5120
    own_maps: ClassVar = {"logscale": SCALE_MAP, "noisevariance": NOISE_MAP}

    def own_warnings(self, posterior: Posterior, options: EdgeOptions) -> list[str]:
        if not options.pseudo_likelihood:
            return []
        return [
            "Under the pseudo-likelihood the scales of rh drift down until even strong activation is "
            "flattened. Use this map only to compare with the thesis."
        ]
