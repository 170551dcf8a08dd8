"""Formulas at one node, written as NumPy and unrolled into the kernels that call them.

A formula gets numbers, vectors and symmetric matrices, so one formula serves 2D and 3D. It runs
once, at compile time, on arrays of `Number`. Kernels can also add, scale and multiply (@) these
values directly.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from fastnet._numerics.compiled.number import Number

# A number, a vector or a symmetric matrix at one node.
Value = Any
# Numba's hints do not know that an intrinsic's first parameter is not the caller's.
intrinsic: Any = extending.intrinsic


def entries(rank: int, dim: int) -> list[tuple[int, ...]]:
    """The indices of the stored components: of a matrix, the diagonal and then what is above."""
    if rank < 2:
        return list(np.ndindex(*(dim,) * rank))
    return [*((a, a) for a in range(dim)), *itertools.combinations(range(dim), 2)]


class ValueType(types.Type):
    def __init__(self, dtype: Any, rank: int, dim: int) -> None:
        self.dtype, self.rank, self.dim = dtype, rank, dim
        super().__init__(f"Value({dtype}, {rank}, {dim})")


@register_model(ValueType)
class _ValueModel(models.StructModel):
    def __init__(self, manager: Any, kind: ValueType) -> None:
        count = len(entries(kind.rank, kind.dim))
        super().__init__(manager, kind, [(f"at{n}", kind.dtype) for n in range(count)])


def components(context: Any, builder: Any, kind: Any, value: Any, dtype: Any) -> list[Any]:
    if not isinstance(kind, ValueType):
        return [context.cast(builder, value, kind, dtype)]
    parts = cgutils.unpack_tuple(builder, value, len(entries(kind.rank, kind.dim)))
    return [context.cast(builder, part, kind.dtype, dtype) for part in parts]


def _precision(kinds: Any) -> Any:
    """float32 only if all the arguments have it."""
    found = [getattr(kind, "dtype", kind) for kind in kinds]
    return types.float64 if types.float64 in found else types.float32


def _trace(function: Any, context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    arguments: list[Any] = []
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, types.Literal | types.NoneType):
            arguments.append(getattr(kind, "literal_value", None))
            continue
        parts = components(context, builder, kind, value, _precision(kinds))
        rank, dim = (kind.rank, kind.dim) if isinstance(kind, ValueType) else (0, 0)
        array = np.empty((dim,) * rank, object)
        for index, part in zip(entries(rank, dim), parts, strict=True):
            array[index] = array[index[::-1]] = Number(builder, part)
        arguments.append(array[()])
    return function(*arguments)


def _type_of(result: Any, dtype: Any) -> Any:
    if isinstance(result, tuple):
        return types.Tuple([_type_of(part, dtype) for part in result])
    return ValueType(dtype, result.ndim, len(result)) if isinstance(result, np.ndarray) else dtype


def _packed(context: Any, builder: Any, kind: Any, result: Any) -> Any:
    if isinstance(result, tuple):
        parts = [_packed(context, builder, *pair) for pair in zip(kind, result, strict=True)]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, ValueType):
        parts = [result[index] for index in entries(kind.rank, kind.dim)]
        parts = [_packed(context, builder, kind.dtype, part) for part in parts]
        return cgutils.pack_struct(builder, parts)
    return result.value if isinstance(result, Number) else context.get_constant(kind, result)


def _register(name: Any, function: Any, patterns: list[tuple[Any, ...]], own: bool) -> None:
    class Typing(AbstractTemplate):
        key, prefer_literal = staticmethod(name), own

        def generic(self, kinds: Any, _keywords: Any) -> Any:
            if not (own or any(isinstance(kind, ValueType) for kind in kinds)):
                return None
            context = cpu_target.target_context
            trial = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "trial")
            blanks = [context.get_constant_undef(kind) for kind in kinds]
            builder = ir.IRBuilder(trial.append_basic_block())
            result = _trace(function, context, builder, kinds, blanks)
            return _type_of(result, _precision(kinds))(*kinds)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _trace(function, context, builder, signature.args, values)
        return _packed(context, builder, signature.return_type, result)

    infer_global(name, types.Function(Typing))
    for pattern in patterns:
        lower_builtin(name, *pattern)(lower)


def formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a formula callable from kernels. A `Fixed` argument arrives as a plain Python value."""
    _register(function, function, [(types.VarArg(types.Any),)], own=True)
    return function


for _name in (operator.add, operator.sub, operator.mul, operator.matmul):
    _pairs = [(ValueType, ValueType), (ValueType, types.Number), (types.Number, ValueType)]
    _register(_name, _name, list(_pairs), own=False)


@formula
def dot(a: Value, b: Value) -> Value:
    """The inner product; of matrices, Frobenius's."""
    return np.sum(a * b)


@formula
def outer(a: Value) -> Value:
    return np.outer(a, a)


@formula
def plus(total: Value, term: Value) -> Value:
    """A running sum, which may be split over SIMD lanes. No other addition is reordered."""
    flags = ("reassoc", "contract")
    return Number(total.builder, total.builder.fadd(total.value, term.value, flags=flags))


@formula
def larger(peak: Value, value: Value) -> Value:
    """A running maximum. It may lose a NaN."""
    return peak.call("maxnum", value, flags=("nnan", "nsz"))
