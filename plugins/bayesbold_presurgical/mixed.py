"""Several Z maps as noisy copies of one, equation (3.12):

yᵢₖ ~ N(μᵢ, τ²),   μᵢ = β₀ + bᵢ,   b ~ CAR(σ²),   β₀ flat,   τ² and σ² inverse-gamma.

With b summing to 0, β₀ is the field's level, so the chain holds μ itself.
"""

import math

import numpy as np

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import (
    Draw,
    Float32s,
    Floats,
    Stream,
    best_relaxation,
    rescale_field,
    update_field,
)
from bayesbold_presurgical.common import (
    NoiseVariance,
    ZMapChain,
    dispersed,
    dispersed_fields,
    draw_variance,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import NoiseOptions


class GaussianFieldChain(ZMapChain):
    """One CAR field, seen through Gaussian noise. `svc` is one too."""

    def __init__(self, data: ZMaps, options: NoiseOptions, stream: Stream, start: Float32s) -> None:
        super().__init__(data, stream)
        self.options = options
        self.field = dispersed_fields(self.lattice, start[None], stream)[0]
        self.variance = dispersed(stream, 0.2)
        self.noise = NoiseVariance(options, stream)
        self.data_precision = np.ones(self.lattice.size, np.float32)
        self.relaxation = 0.0

    def update_field_and_variance(self, data_mean: Float32s) -> None:
        """The full conditionals of b and σ² (4.6), and a move that stretches both."""
        state, data = (self.stream, self.graph, self.field), (data_mean, self.data_precision)
        roughness = update_field(*state, 1 / self.variance, *data, self.relaxation)
        variance = draw_variance(self.stream, self.options, self.lattice.rank, roughness)
        prior = (self.options.variance_shape, self.options.variance_rate)
        self.variance = 1 / rescale_field(*state, 1 / variance, *data, *prior)

    def tune(self) -> None:
        self.relaxation = best_relaxation(self.graph, 1 / self.variance, self.data_precision)

    @property
    def scalars(self) -> dict[str, float]:
        return {"log_field_variance": math.log(self.variance), **self.noise.scalars}


class MixedChain(GaussianFieldChain):
    """One chain of `mixed`."""

    def __init__(self, data: ZMaps, options: NoiseOptions, stream: Stream) -> None:
        self.average = data.values.mean(axis=0)
        super().__init__(data, options, stream, self.average)

    def sweep(self) -> None:
        self.data_precision[:] = len(self.data) / self.noise.value
        self.update_field_and_variance(self.average)
        self.noise.update(self.data, [self.field] * len(self.data))

    def draw(self) -> Draw:
        return Draw(self.field[:-1], self.scalars)


class Mixed(ZMapModel[NoiseOptions]):
    """`--model mixed`."""

    name = "mixed"
    summary = "One smooth map behind several Z maps of the same task"
    options = NoiseOptions
    takes = NeedsZMaps(fewest=2, most=None, one_target=True)
    chain_type = MixedChain
    warmup = 300

    def unsmoothed(self, values: Floats) -> Floats:
        average: Floats = values.mean(axis=0)
        return average
