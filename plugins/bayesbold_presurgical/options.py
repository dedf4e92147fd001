"""The options that several models share."""

from pydantic import Field

from bayesbold.plugin import Options


class MapOptions(Options):
    """The options of every model of Z maps."""

    variance_shape: float = Field(1.0, gt=0, description="Shape of each variance's inverse-gamma prior.")
    variance_rate: float = Field(1.0, gt=0, description="Rate of those priors.")
    slicewise: bool = Field(False, description="Use the four neighbours within a slice, not six.")


class NoiseOptions(MapOptions):
    """Those of a model with one noise variance for all voxels."""

    noise_variance: float | None = Field(
        None, gt=0, description="Fix the noise variance (1 for an ideal Z map). By default it is learned."
    )


class UnitNoiseOptions(NoiseOptions):
    """Those of a model whose noise variance collapses in real noise, which is correlated between voxels."""

    noise_variance: float | None = Field(1.0, gt=0, description="The noise variance. Null learns it.")


class EdgeOptions(UnitNoiseOptions):
    """Those of a model whose edges have weights from a smooth field of scales."""

    scale_roughness: float | None = Field(
        2.0, gt=0, description="The variance of the CAR prior on the log scales. Null learns it."
    )
    pseudo_likelihood: bool = Field(
        False, description="Use the thesis's pseudo-likelihood in place of the exact prior."
    )


class WeightOptions(MapOptions):
    """Those of a model with a smoothing weight at each voxel."""

    alpha: float = Field(
        2.0, ge=0.5, le=1000, description="First shape of the weight p's beta prior. Larger smooths less."
    )
    beta: float = Field(2.0, ge=0.5, le=1000, description="Its second shape. Larger smooths more.")
    weight_sd: float | None = Field(
        None,
        ge=0.01,
        description="φ of a spatial prior on p: smaller ties neighbours' weights closer. By default none.",
    )


class CorrelationOptions(MapOptions):
    """Those of a model with a smooth field of correlations between two maps."""

    correlation_roughness: float | None = Field(
        0.1, gt=0, description="The variance of the CAR prior on atanh ρ. Null takes the thesis's prior on ρ."
    )
