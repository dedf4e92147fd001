"""Random effects with an intrinsic Gaussian field on one coefficient b of the group's design:

estimateₛᵢ ~ N(xₛ'βᵢ, varianceₛᵢ + τᵢ²),   p(b | λ) ∝ λ^(rank/2) exp(−λ/2 Σ (bᵢ − bⱼ)²),   λ ~ Gamma.

Each τᵢ lies on a grid, with a half-Cauchy prior, so a sweep's cost does not depend on the number of subjects.
"""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from bayesbold.group.likelihood import Mixture
from bayesbold.plugin import Estimate, Fit, Map, Model, NeedsEstimate, Options
from bayesbold.sampler import (
    Chain,
    Draw,
    Float32s,
    Sampler,
    Smoother,
    Stream,
    best_relaxation,
    draw_gamma,
    draw_normal,
    fast_exp,
    fill_normal,
    fill_uniform,
    kernel,
    rescale_field,
    update_field,
)

f32 = np.float32
_VOXELS_AT_ONCE = 256
Planes = tuple[Float32s, Float32s, Float32s]


@dataclass(frozen=True, kw_only=True)
class CohortEstimate(Estimate):
    """The unsmoothed random-effects estimate, with the likelihood that it summarises."""

    mixture: Mixture


class GroupOptions(Options):
    precision_shape: float = Field(1.0, gt=0, description="Shape of the field precision's gamma prior.")
    precision_rate: float = Field(
        0.01, gt=0, description="Rate of that prior, in the coefficient's squared units."
    )


@kernel
def update_between_sd(
    stream: Stream, nodes: Planes, log_weights: Float32s, field: Float32s, out: Planes
) -> None:
    """Draw each voxel's node given the field. `nodes` and `out` both hold the mean, the precision and τ."""
    count, size = log_weights.shape
    shares, uniforms = np.empty((count, _VOXELS_AT_ONCE), f32), np.empty(_VOXELS_AT_ONCE, f32)
    highest, total, chosen = (
        np.empty_like(uniforms),
        np.empty_like(uniforms),
        np.empty(_VOXELS_AT_ONCE, np.int32),
    )
    for start in range(0, size, _VOXELS_AT_ONCE):
        values = field[start : min(start + _VOXELS_AT_ONCE, size)]
        highest[:], total[:], chosen[:] = -np.inf, 0, 0
        for node in range(count):
            mean, precision, weight = (
                nodes[0][node, start:],
                nodes[1][node, start:],
                log_weights[node, start:],
            )
            share = shares[node]
            for i in range(values.size):
                share[i] = weight[i] - f32(0.5) * precision[i] * (values[i] - mean[i]) * (values[i] - mean[i])
                highest[i] = max(highest[i], share[i])
        for share in shares:
            for i in range(values.size):
                total[i] += fast_exp(share[i] - highest[i])
                share[i] = total[i]
        fill_uniform(stream, uniforms)
        for share in shares[:-1]:
            for i in range(values.size):
                chosen[i] += share[i] < uniforms[i] * total[i]
        for plane in range(3):
            for i in range(values.size):
                out[plane][start + i] = nodes[plane][chosen[i], start + i]


class GroupChain(Chain):
    def __init__(self, data: CohortEstimate, options: GroupOptions, stream: Stream) -> None:
        self.stream, self.lattice, self.options, self.mixture = stream, data.lattice, options, data.mixture
        self.mean, self.data_precision, self.between_sd = np.empty((3, data.lattice.size), f32)
        fill_normal(stream, self.mean)
        self.effect = data.lattice.new_field(data.effect + 2 * np.sqrt(data.variance) * self.mean)
        self.precision = math.exp(1.5 * draw_normal(stream)) / float(np.median(data.variance))
        self.relaxation = 0.0
        self._update_between_sd()

    def _update_between_sd(self) -> None:
        nodes = (self.mixture.mean, self.mixture.precision, self.mixture.between_sd)
        out = (self.mean, self.data_precision, self.between_sd)
        update_between_sd(self.stream, nodes, self.mixture.log_weight, self.effect, out)

    def sweep(self) -> None:
        stream, graph, data = self.stream, self.lattice.graph, (self.mean, self.data_precision)
        shape, rate = self.options.precision_shape, self.options.precision_rate
        roughness = update_field(stream, graph, self.effect, self.precision, *data, self.relaxation)
        precision = draw_gamma(stream, shape + self.lattice.rank / 2) / (rate + roughness / 2)
        self.precision = rescale_field(stream, graph, self.effect, precision, *data, shape, rate)
        self._update_between_sd()

    def tune(self) -> None:
        self.relaxation = best_relaxation(self.lattice.graph, self.precision, self.data_precision)

    def draw(self) -> Draw:
        return Draw(
            self.effect[:-1], {"log_precision": math.log(self.precision)}, {"between_sd": self.between_sd}
        )


class Group(Model[CohortEstimate, GroupOptions]):
    name = "group"
    summary = "Random effects across subjects, with a Gaussian field on the group effect"
    citation = (
        "Gössl C, Auer DP, Fahrmeir L (2000). Bayesian spatio-temporal inference in functional magnetic "
        "resonance imaging. Sonderforschungsbereich 386, Paper 192, LMU München."
    )
    options = GroupOptions
    default_decision = "calibrated"

    def needs(self, options: GroupOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: CohortEstimate, options: GroupOptions, sampler: Sampler) -> Fit:
        posterior = sampler.run(lambda stream: GroupChain(data, options, stream))
        between = Map(
            "betweensd",
            posterior.maps["between_sd"].mean,
            "The sd between subjects, in percent signal change.",
        )
        precision = math.exp(posterior.scalars["log_precision"].mean)
        return Fit(posterior, [between], smoother=Smoother(data.lattice, 1 / data.variance, precision))
