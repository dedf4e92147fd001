"""An example plugin. Each voxel shrinks towards 0, by as much as the data call for:

estimateᵢ ~ N(bᵢ, varianceᵢ),   bᵢ ~ N(0, 1/λ),   λ ~ Gamma(1, rate).
"""

import math

import numpy as np
from pydantic import Field

from bayesbold.plugin import Estimate, Fit, Map, Model, NeedsEstimate, Options, hookimpl
from bayesbold.sampler import Chain, Draw, Sampler, Stream, draw_gamma, draw_normal, fill_normal


class ShrinkOptions(Options):
    rate: float = Field(0.01, gt=0, description="Rate of the precision's gamma prior.")


class ShrinkChain(Chain):
    def __init__(self, data: Estimate, options: ShrinkOptions, stream: Stream) -> None:
        self.data, self.options, self.stream = data, options, stream
        self.noise = np.empty(data.lattice.size, np.float32)
        self.precision = math.exp(2 * draw_normal(stream))
        self.sweep()

    def sweep(self) -> None:
        fill_normal(self.stream, self.noise)
        self.kept = 1 / (1 + self.precision * self.data.variance)
        self.effect = self.kept * self.data.effect + np.sqrt(self.kept * self.data.variance) * self.noise
        rate = self.options.rate + float(self.effect @ self.effect) / 2
        self.precision = draw_gamma(self.stream, 1 + self.effect.size / 2) / rate

    def draw(self) -> Draw:
        return Draw(
            self.effect, scalars={"log_precision": math.log(self.precision)}, maps={"kept": self.kept}
        )


class Shrink(Model[Estimate, ShrinkOptions]):
    name = "shrink"
    summary = "Each voxel shrunk towards zero by a learned amount"
    citation = "The example plugin of BayesBOLD."
    options = ShrinkOptions

    def needs(self, options: ShrinkOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: Estimate, options: ShrinkOptions, sampler: Sampler) -> Fit:
        posterior = sampler.run(lambda stream: ShrinkChain(data, options, stream))
        return Fit(
            posterior,
            maps=[Map("kept", posterior.maps["kept"].mean, "The share of the estimate that is kept.")],
        )


@hookimpl
def bayesbold_models() -> list[Shrink]:
    return [Shrink()]
