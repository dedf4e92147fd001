"""The options of `spikeslab`, and the priors that follow from them."""

from typing import Any, Literal, NamedTuple

from pydantic import Field, model_validator

from bayesbold.plugin import Options


class SpikeSlabOptions(Options):
    """The keys under `models.spikeslab`."""

    prior_inclusion: float = Field(
        0.02, gt=0, lt=1, description="P(active) where the field is 0. A prior map multiplies it."
    )
    intercept_sd: float = Field(
        2.0, gt=0, le=10, description="Prior sd of a parcel's own level of logit P(active)."
    )
    spike_sd: float = Field(0.05, gt=0, description="Sd of an inactive voxel's effect, in percent signal.")
    slab_ratio: float | None = Field(
        None,
        gt=1,
        le=1e4,
        description="The paper's c². If set, the spike's variance is the slab's over this.",
    )
    slab_floor: float = Field(0.5, ge=0, description="Least sd of active effects, in percent signal.")
    slab_shape: float = Field(
        3.0, gt=0, description="Shape of the inverse-gamma prior on the slab's variance (with c², on τ²)."
    )
    slab_rate: float = Field(3.0, gt=0, description="Rate of that prior, in squared percent signal.")
    precision_shape: float = Field(4.0, gt=0, description="Shape of the gamma prior on the field's κ.")
    precision_rate: float = Field(80.0, gt=0, description="Rate of that prior. A larger one frees the field.")
    noise_rate: float = Field(
        0.001, gt=0, description="Rate of the inverse-gamma prior on the noise variance, of shape ½."
    )
    ar_field: bool = Field(True, description="Give the AR coefficients a spatial field.")
    ar_spread_rate: float = Field(
        0.05, gt=0, description="Rate of the inverse-gamma prior on λ², their variance about it, of shape ½."
    )
    basis: Literal["laplacian", "adjacency"] = Field(
        "laplacian", description="Whose eigenvectors span the fields. The paper's is adjacency."
    )
    basis_share: float = Field(0.1, gt=0, le=0.5, description="Eigenvectors for each voxel of a parcel.")
    cubes: bool = Field(False, description="Take cubes as parcels, even when there is an atlas.")
    cube_voxels: int = Field(216, ge=8, le=4096, description="Voxels in a whole cube, roughly.")
    max_parcel_voxels: int = Field(1000, ge=8, le=4096, description="A larger parcel is cut in halves.")
    slicewise: bool = Field(False, description="Use the four neighbours within a slice, not six.")
    contrast_threshold: float = Field(
        0.15,
        gt=0,
        description="δ in P(|contrast| > δ), in percent signal, for weights whose squares sum to 1.",
    )

    @model_validator(mode="after")
    def _slab_is_wider(self) -> "SpikeSlabOptions":
        if self.slab_ratio is None and self.slab_floor <= self.spike_sd:
            raise ValueError("slab_floor must exceed spike_sd, unless slab_ratio is set")
        return self


PAPER_SETTINGS: dict[str, Any] = {
    "prior_inclusion": 0.5,
    "slab_ratio": 10.0,
    "slab_floor": 0.0,
    "slab_shape": 0.5,
    "slab_rate": 0.5,
    "precision_shape": 0.25,
    "precision_rate": 0.00025,
    "noise_rate": 0.5,
    "ar_spread_rate": 0.5,
    "basis": "adjacency",
    "basis_share": 1 / 3,
    "cube_voxels": 900,
}
"""Sections 2.2 and 3.1. The paper gives no prior for τ², which takes that of its other variances."""


class Priors(NamedTuple):
    """What kernels take. The slab's variance is learned, and the spike's is `spike + spike_share · slab`."""

    spike: float
    spike_share: float
    least_slab: float
    slab_shape: float
    slab_rate: float
    precision_shape: float
    precision_rate: float
    intercept_variance: float
    noise_rate: float
    ar_spread_rate: float
    ar_field: bool
    noise_shape: float = 0.5
    ar_spread_shape: float = 0.5
    ar_precision_shape: float = 0.25
    ar_precision_rate: float = 0.00025
    ar_intercept_variance: float = 0.25
    nuisance_variance: float = 1e4
    """Of the coefficient of a nuisance column whose mean square is 1."""


def priors_of(options: SpikeSlabOptions) -> Priors:
    """The options as the numbers that kernels take."""
    ratio = options.slab_ratio
    return Priors(
        spike=0.0 if ratio else options.spike_sd**2,
        spike_share=1 / ratio if ratio else 0.0,
        least_slab=options.slab_floor**2,
        slab_shape=options.slab_shape,
        slab_rate=options.slab_rate * (ratio or 1.0),
        precision_shape=options.precision_shape,
        precision_rate=options.precision_rate,
        intercept_variance=options.intercept_sd**2,
        noise_rate=options.noise_rate,
        ar_spread_rate=options.ar_spread_rate,
        ar_field=options.ar_field,
    )
