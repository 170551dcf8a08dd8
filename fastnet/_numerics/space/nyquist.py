"""The Nyquist part of the spectral gradient, on periodic axes with an even number of nodes.

With complex FFTs the paper's gradient is Gp + i·Np. Along such an axis, Np is (−1)^index times a
function of the other coordinates, which is that axis's *plane*. The real part of the paper's
operator is then GᵀKG + NᵀKN, and its published tables depend on the second term.

That term takes the Nyquist wave number as +π/h, never as −π/h, so its cross terms break a mirror
that the equations have. They are left out for an axis about which the problem is symmetric,
whether or not the mirror is used. Where all axes are mirrors, they are zero anyway.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastnet._numerics.compiled.formulas import entries
from fastnet._numerics.compiled.programs import constant, scratch, temporaries
from fastnet._numerics.space import lines
from fastnet._numerics.space.gradient import Gradient
from fastnet._numerics.space.grid import Columns, Rows, lines_of


class Nyquist:
    """The planes of all axes are packed into one short vector."""

    def __init__(self, gradient: Gradient, symmetric: Sequence[bool]) -> None:
        grid = self._grid = gradient.grid
        self._values = gradient.values
        spectral = not gradient.differences
        self.axes = [a for a, b in enumerate(grid.bases) if spectral and b.nyquist is not None]
        self._coupled = {axis for axis in self.axes if not symmetric[axis]}
        self.coupling = sum(1 << axis for axis in self._coupled)  # the same, as bits
        self._waves = [math.pi / basis.spacing * gradient.unit for basis in grid.bases]
        self._shapes = {
            a: tuple(1 if place == grid.bases[a].axis else n for place, n in enumerate(grid.counts))
            for a in self.axes
        }
        self._starts = np.cumsum([0, *map(math.prod, self._shapes.values())]).tolist()
        self.size = max(self._starts[-1], 1)
        # The first axis's plane crosses all blocks: its modes, and each block's share of its sum.
        self._edge: dict[Any, Any] = {}
        self._shares: dict[Any, Any] = {}

    def _plane(self, planes: Any, axis: int, block: Rows | None = None) -> Any:
        first = self._starts[self.axes.index(axis)]
        plane = planes[first : first + math.prod(self._shapes[axis])].reshape(self._shapes[axis])
        return plane[block.rows] if block and axis else plane

    def _signs(self, axis: int, block: Rows) -> np.ndarray:
        basis = self._grid.bases[axis]
        signs = (-1.0) ** np.arange(basis.count)[block.rows if axis == 0 else slice(None)]
        return signs.reshape([-1 if place == basis.axis else 1 for place in range(3)])

    def _slot(self, axis: int, modes: Any) -> Any:
        basis = self._grid.bases[axis]
        assert basis.nyquist is not None
        return basis.cut(modes, basis.nyquist, basis.nyquist + 1)

    def _others(self, axis: int) -> list[Any]:
        return [None if a == axis else series for a, series in enumerate(self._values)]

    def _buffers(self, dtype: Any) -> tuple[Any, Any]:
        grid = self._grid
        if dtype not in self._edge:
            self._edge[dtype] = np.zeros((1, *grid.slots[1:]), dtype)
            self._shares[dtype] = np.zeros((len(grid.rows), *grid.counts[1:]), dtype)
        return self._edge[dtype], self._shares[dtype]

    def _scaled(self, axis: int, out: Any, values: Any, onto: bool = False) -> None:
        lines.scale(out, constant([[[self._waves[axis]]]], out.dtype), values, onto)

    def take_columns(self, block: Columns, spectrum: Any) -> None:
        if 0 in self.axes:
            edge = self._buffers(spectrum.dtype)[0].reshape(1, 1, -1)
            self._scaled(0, edge[..., block.columns], self._slot(0, block.of(spectrum)))

    def first_plane(self, planes: Any) -> None:
        """Between the passes."""
        if 0 in self.axes:
            edge = self._buffers(planes.dtype)[0]
            self._grid.rows_to_nodes([(self._values, edge, self._plane(planes, 0))])

    def take_rows(self, block: Rows, planes: Any) -> None:
        work = self._grid.work_rows(block, planes.dtype)[0]
        for axis in filter(None, self.axes):
            with temporaries():
                modes, plane = self._slot(axis, work), self._plane(planes, axis, block)
                own = plane if self._grid.dim == 2 else scratch(modes.shape, modes.dtype)
                self._scaled(axis, own, modes)
                self._grid.rows_to_nodes([(self._others(axis), own, plane)])

    def expand(self, block: Rows, planes: Any, field: Any) -> None:
        """Np on one block's nodes."""
        for axis, out in enumerate(lines_of(block, field)):
            if axis in self.axes:
                signs = constant(self._signs(axis, block), out.dtype)
                lines.scale(out, signs, self._plane(planes, axis, block), False)
            else:
                lines.clear(out)

    def give_rows(self, block: Rows, conductivity: Any, planes: Any) -> None:
        """Add NᵀKNp to the work array, but for the first axis, whose share is kept."""
        grid, dtype = self._grid, planes.dtype
        parts = dict(zip(entries(2, grid.dim), lines_of(block, conductivity), strict=True))
        for axis in self.axes:
            with temporaries():
                if axis:
                    total = scratch(self._plane(planes, axis, block).shape, dtype)
                else:
                    total = self._buffers(dtype)[1][block.number, None]
                lines.clear(total)
                for other in self.axes:
                    if other == axis or {axis, other} <= self._coupled:
                        plane = self._plane(planes, other, block)
                        part = parts[min(axis, other), max(axis, other)]
                        pattern = constant(self._pattern(axis, other, block), dtype)
                        lines.contract(total, part, pattern, plane)
                if axis:
                    modes = self._slot(axis, grid.work_rows(block, dtype)[0])
                    own = total if grid.dim == 2 else scratch(modes.shape, dtype)
                    grid.rows_to_modes([(self._others(axis), own, total)])
                    self._scaled(axis, modes, own, onto=True)

    def _pattern(self, axis: int, other: int, block: Rows) -> np.ndarray:
        """The two axes' signs, and the weights of a mean along the first of them."""
        basis, signs = self._grid.bases[axis], self._signs(axis, block)
        weights = basis.node_weights[block.rows if axis == 0 else slice(None)] / basis.whole
        return np.asarray(signs * weights.reshape(signs.shape) * self._signs(other, block))

    def sum_first_plane(self, dtype: Any) -> None:
        """Between the passes."""
        if 0 in self.axes:
            with temporaries():
                edge, shares = self._buffers(dtype)
                total = scratch(shares[:1].shape, dtype)
                lines.clear(total)
                ones = constant(np.ones((1, 1, shares.shape[2])), dtype)
                lines.contract(total, shares, constant([[[1]]], dtype), ones)
                self._grid.rows_to_modes([(self._values, edge, total)])

    def give_columns(self, block: Columns, spectrum: Any) -> None:
        if 0 in self.axes:
            edge = self._buffers(spectrum.dtype)[0].reshape(1, 1, -1)
            self._scaled(0, self._slot(0, block.of(spectrum)), edge[..., block.columns], onto=True)
