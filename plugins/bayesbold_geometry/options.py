"""The options of `pointprocess`."""

from math import inf
from typing import Self

from pydantic import Field, model_validator

from bayesbold.plugin import Options


class PointProcessOptions(Options):
    """The keys under `models.pointprocess`."""

    expected_centres: float | None = Field(
        None, gt=0, le=1000, description="Prior mean of the number of centres; null is one for 400 voxels."
    )
    height: float | None = Field(
        None,
        gt=0,
        description="A bell's typical height, in the effect's units; null sets it by the data.",
    )
    max_height: float | None = Field(None, gt=0, description="The greatest height; null sets it by the data.")
    width: float = Field(10.0, gt=0, description="A bell's typical full width at half height, in mm.")
    max_width: float | None = Field(None, gt=0, description="The greatest width; null sets it by the data.")
    roundness: float = Field(5.0, ge=1, le=1000, description="Higher values favour round bells.")
    negative: bool = Field(True, description="Allow negative bells too.")
    repulsion: float = Field(
        0.0, ge=0, description="Bells of one sign repel within this J-divergence; 0 is off, 5 about a width."
    )
    correlated_noise: bool = Field(True, description="Let the noise correlate between neighbouring voxels.")
    local_misfit: float | None = Field(
        None, ge=0, description="κ: the misfit's sd grows by this share of the local mean; null estimates it."
    )
    with_misfit: bool = Field(
        True, description="The effect is the bells plus the misfit, not the bells alone."
    )
    pooled_variance: bool = Field(False, description="Use the paper's one noise variance for all voxels.")
    nonstationary: bool = Field(False, description="Let the response drift over a run; fits each run alone.")
    drift: float = Field(0.02, gt=0, le=1, description="The sd of that drift over one second.")

    @model_validator(mode="after")
    def _typical_values_are_allowed(self) -> Self:
        if (self.height or 0) > (self.max_height or inf) or self.width > (self.max_width or inf):
            raise ValueError("height and width must not exceed max_height and max_width")
        return self
