"""The pressure operator A = DᵀKD + NᵀKN on Fourier coefficients, with K = r I + m⊗m.

That is the real part of the paper's complex-FFT operator. One application makes three passes,
each of which keeps a block in cache: columns to space; rows to space, K, and back; columns back.
"""

import numpy as np
from rocket_fft import c2c, c2r, r2c

from fastnet._numerics import nyquist, simd
from fastnet._numerics.grid import Grid, Layout, node_span
from fastnet._numerics.jit import inline, int64, kernel, leaf, prange, serial
from fastnet._types import Complex, Real

FIRST, MIDDLE, LAST = np.array([0]), np.array([1]), np.array([2])


class Operator:
    def __init__(self, grid: Grid, r: Real) -> None:
        self.grid = grid
        self.r = r.ravel()
        layout = grid.layout
        # Scratch space, which the diffusion shares.
        self.work = np.zeros((grid.dim, *grid.mode_shape), np.complex128)
        self._first_sums = np.zeros((layout.rows.size - 1, layout.n1 * layout.n2))
        self._planes = np.zeros(nyquist.packed_size(layout))
        self._no_vector, self._no_spectrum = np.zeros((grid.dim, 0)), np.zeros(0)

    def apply(self, m: Real, spectrum: Real, out: Real) -> None:
        self.apply_with_gradient(m, spectrum, out, self._no_vector, self._planes)

    def gradient(self, spectrum: Real, gradient: Real, planes: Real) -> None:
        self.apply_with_gradient(self._no_vector, spectrum, self._no_spectrum, gradient, planes)

    def apply_with_gradient(
        self, m: Real, spectrum: Real, out: Real, gradient: Real, planes: Real
    ) -> None:
        layout = self.grid.layout
        _apply(layout, m, self.r, spectrum, out, gradient, planes, self.work, self._first_sums)


@kernel
def _apply(
    layout: Layout,
    m: Real,
    r: Real,
    spectrum: Real,
    out: Real,
    gradient: Real,
    planes: Real,
    work: Complex,
    first_sums: Real,
) -> None:
    """An empty `out` or `gradient` is skipped."""
    nyquist.extract(layout, _as_modes(layout, spectrum), planes)
    for block in prange(layout.columns.size - 1):
        _columns_to_space(layout, int64(block), spectrum, work)
    sums = np.zeros(planes.size)
    for block in prange(layout.rows.size - 1):
        _rows(layout, int64(block), m, r, work, out.size > 0, gradient, planes, first_sums, sums)
    if out.size:
        for block in prange(layout.columns.size - 1):
            _columns_to_modes(layout, int64(block), work, out, first_sums, sums)
        nyquist.deposit(layout, sums, _as_modes(layout, out))
        make_hermitian(layout, out)


@serial
def _as_modes(layout: Layout, spectrum: Real) -> Complex:
    return spectrum.view(np.complex128).reshape((layout.n0, layout.n1, layout.half))


@serial
def _columns_to_space(layout: Layout, block: int, spectrum: Real, work: Complex) -> None:
    """Leave ∂p/∂x in work[0] and p in work[1]. The other derivatives commute with this pass."""
    lo, hi = layout.columns[block], layout.columns[block + 1]
    modes = spectrum.view(np.complex128).reshape((layout.n0, -1))
    columns = work.reshape((layout.dim, layout.n0, -1))
    slope = np.empty((layout.n0, hi - lo), np.complex128)
    _slope(layout.xi0, modes, lo, slope)
    c2c(slope, columns[0, :, lo:hi], FIRST, False, 1.0, 1)
    c2c(modes[:, lo:hi], columns[1, :, lo:hi], FIRST, False, 1.0, 1)


@serial
def _rows(
    layout: Layout,
    block: int,
    m: Real,
    r: Real,
    work: Complex,
    conduct: bool,
    gradient: Real,
    planes: Real,
    first_sums: Real,
    sums: Real,
) -> None:
    """Leave the flux's x component in work[0], and minus the rest of its divergence in work[1]."""
    first, end = layout.rows[block], layout.rows[block + 1]
    lo, hi = node_span(layout, block)
    dim, count = layout.dim, end - first
    field = np.empty((dim, count, layout.n1, layout.n2))
    flat = field.reshape((dim, hi - lo))
    along, rest = work[0, first:end], work[1, first:end]
    across = np.empty((count * (dim - 2), layout.n1, layout.half), np.complex128)

    _row_slopes(layout, rest, across)
    rows_to_space(along, field[0])
    rows_to_space(rest, field[dim - 1])
    if dim == 3:
        rows_to_space(across, field[1])
    if gradient.size:
        for axis in range(dim):
            simd.assign(gradient[axis, lo:hi], 1.0, flat[axis])
    if not conduct:
        return

    times_conductivity(m, r, lo, flat)
    rows_to_modes(field[0], along)
    rows_to_modes(field[dim - 1], rest)
    if dim == 3:
        rows_to_modes(field[1], across)
    _row_divergence(layout, rest, across)

    nyquist.expand(layout, planes, block, flat)
    times_conductivity(m, r, lo, flat)
    nyquist.fold(layout, flat, block, first_sums[block], sums)


@serial
def _columns_to_modes(
    layout: Layout, block: int, work: Complex, out: Real, first_sums: Real, sums: Real
) -> None:
    lo, hi = layout.columns[block], layout.columns[block + 1]
    modes = out.view(np.complex128).reshape((layout.n0, -1))
    columns = work.reshape((layout.dim, layout.n0, -1))
    scale = 1.0 / (layout.n0 * layout.n1 * layout.n2)
    parts = np.empty((2, layout.n0, hi - lo), np.complex128)
    c2c(columns[:2, :, lo:hi], parts, MIDDLE, True, scale, 1)
    _column_divergence(layout.xi0, parts, lo, modes)
    # This block's share of the Nyquist sum across the blocks of rows.
    size, blocks = first_sums.shape[1], layout.columns.size - 1
    lo, hi = size * block // blocks, size * (block + 1) // blocks
    for row in range(first_sums.shape[0]):
        simd.add(sums[lo:hi], 1.0, first_sums[row, lo:hi])


@serial
def rows_to_space(modes: Complex, field: Real) -> None:
    """Invert the transforms along the middle and the last axis. Destroys `modes`."""
    if modes.shape[1] > 1:
        c2c(modes, modes, MIDDLE, False, 1.0, 1)
    c2r(modes, field, LAST, False, 1.0, 1)


@serial
def rows_to_modes(field: Real, modes: Complex) -> None:
    r2c(field, modes, LAST, True, 1.0, 1)
    if modes.shape[1] > 1:
        c2c(modes, modes, MIDDLE, True, 1.0, 1)


@leaf
def times_conductivity(m: Real, r: Real, lo: int, field: Real) -> None:
    """Multiply a block's vectors, whose first node is `lo`, by K."""
    dim, count = field.shape
    mx, my, mz, background = m[0, lo:], m[1, lo:], m[dim - 1, lo:], r[lo:]
    gx, gy, gz = field[0], field[1], field[dim - 1]
    for i in range(count):
        x, y, base = gx[i], gy[i], background[i]
        projection = mx[i] * x + my[i] * y
        if dim == 3:
            projection += mz[i] * gz[i]
            gz[i] = base * gz[i] + mz[i] * projection
        gx[i], gy[i] = base * x + mx[i] * projection, base * y + my[i] * projection


@serial
def make_hermitian(layout: Layout, spectrum: Real) -> None:
    """Remove what rounding leaves of an imaginary field.

    The operator cannot see that part, so CG would never reduce it, and the guess would grow it.
    """
    modes = _as_modes(layout, spectrum)
    for plane in range(2 - layout.n2 % 2):
        k = plane * (layout.half - 1)
        for i in range(layout.n0 // 2 + 1):
            for j in range(layout.n1):
                mean = 0.5 * (modes[i, j, k] + modes[-i, -j, k].conjugate())
                modes[i, j, k], modes[-i, -j, k] = mean, mean.conjugate()


@inline
def _times_i(factor: float, a: complex) -> complex:
    return complex(-factor * a.imag, factor * a.real)


@leaf
def _slope(xi: Real, modes: Complex, lo: int, out: Complex) -> None:
    for i in range(out.shape[0]):
        line, factor = modes[i, lo:], xi[i]
        for k in range(out.shape[1]):
            out[i, k] = _times_i(factor, line[k])


@leaf
def _column_divergence(xi: Real, parts: Complex, lo: int, modes: Complex) -> None:
    for i in range(parts.shape[1]):
        line, factor = modes[i, lo:], xi[i]
        for k in range(parts.shape[2]):
            line[k] = parts[1, i, k] - _times_i(factor, parts[0, i, k])


@leaf
def _row_slopes(layout: Layout, rest: Complex, across: Complex) -> None:
    for i in range(rest.shape[0]):
        for j in range(layout.n1):
            line, factor = rest[i, j], layout.xi1[j]
            if layout.dim == 3:
                for k in range(layout.half):
                    across[i, j, k] = _times_i(factor, line[k])
            for k in range(layout.half):
                line[k] = _times_i(layout.xi2[k], line[k])


@leaf
def _row_divergence(layout: Layout, rest: Complex, across: Complex) -> None:
    for i in range(rest.shape[0]):
        for j in range(layout.n1):
            line, factor = rest[i, j], layout.xi1[j]
            for k in range(layout.half):
                line[k] = _times_i(-layout.xi2[k], line[k])
            if layout.dim == 3:
                for k in range(layout.half):
                    line[k] -= _times_i(factor, across[i, j, k])
