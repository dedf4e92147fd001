"""SAMCAR I, in which each voxel has its own covariance between the K maps, equation (3.6):

yᵢₖ ~ N(μᵢₖ, τ²),   μᵢ | rest ~ N(μ̃ᵢ, Ωᵢ),   Ωᵢ ~ IW(I, K),   τ² inverse-gamma.

Ω sees μ through its pseudo-likelihood. The matrices are (K, K, voxels), so that loops over voxels vectorise.
"""

from itertools import combinations
from typing import ClassVar

import numpy as np

from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.sampler import Draw, Float32s, Stream, fill_gamma, new_normals
from bayesbold_presurgical.common import (
    NoiseVariance,
    ZMapChain,
    dispersed_fields,
    draw_with_maps,
    find_departures,
    neighbour_means,
)
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import UnitNoiseOptions
from bayesbold_presurgical.smooth import colour_slices

f32 = np.float32


def draw_from_precision(stream: Stream, precisions: Float32s, pulls: Float32s) -> Float32s:
    """N(P⁻¹·pull, P⁻¹) for each voxel, by Cholesky's factor. Both arguments are overwritten."""
    factor, count = precisions, len(pulls)
    for row in range(count):
        factor[row, row] = np.sqrt(factor[row, row])
        factor[row + 1 :, row] /= factor[row, row]
        pulls[row] /= factor[row, row]
        for below in range(row + 1, count):
            factor[below:, below] -= factor[below:, row] * factor[below, row]
            pulls[below] -= factor[below, row] * pulls[row]
    pulls += new_normals(stream, *pulls.shape)
    for row in reversed(range(count)):
        pulls[row] /= factor[row, row]
        pulls[:row] -= factor[row, :row] * pulls[row]
    return pulls


class Samcar1Chain(ZMapChain):
    """One chain of `samcar1`."""

    def __init__(self, data: ZMaps, options: UnitNoiseOptions, stream: Stream) -> None:
        super().__init__(data, stream)
        self.count = len(self.data)
        self.effects = dispersed_fields(self.lattice, self.data, stream)
        self.departures = np.zeros_like(self.data)
        self.precisions = np.eye(self.count, dtype=f32)[:, :, None] * np.ones(self.lattice.size, f32)
        self.noise = NoiseVariance(options, stream)
        self.colours = colour_slices(self.lattice)
        # The Wishart's K + 1 degrees of freedom fall by one along Bartlett's diagonal.
        self.shapes = [np.full(self.lattice.size, (self.count + 1 - k) / 2, f32) for k in range(self.count)]

    def sweep(self) -> None:
        self.update_effects()
        self.update_scales()

    def update_effects(self) -> None:
        """μᵢ − μ̃ᵢ has the precision Ωᵢ⁻¹ + I/τ², and is pulled by (yᵢ − μ̃ᵢ)/τ²."""
        for part in self.colours:
            around = np.array(
                [neighbour_means(self.graph, field, part.start, part.stop) for field in self.effects]
            )
            precisions = self.precisions[:, :, part].copy()
            for row in range(self.count):
                precisions[row, row] += 1 / self.noise.value
            pulls = (self.data[:, part] - around) * f32(1 / self.noise.value)
            self.departures[:, part] = draw_from_precision(self.stream, precisions, pulls)
            self.effects[:, part] = around + self.departures[:, part]
        for field, away in zip(self.effects, self.departures, strict=True):
            find_departures(self.graph, field, away[self.colours[0]])

    def update_scales(self) -> None:
        self.update_precisions()
        self.noise.update(self.data, self.effects)

    def update_precisions(self) -> None:
        """Ωᵢ ~ IW(I + dd', K + 1) with d = μᵢ − μ̃ᵢ. The root of (I + dd')⁻¹ is I − shrink·dd'."""
        root, away = np.zeros_like(self.precisions), self.departures
        for row, shapes in enumerate(self.shapes):
            fill_gamma(self.stream, shapes, root[row, row])
            root[row, row] = np.sqrt(2 * root[row, row])
            root[row, :row] = new_normals(self.stream, row, self.lattice.size)
        length = np.sqrt(1 + np.einsum("kv,kv->v", away, away))
        root -= away[:, None] * (np.einsum("kv,klv->lv", away, root) / (length * (1 + length)))
        np.einsum("kjv,ljv->klv", root, root, out=self.precisions)

    def draw(self) -> Draw:
        matrices = self.precisions
        pairs = [
            -matrices[row, column] / np.sqrt(matrices[row, row] * matrices[column, column])
            for row, column in combinations(range(self.count), 2)
        ]
        correlation = pairs[0] if len(pairs) == 1 else np.array(pairs)
        return draw_with_maps(self.effects[:, :-1], self.noise.scalars, maps={"correlation": correlation})


class Samcar1(ZMapModel[UnitNoiseOptions]):
    """`--model samcar1`."""

    name = "samcar1"
    summary = "Smooths several Z maps together, with a covariance between them for each voxel"
    options = UnitNoiseOptions
    takes = NeedsZMaps(fewest=2, most=None)
    chain_type = Samcar1Chain
    warmup = 1000
    max_draws = 4096
    own_maps: ClassVar = {
        "correlation": "The correlation in Ω between two maps, given any others; a frame for each pair of "
        "maps (1-2, 1-3, …, 2-3, …)."
    }
