"""Brewer and Nolan's model, equation (2.7):

yᵢ ~ N(μᵢ, σ²),   neighbours are tied with the weight 1/(τᵢ² + τⱼ²),   τᵢ² ~ IG(2, θᵢ),

where θᵢ comes from the roughness around voxel i of a first fit, with one smoothness everywhere.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Chain, Draw, Float32s, Floats, Lattice, Sampler, Stream, new_normals
from bayesbold_presurgical.common import NoiseVariance, dispersed, draw_with_maps
from bayesbold_presurgical.mixed import MixedChain
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import NoiseOptions
from bayesbold_presurgical.smooth import colour_slices
from bayesbold_presurgical.weighted import SCALE_MAP, WeightedChain

SMALLEST_RATE = 1e-6
"""Under this, float32 cannot tell neighbours' values apart."""


def pilot_fit(data: ZMaps, options: NoiseOptions, sampler: Sampler) -> Floats:
    """A plain CAR fit. Its mean is solved for, since Monte Carlo error would count as roughness."""
    from scipy.sparse.linalg import cg

    brief = replace(sampler, chains=2, warmup=200, draws=200, on_progress=None)
    scalars = brief.run(lambda stream: MixedChain(data, options, stream)).scalars
    noise = options.noise_variance or math.exp(scalars["log_noise_variance"].mean)
    stiffness = noise / math.exp(scalars["log_field_variance"].mean)
    matrix = sparse.eye_array(data.lattice.size) + stiffness * data.lattice.laplacian()
    mean: Floats = cg(matrix, data.values[0].astype(float), rtol=1e-6)[0]
    return mean


def prior_rates(lattice: Lattice, pilot: Floats) -> Float32s:
    """θᵢ = nᵢ·Var(μᵢ − μⱼ)/2 (2.2.2.2). One neighbour has no variance, so such a voxel takes the median."""
    degree = lattice.graph.degree
    rates = (lattice.adjacency @ pilot**2 - (lattice.adjacency @ pilot) ** 2 / degree) / 2
    rates[degree == 1] = np.median(rates[degree > 1]) if (degree > 1).any() else 1.0
    floored: Float32s = np.maximum(rates, SMALLEST_RATE).astype(np.float32)
    return floored


class BrewerNolanChain(WeightedChain):
    """One chain of `bn`."""

    adds_scales = True

    def __init__(self, data: ZMaps, options: NoiseOptions, stream: Stream, rates: Float32s) -> None:
        super().__init__(data, stream, pseudo_likelihood=True)
        self.shapes, self.rates = np.full_like(rates, 2), rates
        self.log_scales = np.log(rates * dispersed(stream, 1.0))
        self.noise = NoiseVariance(options, stream)
        self.colours = colour_slices(self.lattice)

    def noise_precision(self) -> float:
        return 1 / self.noise.value

    def update_scales(self) -> None:
        """A random walk on each ln τᵢ², with about twice its prior's sd, and then σ²."""
        scales = self.begin_scales()
        for part in self.colours:
            steps = 1.6 * new_normals(self.stream, part.stop - part.start)
            zeros = np.zeros_like(steps)
            self.try_colour(scales, part, self.log_scales[part] + steps, zeros, zeros)
        self.noise.update(self.data, self.effects)

    def draw(self) -> Draw:
        return draw_with_maps(self.effects[0, :-1], self.noise.scalars, maps={"logscale": self.log_scales})


class BrewerNolan(ZMapModel[NoiseOptions]):
    """`--model bn`."""

    name = "bn"
    summary = "Brewer and Nolan's adaptive smoothing of a Z map, with a scale for each voxel"
    options = NoiseOptions
    own_maps: ClassVar = {"logscale": SCALE_MAP}

    def colours(self, options: NoiseOptions) -> Literal[2, 7]:
        return 7

    def starter(self, data: ZMaps, options: NoiseOptions, sampler: Sampler) -> Callable[[Stream], Chain]:
        checkerboard = data.lattice.recoloured(2)
        values = np.ascontiguousarray(data.values[:, checkerboard.positions_in(data.lattice)])
        pilot = pilot_fit(ZMaps(checkerboard, values), options, sampler)
        rates = prior_rates(data.lattice, pilot[data.lattice.positions_in(checkerboard)])
        return lambda stream: BrewerNolanChain(data, options, stream, rates)
