"""The bases of a periodic axis, whose nodes are i·L/N."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastnet._numerics.compiled.programs import constant, scratch, temporaries
from fastnet._numerics.space import lines
from fastnet._numerics.space.basis import LAST, Basis, Series, Term, gathered
from fastnet._types import Real


class _Periodic(Basis):
    def reflection(self) -> np.ndarray:
        return -np.arange(self.whole) % self.whole

    def _series(self, numbers: np.ndarray) -> Series:
        single = (numbers == 0) | (2 * numbers == self.whole)
        return Series(2 * np.pi * numbers / self.length, np.where(single, 1.0, 2.0))

    def _transform(self, out: Any, block: Any, *, forward: bool) -> None:
        lines.fourier(out, block, self.axes, float(forward), 1 / self.whole if forward else 1.0)

    def _weave(self, out: Any, f: Real, a: Any, g: Real, b: Any, onto: bool = False) -> None:
        if self.axis != LAST:
            self.scale(self.cut(out, 0, None, 2), f, a, onto)
            self.scale(self.cut(out, 1, None, 2), g, b, onto)
        elif out.size:
            lines.weave(out, self.along(f, out.dtype), a, self.along(g, out.dtype), b, onto)


class Fourier(_Periodic):
    """1, cos ξx and sin ξx, by the real FFT."""

    def __init__(self, whole: int, length: float, axis: int) -> None:
        super().__init__(whole, length, axis)
        self.count = self.slots = whole
        self.nyquist = whole - 1 if whole % 2 == 0 else None

    def series(self, *, odd: bool = False, sine: bool = False) -> Series:
        return self._series((np.arange(self.whole) + 1) // 2)

    def pressure(self, *, differences: bool) -> tuple[Series, Series]:
        value = self.series()
        if differences:
            slope = value._replace(turned=True, factors=self.difference(value.waves))
            return value._replace(factors=self.average(value.waves)), slope
        # The slope of the Nyquist mode vanishes at the nodes.
        return value, value._replace(turned=True, factors=value.waves * (value.weights - 1))

    def to_nodes(self, terms: Sequence[Term]) -> None:
        for series, modes, nodes in terms:
            with temporaries():
                if series.factors is not None:
                    modes, given = self.room(modes, self.slots), modes
                    self._multiply(modes, series, given, sign=1, onto=False)
                self._transform(nodes, modes, forward=False)

    def to_modes(self, terms: Sequence[Term]) -> None:
        for (series, modes, nodes), onto in gathered(terms):
            if series.factors is None and not onto:
                self._transform(modes, nodes, forward=True)
                continue
            with temporaries():
                own = self.room(modes, self.slots)
                self._transform(own, nodes, forward=True)
                self._multiply(modes, series, own, sign=-1, onto=onto)

    def _multiply(self, out: Any, series: Series, modes: Any, *, sign: int, onto: bool) -> None:
        factors = np.ones(self.slots) if series.factors is None else series.factors
        if not series.turned:
            self.scale(out, factors, modes, onto)
            return
        end = self.slots - (self.nyquist is not None)
        cosines, sines, own = (
            self.cut(modes, 1, end, 2),
            self.cut(modes, 2, end, 2),
            factors[1:end:2],
        )
        self._weave(self.cut(out, 1, end), -sign * own, sines, sign * own, cosines, onto)
        for slot in (0, *range(end, self.slots)):
            alone = (slot, slot + 1)
            self.scale(self.cut(out, *alone), factors[slot], self.cut(modes, *alone), onto)


class Mirrored(_Periodic):
    """Cosines or sines on the nodes 0 to N/2.

    An even and an odd field share one real FFT of the whole length: their coefficients are its
    real and imaginary parts, and their values are its even and odd parts. That is quicker than
    a DCT-I and a DST-I.
    """

    mirrored = True

    def __init__(self, whole: int, length: float, axis: int) -> None:
        super().__init__(whole, length, axis)
        self.count = self.slots = whole // 2 + 1
        self.nyquist = whole // 2 if whole % 2 == 0 else None

    def series(self, *, odd: bool = False, sine: bool = False) -> Series:
        even = self._series(np.arange(self.slots))
        if not odd:
            return even
        paired = even.weights - 1
        return Series(even.waves, 2 * paired, odd=True, factors=paired)

    def pressure(self, *, differences: bool) -> tuple[Series, Series]:
        value, slope = self.series(), self.series(odd=True)
        assert slope.factors is not None
        waves = self.difference(value.waves) if differences else value.waves
        if differences:
            value = value._replace(factors=self.average(value.waves))
        return value, slope._replace(factors=waves * slope.factors)

    def to_nodes(self, terms: Sequence[Term]) -> None:
        for pair in _pairs(terms):
            present = pair[0] or pair[1]
            assert present is not None
            (f, a), (g, b) = (
                (self._factors(term) / 2, term.modes)
                if term
                else (0 * present.series.waves, present.modes)
                for term in pair
            )
            with temporaries():
                buffer, padded = self._buffers(a)
                # FFTPACK's order is that of complex numbers, with a₀ moved up by one place.
                line = self.cut(buffer, 1, None)
                self._weave(self.cut(buffer, 2 * self.slots), f, a, g, b)
                self.scale(self.cut(line, 1), f[0], self.cut(a, 1))
                self._transform(padded, padded, forward=False)
                self.scale(self.cut(line, -1, None), 1.0, self.cut(line, 1))
                even, odd = (term.nodes if term else self.room(a, self.count) for term in pair)
                lines.butterfly(even, odd, *self._halves(line))

    def to_modes(self, terms: Sequence[Term]) -> None:
        written: set[int] = set()
        for pair in _pairs(terms):
            present = pair[0] or pair[1]
            assert present is not None
            nothing = constant(np.zeros((1, 1, present.nodes.shape[LAST])), present.nodes.dtype)
            with temporaries():
                buffer, padded = self._buffers(present.nodes)
                line = self.cut(buffer, 1, None)
                lines.butterfly(*self._halves(line), *(t.nodes if t else nothing for t in pair))
                self._transform(padded, padded, forward=True)
                self.scale(self.cut(buffer, 1), 1.0, self.cut(line, 1))
                for first, term in enumerate(pair):
                    if term:
                        part = self.cut(buffer, first, 2 * self.slots, 2)
                        self.scale(term.modes, self._factors(term), part, id(term.modes) in written)
                        written.add(id(term.modes))

    def _buffers(self, like: Any) -> tuple[Any, Any]:
        """Room for lines of N + 2, and their inner N with zero lines added to fill the lanes.

        N/2 + 1 lines seldom fill them, and the library takes as long over one as over all lanes.
        """
        across = 0 if self.axis == LAST else LAST
        shape = [self.whole + 2 if axis == self.axis else n for axis, n in enumerate(like.shape)]
        count = shape[across]
        shape[across] += -count % (32 // like.itemsize) if like.shape[1] == 1 and count > 8 else 0
        whole = scratch(tuple(shape), like.dtype)
        buffer, spare = np.split(whole, [count], across)
        if spare.size:
            lines.clear(spare)
        return buffer, self.cut(whole, 1, -1)

    def _halves(self, line: Any) -> tuple[Any, Any]:
        """The places i and N − i of a line of N + 1."""
        return self.cut(line, self.count), self.cut(self.cut(line, None, None, -1), self.count)

    def _factors(self, term: Term) -> Real:
        return np.ones(self.slots) if term.series.factors is None else term.series.factors


def _pairs(terms: Sequence[Term]) -> list[tuple[Term | None, Term | None]]:
    even, odd = ([term for term in terms if term.series.odd == kind] for kind in (False, True))
    return list(itertools.zip_longest(even, odd))
