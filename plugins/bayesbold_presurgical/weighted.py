"""The chain behind `bn`, `rh` and `samcar3`, whose fields have the weighted edges of `edges.py`."""

import math
from abc import abstractmethod

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Float32s, Graph, Stream, best_relaxation, rescale_field, update_weighted_field
from bayesbold_presurgical.common import ZMapChain, dispersed_fields, total_of
from bayesbold_presurgical.edges import Scales, choose, find_weights
from bayesbold_presurgical.exact import ExactPrior
from bayesbold_presurgical.options import EdgeOptions
from bayesbold_presurgical.pseudo import PseudoLikelihood
from bayesbold_presurgical.smooth import LogVariances, exponential, log_uniforms, variance_cost

f32 = np.float32
SCALE_MAP = "The logarithm of each voxel's prior variance, in Z²: larger is less smoothing."
_PINNED = 1e15
"""The shape and rate of a gamma prior that allows no stretch."""


class WeightedChain(ZMapChain):
    """Each voxel has a variance τᵢ², whose prior has an inverse-gamma factor of `shapes` and `rates`."""

    adds_scales = False
    log_scales: Float32s
    """ln τ²."""
    shapes: Float32s
    rates: Float32s

    def __init__(self, data: ZMaps, stream: Stream, *, pseudo_likelihood: bool) -> None:
        super().__init__(data, stream)
        lattice, count = self.lattice, len(self.data)
        self.effects = dispersed_fields(lattice, self.data, stream)
        self.prior = (
            PseudoLikelihood(lattice, count) if pseudo_likelihood else ExactPrior(lattice, count, stream)
        )
        self.correlation_field = lattice.new_field()
        self.weights = np.zeros((count, 3, lattice.size + 1), f32)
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
        """A Gibbs sweep from (2.7), (2.8) or (3.10), and the data."""
        self.data_precision[:, :-1] = self.noise_precision()
        find_weights(self.graph, self.scales_of(self.log_scales, self.correlation_field), self.weights)
        for field, weights, *data in zip(
            self.effects, self.weights, self.data, self.data_precision, strict=True
        ):
            update_weighted_field(
                self.stream, self.graph, field, weights, 1.0, data[0], data[1], self.relaxation
            )

    def rescale(self) -> None:
        """Redraw μ's levels. Under the exact prior, also stretch μ about them along with every τ."""
        state = (self.stream, self.stacked_graph, self.effects.ravel(), 1.0)
        data = (self.padded_data.ravel(), self.data_precision.ravel())
        if isinstance(self.prior, ExactPrior):
            rate = total_of(self.rates * exponential(self.log_scales, -1.0))
            ratio = rescale_field(*state, *data, total_of(self.shapes), rate)
            self.log_scales -= math.log(ratio)
            self.prior.auxiliaries *= ratio**-0.5
        else:
            rescale_field(*state, *data, _PINNED, _PINNED)
        self.effects[:, -1] = 0

    def scales_of(self, logs: Float32s, correlation_field: Float32s) -> Scales:
        values = self.lattice.new_field(exponential(logs, self.scale_power))
        return Scales(values, correlation_field, self.adds_scales)

    def cost_of(self, logs: Float32s, correlation_field: Float32s) -> float:
        """−ln of μ's prior and of τ²'s inverse-gamma factors."""
        own_costs = variance_cost(logs, self.shapes, self.rates)
        return self.prior.cost_of(self.scales_of(logs, correlation_field)) + total_of(own_costs)

    def begin_scales(self) -> Scales:
        scales = self.scales_of(self.log_scales, self.correlation_field)
        find_weights(self.graph, scales, self.weights)
        self.prior.begin(self.effects, self.weights, scales)
        return scales

    def try_colour(
        self, scales: Scales, part: slice, logs: Float32s, correlations: Float32s, log_ratio: Float32s
    ) -> Float32s:
        """Metropolis steps to new ln τ² and ρ; returns what `choose` needs. `log_ratio` is what `cost_of` omits."""
        prior, old_logs = (self.shapes[part], self.rates[part]), self.log_scales[part]
        allowance = log_ratio + variance_cost(old_logs, *prior) - variance_cost(logs, *prior)
        allowance -= log_uniforms(self.stream, logs.size)
        self.prior.try_colour(scales, part, (exponential(logs, self.scale_power), correlations), allowance)
        choose(allowance, logs, old_logs)
        return allowance

    def tune(self) -> None:
        typical = float(np.median(self.weights[self.weights > 0]))
        self.relaxation = best_relaxation(self.graph, typical, self.data_precision[0])


class SmoothScaleChain(WeightedChain):
    """ln τ² has a CAR prior."""

    def __init__(self, data: ZMaps, options: EdgeOptions, stream: Stream) -> None:
        super().__init__(data, stream, pseudo_likelihood=options.pseudo_likelihood)
        # From a smooth start, a chain can spend thousands of sweeps taking activation for noise.
        self.scale_field = field = LogVariances(self.lattice, options, stream, 1.0, variance=5.0)
        field.is_costly = True
        field.fix_variance(options.scale_roughness)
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
