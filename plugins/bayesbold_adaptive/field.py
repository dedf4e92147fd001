"""One coefficient's field under prior (6), p(β | τ², w) ∝ τ^rank exp(−τ²/2 Σ wᵢⱼ (βᵢ − βⱼ)²), τ² ~ Gamma.

Given its weights, every prior in the paper is of this form. The models differ in how they draw them.
"""

import math

import numpy as np

from bayesbold.sampler import (
    Float32s,
    Floats,
    Lattice,
    Stream,
    best_relaxation,
    draw_gamma,
    draw_normal,
    draw_uniform,
    edge_differences,
    kernel,
    new_normals,
    rescale_field,
    unit_edges,
    update_weighted_field,
)
from bayesbold_adaptive.options import LaplaceOptions

f32 = np.float32
STRETCH_STEPS = 40


class WeightedField:
    """A field with its weights at 1 and its precision fixed. Subclasses set either free."""

    def __init__(self, stream: Stream, lattice: Lattice, estimate: Floats, standard_error: Floats) -> None:
        self.stream = stream
        self.graph = lattice.graph
        self.values = lattice.new_field(estimate + 2 * standard_error * new_normals(stream, lattice.size))
        self.edges = unit_edges(self.graph)
        self.weights = self.edges.copy()
        self.rises = np.zeros_like(self.edges)
        """Room for the field's edge differences."""
        self.precision = 1.0
        self.relaxation = 0.0

    def update(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """Draw the weights, then β from (6) times its Gaussian likelihood."""
        self.update_weights(data_mean, data_precision)
        update_weighted_field(
            self.stream,
            self.graph,
            self.values,
            self.weights,
            self.precision,
            data_mean,
            data_precision,
            self.relaxation,
        )

    def update_weights(self, data_mean: Float32s, data_precision: Float32s) -> None:
        """Nothing to draw while they are fixed."""

    def tune(self, data_precision: Float32s) -> None:
        typical_weight = float(np.median(self.weights[self.edges > 0])) if self.edges.any() else 0.0
        self.relaxation = best_relaxation(self.graph, self.precision * typical_weight, data_precision)

    def end_warmup(self) -> None:
        """Freeze whatever the warm-up has learned."""

    def scalars(self) -> dict[str, float]:
        return {}

    def maps(self) -> dict[str, Float32s]:
        return {}


class GaussField(WeightedField):
    """The Gauss prior: it learns τ²."""

    def __init__(
        self,
        stream: Stream,
        lattice: Lattice,
        estimate: Floats,
        standard_error: Floats,
        options: LaplaceOptions,
    ) -> None:
        super().__init__(stream, lattice, estimate, standard_error)
        self.prior = (options.precision_shape, options.precision_rate)
        self.precision = math.exp(draw_normal(stream)) / float(np.median(standard_error)) ** 2
        self.anchor = lattice.new_field()
        """A recent mean of the field. Any value is valid; a good one lets τ² move further."""
        self.anchor_rises = np.zeros_like(self.edges)
        self._recent_mean: Float32s | None = self.values.copy()
        self._sweeps = 0

    def update(self, data_mean: Float32s, data_precision: Float32s) -> None:
        super().update(data_mean, data_precision)
        edge_differences(self.graph, self.values, self.rises)
        roughness = roughness_terms(self.weights, self.rises, self.anchor_rises)
        rank = data_mean.size - self.graph.component_count
        self.precision = draw_precision(self.stream, rank, roughness, self.prior)
        self.precision = stretch_about_anchor(
            self.stream,
            (self.values, self.anchor, data_mean, data_precision),
            roughness,
            self.graph.component_count,
            self.precision,
            self.prior,
        )
        self.precision = rescale_field(
            self.stream, self.graph, self.values, self.precision, data_mean, data_precision, *self.prior
        )
        if self._recent_mean is not None:
            self._sweeps += 1
            self._recent_mean += (self.values - self._recent_mean) * f32(4 / (3 + self._sweeps))

    def tune(self, data_precision: Float32s) -> None:
        super().tune(data_precision)
        if self._recent_mean is not None:
            self.move_anchor(self._recent_mean)

    def move_anchor(self, field: Float32s) -> None:
        self.anchor[:] = field
        edge_differences(self.graph, self.anchor, self.anchor_rises)

    def end_warmup(self) -> None:
        self._recent_mean = None

    def scalars(self) -> dict[str, float]:
        return {"log_precision": math.log(self.precision)}


@kernel
def roughness_terms(weights: Float32s, rises: Float32s, anchor_rises: Float32s) -> tuple[float, float, float]:
    """With β = anchor + r, the sums Σ w Δanchor², Σ w Δanchor Δr and Σ w Δr²."""
    fixed = cross = free = 0.0
    for axis in range(3):
        weight, rise, anchor_rise = weights[axis], rises[axis], anchor_rises[axis]
        for i in range(weight.size):
            rest = rise[i] - anchor_rise[i]
            fixed += weight[i] * np.float64(anchor_rise[i]) * anchor_rise[i]
            cross += weight[i] * np.float64(anchor_rise[i]) * rest
            free += weight[i] * np.float64(rest) * rest
    return fixed, cross, free


@kernel
def draw_precision(
    stream: Stream, rank: int, roughness: tuple[float, float, float], prior: tuple[float, float]
) -> float:
    """The gamma full conditional of τ² (step 4 of section 3)."""
    fixed, cross, free = roughness
    return draw_gamma(stream, prior[0] + rank / 2) / (prior[1] + max(fixed + 2 * cross + free, 0.0) / 2)


@kernel
def stretch_about_anchor(
    stream: Stream,
    arrays: tuple[Float32s, Float32s, Float32s, Float32s],
    roughness: tuple[float, float, float],
    components: int,
    precision: float,
    prior: tuple[float, float],
) -> float:
    """Stretch β − anchor by s while τ² becomes τ²/s², by Metropolis steps on log s. Returns τ².

    A field with borders cannot be stretched as a whole, since the data fix their heights.
    """
    values, anchor, data_mean, data_precision = arrays
    information = agreement = 0.0
    for i in range(data_mean.size):
        rest = np.float64(values[i] - anchor[i])
        information += data_precision[i] * rest * rest
        agreement += data_precision[i] * rest * (data_mean[i] - anchor[i])
    fixed, cross, _ = roughness
    log_stretch, log_density = 0.0, -math.inf
    for step in range(STRETCH_STEPS + 1):
        # The step's size must not change along the path of s, so it is drawn from a wide, fixed range.
        size = 2.0 * float(data_mean.size) ** (-0.5 * draw_uniform(stream) ** 0.5)
        proposal = log_stretch + (size * draw_normal(stream) if step else 0.0)
        stretch = math.exp(proposal)
        density = (components - 2 * prior[0]) * proposal + stretch * (agreement - stretch * information / 2)
        density -= precision * ((prior[1] + fixed / 2) / stretch**2 + cross / stretch)
        if math.log(draw_uniform(stream)) < density - log_density:
            log_stretch, log_density = proposal, density
    factor = f32(math.exp(log_stretch))
    for i in range(data_mean.size):
        values[i] = anchor[i] + factor * (values[i] - anchor[i])
    return precision * math.exp(-2 * log_stretch)
