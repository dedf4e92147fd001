"""One contrast's likelihood, with every other coefficient integrated out under a flat prior:

p(y | b, σ²) ∝ σ^−(dof + 1) exp(−[rss + (b − estimate)² / unscaled_variance] / 2σ²),  σ² ~ IG(shape, rate).
"""

from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.compiler.decorators import kernel
from bayesbold.sampler.draws import fill_gamma
from bayesbold.sampler.philox import Stream


class Likelihood(NamedTuple):
    """One contrast's likelihood, as `Estimate.likelihood` makes it for kernels.

    Attributes:
        estimate: float32 (voxels,), each voxel's estimate, in the effect's units.
        information: float32 (voxels,), one over the unscaled variance.
        noise_shape: float32 (voxels,), the prior's shape + (dof + 1) / 2.
        noise_rate: float32 (voxels,), the prior's rate + rss / 2.
        noise_is_known: Whether σ² is 1.
    """

    estimate: Float32s
    information: Float32s
    noise_shape: Float32s
    noise_rate: Float32s
    noise_is_known: bool


@kernel
def update_data_precision(stream: Stream, likelihood: Likelihood, field: Float32s, out: Float32s) -> None:
    """Draw each voxel's σ² given the field, and store the estimate's precision, information / σ².

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        likelihood: From `Estimate.likelihood`.
        field: float32 (voxels + 1,), from `Lattice.new_field`, in the effect's units.
        out: float32 (voxels,), overwritten.
    """
    estimate, information, rate = likelihood.estimate, likelihood.information, likelihood.noise_rate
    if likelihood.noise_is_known:
        for i in range(out.size):
            out[i] = information[i]
        return
    fill_gamma(stream, likelihood.noise_shape, out)
    for i in range(out.size):
        error = field[i] - estimate[i]
        out[i] *= information[i] / (rate[i] + np.float32(0.5) * information[i] * error * error)
