"""The field under one lag's AR coefficients, equation (5): ρ ~ N(m'ϕ, λ²), ϕ ~ N(0, (ω M'QM)⁻¹)."""

import math

import numpy as np

from bayesbold.sampler import Floats, Stream, draw_gamma, draw_normal, kernel
from bayesbold_selection.noise import Noise
from bayesbold_selection.options import Priors
from bayesbold_selection.parcels import Parcels, basis_of


@kernel
def update_ar_field(
    stream: Stream, parcels: Parcels, priors: Priors, noise: Noise, lag: int, precisions: Floats
) -> None:
    """Draw ϕ, ω and λ² (appendix). M is orthonormal and M'QM diagonal, so ϕ's entries are independent."""
    for parcel in range(parcels.sizes.size):
        basis, start, size = basis_of(parcels, parcel), parcels.slot_starts[parcel], parcels.sizes[parcel]
        values = noise.autoregression[lag, start : start + size]
        mean = noise.prior_mean[lag, start : start + size]
        closeness = noise.prior_precision[lag, start]
        mean[:] = 0.0
        rank, energy = 0, 0.0
        for mode in range(len(basis)):
            roughness = parcels.roughness[parcels.mode_starts[parcel] + mode]
            if roughness > 0 and not priors.ar_field:
                continue
            projection = 0.0
            for voxel in range(size):
                projection += np.float64(basis[mode, voxel]) * values[voxel]
            prior = precisions[parcel] * roughness if roughness else 1 / (size * priors.ar_intercept_variance)
            variance = 1.0 / (closeness + prior)
            coefficient = variance * closeness * projection + math.sqrt(variance) * draw_normal(stream)
            for voxel in range(size):
                mean[voxel] += coefficient * basis[mode, voxel]
            rank += 1 if roughness else 0
            energy += roughness * coefficient**2
        precisions[parcel] = draw_gamma(stream, priors.ar_precision_shape + rank / 2) / (
            priors.ar_precision_rate + energy / 2
        )
        squares = 0.0
        for voxel in range(size):
            squares += (values[voxel] - mean[voxel]) ** 2
        noise.prior_precision[lag, start : start + size] = draw_gamma(
            stream, priors.ar_spread_shape + size / 2
        ) / (priors.ar_spread_rate + squares / 2)
