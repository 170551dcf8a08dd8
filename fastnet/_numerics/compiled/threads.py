"""The threads that replay programs.

A block runs the same machine code on any thread, and sums are kept block by block. So the number
of threads changes no bit, and may change in the middle of a run.
"""

import hashlib
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastnet._errors import FastnetWarning
from fastnet._numerics.compiled import cache
from fastnet._numerics.compiled.formulas import intrinsic
from fastnet._numerics.compiled.governor import Governor
from fastnet._numerics.compiled.kernels import helper
from fastnet._types import Index, Real

if TYPE_CHECKING:
    prange = range
else:
    prange = numba.prange

# A program finds its arrays through a table of bases: zero, the thread's scratch, the arguments.
SCRATCH, FIRST_ARGUMENT, _BASES = 1, 2, 32
MOST_MEMBERS = 256  # of one call's arguments
_NEXT, _END = 0, 1  # of a thread's share of the tasks
_ONE_AT_A_TIME = threading.Lock()
_drivers: dict[bool, Any] = {}
_pool_was_forked = False


class Program(NamedTuple):
    words: Index
    tasks: Index
    phases: Index
    again: Real
    scratch_bytes: int
    kept: list[np.ndarray]  # the arrays whose addresses it holds


def _note_fork() -> None:
    """OpenMP's threads do not survive a fork, and Numba ends a child that asks for them."""
    global _pool_was_forked
    with suppress(ValueError):
        _pool_was_forked = bool(numba.threading_layer())


os.register_at_fork(after_in_child=_note_fork)


def pool_size() -> int:
    config: Any = numba.config
    return 1 if _pool_was_forked else int(config.NUMBA_NUM_THREADS)


class Team:
    """Up to `threads` threads. A `yielding` team uses fewer while other processes want cores."""

    def __init__(
        self, threads: int = 1, *, yielding: bool = False, say: Callable[[str], None] | None = None
    ) -> None:
        if threads > (most := pool_size()):
            cause = (
                "threads do not survive a fork. Start processes by spawn"
                if _pool_was_forked
                else "that is the size of Numba's pool. NUMBA_NUM_THREADS sets it"
            )
            message = f"threads = {threads} was cut to {most}: {cause}."
            warnings.warn(message, FastnetWarning, stacklevel=2)
        self.threads = min(threads, most)
        self.governor = Governor(self.threads) if yielding and self.threads > 1 else None
        self.compiling_seconds = 0.0
        self._say = say
        self._bases = np.zeros((self.threads, _BASES), np.int64)
        self._first_bases = self._bases[0]
        # Python writes to these faster than to arrays.
        self.bases, self.float_bases = (self._bases[0].view(kind).data for kind in "qd")
        self._scratch = np.zeros((self.threads, 0), np.uint8)
        self._room = 0
        self._shares = np.zeros((self.threads, 16), np.int64)  # each on its own cache line
        self._shared: dict[Any, np.ndarray] = {}

    def announce(self) -> None:
        if self._say:
            self._say("Compiling the kernels that this run uses. Later runs will skip this.")
        self._say = None

    @contextmanager
    def compiling(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.compiling_seconds += time.monotonic() - start

    def shared(self, values: np.ndarray) -> np.ndarray:
        key = (values.dtype, values.shape, hashlib.blake2b(values.data, digest_size=16).digest())
        if key not in self._shared:
            self._shared[key] = values.copy()
        return self._shared[key]

    def run(self, program: Program) -> None:
        if program.scratch_bytes > self._room:
            self._room = program.scratch_bytes
            self._scratch = np.zeros((self.threads, program.scratch_bytes + 128), np.uint8)
            self._bases[:, SCRATCH] = [row.ctypes.data + 63 & -64 for row in self._scratch]
        if self.threads == 1:
            self._driver(parallel=False)(program.words, program.again, self._first_bases)
        elif self.governor is None:
            self._run_on(self.threads, program)
        else:
            self._driver(parallel=self.governor.threads > 1)
            wall, busy = time.perf_counter(), time.process_time()
            self._run_on(self.governor.threads, program)
            self.governor.observe(time.perf_counter() - wall, time.process_time() - busy)

    def _run_on(self, threads: int, program: Program) -> None:
        driver = self._driver(parallel=threads > 1)
        if threads == 1:
            driver(program.words, program.again, self._first_bases)
            return
        # Numba's fallback pool aborts the process if two Python threads enter it.
        fragile = numba.threading_layer() == "workqueue"
        guard: AbstractContextManager[Any] = _ONE_AT_A_TIME if fragile else nullcontext()
        theirs = numba.get_num_threads()
        with guard:
            numba.set_num_threads(threads)
            try:
                driver(*program[:4], self._bases[:threads], self._shares[:threads])
            finally:
                numba.set_num_threads(theirs)

    def _driver(self, *, parallel: bool) -> Any:
        if parallel not in _drivers:
            table, flag = types.int64[::1], types.float64[::1]
            signature = types.void(table, flag, table)
            if parallel:
                rows = types.int64[:, ::1]
                signature = types.void(table, table, table, flag, rows, rows)

            def build(function: Any, cached: bool) -> Any:
                options = {"parallel": parallel, "nogil": True, "no_cfunc_wrapper": True}
                return numba.njit(signature, cache=cached, **options)(function)  # type: ignore[call-overload]

            with self.compiling():
                function = _side_by_side if parallel else _in_order
                _drivers[parallel] = cache.compiled(function, "", build, self.announce)
        return _drivers[parallel]


def _in_order(words: Index, again: Real, bases: Index) -> None:
    _run_calls(words, 0, words.size, bases)
    while again[0]:
        _run_calls(words, 0, words.size, bases)


def _side_by_side(
    words: Index, tasks: Index, phases: Index, again: Real, bases: Index, shares: Index
) -> None:
    threads = bases.shape[0]
    for thread in range(1, threads):
        for base in range(FIRST_ARGUMENT, _BASES):
            bases[thread, base] = bases[0, base]
    phase = 0
    while phase < phases.size - 1:
        first, count = phases[phase], phases[phase + 1] - phases[phase]
        if count == 1:
            _run_calls(words, tasks[first], tasks[first + 1], bases[0])
        else:
            for thread in range(threads):
                shares[thread, _NEXT] = first + count * thread // threads
                shares[thread, _END] = first + count * (thread + 1) // threads
            for thread in prange(threads):
                _take_tasks(words, tasks, shares, np.int64(thread), bases[np.int64(thread)])
        phase = 0 if phase == phases.size - 2 and again[0] else phase + 1


@helper
def _take_tasks(words: Index, tasks: Index, shares: Index, thread: int, bases: Index) -> None:
    """A thread's own blocks first, whose data are in its cache; then what others have left."""
    for offset in range(shares.shape[0]):
        share = shares[(thread + offset) % shares.shape[0]]
        task = share[_NEXT]
        while task < share[_END]:
            task = _next_task(share.ctypes.data)
            if task < share[_END]:
                _run_calls(words, tasks[task], tasks[task + 1], bases)


@helper
def _run_calls(words: Index, at: int, end: int, bases: Index) -> None:
    """A call is its address, its length, and for each member of its arguments (offset, base)."""
    members = _room_for_members()
    while at < end:
        for member in range(words[at + 1] >> 1):
            members[member] = words[at + 2 + 2 * member] + bases[words[at + 3 + 2 * member]]
        _enter(words[at], members)
        at += 2 + words[at + 1]


@intrinsic
def _room_for_members(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        return cgutils.alloca_once(builder, ir.IntType(64), MOST_MEMBERS)

    return types.CPointer(types.int64)(), generate


@intrinsic
def _enter(_typing: Any, address: Any, members: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(address, members), generate


@intrinsic
def _next_task(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        counter = builder.inttoptr(values[0], word.as_pointer())
        return builder.atomic_rmw("add", counter, word(1), "monotonic")

    return types.int64(address), generate
