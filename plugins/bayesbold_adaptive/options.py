"""The options of the paper's models."""

from pydantic import Field

from bayesbold.plugin import Options


class FieldOptions(Options):
    """The options that the paper's three fields share."""

    noise_shape: float = Field(0.001, gt=0, description="Shape a of the inverse-gamma prior on each σ².")
    noise_rate: float = Field(0.001, gt=0, description="Rate b of that prior, in squared percent signal.")
    slicewise: bool = Field(False, description="Join each voxel to its four neighbours in the slice alone.")


class LaplaceOptions(FieldOptions):
    """The keys under `models.laplace`."""

    precision_shape: float = Field(1.0, gt=0, description="Shape c of the gamma prior on the precision τ².")
    precision_rate: float = Field(0.01, gt=0, description="Rate d of that prior, in squared percent signal.")
    time_terms: int = Field(
        0,
        ge=0,
        le=8,
        description="Terms by which the effect varies in a run: a slope, then cosines. 0 is constant.",
    )


class AdaptiveOptions(LaplaceOptions):
    """The keys under `models.adaptive`."""

    nu: float = Field(
        1.0, ge=0.5, le=1000, description="The weights' degrees of freedom; fewer allow sharper borders."
    )
    fixed_weights: bool = Field(False, description="Hold every weight at 1, which gives the Gauss prior.")


class GemanOptions(FieldOptions):
    """The keys under `models.geman`."""

    strength: float = Field(3.0, gt=0, le=10, description="λ: the most that a border can cost on one edge.")
    width: float = Field(
        1.5, ge=0.01, le=100, description="1/τ: the step that costs half of λ, in standard errors."
    )
    power: int = Field(2, ge=1, le=2, description="p: 2 is rounded at a step of zero, and 1 is pointed.")
