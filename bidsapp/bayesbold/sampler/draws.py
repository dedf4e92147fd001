"""Uniform, normal and gamma draws: `fill_*` for float32 arrays (vectorised), `draw_*` for one float64."""

import math

import numpy as np

from bayesbold.arrays import Array, Float32s
from bayesbold.compiler.decorators import inline, kernel
from bayesbold.sampler.elementary import fast_exp, fast_log, sine_and_cosine
from bayesbold.sampler.philox import Stream, fill_words, next_words

f32 = np.float32
BLOCK = 2048
"""Values handled at a time, so that temporaries stay in the first-level cache."""


@inline
def _open_unit(high: np.uint64, low: np.uint64) -> float:
    return (float((high << np.uint64(20)) | (low >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def draw_uniform(stream: Stream) -> float:
    """Draw one number that is uniform on the open interval (0, 1).

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
    """
    high, low, _, _ = next_words(stream)
    return _open_unit(high, low)


@kernel
def draw_normal(stream: Stream) -> float:
    """Draw one standard normal number.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
    """
    word0, word1, word2, word3 = next_words(stream)
    radius = math.sqrt(-2.0 * math.log(_open_unit(word0, word1)))
    return radius * math.cos(2.0 * math.pi * _open_unit(word2, word3))


@inline
def _gamma_accepts(level: float, step: float, uniform: float) -> bool:
    """The test of Marsaglia and Tsang (2000) for the proposal level·(1 + step)³."""
    if step <= -1.0:
        return False
    return math.log(uniform) < 3.0 * level * (math.log1p(step) - step + step**2 / 2.0 - step**3 / 3.0)


@kernel
def draw_gamma(stream: Stream, shape: float) -> float:
    """Draw one gamma variate with a rate of 1. Divide it by the rate that you need.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        shape: The distribution's shape.

    Returns:
        The draw, or NaN unless the shape is positive and finite.
    """
    if not 0.0 < shape < math.inf:
        return math.nan
    boost = draw_uniform(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    level = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    while True:
        step = draw_normal(stream) / math.sqrt(9.0 * level)
        if _gamma_accepts(level, step, draw_uniform(stream)):
            return float(boost * level * (1.0 + step) ** 3)


@inline
def _words_for(stream: Stream, count: int, buffer: Array) -> Array:
    words = buffer[: (count + 3) // 4 * 4]
    fill_words(stream, words)
    return words


@kernel
def fill_uniform(stream: Stream, out: Float32s) -> None:
    """Fill an array with draws that are uniform on the open interval (0, 1), in steps of 2⁻²³.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        out: float32 (count,), overwritten.
    """
    buffer = np.empty(BLOCK, np.uint32)
    for start in range(0, out.size, BLOCK):
        block = out[start : start + BLOCK]
        words = _words_for(stream, block.size, buffer)
        for i in range(block.size):
            block[i] = f32(np.int32((words[i] >> 8) | 1)) * f32(2.0**-24)


@kernel
def fill_normal(stream: Stream, out: Float32s) -> None:
    """Fill an array with standard normal draws, by the Box-Muller method. The tails reach ±6.66.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        out: float32 (count,), overwritten.
    """
    buffer = np.empty(BLOCK, np.uint32)
    for start in range(0, out.size - 1, BLOCK):
        half = min(BLOCK, out.size - start) // 2
        words = _words_for(stream, 2 * half, buffer)
        radii, angles = words[:half], words[half:]
        first, second = out[start : start + half], out[start + half : start + 2 * half]
        for i in range(half):
            uniform = (f32(np.int32(radii[i] >> 1)) + f32(0.5)) * f32(2.0**-31)
            radius = np.sqrt(f32(-2) * fast_log(uniform))
            sine, cosine = sine_and_cosine(f32(np.int32(angles[i])) * f32(math.pi * 2.0**-32))
            first[i] = radius * sine
            # The angle spans half a turn; the radius's spare bit picks the half.
            second[i] = radius * cosine if radii[i] & 1 else -radius * cosine
    if out.size % 2:
        out[-1] = draw_normal(stream)


def new_normals(stream: Stream, *shape: int) -> Float32s:
    """Make an array of standard normal draws, for code outside kernels.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        *shape: The length of each axis.

    Returns:
        float32, in that shape.

    Examples:
        >>> from bayesbold.sampler import new_stream
        >>> new_normals(new_stream(seed=1), 2, 3).shape
        (2, 3)
    """
    values = np.empty(shape, f32)
    fill_normal(stream, values.ravel())
    return values


@kernel
def fill_gamma(stream: Stream, shapes: Float32s, out: Float32s) -> None:
    """Fill an array with gamma draws whose rate is 1.

    Args:
        stream: The chain's random numbers, from `new_stream`. It advances in place.
        shapes: float32 (count,), each draw's shape.
        out: float32 (count,), overwritten. It must not be `shapes`.
    """
    normals, uniforms = np.empty(BLOCK, f32), np.empty(BLOCK, f32)
    for start in range(0, out.size, BLOCK):
        block, shape = out[start : start + BLOCK], shapes[start : start + BLOCK]
        fill_normal(stream, normals[: block.size])
        fill_uniform(stream, uniforms[: block.size])
        small = np.int32(0)
        for i in range(block.size):
            small |= np.int32(shape[i] < f32(1))
            level = _level(shape[i])
            step = normals[i] / np.sqrt(f32(9) * level)
            # A bound on the test that needs no logarithm. It settles all but about 3/shape percent.
            room = f32(1) + min(step, f32(0))
            is_sure = (f32(1) - uniforms[i]) * room > f32(0.75) * level * (step * step) * (step * step)
            root = f32(1) + step
            block[i] = level * root * root * root if is_sure else f32(-1)
        for i in range(block.size):
            if block[i] < 0:
                block[i] = _settle_gamma(stream, np.float64(_level(shape[i])), normals[i], uniforms[i])
        if small:
            fill_uniform(stream, uniforms[: block.size])
            for i in range(block.size):
                boost = fast_exp(fast_log(uniforms[i]) / shape[i])
                block[i] *= boost if shape[i] < f32(1) else f32(1)


@inline
def _level(shape: np.float32) -> np.float32:
    """A shape below 1 is drawn as shape + 1, then scaled by U^(1/shape)."""
    return shape + (f32(2 / 3) if shape < f32(1) else f32(-1 / 3))


@kernel
def _settle_gamma(stream: Stream, level: float, normal: float, uniform: float) -> float:
    step = normal / math.sqrt(9.0 * level)
    if _gamma_accepts(level, step, np.float64(uniform)):
        return level * (1.0 + step) ** 3
    return draw_gamma(stream, level + 1.0 / 3.0)
