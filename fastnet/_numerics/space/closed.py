"""The bases of an axis with walls or open ends, whose nodes are the cell centres (i + ½)·L/N.

They are cos(kπx/L) for k = 0 to N − 1, and sin(kπx/L) for k = 1 to N.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastnet._numerics.compiled.programs import temporaries
from fastnet._numerics.space import lines
from fastnet._numerics.space.basis import Basis, Series, Term, gathered


class Closed(Basis):
    """Slot k holds the mode k, by the DCT-II and the DST-II."""

    def __init__(self, whole: int, length: float, axis: int, *, walls: bool) -> None:
        super().__init__(whole, length, axis)
        self.walls = walls
        self.count = (whole + 1) // 2 if self.mirrored else whole
        self.slots = self.count + 1

    def reflection(self) -> np.ndarray:
        return np.arange(self.whole)[::-1]

    def _numbers(self, odd: bool, sine: bool) -> np.ndarray:
        """The k of each slot."""
        return np.arange(self.slots)

    def series(self, *, odd: bool = False, sine: bool = False) -> Series:
        return self._series(odd, sine, int(sine), self.whole - 1 + sine)

    def _series(self, odd: bool, sine: bool, first: int, last: int) -> Series:
        k = self._numbers(odd, sine)
        weights = np.where(k % self.whole == 0, 1.0, 2.0) * ((first <= k) & (k <= last))
        return Series(k * np.pi / self.length, weights, odd, sine)

    def pressure(self, *, differences: bool) -> tuple[Series, Series]:
        # On the cells' corners the cosine N is one more unknown. Without it, flow would leak.
        last = self.whole - 1 + (self.walls and differences)
        value = self._series(False, not self.walls, int(not self.walls), last)
        waves = self.difference(value.waves) if differences else value.waves
        slope = value._replace(odd=True, sine=self.walls, factors=-waves if self.walls else waves)
        return value._replace(factors=self.average(value.waves) if differences else None), slope

    def _window(self, series: Series) -> tuple[int, int]:
        """The slots that the transform reads or writes."""
        return int(series.sine), self.count + series.sine

    def _transform(self, out: Any, block: Any, series: Series, *, forward: bool) -> None:
        factor = 0.5 / block.shape[self.axis] if forward else 1.0
        kind = self._kind(series, forward)
        lines.trigonometric(out, block, self.axes, float(series.sine), float(kind), factor)

    def _kind(self, series: Series, forward: bool) -> int:
        return 2 if forward else 3

    def to_nodes(self, terms: Sequence[Term]) -> None:
        for series, modes, nodes in terms:
            first, end = self._window(series)
            with temporaries():
                own = self.cut(modes, first, end)
                if series.factors is not None:
                    own, given = self.room(modes, end - first), own
                    self.scale(own, series.factors[first:end], given)
                self._transform(nodes, own, series, forward=False)

    def to_modes(self, terms: Sequence[Term]) -> None:
        for (series, modes, nodes), onto in gathered(terms):
            first, end = self._window(series)
            own = self.cut(modes, first, end)
            if series.factors is None and not onto:
                self._transform(own, nodes, series, forward=True)
            else:
                with temporaries():
                    plain = self.room(modes, end - first)
                    self._transform(plain, nodes, series, forward=True)
                    factors = 1.0 if series.factors is None else series.factors[first:end]
                    self.scale(own, factors, plain, onto)
            for unused in (self.cut(modes, first), self.cut(modes, end, None)):
                if unused.size and not onto:
                    lines.clear(unused)


class ClosedHalf(Closed):
    """The first half of a mirrored axis with an even N. A field has only even or only odd k.

    Even k are the modes of a closed axis of half the length, and odd k those of type IV.
    """

    mirrored = True

    def _numbers(self, odd: bool, sine: bool) -> np.ndarray:
        return 2 * np.arange(self.slots) + (odd != sine)

    def _window(self, series: Series) -> tuple[int, int]:
        return super()._window(series) if series.odd == series.sine else (0, self.count)

    def _kind(self, series: Series, forward: bool) -> int:
        return super()._kind(series, forward) if series.odd == series.sine else 4


class ClosedOddHalf(ClosedHalf):
    """With an odd N no transform fits half the axis, so a line is made whole for it."""

    def _kind(self, series: Series, forward: bool) -> int:
        return Closed._kind(self, series, forward)

    def _window(self, series: Series) -> tuple[int, int]:
        k = self._numbers(series.odd, series.sine)
        used = np.flatnonzero((k >= series.sine) & (k < self.whole + series.sine))
        return int(used[0]), int(used[-1]) + 1

    def _transform(self, out: Any, block: Any, series: Series, *, forward: bool) -> None:
        line = self.room(block, self.whole)
        modes = self.cut(line, int(series.odd), None, 2)
        if forward:
            mirror_image = self.cut(self.cut(line, None, None, -1), self.count)
            self.scale(mirror_image, -1.0 if series.odd else 1.0, block)
            self.scale(self.cut(line, self.count), 1.0, block)
        else:
            lines.clear(line)
            self.scale(modes, 1.0, block)
        super()._transform(line, line, series, forward=forward)
        # An odd field is zero on the mirror: exactly, so that no trace of it can grow.
        kept = np.arange(self.count) < self.count - series.odd
        self.scale(out, *((1.0, modes) if forward else (kept, self.cut(line, self.count))))
