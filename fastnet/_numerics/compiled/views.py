"""How a kernel sees an array: as values at nodes, with no checks and a step known to the compiler.

| The array's axes        | In the kernel                             |
| [node]                  | `a[i]` is a number; `a.size`              |
| [component, node]       | `a[i]` is a vector, or a symmetric matrix |
| [(component,) i, j, k]  | `a[i, j, k]`; `a.shape`                   |

An axis of length 1 is broadcast.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

from fastnet._numerics.compiled.formulas import ValueType, components, entries, intrinsic

TILE = 64  # nodes that are skipped, or iterated on, together

# What kernels' parameters are annotated with. All take NumPy arrays.
Field = Any
Lines = Any


class Tensors(np.ndarray):
    """Marks an array's first axis as the `entries` of symmetric matrices."""


class ViewType(types.Type):
    def __init__(self, dtype: Any, rank: int, dim: int, step: int) -> None:
        self.dtype, self.rank, self.dim, self.step = dtype, rank, dim, step
        self.count = len(entries(rank, dim))
        self.value = ValueType(dtype, rank, dim) if rank else dtype
        super().__init__(f"View({dtype}, {rank}, {dim}, {step})")


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        members = [
            ("data", types.UniTuple(types.CPointer(kind.dtype), kind.count)),
            ("size", types.int64),
            ("shape", types.UniTuple(types.int64, 3)),
            ("strides", types.UniTuple(types.int64, 2)),
        ]
        super().__init__(manager, kind, members)


make_attribute_wrapper(ViewType, "size", "size")
make_attribute_wrapper(ViewType, "shape", "shape")


def describe(array: np.ndarray) -> tuple[tuple[str, int, int, int], list[int], list[int]]:
    """The arguments of its `ViewType`, each component's offset in bytes, and the other members."""
    shape, strides = array.shape, array.strides
    rank, dim, offsets = 0, 0, [0]
    if array.ndim % 2 == 0:
        rank, dim = (2, shape[0] // 3 + 1) if isinstance(array, Tensors) else (1, shape[0])
        offsets = [n * strides[0] for n in range(shape[0])]
        shape, strides = shape[1:], strides[1:]
    if len(shape) == 1:
        shape, steps = (1, 1, *shape), [0, 0, strides[0] // array.itemsize if shape[0] > 1 else 1]
    else:
        steps = [s // array.itemsize * (n > 1) for n, s in zip(shape, strides, strict=True)]
    return (array.dtype.char, rank, dim, steps[2]), offsets, [shape[2], *shape, *steps[:2]]


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind, index_kind = signature.args[:2]
    view = context.make_helper(builder, kind, values[0])
    if isinstance(index_kind, types.BaseTuple):
        pairs = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        strides = cgutils.unpack_tuple(builder, view.strides)
    else:
        pairs, strides = zip([values[1]], [index_kind], strict=True), []
    pointers = cgutils.unpack_tuple(builder, view.data)
    for (index, own), stride in zip(pairs, [*strides, ir.IntType(64)(kind.step)], strict=True):
        offset = builder.mul(context.cast(builder, index, own, types.int64), stride, flags=["nsw"])
        pointers = [builder.gep(pointer, [offset], inbounds=True) for pointer in pointers]
    return list(pointers)


@infer_global(operator.getitem)
class _Reading(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        return kinds[0].value(*kinds) if isinstance(kinds[0], ViewType) else None


@infer_global(operator.setitem)
class _Writing(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        return types.none(*kinds) if isinstance(kinds[0], ViewType) else None


@lower_builtin(operator.getitem, ViewType, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = [builder.load(place) for place in _addresses(context, builder, signature, values)]
    return cgutils.pack_struct(builder, parts) if signature.args[0].rank else parts[0]


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view, _, kind = signature.args
    parts = components(context, builder, kind, values[2], view.dtype)
    places = _addresses(context, builder, signature, values)
    # A number fills every component.
    for part, place in zip(parts * (len(places) // len(parts)), places, strict=True):
        builder.store(part, place)
    return context.get_dummy_value()


@intrinsic
def tile_like(_typing: Any, view: Any) -> Any:
    """Room on the stack for TILE float64 values of the kind that `view` has."""
    kind = ViewType(types.float64, view.rank, view.dim, 1)

    def generate(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        tile = context.make_helper(builder, kind)
        rooms = [cgutils.alloca_once(builder, ir.DoubleType(), TILE) for _ in range(kind.count)]
        tile.data, tile.size = cgutils.pack_array(builder, rooms), ir.IntType(64)(TILE)
        return tile._getvalue()

    return kind(view), generate


@intrinsic
def narrowed(_typing: Any, value: Any, view: Any) -> Any:
    """The number in the precision of `view`. A plain one would widen a float32 loop."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], value, view.dtype)

    return view.dtype(value, view), generate
