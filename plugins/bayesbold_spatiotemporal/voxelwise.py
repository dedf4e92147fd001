"""Each voxel alone, equation (6):

estimateᵢ ~ N(bᵢ, σᵢ²·vᵢ),   bᵢ ~ N(0, 1/λ) with λ fixed,   σᵢ² ~ IG.

With λ = 0 the posterior is the classical fit's t distribution.
"""

import numpy as np
from pydantic import Field

from bayesbold.plugin import Estimate, Fit, Model, NeedsEstimate
from bayesbold.sampler import (
    Draw,
    Float32s,
    Sampler,
    Stream,
    fill_normal,
    kernel,
    update_data_precision,
)
from bayesbold_spatiotemporal.common import CITATION, NoiseOptions, dispersed_effect
from bayesbold_spatiotemporal.deviance import ThinnedChain, estimate_deviance, run_thinned


class VoxelwiseOptions(NoiseOptions):
    """The keys under `models.voxelwise`."""

    prior_precision: float = Field(0.0, ge=0, description="λ of the effect's N(0, 1/λ) prior; 0 is flat.")


@kernel
def update_effect(
    stream: Stream, estimate: Float32s, data_precision: Float32s, prior_precision: np.float32, out: Float32s
) -> None:
    """The full conditional of b under (6)."""
    fill_normal(stream, out)
    for i in range(out.size):
        variance = np.float32(1) / (data_precision[i] + prior_precision)
        out[i] = variance * data_precision[i] * estimate[i] + np.sqrt(variance) * out[i]


class VoxelwiseChain(ThinnedChain):
    """One chain of `voxelwise`."""

    def __init__(self, data: Estimate, options: VoxelwiseOptions, stream: Stream) -> None:
        self.stream = stream
        self.likelihood = data.likelihood(options.noise_shape, options.noise_rate)
        self.prior_precision = np.float32(options.prior_precision)
        self.effect = dispersed_effect(data, stream)[:-1]
        self.data_precision = (1 / data.variance).astype(np.float32)

    def sweep(self) -> None:
        update_data_precision(self.stream, self.likelihood, self.effect, self.data_precision)
        update_effect(
            self.stream, self.likelihood.estimate, self.data_precision, self.prior_precision, self.effect
        )

    def draw(self) -> Draw:
        self.keep(self.effect, self.data_precision)
        return Draw(self.effect)


class Voxelwise(Model[Estimate, VoxelwiseOptions]):
    """`--model voxelwise`."""

    name = "voxelwise"
    summary = "Each voxel alone, with no smoothing"
    citation = CITATION
    options = VoxelwiseOptions
    default_decision = "calibrated"
    domains = ("grid", "mesh")

    def needs(self, options: VoxelwiseOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: Estimate, options: VoxelwiseOptions, sampler: Sampler) -> Fit:
        posterior, states, _ = run_thinned(
            sampler, lambda stream: VoxelwiseChain(data, options, stream), warmup=25
        )
        shrinkage = (1 / (1 + options.prior_precision * data.variance)).astype(np.float32)
        deviance = estimate_deviance(data, posterior.mean, states, sampler.seed)
        return Fit(posterior, details=deviance, smoother=lambda maps: shrinkage[:, None] * maps)
