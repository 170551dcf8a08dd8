"""The pressure operator A = GᵀKG + NᵀKN, on coefficients.

It makes three passes, each of which keeps a block in the cache: columns to the nodes; rows to the
nodes, K, and back; columns back. It knows of the law only K.
"""

from typing import Any

import numpy as np

from fastnet._numerics.compiled.formulas import Value, entries, formula, larger
from fastnet._numerics.compiled.number import where
from fastnet._numerics.compiled.programs import each, kernel, recorded, scratch
from fastnet._numerics.compiled.views import Field, Tensors
from fastnet._numerics.laws.law import conductivity, trace
from fastnet._numerics.space.gradient import Gradient
from fastnet._numerics.space.grid import Rows
from fastnet._numerics.space.medium import Medium
from fastnet._numerics.space.nyquist import Nyquist
from fastnet._types import Real

_SMALLEST = 1e-20  # smaller entries of K would make subnormal numbers, which are slow


class Operator:
    def __init__(self, gradient: Gradient, nyquist: Nyquist, medium: Medium) -> None:
        grid = self.grid = gradient.grid
        self.team, self.gradient, self.nyquist, self.medium = grid.team, gradient, nyquist, medium
        self._entries = len(entries(2, grid.dim))
        rounded = grid.transient("pressure", self._entries, grid.padded, dtype=np.float32)
        self._rounded = rounded.view(Tensors)
        self._contrasts = np.zeros((len(grid.rows), 1))
        self._planes = {np.dtype(kind): np.zeros(nyquist.size, kind) for kind in "fd"}
        self.means, self._rounded_means = (np.zeros(nyquist.size, kind) for kind in "df")
        self.contrast = 1.0  # the largest tr(K)/r

    def prepare(self, state: Any) -> None:
        """Take the coefficients of this state, for all the calls that follow."""
        self._prepare(state)
        self.contrast = float(self._contrasts.max())
        if self.contrast < 1e20 and self.medium.rough == np.float32:
            self._rounded_means[:] = self.means

    @recorded
    def _prepare(self, state: Any) -> None:
        for block in each(self.grid.rows):
            n, K = block.number, self._conductivity(block, state)
            rounded = self._rounded[:, block.nodes]
            round_off(rounded, K, self.medium.inverse_r[n], self._contrasts[n])
            self.nyquist.average_rows(block, K, self.means)
        self.nyquist.average_first(self.means)

    def _conductivity(self, block: Rows, state: Any) -> Any:
        K = scratch((self._entries, block.size), np.float64, Tensors)
        assemble(K, state[:, block.nodes], self.medium.r[block.number])
        return K

    @recorded
    def apply(self, state: Any, p: Any, out: Any, gradient: Any = None, planes: Any = None) -> None:
        """out = A p, in the precision of p. It stores Gp and Np, if asked."""
        exact = p.dtype == np.float64
        planes = self._planes[p.dtype] if planes is None else planes
        means = self.means if exact else self._rounded_means
        self._to_rows(p, planes)
        for block in each(self.grid.rows):
            flux = scratch((self.grid.dim, block.size), p.dtype)
            self._rows_to_nodes(block, flux, planes)
            K = self._conductivity(block, state) if exact else self._rounded[:, block.nodes]
            conduct(flux, K, None if gradient is None else gradient[:, block.nodes])
            self.gradient.rows_to_modes(block, flux)
            self.nyquist.give_rows(block, K, means, planes)
        self.nyquist.give_first(means, planes)
        for columns in each(self.grid.columns):
            self.gradient.columns_to_modes(columns, out)
            self.nyquist.give_columns(columns, out)

    @recorded
    def differentiate(self, p: Real, gradient: Real, planes: Real) -> None:
        self._to_rows(p, planes)
        for block in each(self.grid.rows):
            self._rows_to_nodes(block, gradient[:, block.nodes], planes)

    def _to_rows(self, p: Any, planes: Any) -> None:
        for block in each(self.grid.columns):
            self.gradient.columns_to_nodes(block, p)
            self.nyquist.take_columns(block, p)
        self.nyquist.first_plane(planes)

    def _rows_to_nodes(self, block: Rows, out: Any, planes: Any) -> None:
        self.nyquist.take_rows(block, planes)
        self.gradient.rows_to_nodes(block, out)


class Pressure:
    """One pressure, with what was found on the way to it."""

    def __init__(self, operator: Operator) -> None:
        grid = operator.grid
        self.spectrum, self.gradient = grid.zeros(grid.modes), grid.field(grid.dim)
        self.planes = np.zeros(operator.nyquist.size)
        self.work = 0.0  # the mean of S p


@kernel
def assemble(K: Field, state: Field, r: Field) -> None:
    """K = r + C."""
    for i in range(K.size):
        K[i] = conductivity(state[i], r[i])


@kernel
def round_off(rounded: Field, K: Field, inverse_r: Field, contrast: Field) -> None:
    """K in float32, and the largest tr(K)/r."""
    peak = 1.0
    for i in range(K.size):
        rounded[i] = _flushed(K[i])
        peak = larger(peak, trace(K[i]) * inverse_r[i])
    contrast[0] = peak


@formula
def _flushed(K: Value) -> Value:
    return np.array([[where(abs(entry) < _SMALLEST, 0, entry) for entry in row] for row in K])


@kernel
def conduct(field: Field, K: Field, copy: Field | None) -> None:
    """From ∇p to K∇p, in place."""
    for i in range(field.size):
        if copy is not None:
            copy[i] = field[i]
        field[i] = K[i] @ field[i]
