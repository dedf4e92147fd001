"""A part of a larger model that has the spatial prior (7), with a precision of its own."""

import math

import numpy as np

from bayesbold.sampler import (
    Float32s,
    Lattice,
    Stream,
    best_relaxation,
    draw_normal,
    rescale_field,
    update_field,
)
from bayesbold_spatiotemporal.spatial import SpatialOptions, draw_precision


class SmoothedField:
    """The field of `spatial`, as a part of a larger model."""

    def __init__(
        self,
        values: Float32s,
        lattice: Lattice,
        options: SpatialOptions,
        data_precision: Float32s,
        stream: Stream,
    ) -> None:
        self.values, self.graph, self.rank, self.stream = values, lattice.graph, lattice.rank, stream
        self.prior = (options.precision_shape, options.precision_rate)
        self.data_precision = data_precision
        self.precision = float(np.median(data_precision)) * math.exp(1.5 * draw_normal(stream))
        self.relaxation = 0.0

    def update(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """The field and its precision, as in `spatial`."""
        self.data_precision, field, data = (
            data_precision,
            (self.stream, self.graph, self.values),
            (data_mean, data_precision),
        )
        roughness = update_field(*field, self.precision, *data, self.relaxation)
        precision = draw_precision(self.stream, self.rank, roughness, *self.prior)
        self.precision = rescale_field(*field, precision, *data, *self.prior)

    def tune(self) -> None:
        self.relaxation = best_relaxation(self.graph, self.precision, self.data_precision)
