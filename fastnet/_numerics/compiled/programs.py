"""Programs: calls of kernels that are recorded once, and then replayed without Python.

    @recorded
    def apply(self, field, factor):
        for block in each(self.grid.rows):      # blocks may run side by side
            scale(field[:, block.nodes], factor)    # a kernel

The body of a recorded method runs once, on blank arrays. So it may only slice its arguments and
call kernels or other recorded methods. Each replay takes new arrays and floats; other arguments
select a recording. A block's calls follow each other while its data are in the cache.
"""

import ctypes
import functools
import inspect
import math
import struct
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastnet._numerics.compiled import views
from fastnet._numerics.compiled.kernels import Array, Fixed, Kind, Variants
from fastnet._numerics.compiled.threads import FIRST_ARGUMENT, MOST_MEMBERS, SCRATCH, Program, Team

Item = TypeVar("Item")

_ABSOLUTE = 0  # the base that is always zero
_CACHE_LINE = 64
_address = ctypes.addressof
_first_byte: Any = ctypes.c_char.from_buffer


class _Variable(NamedTuple):
    """A float that each replay brings."""

    base: int


class _Recording:
    def __init__(self, team: Team) -> None:
        self.team = team
        self.words: list[int] = []  # for each call: its address, its length, its members
        self.tasks: list[int] = []  # where each block's calls begin
        self.phases: list[int] = []  # where each set of independent tasks begins
        self.in_task = False
        self.scratch = self.most_scratch = 0
        self.again = np.zeros(1)
        self.kept: list[np.ndarray] = []
        self._blanks: dict[Any, np.ndarray] = {}
        self._origins: dict[int, tuple[int, int]] = {}  # by a blank's id: its base, and a shift

    def blank(self, shape: Any, dtype: Any, base: int, offset: int = 0) -> np.ndarray:
        """An array that stands for `offset` bytes past a base. Its pages are never touched."""
        key = (shape, dtype, base, offset)
        if (array := self._blanks.get(key)) is None:
            array = self._blanks[key] = np.empty(shape, dtype)
            self._origins[id(array)] = (base, offset - array.ctypes.data)
        return array

    def begin(self, *, phase: bool) -> None:
        if phase:
            self.phases.append(len(self.tasks))
        self.tasks.append(len(self.words))
        self.in_task = True

    def call(self, variants: Variants, roles: list[Any], arguments: tuple[Any, ...]) -> None:
        if not self.in_task:
            self.begin(phase=True)
        members: list[int] = []
        kinds = tuple(self._add(members, *pair) for pair in zip(roles, arguments, strict=True))
        address = variants.known(kinds)
        if address is None:
            with self.team.compiling():
                address = variants.load(kinds, self.team.announce)
        assert len(members) <= 2 * MOST_MEMBERS
        self.words += [address, len(members), *members]

    def _add(self, members: list[int], role: Any, value: Any) -> Kind:
        if role is Fixed or value is None:
            members += [value if isinstance(value, int) else 0, _ABSOLUTE]
            return ("fixed", value if value is None else int(value))
        if isinstance(value, _Variable):
            members += [0, value.base]
            return "float"
        if not isinstance(value, np.ndarray):
            members += [*struct.unpack("q", struct.pack("d", value)), _ABSOLUTE]
            return "float"
        owner = value
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        base, shift = self._origins.get(id(owner), (_ABSOLUTE, 0))
        if base == _ABSOLUTE:
            self.kept.append(owner)
        address = value.ctypes.data + shift
        if role is Array:
            kind: Kind = ("array", value.dtype.char, value.ndim)
            members += [0, 0, 0, 0, value.size, 0, value.itemsize, 0, address, base]
            rest = [*value.shape, *value.strides]
        else:
            about, offsets, rest = views.describe(value)
            kind = ("view", *about)
            for offset in offsets:
                members += [address + offset, base]
        for number in rest:
            members += [number, _ABSOLUTE]
        return kind

    def program(self) -> Program:
        tables = (self.words, [*self.tasks, len(self.words)], [*self.phases, len(self.tasks)])
        words, tasks, phases = (np.array(table, np.int64) for table in tables)
        return Program(words, tasks, phases, self.again, self.most_scratch, self.kept)


class _Current(threading.local):
    recording: _Recording | None = None


_current = _Current()


def _recording() -> _Recording:
    assert _current.recording is not None, "this belongs inside a recorded method"
    return _current.recording


def _replay(owner: Any, method: Any, arguments: Any) -> None:
    team, key = owner.team, [method]
    for base, value in enumerate(arguments, FIRST_ARGUMENT):
        if isinstance(value, float):
            team.float_bases[base] = value
        elif isinstance(value, np.ndarray):
            # This is quicker than NumPy's own way, and refuses an array that is not contiguous.
            team.bases[base] = _address(_first_byte(value))
            key += value.itemsize, value.size
        else:
            key += base, value
    programs, found = vars(owner).setdefault("_programs", {}), tuple(key)
    if (program := programs.get(found)) is None:
        program = programs[found] = _record(team, functools.partial(method, owner), arguments)
    team.run(program)


def _record(team: Team, body: Any, arguments: Any) -> Program:
    recording = _current.recording = _Recording(team)
    try:
        blanks = list(arguments)
        for index, value in enumerate(arguments):
            base = FIRST_ARGUMENT + index
            if isinstance(value, np.ndarray):
                blanks[index] = recording.blank(value.shape, value.dtype, base).view(type(value))
            elif isinstance(value, float):
                blanks[index] = _Variable(base)
        body(*blanks)
    finally:
        _current.recording = None
    return recording.program()


def recorded(method: Callable[..., None]) -> Callable[..., None]:
    """For a method of an object that has a `team`."""

    @functools.wraps(method)
    def replay(self: Any, *arguments: Any) -> None:
        if _current.recording is not None:
            method(self, *arguments)
        else:
            _replay(self, method, arguments)

    return replay


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Inside a recorded method a call is recorded. Elsewhere it runs at once."""
    variants = Variants(function)
    roles = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        if _current.recording is not None:
            _current.recording.call(variants, roles, arguments)
        else:
            team = Team()
            team.run(_record(team, lambda: call(*arguments), ()))

    return call


def each(blocks: Iterable[Item]) -> Iterator[Item]:
    """The blocks of one phase. No block may touch what another writes."""
    recording = _recording()
    for index, block in enumerate(blocks):
        recording.begin(phase=not index)
        with temporaries():
            yield block
    recording.in_task = False


def repeat_while(flag: np.ndarray) -> None:
    """The whole program runs again for as long as it leaves this number nonzero."""
    _recording().again = flag


def scratch(shape: tuple[int, ...], dtype: Any, kind: type[np.ndarray] = np.ndarray) -> Any:
    """An uninitialised array of the thread's own, until the block or its `temporaries` end."""
    recording = _recording()
    array = recording.blank(shape, dtype, SCRATCH, recording.scratch)
    # An odd number of cache lines, so that arrays do not compete for the same ones.
    recording.scratch += (math.ceil(array.nbytes / _CACHE_LINE) | 1) * _CACHE_LINE
    recording.most_scratch = max(recording.most_scratch, recording.scratch)
    return array.view(kind)


@contextmanager
def temporaries() -> Iterator[None]:
    recording = _recording()
    before = recording.scratch
    yield
    recording.scratch = before


def constant(values: Any, dtype: Any) -> np.ndarray:
    """An array for kernels to read. Equal ones are stored once, and so stay in the cache."""
    return _recording().team.shared(np.ascontiguousarray(values, dtype))
