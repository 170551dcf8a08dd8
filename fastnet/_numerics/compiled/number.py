"""A number inside a formula. Each operation on it writes one instruction of the kernel.

Nothing here branches, so the loop around a formula vectorises. The C library's exp and log take
one number at a time; these are good to a few units in the last place.
"""

from __future__ import annotations

import math
import struct
from typing import Any

from llvmlite import ir

TINY = 1e-300
_WORD = ir.IntType(64)
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
(_SQRT_HALF_BITS,) = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))
_EXP_SERIES = [1 / math.factorial(n) for n in range(14)]
_ATANH_SERIES = [2 / n for n in range(1, 22, 2)]
_TRIVIAL = {("fadd", 0), ("fmul", 0), ("fmul", 1)}


def _arithmetic(instruction: str, *, swapped: bool = False) -> Any:
    def operate(self: Number, other: Any) -> Any:
        if not isinstance(other, Number | float | int):
            return NotImplemented
        # The zeros and ones of a constant matrix cost nothing.
        if not isinstance(other, Number) and (instruction, other) in _TRIVIAL:
            return 0.0 if (instruction, other) == ("fmul", 0) else self
        pair = (self.value, self.like(other).value)[:: -1 if swapped else 1]
        return self._new(getattr(self.builder, instruction)(*pair))

    return operate


def _comparison(sign: str) -> Any:
    def compare(self: Number, other: Any) -> Number:
        return self._new(self.builder.fcmp_ordered(sign, self.value, self.like(other).value))

    return compare


class Number:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swapped=True)
    __lt__, __le__, __gt__ = _comparison("<"), _comparison("<="), _comparison(">")

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a node's value. Use `where`.")

    def __neg__(self) -> Number:
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> Number:
        return self.call("fabs")

    def _new(self, value: Any) -> Number:
        return Number(self.builder, value)

    def like(self, other: Any) -> Number:
        return other if isinstance(other, Number) else self._new(self.value.type(float(other)))

    def call(self, name: str, *others: Any, flags: tuple[str, ...] = ()) -> Number:
        values, kind = [self.like(x).value for x in (self, *others)], self.value.type
        prototype = ir.FunctionType(kind, [kind] * len(values))
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", [kind], prototype)
        return self._new(self.builder.call(function, values, fastmath=flags))

    def sqrt(self) -> Number:
        return self.call("sqrt")

    def exp(self) -> Number:
        build, shifted = self.builder, self * (1 / math.log(2)) + _ROUNDER
        twos = shifted - _ROUNDER
        rest = (self - twos * _LN2_HIGH) - twos * _LN2_LOW
        bits = build.shl(build.add(build.bitcast(shifted.value, _WORD), _WORD(1023)), _WORD(52))
        value = _polynomial(_EXP_SERIES, rest) * self._new(build.bitcast(bits, self.value.type))
        return where(self > 709.0, math.inf, where(self < -700.0, 0.0, value))

    def log(self) -> Number:
        """Of a finite number. Below TINY it gives the logarithm of TINY."""
        build, kind = self.builder, self.value.type
        bits = build.bitcast(maximum(self, TINY).value, _WORD)
        twos = build.ashr(build.sub(bits, _WORD(_SQRT_HALF_BITS)), _WORD(52))
        fraction = self._new(build.bitcast(build.sub(bits, build.shl(twos, _WORD(52))), kind))
        ratio = (fraction - 1) / (fraction + 1)
        whole = self._new(build.sitofp(build.trunc(twos, ir.IntType(32)), kind))
        return whole * math.log(2) + ratio * _polynomial(_ATANH_SERIES, ratio * ratio)

    def log1p(self) -> Number:
        rounded = 1 + self
        return rounded.log() + (self - (rounded - 1)) / rounded


def _polynomial(coefficients: list[float], x: Number) -> Any:
    """Horner's rule for the even and the odd powers apart, which halves the wait."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        value: Any = half[-1]
        for coefficient in half[-2::-1]:
            value = value * square + coefficient
        halves.append(value)
    return halves[0] + x * halves[1]


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    numbers = [x for x in (chosen, otherwise) if isinstance(x, Number)]
    sample = numbers[0] if numbers else Number(condition.builder, ir.DoubleType()(0.0))
    values = (sample.like(x).value for x in (chosen, otherwise))
    return Number(condition.builder, condition.builder.select(condition.value, *values))


def maximum(value: Any, least: Any) -> Any:
    """A NaN in `value` is handed on."""
    return where(value < least, least, value)


def minimum(value: Any, most: Any) -> Any:
    return where(value > most, most, value)
