"""The grid: a product of one-axis bases, cut into blocks.

Every block has three axes; in 2D the middle one has a single node. A transform makes two passes:
along the first axis in blocks of *columns*, and along the others in blocks of *rows*. A field is
an array [component, node]. A spectrum is a flat array of its blocks of columns, one after another.
The blocks depend on the shape alone.
"""

import itertools
import math
import mmap
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fastnet._model.box import Box
from fastnet._numerics.compiled.programs import scratch, temporaries
from fastnet._numerics.compiled.threads import Team
from fastnet._numerics.space.basis import Basis, Series, Term
from fastnet._numerics.space.closed import Closed, ClosedHalf, ClosedOddHalf
from fastnet._numerics.space.folding import Folding
from fastnet._numerics.space.periodic import Fourier, Mirrored
from fastnet._types import Real

_NODES_PER_BLOCK = 9000  # larger blocks leave the L2 cache; in smaller ones the FFT's set-up shows
_LANES = 8  # lines that the library transforms at once
_FEWEST_COLUMNS = 32
_MOST_TRANSIENT = 18  # doubles a node
_SKEW = 24  # numbers between arrays, lest powers of two map them to the same cache lines


class Rows(NamedTuple):
    number: int
    rows: slice
    nodes: slice
    shape: tuple[int, int, int]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Columns(NamedTuple):
    number: int
    columns: slice
    modes: slice

    def of(self, spectrum: Any) -> Any:
        return spectrum[self.modes].reshape(-1, 1, self.columns.stop - self.columns.start)


def basis_of(box: Box, axis: int, mirrored: bool) -> Basis:
    count, place = box.shape[axis], axis if len(box.shape) == 3 else 2 * axis
    if box.periodic[axis]:
        return (Mirrored if mirrored else Fourier)(count, box.size[axis], place)
    kind = Closed if not mirrored else ClosedOddHalf if count % 2 else ClosedHalf
    return kind(count, box.size[axis], place, walls=box.boundary[axis] == "walls")


class Grid:
    def __init__(self, box: Box, mirrored: Sequence[bool], team: Team) -> None:
        self.box, self.team, self.dim = box, team, len(box.shape)
        self.bases = [basis_of(box, axis, mirror) for axis, mirror in enumerate(mirrored)]
        self.volume = math.prod(box.size)
        self.cell = self.volume / math.prod(box.shape)
        self.folding = Folding(self.bases)
        self.counts = self._three([basis.count for basis in self.bases])
        self.slots = self._three([basis.slots for basis in self.bases])
        self.nodes, self.modes = math.prod(self.counts), math.prod(self.slots)
        self.width = self.slots[1] * self.slots[2]

        slab, lanes = self.counts[1] * self.counts[2], _LANES if self.dim == 2 else 1
        self.rows = [
            Rows(n, slice(a, b), slice(a * slab, b * slab), (b - a, *self.counts[1:]))
            for n, (a, b) in enumerate(_spans(self.counts[0], _NODES_PER_BLOCK // slab, lanes))
        ]
        tall = self.slots[0]
        spans = _spans(self.width, max(_FEWEST_COLUMNS, _NODES_PER_BLOCK // tall), 2 * _LANES)
        self.columns = [
            Columns(n, slice(a, b), slice(a * tall, b * tall)) for n, (a, b) in enumerate(spans)
        ]
        self.node_weights = self.by_rows(self.product([b.node_weights for b in self.bases]), "f")
        self._work = np.zeros((0, self.counts[0], 0))
        self._arrays = 0
        self._transient: Any = None
        self._lent: dict[str, int] = {}

    def _three(self, values: list[int]) -> tuple[int, int, int]:
        return values[0], values[1] if self.dim == 3 else 1, values[-1]

    def product(self, factors: Sequence[Real]) -> Real:
        return np.asarray(reduce(np.multiply.outer, factors))

    def zeros(self, *shape: int, dtype: Any = np.float64) -> Any:
        """An array that begins on a cache line, and on another than the last arrays did."""
        self._arrays += 1
        size = math.prod(shape) * np.dtype(dtype).itemsize
        memory = _pages(size + 4096)
        first = (self._arrays * 576 - memory.ctypes.data) % 4096
        return memory[first : first + size].view(dtype).reshape(shape)

    def field(self, components: int, dtype: Any = np.float64, kind: Any = np.ndarray) -> Any:
        return self.zeros(components, self.padded, dtype=dtype).view(kind)

    def transient(self, user: str, *shape: int, dtype: Any = np.float64) -> Any:
        """An array that keeps its values only until another user writes to one of its own."""
        if self._transient is None:
            # Pages that are never lent are never touched, and cost nothing.
            self._transient = self.zeros(_MOST_TRANSIENT * (max(self.padded, self.modes) + 128))
        first = self._lent.get(user, 0)
        size = -(-math.prod(shape) * np.dtype(dtype).itemsize // 64) * 8
        self._lent[user] = first + size + _SKEW
        return self._transient[first : first + size].view(dtype)[: math.prod(shape)].reshape(shape)

    @property
    def padded(self) -> int:
        """The length of a field's component, a little more than the nodes need."""
        return -(-self.nodes // 32) * 32 + 2 * _SKEW

    def by_rows(self, values: Any, dtype: Any) -> list[np.ndarray]:
        """Values on the stored nodes, block by block. Equal blocks share their memory."""
        flat = np.asarray(values, dtype).reshape(-1)
        return [self.team.shared(flat[block.nodes]) for block in self.rows]

    def by_columns(self, spectrum: Any, dtype: Any) -> list[np.ndarray]:
        return [self.team.shared(spectrum[block.modes].astype(dtype)) for block in self.columns]

    def to_blocks(self, modes: Any) -> Any:
        """From an array with an axis for each basis to a spectrum."""
        table = modes.reshape(self.slots[0], self.width)
        return np.concatenate([table[:, block.columns].ravel() for block in self.columns])

    def from_blocks(self, spectrum: Any) -> Any:
        table = np.concatenate([block.of(spectrum) for block in self.columns], axis=-1)
        return table.reshape([basis.slots for basis in self.bases])

    def reserve_work(self, count: int) -> None:
        """Ask, before any recording, for this many arrays between the two passes."""
        if count > len(self._work):
            self._work = self.zeros(count, self.counts[0], -(-self.width // 32) * 32 + 16)

    def work(self, dtype: Any) -> Any:
        """Arrays [count, first axis's node, column]. The precisions share their memory."""
        count, rows, padded = self._work.shape
        flat = self._work.reshape(-1).view(dtype)[: self._work.size]
        return flat.reshape(count, rows, padded)[:, :, : self.width]

    def work_columns(self, block: Columns, dtype: Any) -> list[Any]:
        return list(self.work(dtype)[:, :, None, block.columns])

    def work_rows(self, block: Rows, dtype: Any) -> list[Any]:
        return [rows.reshape(-1, *self.slots[1:]) for rows in self.work(dtype)[:, block.rows]]

    def rows_to_nodes(self, terms: Sequence[tuple[Sequence[Series], Any, Any]]) -> None:
        """The second pass, for terms (a series for each axis, modes, nodes)."""
        with temporaries():
            for basis, own in self._stages(terms):
                basis.to_nodes(own)

    def rows_to_modes(self, terms: Sequence[tuple[Sequence[Series], Any, Any]]) -> None:
        with temporaries():
            for basis, own in reversed(self._stages(terms)):
                basis.to_modes(own)

    def _stages(self, terms: Any) -> list[tuple[Basis, list[Term]]]:
        """The terms of each later axis. A series of None leaves its axis as it is."""
        axes = [axis for axis in range(1, self.dim) if terms[0][0][axis] is not None]
        stages, sources = [], [modes for _, modes, _ in terms]
        for axis in axes:
            targets = [nodes for _, _, nodes in terms]
            if axis != axes[-1]:
                targets = [scratch((*a.shape[:2], self.slots[2]), a.dtype) for a in targets]
            own = zip(terms, sources, targets, strict=True)
            stages.append((self.bases[axis], [Term(t[0][axis], a, b) for t, a, b in own]))
            sources = targets
        return stages


def lines_of(block: Rows, field: Any) -> list[Any]:
    """The components of one block's values, each as [i, j, k]."""
    return [np.asarray(part).reshape(block.shape) for part in field]


def _pages(size: int) -> np.ndarray:
    """Large arrays are mapped directly: the C heap would keep their memory after a run."""
    if size < 2**18:
        return np.zeros(size, np.uint8)
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    if size > 2**22:
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


def _spans(count: int, wanted: int, lanes: int) -> list[tuple[int, int]]:
    """Near-equal spans that begin at multiples of `lanes`; an even number where possible."""
    blocks = max(1, round(count / max(wanted, lanes)))
    blocks += blocks % 2 if blocks > 1 else 0
    inner = np.round(np.linspace(0, count, blocks + 1)[:-1] / lanes).astype(np.int64) * lanes
    edges = np.unique(np.append(inner[(inner == 0) | (inner < count - lanes // 2)], count))
    return list(itertools.pairwise(edges.tolist()))
