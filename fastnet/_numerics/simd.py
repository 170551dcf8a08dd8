"""Short loops and elementary functions that compile to SIMD code.

The C library's exp, log and pow take one number at a time, and Numba has no vector forms
without Intel's SVML. These are branch-free, and good to a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastnet._numerics.jit import inline, leaf, summing
from fastnet._types import Real

TINY = 1e-300
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda typing_context, value: (target(source), generate))


_to_bits = _reinterpret(types.float64, types.int64)
_from_bits = _reinterpret(types.int64, types.float64)


@inline
def exp(x: float) -> float:
    shifted = x * (1 / math.log(2)) + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    series = 0.0
    for term in range(len(_EXP_SERIES)):
        series = series * rest + _EXP_SERIES[term]
    value: float = series * _from_bits((_to_bits(shifted) + 1023) << 52)
    value = 0.0 if x < -700.0 else value
    return math.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    """The logarithm of a finite x. Below TINY it gives that of TINY."""
    bits = _to_bits(TINY if x < TINY else x)
    twos = (bits - _SQRT_HALF_BITS) >> 52
    fraction = _from_bits(bits - (twos << 52))
    ratio = (fraction - 1) / (fraction + 1)
    series = 0.0
    for term in range(len(_ATANH_SERIES)):
        series = series * (ratio * ratio) + _ATANH_SERIES[term]
    value: float = np.int32(twos) * math.log(2) + ratio * series
    return value


@inline
def log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@summing
def total(a: Real) -> float:
    result = 0.0
    for i in range(a.size):
        result += a[i]
    return result


@summing
def dot(a: Real, b: Real) -> float:
    result = 0.0
    for i in range(a.size):
        result += a[i] * b[i]
    return result


@summing
def weighted_dot(a: Real, b: Real, weight: Real) -> float:
    result = 0.0
    for i in range(a.size):
        result += a[i] * b[i] * weight[i]
    return result


@summing
def squared_distance(a: Real, b: Real) -> float:
    result = 0.0
    for i in range(a.size):
        result += (a[i] - b[i]) ** 2
    return result


@leaf
def assign(out: Real, factor: float, a: Real) -> None:
    for i in range(out.size):
        out[i] = factor * a[i]


@leaf
def add(out: Real, factor: float, a: Real) -> None:
    for i in range(out.size):
        out[i] += factor * a[i]


@leaf
def add_product(out: Real, a: Real, b: Real) -> None:
    for i in range(out.size):
        out[i] += a[i] * b[i]


@leaf
def multiply(out: Real, a: Real) -> None:
    for i in range(out.size):
        out[i] *= a[i]


@leaf
def add_difference(out: Real, factor: float, a: Real, b: Real) -> None:
    for i in range(out.size):
        out[i] += factor * (a[i] - b[i])
