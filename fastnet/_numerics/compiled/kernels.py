"""Kernels: small Numba functions on one block, each compiled alone and called by its address.

A kernel is compiled when a program first calls it, for the types of that call. It allocates
nothing, returns nothing, and its arrays must not overlap one that it writes.
"""

import threading
from collections.abc import Callable
from functools import cache as memoised
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

from fastnet._numerics.compiled import cache
from fastnet._numerics.compiled.views import ViewType

# A parameter that is a constant of the compiled code.
Fixed = Annotated[Any, "fixed"]
# A parameter that is one of Numba's own arrays, for a library's sake.
Array = Annotated[Any, "array"]

# What decides the type of one argument: "float", ("fixed", value), ("array", …) or ("view", …).
Kind = Any

# Fused multiply-add only: NaN and infinity must survive, so that they are noticed.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_LINKING = threading.RLock()


class _WithoutAliasing(Compiler):
    """Else the compiler tests arrays for overlap, and a sum's order depends on their addresses."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.noalias = True


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that has loops of its own."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**_OPTIONS, **options)(function)


class Variants:
    """The machine code of one kernel, for each set of argument types."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entries: dict[tuple[Kind, ...], int] = {}
        self._code: list[Any] = []

    def known(self, kinds: tuple[Kind, ...]) -> int | None:
        return self._entries.get(kinds)

    def load(self, kinds: tuple[Kind, ...], announce: Callable[[], None]) -> int:
        """The address of the kernel's `_entry_point`."""
        signature = types.void(*map(_numba_type, kinds))

        def build(function: Any, cached: bool) -> Any:
            options: dict[str, Any] = dict(_OPTIONS, cache=cached, pipeline_class=_WithoutAliasing)
            return numba.cfunc(signature, **options)(function)

        code = cache.compiled(self.function, repr(kinds), build, announce)
        self._code.append(code)
        self._entries[kinds] = _entry_point(signature.args, code.address)
        return self._entries[kinds]


def _numba_type(kind: Kind) -> Any:
    if kind == "float":
        return types.float64
    if kind[0] == "fixed":
        return types.none if kind[1] is None else types.literal(kind[1])
    dtype = numba.from_dtype(np.dtype(kind[1]))
    return types.Array(dtype, kind[2], "A") if kind[0] == "array" else ViewType(dtype, *kind[2:])


def _entry_point(arguments: Any, address: int) -> int:
    """A function that reads the kernel's arguments from memory, where each member is one word."""
    module = ir.Module()
    kinds = [cpu_target.target_context.get_value_type(argument) for argument in arguments]
    table = ir.LiteralStructType(kinds).as_pointer()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [table]), f"enter_{address}")
    builder = ir.IRBuilder(entry.append_basic_block())
    values = cgutils.unpack_tuple(builder, builder.load(entry.args[0]), len(kinds))
    prototype = ir.FunctionType(ir.VoidType(), kinds).as_pointer()
    builder.call(builder.inttoptr(ir.IntType(64)(address), prototype), values)
    builder.ret_void()
    with _LINKING:
        _engine().add_module(binding.parse_assembly(str(module)))
        return int(_engine().get_function_address(entry.name))


@memoised
def _engine() -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(opt=0, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
