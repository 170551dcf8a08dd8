"""Multiplying a vector field's spectrum by a real symbol: diffusion, and the Laplacian."""

import numpy as np
from rocket_fft import c2c

from fastnet._numerics import simd
from fastnet._numerics.grid import Layout, node_span
from fastnet._numerics.jit import int64, kernel, leaf, prange, serial
from fastnet._numerics.operator import FIRST, Operator, rows_to_modes, rows_to_space
from fastnet._types import Complex, Real


class Filter:
    def __init__(self, operator: Operator) -> None:
        grid = self._grid = operator.grid
        self._work = operator.work
        rows = grid.xi_squared.reshape(grid.layout.n0, -1)
        self._energy_weight = (rows * grid.layout.weight[: rows.shape[1]]).ravel()
        self._nothing = np.zeros((grid.dim, 0))

    def apply(self, field: Real, symbol: Real, out: Real) -> float:
        """Set `out`, which may be `field`, to the filtered field. Return its ∫|∇·|²."""
        return _filter(self._grid.layout, field, symbol, self._energy_weight, self._work, out)

    def multiply(self, field: Real, symbol: Real, out: Real) -> None:
        _filter(self._grid.layout, field, symbol, self._nothing[0], self._work, out)

    def roughness(self, field: Real) -> float:
        """∫|∇field|², with the full |ξ|² at the Nyquist mode."""
        return self.apply(field, self._nothing[0], self._nothing)


@kernel
def _filter(
    layout: Layout, field: Real, symbol: Real, energy_weight: Real, work: Complex, out: Real
) -> float:
    for block in prange(layout.rows.size - 1):
        _transform_rows(layout, int64(block), field, work, True)
    parts = np.empty(layout.columns.size - 1)
    for block in prange(parts.size):
        parts[block] = _filter_columns(layout, int64(block), symbol, energy_weight, work)
    if out.size:
        for block in prange(layout.rows.size - 1):
            _transform_rows(layout, int64(block), out, work, False)
    return simd.total(parts)


@serial
def _transform_rows(layout: Layout, block: int, field: Real, work: Complex, forward: bool) -> None:
    first, end = layout.rows[block], layout.rows[block + 1]
    lo, hi = node_span(layout, block)
    for axis in range(layout.dim):
        rows = field[axis, lo:hi].reshape((end - first, layout.n1, layout.n2))
        if forward:
            rows_to_modes(rows, work[axis, first:end])
        else:
            rows_to_space(work[axis, first:end], rows)


@serial
def _filter_columns(
    layout: Layout, block: int, symbol: Real, energy_weight: Real, work: Complex
) -> float:
    lo, hi = layout.columns[block], layout.columns[block + 1]
    columns = work.reshape((layout.dim, layout.n0, -1))
    modes = np.empty((layout.n0, hi - lo), np.complex128)
    parts = modes.view(np.float64)
    scale, energy = 1.0 / (layout.n0 * layout.n1 * layout.n2), 0.0
    for axis in range(layout.dim):
        c2c(columns[axis, :, lo:hi], modes, FIRST, True, scale, 1)
        energy += _weigh(parts, symbol, energy_weight, 2 * lo, 2 * columns.shape[2])
        if symbol.size:
            c2c(modes, columns[axis, :, lo:hi], FIRST, False, 1.0, 1)
    return energy


@leaf
def _weigh(parts: Real, symbol: Real, energy_weight: Real, first: int, stride: int) -> float:
    energy = 0.0
    for i in range(parts.shape[0]):
        line, at = parts[i], first + i * stride
        if symbol.size:
            simd.multiply(line, symbol[at:])
        if energy_weight.size:
            energy += simd.weighted_dot(line, line, energy_weight[at:])
    return energy
