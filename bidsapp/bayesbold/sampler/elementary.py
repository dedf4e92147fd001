"""Float32 elementary functions as polynomials. A call to libm would stop a loop from vectorising."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayesbold.compiler.decorators import inline

f32 = np.float32
_LN2 = f32(np.log(2.0))
_SQRT_HALF_BITS = 0x3F3504F3


def _bitcast(source: Any, target: Any) -> Any:
    def typed(_context: Any, _value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_bits_of = _bitcast(types.float32, types.int32)
_float_of = _bitcast(types.int32, types.float32)


@inline
def fast_log(value: np.float32) -> np.float32:
    """Take a natural logarithm within a kernel, to a relative error of 3e-7.

    Args:
        value: One float32 that is positive and not subnormal.
    """
    bits = _bits_of(value)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = _float_of(np.int32(bits - (exponent << 23)))  # in [√½, √2)
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    square = ratio * ratio
    series = f32(2) + square * (
        f32(2 / 3) + square * (f32(2 / 5) + square * (f32(2 / 7) + square * f32(2 / 9)))
    )
    return f32(f32(exponent) * _LN2 + ratio * series)


@inline
def fast_exp(value: np.float32) -> np.float32:
    """Take an exponential within a kernel, to a relative error of 1e-7·(3 + |value|).

    Args:
        value: One float32. It is clipped to ±87.
    """
    clipped = min(max(value, f32(-87)), f32(87))
    power = np.floor(clipped * f32(1 / _LN2) + f32(0.5))
    rest = clipped - power * _LN2
    tail = f32(1 / 6) + rest * (f32(1 / 24) + rest * (f32(1 / 120) + rest * f32(1 / 720)))
    series = f32(1) + rest * (f32(1) + rest * (f32(1 / 2) + rest * tail))
    return f32(series * _float_of(np.int32((np.int32(power) + 127) << 23)))


@inline
def sine_and_cosine(angle: np.float32) -> tuple[np.float32, np.float32]:
    """Both, for an angle within ±π/2, to an absolute error of 3e-7."""
    square = angle * angle
    sine = f32(1 / 5040) - square * (f32(1 / 362880) - square * f32(1 / 39916800))
    sine = angle * (f32(1) - square * (f32(1 / 6) - square * (f32(1 / 120) - square * sine)))
    cosine = f32(1 / 720) - square * (
        f32(1 / 40320) - square * (f32(1 / 3628800) - square * f32(1 / 479001600))
    )
    cosine = f32(1) - square * (f32(1 / 2) - square * (f32(1 / 24) - square * cosine))
    return sine, cosine
