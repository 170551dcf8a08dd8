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

    @property
    def contrast(self) -> float:
        """The largest tr(K)/r, as of the last `apply` that kept K."""
        return float(self._contrasts.max())

    @recorded
    def apply(self, state: Any, p: Real, out: Real, gradient: Any, planes: Any, keep: bool) -> None:
        """out = A p in float64. It stores Gp and Np, if asked, and can keep K for `apply_kept`."""
        planes = self._planes[p.dtype] if planes is None else planes
        self._to_rows(p, planes)
        for block in each(self.grid.rows):
            n, flux = block.number, scratch((self.grid.dim, block.size), p.dtype)
            K = scratch((self._entries, block.size), p.dtype, Tensors)
            rounded = self._rounded[:, block.nodes] if keep else None
            medium = (self.medium.r[n], self.medium.inverse_r[n])
            assemble(K, rounded, state[:, block.nodes], *medium, self._contrasts[n])
            self._rows_to_nodes(block, flux, planes)
            conduct(flux, K, None if gradient is None else gradient[:, block.nodes])
            self._rows_to_modes(block, flux, K, planes)
        self._from_rows(out)

    @recorded
    def apply_kept(self, p: Any, out: Any) -> None:
        """out = A p in float32."""
        planes = self._planes[p.dtype]
        self._to_rows(p, planes)
        for block in each(self.grid.rows):
            flux, K = scratch((self.grid.dim, block.size), p.dtype), self._rounded[:, block.nodes]
            self._rows_to_nodes(block, flux, planes)
            conduct(flux, K, None)
            self._rows_to_modes(block, flux, K, planes)
        self._from_rows(out)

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

    def _rows_to_modes(self, block: Rows, flux: Any, K: Any, planes: Any) -> None:
        self.gradient.rows_to_modes(block, flux)
        self.nyquist.give_rows(block, K, planes)

    def _from_rows(self, out: Any) -> None:
        self.nyquist.sum_first_plane(out.dtype)
        for block in each(self.grid.columns):
            self.gradient.columns_to_modes(block, out)
            self.nyquist.give_columns(block, out)


@kernel
def assemble(
    K: Field, rounded: Field | None, state: Field, r: Field, inverse_r: Field, contrast: Field
) -> None:
    """K = r + C; and for `rounded` also K in float32, and the largest tr(K)/r."""
    peak = 1.0
    for i in range(K.size):
        own = conductivity(state[i], r[i])
        K[i] = own
        if rounded is not None:
            rounded[i] = _flushed(own)
            peak = larger(peak, trace(own) * inverse_r[i])
    if rounded is not None:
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
