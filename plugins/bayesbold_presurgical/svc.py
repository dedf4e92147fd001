"""A fine Z map Y regressed on a coarse one X, with a slope that varies in space, equation (4.2):

Yᵢ ~ N(μᵢ, τ²),   μᵢ = β₀ + (β₁ + bᵢ)Xᵢ,   b ~ CAR(σ²),   β flat,   τ² and σ² inverse-gamma.

With b summing to 0, β₁ is the field's level, so the chain holds the whole slope β₁ + b.
"""

from typing import ClassVar

import numpy as np
from pydantic import Field

from bayesbold.plugin import DataError, NeedsZMaps, ZMaps
from bayesbold.sampler import Bools, Draw, Lattice, Posterior, Stream, draw_normal
from bayesbold_presurgical.common import draw_with_maps, total_of
from bayesbold_presurgical.mixed import GaussianFieldChain
from bayesbold_presurgical.model import ZMapModel
from bayesbold_presurgical.options import NoiseOptions

NEGLIGIBLE_Z = 1e-6
"""A coarse Z this small says nothing of the slope."""


class SvcOptions(NoiseOptions):
    """The keys under `models.svc`."""

    intercept: bool = Field(
        False, description="Fit the thesis's intercept β₀. Without it, μ is 0 wherever X is."
    )


class SvcChain(GaussianFieldChain):
    """One chain of `svc`."""

    def __init__(self, data: ZMaps, options: SvcOptions, stream: Stream) -> None:
        super().__init__(data, options, stream, np.zeros_like(data.values[0]))
        coarse = data.values[1]
        self.inverse = np.divide(1, coarse, out=np.zeros_like(coarse), where=np.abs(coarse) > NEGLIGIBLE_Z)
        self.squares = np.square(coarse)
        self.has_intercept, self.intercept = options.intercept, 0.0
        self.effect = np.zeros_like(coarse)

    def sweep(self) -> None:
        fine, coarse = self.data
        np.multiply(self.squares, 1 / self.noise.value, out=self.data_precision)
        self.update_field_and_variance((fine - self.intercept) * self.inverse)
        np.multiply(self.field[:-1], coarse, out=self.effect)
        if self.has_intercept:
            self.update_intercept()
        self.noise.update(self.data[:1], [self.effect])

    def update_intercept(self) -> None:
        """The full conditional of β₀ (4.6), while `effect` holds the slope's part alone."""
        size = self.lattice.size
        centre = (total_of(self.data[0]) - total_of(self.effect)) / size
        self.intercept = centre + (self.noise.value / size) ** 0.5 * draw_normal(self.stream)
        self.effect += self.intercept

    def draw(self) -> Draw:
        return draw_with_maps(
            self.effect, self.scalars | {"intercept": self.intercept}, maps={"slope": self.field[:-1]}
        )


class Svc(ZMapModel[SvcOptions]):
    """`--model svc`."""

    name = "svc"
    summary = "A high-resolution Z map, steadied by a low-resolution one of the same task"
    options = SvcOptions
    takes = NeedsZMaps(fewest=2, most=2, two_resolutions=True, one_target=True)
    chain_type = SvcChain
    warmup = 300
    own_maps: ClassVar = {"slope": "The slope β₁ + b of the high-resolution Z on the low-resolution Z."}

    def smoothable(self, lattice: Lattice, data: ZMaps) -> Bools:
        """A piece of the mask needs a coarse Z somewhere, or its slope has no posterior."""
        informed = np.bincount(lattice.components, np.abs(data.values[1]) > NEGLIGIBLE_Z) > 0
        kept: Bools = super().smoothable(lattice, data) & informed[lattice.components]
        if kept.any() and kept.sum() < len(np.unique(lattice.components[kept])) + 3:
            raise DataError("svc needs more voxels: the mask has too few to fit an intercept and a slope")
        return kept

    def own_warnings(self, posterior: Posterior, options: SvcOptions) -> list[str]:
        """Where X is near 0, μ is β₀, which the whole brain has measured. Its z can dwarf any real one."""
        if not options.intercept:
            return []
        intercept = posterior.scalars["intercept"]
        strength = abs(intercept.mean) / intercept.sd
        if strength < 4 or strength < 0.2 * np.abs(posterior.z).max():
            return []
        return [
            f"The intercept of svc ({intercept.mean:.2g}) is {strength:.0f} standard deviations from 0, so "
            "voxels whose low-resolution Z is near 0 look certain and may be selected for that reason alone. "
            "Set models.svc.intercept=false."
        ]
