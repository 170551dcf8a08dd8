"""What the grid asks of the basis of one axis.

A basis stores some of the axis's nodes, and has a slot for each mode. `to_nodes` sums a series,
and `to_modes` is its adjoint: for a series without factors, its inverse. Both belong inside a
recorded method, and act along one axis of blocks [i, j, k].
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastnet._numerics.compiled.programs import constant, scratch
from fastnet._numerics.space import lines
from fastnet._types import Real

LAST = 2


class Series(NamedTuple):
    waves: Real  # ξ of each slot
    weights: Real  # the mean square of each slot's function; 0 where the series has none
    odd: bool = False  # about the axis's mirror
    sine: bool = False  # it vanishes at the ends of a closed axis
    turned: bool = False  # cosines become sines, as in a derivative on a whole periodic axis
    factors: Real | None = None  # on the coefficients


class Term(NamedTuple):
    series: Series
    modes: Any
    nodes: Any


class Basis(ABC):
    mirrored = False
    nyquist: int | None = None  # the slot of the mode (−1)^i
    count: int  # stored nodes, which are the axis's first
    slots: int

    def __init__(self, whole: int, length: float, axis: int) -> None:
        self.whole, self.length, self.axis = whole, length, axis
        self.spacing = length / whole

    @property
    def node_weights(self) -> Real:
        """How many of the axis's nodes each stored one stands for."""
        own = np.arange(self.count)
        return np.where(self.mirrored & (self.reflection()[own] != own), 2.0, 1.0)

    @abstractmethod
    def reflection(self) -> np.ndarray:
        """Each node's image about the centre of the axis."""

    @abstractmethod
    def series(self, *, odd: bool = False, sine: bool = False) -> Series:
        """The functions that a component of the conductivity is made of."""

    @abstractmethod
    def pressure(self, *, differences: bool) -> tuple[Series, Series]:
        """From the pressure's coefficients to its values at the nodes, and to its slopes."""

    @abstractmethod
    def to_nodes(self, terms: Sequence[Term]) -> None: ...

    @abstractmethod
    def to_modes(self, terms: Sequence[Term]) -> None:
        """Terms with the same array of modes are added up."""

    def difference(self, waves: Real | float) -> Real:
        """What a difference across one cell has in place of ξ."""
        return np.asarray(2 / self.spacing * np.sin(waves * self.spacing / 2))

    def average(self, waves: Real) -> Real:
        """The symbol of the mean across one cell."""
        symbol = np.cos(waves * self.spacing / 2)
        return np.asarray(np.where(np.abs(symbol) < 1e-12, 0.0, symbol))

    def cut(self, block: Any, *limits: int | None) -> Any:
        return block[(slice(None),) * self.axis + (slice(*limits),)]

    def along(self, values: Any, dtype: Any) -> np.ndarray:
        return constant(np.reshape(values, [-1 if a == self.axis else 1 for a in range(3)]), dtype)

    def room(self, like: Any, length: int) -> Any:
        shape = [length if axis == self.axis else n for axis, n in enumerate(like.shape)]
        return scratch(tuple(shape), like.dtype)

    def scale(self, out: Any, factors: Any, block: Any, onto: bool = False) -> None:
        if out.size:
            factors = np.broadcast_to(factors, out.shape[self.axis])
            lines.scale(out, self.along(factors, out.dtype), block, onto)

    @property
    def axes(self) -> np.ndarray:
        return constant([self.axis], np.int64)


def gathered(terms: Sequence[Term]) -> Iterator[tuple[Term, bool]]:
    """Each term, and whether an earlier one has written its modes. Plain terms go first."""
    written: set[int] = set()
    for term in sorted(terms, key=lambda term: term.series.factors is not None):
        yield term, id(term.modes) in written
        written.add(id(term.modes))
