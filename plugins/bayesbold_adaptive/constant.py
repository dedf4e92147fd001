"""Model (1): one effect for the whole run, with the baseline and the other regressors integrated out."""

from collections.abc import Callable

import numpy as np

from bayesbold.plugin import Estimate
from bayesbold.sampler import Chain, Draw, Floats, Stream, update_data_precision
from bayesbold_adaptive.field import WeightedField
from bayesbold_adaptive.options import FieldOptions

NewField = Callable[[Stream, Floats, Floats], WeightedField]
"""Starts a field from a stream, an estimate and its standard error."""


class ConstantChain(Chain):
    """An effect that is constant in time, under any of the paper's fields."""

    def __init__(self, data: Estimate, options: FieldOptions, new_field: NewField, stream: Stream) -> None:
        self.stream = stream
        self.likelihood = data.likelihood(options.noise_shape, options.noise_rate)
        self.data_precision = (1 / data.variance).astype(np.float32)
        self.fields = [new_field(stream, data.effect, np.sqrt(data.variance))]

    def sweep(self) -> None:
        update_data_precision(self.stream, self.likelihood, self.fields[0].values, self.data_precision)
        self.fields[0].update(self.likelihood.estimate, self.data_precision)

    def tune(self) -> None:
        self.fields[0].tune(self.data_precision)

    def end_warmup(self) -> None:
        self.fields[0].end_warmup()

    def draw(self) -> Draw:
        field = self.fields[0]
        maps = field.maps()
        return Draw(field.values[:-1], field.scalars(), maps, checked=tuple(maps))
