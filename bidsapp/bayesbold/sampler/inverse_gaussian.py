"""Inverse-Gaussian draws, by the two roots of Michael, Schucany and Haas (1976)."""

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.compiler.decorators import kernel
from bayesbold.sampler.draws import BLOCK, fill_normal, fill_uniform
from bayesbold.sampler.philox import Stream

f32 = np.float32


@kernel
def fill_inverse_gaussian(stream: Stream, inverse_means: Float32s, out: Float32s) -> None:
    """Fill an array with inverse-Gaussian draws whose shape is 1.

    For a mean μ and a shape s, draw with s / μ and multiply by s.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        inverse_means: float32 (count,), one over each draw's mean. It may be 0.
        out: float32 (count,), overwritten. It may be `inverse_means`.
    """
    normals, uniforms = np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    for start in range(0, out.size, BLOCK):
        block, inverse_mean = out[start : start + BLOCK], inverse_means[start : start + BLOCK]
        fill_normal(stream, normals[: block.size])
        fill_uniform(stream, uniforms[: block.size])
        for i in range(block.size):
            half_square = max(f32(0.5) * normals[i] * normals[i], f32(1e-18))
            drift = inverse_mean[i]
            # The smaller root's reciprocal is a sum of positive terms, so no digits cancel.
            reciprocal = drift + half_square + np.sqrt(half_square * (half_square + f32(2) * drift))
            is_smaller = uniforms[i] * (reciprocal + drift) <= reciprocal
            normals[i] = f32(1) / reciprocal if is_smaller else reciprocal / drift / drift
        for i in range(block.size):
            block[i] = normals[i]
