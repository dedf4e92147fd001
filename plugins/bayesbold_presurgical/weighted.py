"""The chain behind `bn`, `rh` and `samcar3`, whose fields have the weighted edges of `edges.py`."""

import math
from abc import abstractmethod

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Float32s, Graph, Stream, best_relaxation, rescale_field
from bayesbold_presurgical.common import ZMapChain, dispersed_fields, total_of
from bayesbold_presurgical.edges import (
    Scales,
    choose,
    find_differences,
    find_factors,
    find_weights,
    try_scales,
    update_weighted_field,
)
from bayesbold_presurgical.smooth import LogVariances, exponential, log_uniforms, variance_cost

f32 = np.float32
SCALE_MAP = "The logarithm of each voxel's prior variance τ², in Z²: larger is less smoothing."


class WeightedChain(ZMapChain):
    """Each voxel has a variance τᵢ², whose prior has an inverse-gamma factor of `shapes` and `rates`."""

    adds_scales = False
    log_scales: Float32s
    """ln τ²."""
    shapes: Float32s
    rates: Float32s

    def __init__(self, data: ZMaps, stream: Stream) -> None:
        super().__init__(data, stream)
        count, size = self.data.shape
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.correlation_field = self.lattice.new_field()
        self.weights, self.differences = np.zeros((2, count, 6, size), f32)
        self.factors = np.zeros((count, 2, size + 1), f32)
        # The sentinels have no data, so that all fields together can pass for one.
        self.padded_data = np.pad(self.data, [(0, 0), (0, 1)])
        self.data_precision = np.zeros_like(self.padded_data)
        self.stacked_graph = _stacked(self.graph, count)
        self.relaxation = 0.0
        self.scale_power = 1.0 if self.adds_scales else 0.5

    @abstractmethod
    def noise_precision(self) -> Float32s | float:
        """1/σ², of each voxel or of all."""

    @abstractmethod
    def update_scales(self) -> None:
        """Update everything but μ."""

    def sweep(self) -> None:
        self.update_effects()
        self.rescale()
        self.update_scales()

    def update_effects(self) -> None:
        self.data_precision[:, :-1] = self.noise_precision()
        find_weights(self.graph, self.scales_of(self.log_scales, self.correlation_field), self.weights)
        for rows in zip(self.effects, self.weights, self.data, self.data_precision, strict=True):
            update_weighted_field(self.stream, self.graph, *rows, self.relaxation)

    def rescale(self) -> None:
        """Redraw μ's levels, and stretch it about them along with every τ. The weights' shape is unchanged,
        so this move is exact for the model's joint prior, determinant included.
        """
        rate = total_of(self.rates * exponential(self.log_scales, -1.0))
        field, data = self.effects.ravel(), (self.padded_data.ravel(), self.data_precision.ravel())
        ratio = rescale_field(self.stream, self.stacked_graph, field, 1.0, *data, total_of(self.shapes), rate)
        self.effects[:, -1] = 0
        self.log_scales -= math.log(ratio)

    def scales_of(self, logs: Float32s, correlation_field: Float32s) -> Scales:
        values = self.lattice.new_field(exponential(logs, self.scale_power))
        return Scales(values, correlation_field, self.adds_scales)

    def cost_of(self, logs: Float32s, correlation_field: Float32s) -> float:
        """−ln of the pseudo-likelihood and of τ²'s inverse-gamma factors. It overwrites `factors`."""
        find_weights(self.graph, self.scales_of(logs, correlation_field), self.weights)
        own_costs = variance_cost(logs, self.shapes, self.rates)
        return find_factors(self.weights, self.differences, self.factors) + total_of(own_costs)

    def begin_scales(self) -> Scales:
        """Bring `differences` and `factors` up to date, for `try_colour`."""
        find_differences(self.graph, self.effects, self.differences)
        self.cost_of(self.log_scales, self.correlation_field)
        return self.scales_of(self.log_scales, self.correlation_field)

    def try_colour(
        self, scales: Scales, part: slice, logs: Float32s, correlations: Float32s, log_ratio: Float32s
    ) -> None:
        """Metropolis steps to new ln τ² and ρ. `log_ratio` is what `cost_of` leaves out."""
        prior, old_logs = (self.shapes[part], self.rates[part]), self.log_scales[part]
        allowance = log_ratio + variance_cost(old_logs, *prior) - variance_cost(logs, *prior)
        allowance -= log_uniforms(self.stream, logs.size)
        proposal = (exponential(logs, self.scale_power), correlations)
        try_scales(self.graph, scales, self.differences, self.factors, part.start, proposal, allowance)
        choose(allowance, logs, old_logs)

    def tune(self) -> None:
        typical = float(np.median(self.factors[0, 0, :-1] / self.graph.degree))
        self.relaxation = best_relaxation(self.graph, typical, self.data_precision[0])


class SmoothScaleChain(WeightedChain):
    """ln τ² has a CAR prior."""

    def use_scale_field(self, field: LogVariances) -> None:
        self.scale_field = field
        self.log_scales, self.shapes, self.rates = field.values, field.shapes, field.rates

    def update_scale_field(self) -> float:
        """Move ln τ² as a whole, with its variance. Returns the new `cost_of`."""
        return self.scale_field.update_as_a_whole(
            self.cost_of(self.log_scales, self.correlation_field),
            lambda logs: self.cost_of(logs, self.correlation_field),
        )

    def tune(self) -> None:
        super().tune()
        self.scale_field.tune()

    @property
    def scalars(self) -> dict[str, float]:
        return {
            "mean_log_scale": total_of(self.log_scales) / self.lattice.size,
            "log_scale_roughness": math.log(self.scale_field.variance),
        }


def _stacked(graph: Graph, count: int) -> Graph:
    """The components of `count` fields laid end to end. Each sentinel joins the segment before it."""
    copies, length = np.arange(count)[:, None], graph.degree.size + 1
    return graph._replace(
        segment_starts=np.append(graph.segment_starts[:-1] + length * copies, length * count),
        segment_components=(graph.segment_components + graph.component_count * copies).ravel(),
        component_count=graph.component_count * count,
    )
