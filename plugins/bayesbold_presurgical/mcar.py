"""The multivariate CAR model, equations (3.1) and (3.5):

yᵢₖ ~ N(μᵢₖ, τ²),   μᵢ | rest ~ N(μ̃ᵢ, Λ/nᵢ),   Λ ~ IW(I, K),   τ² inverse-gamma,

for K maps, where voxel i has nᵢ neighbours with mean μ̃ᵢ.
"""

import math
from dataclasses import replace
from itertools import combinations, combinations_with_replacement

import numpy as np

from bayesbold.plugin import Fit, Map, NeedsZMaps, ZMaps
from bayesbold.sampler import (
    Draw,
    Float32s,
    Floats,
    Graph,
    Sampler,
    Stream,
    best_relaxation,
    draw_gamma,
    draw_normal,
    draw_uniform,
    kernel,
    new_normals,
    update_field,
)
from bayesbold_presurgical.common import (
    NoiseVariance,
    ZMapChain,
    cross_roughness,
    dispersed,
    dispersed_fields,
    total_of,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import UnitNoiseOptions


@kernel
def _component_totals(graph: Graph, rows: Float32s) -> Floats:
    totals = np.zeros((len(rows), graph.component_count))
    for row in range(len(rows)):
        for segment, component in enumerate(graph.segment_components):
            start, stop = graph.segment_starts[segment], graph.segment_starts[segment + 1]
            totals[row, component] += total_of(rows[row][start:stop])
    return totals


@kernel
def _add_to_components(graph: Graph, rows: Float32s, shifts: Floats) -> None:
    for row in range(len(rows)):
        for segment, component in enumerate(graph.segment_components):
            values = rows[row][graph.segment_starts[segment] : graph.segment_starts[segment + 1]]
            shift = np.float32(shifts[row, component])
            for i in range(values.size):
                values[i] += shift


@kernel
def _products(rows: Float32s, other_rows: Float32s, size: int) -> Floats:
    """rows·other_rows' over the first `size` columns, summed in float64."""
    products = np.empty((len(rows), len(other_rows)))
    for row in range(len(rows)):
        for other in range(len(other_rows)):
            first, second, total = rows[row], other_rows[other], 0.0
            for i in range(size):
                total += np.float64(first[i]) * second[i]
            products[row, other] = total
    return products


class McarChain(ZMapChain):
    """One chain of `mcar`."""

    def __init__(self, data: ZMaps, options: UnitNoiseOptions, stream: Stream) -> None:
        super().__init__(data, stream)
        self.count = len(self.data)
        self.prior_dof = self.count
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.covariance = np.diag([dispersed(stream, 0.2) for _ in self.data])
        self.noise = NoiseVariance(options, stream)
        self.data_precision = np.ones(self.lattice.size, np.float32)
        self.component_sizes = np.bincount(self.lattice.components)
        self.relaxations = [0.0] * self.count

    def sweep(self) -> None:
        self.update_effects()
        self.update_covariance()
        self.remix()
        self.noise.update(self.data, self.effects)

    def update_effects(self) -> None:
        """Along Λ's eigenvectors the maps are independent CAR fields, in the same white noise."""
        variances, vectors = np.linalg.eigh(self.covariance)
        rotation = vectors.astype(np.float32)
        fields, data = rotation.T @ self.effects, rotation.T @ self.data
        self.data_precision[:] = 1 / self.noise.value
        for field, mean, variance, relaxation in zip(fields, data, variances, self.relaxations, strict=True):
            update_field(self.stream, self.graph, field, 1 / variance, mean, self.data_precision, relaxation)
        if self.noise.options.noise_variance is None:
            self.stretch_noise(np.pad(data, [(0, 0), (0, 1)]), fields, variances)
        self.effects = rotation @ fields

    def stretch_noise(self, data: Float32s, fields: Float32s, variances: Floats) -> None:
        """Multiply the residuals y − μ by s, and τ² by s². A small τ² is otherwise pinned by them.

        The fields' prior makes s Gaussian, which leaves τ²'s prior to accept on.
        """
        errors, information, agreement = data - fields, 0.0, 0.0
        for row, variance in enumerate(variances):
            information += cross_roughness(self.graph, errors[row], errors[row]) / variance
            agreement += cross_roughness(self.graph, errors[row], data[row]) / variance
        stretch = float(agreement / information + draw_normal(self.stream) / math.sqrt(information))
        options = self.noise.options
        log_ratio = -(2 * options.variance_shape + 1) * math.log(abs(stretch))
        log_ratio -= options.variance_rate / self.noise.value * (stretch**-2 - 1)
        if math.log(draw_uniform(self.stream)) < log_ratio:
            fields[:] = data - stretch * errors
            self.noise.value *= stretch**2

    def update_covariance(self) -> None:
        """Λ ~ IW(I + Σ (μᵢ − μⱼ)(μᵢ − μⱼ)', K + rank), by Bartlett's decomposition."""
        scale = np.eye(self.count)
        for row, column in combinations_with_replacement(range(self.count), 2):
            scale[column, row] += cross_roughness(self.graph, self.effects[row], self.effects[column])
        dofs = self.prior_dof + self.lattice.rank - np.arange(self.count)
        bartlett = np.diag([math.sqrt(2 * draw_gamma(self.stream, dof / 2)) for dof in dofs])
        bartlett += np.tril(new_normals(self.stream, self.count, self.count), -1)
        root = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
        self.covariance = root.T @ root

    def remix(self) -> None:
        """Redraw the levels, and turn μ about them into Aμ while Λ becomes AΛA'.

        This is `rescale_field` for matrices. A is proposed from its likelihood, a regression of the data
        on μ, which leaves Λ's prior and the group's measure |A|^−K to accept on.
        """
        sizes, sd = self.component_sizes, self.noise.value**0.5
        _add_to_components(self.graph, self.effects, -_component_totals(self.graph, self.effects) / sizes)
        if self.lattice.rank > self.count:
            inverse = np.linalg.inv(_products(self.effects, self.effects, self.lattice.size))
            mixing = _products(self.data, self.effects, self.lattice.size) @ inverse
            mixing += sd * new_normals(self.stream, self.count, self.count) @ np.linalg.cholesky(inverse).T
            proposal = mixing @ self.covariance @ mixing.T
            log_ratio = -(self.prior_dof + self.count) * np.linalg.slogdet(mixing)[1]
            log_ratio -= np.trace(np.linalg.inv(proposal) - np.linalg.inv(self.covariance)) / 2
            if math.log(draw_uniform(self.stream)) < log_ratio:
                self.covariance, self.effects = proposal, mixing.astype(np.float32) @ self.effects
        levels = _component_totals(self.graph, self.data) / sizes
        levels += sd * new_normals(self.stream, *levels.shape) / np.sqrt(sizes)
        _add_to_components(self.graph, self.effects, levels)

    def tune(self) -> None:
        variances = np.linalg.eigvalsh(self.covariance)
        self.relaxations = [best_relaxation(self.graph, 1 / each, self.data_precision) for each in variances]

    def draw(self) -> Draw:
        sds = np.sqrt(np.diag(self.covariance))
        scalars = {f"log_field_variance_{row + 1}": 2 * math.log(sd) for row, sd in enumerate(sds)}
        for row, column in combinations(range(self.count), 2):
            correlation = self.covariance[row, column] / (sds[row] * sds[column])
            scalars[f"correlation_{row + 1}_{column + 1}"] = correlation
        return Draw(self.effects[:, :-1], scalars | self.noise.scalars)


class Mcar(ZMapModel[UnitNoiseOptions]):
    """`--model mcar`."""

    name = "mcar"
    summary = "Smooths several Z maps together, with one covariance between them"
    options = UnitNoiseOptions
    takes = NeedsZMaps(fewest=2, most=None)
    chain_type = McarChain
    warmup = 300

    def fit(self, data: ZMaps, options: UnitNoiseOptions, sampler: Sampler) -> Fit:
        fit = super().fit(data, options, sampler)
        pairs = [each.mean for name, each in fit.posterior.scalars.items() if name.startswith("correlation")]
        correlation = Map(
            "correlation",
            np.outer(pairs, np.ones(data.lattice.size)).squeeze(),
            "The correlation in Λ, the same in all voxels; a frame a pair of maps (1-2, 1-3, …, 2-3, …).",
        )
        return replace(fit, maps=[*fit.maps, correlation], details={**fit.details, "Correlations": pairs})
