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
        self.weights = np.zeros(self.size)  # how many nodes each entry of the planes stands for
        for axis in self.axes:
            own = [b.node_weights for b in grid.bases]
            own[axis] = np.array([grid.bases[axis].whole])
            self._plane(self.weights, axis)[:] = grid.product(own).reshape(self._shapes[axis])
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

    def average_rows(self, block: Rows, conductivity: Any, means: Any) -> None:
        """The mean of K's diagonal entry along each axis: NᵀKN without its cross terms."""
        parts = lines_of(block, conductivity)
        for axis in self.axes:
            total = self._sum_of(axis, block, means)
            lines.clear(total)
            self._contract(total, parts[axis], self._mean_weights(axis, block))

    def average_first(self, means: Any) -> None:
        """After `average_rows` of all blocks."""
        if 0 in self.axes:
            lines.clear(self._plane(means, 0))
            self._add_shares(self._plane(means, 0))

    def give_rows(self, block: Rows, conductivity: Any, means: Any, planes: Any) -> None:
        """Add NᵀKNp to the work array, but for the first axis, whose cross terms are kept."""
        grid, dtype = self._grid, planes.dtype
        parts = dict(zip(entries(2, grid.dim), lines_of(block, conductivity), strict=True))
        for axis in self.axes:
            with temporaries():
                plane = self._plane(planes, axis, block)
                total = scratch(plane.shape, dtype) if axis else self._sum_of(0, block, planes)
                if axis:
                    lines.scale(total, self._plane(means, axis, block), plane, False)
                elif self._partners(0):
                    lines.clear(total)
                for other in self._partners(axis):
                    signs = self._signs(axis, block) * self._signs(other, block)
                    pattern = constant(signs * self._mean_weights(axis, block), dtype)
                    part = parts[min(axis, other), max(axis, other)]
                    lines.contract(total, part, pattern, self._plane(planes, other, block))
                if axis:
                    modes = self._slot(axis, grid.work_rows(block, dtype)[0])
                    own = total if grid.dim == 2 else scratch(modes.shape, dtype)
                    grid.rows_to_modes([(self._others(axis), own, total)])
                    self._scaled(axis, modes, own, onto=True)

    def give_first(self, means: Any, planes: Any) -> None:
        """Between the passes."""
        if 0 in self.axes:
            with temporaries():
                plane = self._plane(planes, 0)
                total = scratch(plane.shape, planes.dtype)
                lines.scale(total, self._plane(means, 0), plane, False)
                if self._partners(0):
                    self._add_shares(total)
                self._grid.rows_to_modes([(self._values, self._buffers(planes.dtype)[0], total)])

    def give_columns(self, block: Columns, spectrum: Any) -> None:
        if 0 in self.axes:
            edge = self._buffers(spectrum.dtype)[0].reshape(1, 1, -1)
            self._scaled(0, self._slot(0, block.of(spectrum)), edge[..., block.columns], onto=True)

    def _partners(self, axis: int) -> list[int]:
        return sorted(self._coupled - {axis}) if axis in self._coupled else []

    def _sum_of(self, axis: int, block: Rows, planes: Any) -> Any:
        """Where a block's sums along an axis go."""
        if axis:
            return self._plane(planes, axis, block)
        return self._buffers(planes.dtype)[1][block.number, None]

    def _add_shares(self, total: Any) -> None:
        self._contract(total, self._buffers(total.dtype)[1], np.ones((1, 1, 1)))

    def _contract(self, total: Any, values: Any, factors: np.ndarray) -> None:
        # Spread along the lines, so that one variant of the kernel serves all axes.
        ones = np.ones((1, 1, values.shape[2]))
        own = (constant(factors * ones, total.dtype), constant([[[1]]], total.dtype))
        lines.contract(total, values, *own)

    def _mean_weights(self, axis: int, block: Rows) -> np.ndarray:
        basis = self._grid.bases[axis]
        weights = basis.node_weights[block.rows if axis == 0 else slice(None)] / basis.whole
        return weights.reshape(self._signs(axis, block).shape)
