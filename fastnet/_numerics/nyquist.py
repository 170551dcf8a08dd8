"""The Nyquist part of the gradient.

With complex FFTs the paper's gradient is Dp + i·Np. D has the Nyquist mode zeroed. Along an even
axis, Np is (−1)^index times a function of the other coordinates, which is that axis's *plane*.
The planes of all axes are packed into one short vector.
"""

import numpy as np
from rocket_fft import c2c, c2r, r2c

from fastnet._numerics import simd
from fastnet._numerics.grid import Layout
from fastnet._numerics.jit import inline, leaf, serial
from fastnet._types import Complex, Real

_ACROSS_0, _ACROSS_1, _ACROSS_2 = np.array([1, 2]), np.array([0, 2]), np.array([0, 1])


def packed_size(layout: Layout) -> int:
    return layout.n1 * layout.n2 + layout.n0 * (layout.n1 + layout.n2 * (layout.dim - 2))


@inline
def offsets(layout: Layout) -> tuple[int, int]:
    """Where the planes of the middle and of the last axis begin."""
    middle = layout.n1 * layout.n2
    return middle, middle + layout.n0 * layout.n2 * (layout.dim - 2)


@inline
def sign(index: int) -> float:
    return 1.0 - 2.0 * (index & 1)


@serial
def extract(layout: Layout, modes: Complex, planes: Real) -> None:
    """The planes of a spectrum. Those of odd axes stay zero."""
    n0, n1, n2 = layout.n0, layout.n1, layout.n2
    middle, last = offsets(layout)
    if n0 % 2 == 0:
        plane = planes[:middle].reshape((1, n1, n2))
        c2r(modes[n0 // 2 : n0 // 2 + 1], plane, _ACROSS_0, False, layout.nyquist[0], 1)
    if n1 % 2 == 0:
        plane = planes[middle:last].reshape((n0, 1, n2))
        c2r(modes[:, n1 // 2 : n1 // 2 + 1], plane, _ACROSS_1, False, layout.nyquist[1], 1)
    if n2 % 2 == 0:
        values = np.empty((n0, n1, 1), np.complex128)
        c2c(modes[:, :, n2 // 2 :], values, _ACROSS_2, False, layout.nyquist[2], 1)
        for i in range(n0):
            for j in range(n1):
                planes[last + i * n1 + j] = values[i, j, 0].real


@serial
def deposit(layout: Layout, sums: Real, modes: Complex) -> None:
    """The adjoint of `extract`: add folded planes to a spectrum."""
    n0, n1, n2, half = layout.n0, layout.n1, layout.n2, layout.half
    middle, last = offsets(layout)
    scale = 1.0 / (n0 * n1 * n2)
    if n0 % 2 == 0:
        part = np.empty((1, n1, half), np.complex128)
        plane = sums[:middle].reshape((1, n1, n2))
        r2c(plane, part, _ACROSS_0, True, scale * layout.nyquist[0], 1)
        _add_at(modes, n0 // 2, 0, 0, part)
    if n1 % 2 == 0:
        part = np.empty((n0, 1, half), np.complex128)
        plane = sums[middle:last].reshape((n0, 1, n2))
        r2c(plane, part, _ACROSS_1, True, scale * layout.nyquist[1], 1)
        _add_at(modes, 0, n1 // 2, 0, part)
    if n2 % 2 == 0:
        part = np.empty((n0, n1, 1), np.complex128)
        for i in range(n0):
            for j in range(n1):
                part[i, j, 0] = sums[last + i * n1 + j]
        c2c(part, part, _ACROSS_2, True, scale * layout.nyquist[2], 1)
        _add_at(modes, 0, 0, n2 // 2, part)


@leaf
def _add_at(modes: Complex, i0: int, j0: int, k0: int, part: Complex) -> None:
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            for k in range(part.shape[2]):
                modes[i0 + i, j0 + j, k0 + k] += part[i, j, k]


@leaf
def expand(layout: Layout, planes: Real, block: int, out: Real) -> None:
    """Np on one block's nodes, as [component, node]."""
    n1, n2 = layout.n1, layout.n2
    middle, last = offsets(layout)
    at = 0
    for i in range(layout.rows[block], layout.rows[block + 1]):
        simd.assign(out[0, at : at + middle], sign(i), planes)
        for j in range(n1):
            if layout.dim == 3:
                simd.assign(out[1, at : at + n2], sign(j), planes[middle + i * n2 :])
            simd.assign(out[layout.dim - 1, at : at + n2], planes[last + i * n1 + j], layout.signs)
            at += n2


@leaf
def fold(layout: Layout, field: Real, block: int, first_sum: Real, sums: Real) -> None:
    """The adjoint of `expand`. The first axis crosses blocks, so its sum goes to `first_sum`."""
    n1, n2 = layout.n1, layout.n2
    middle, last = offsets(layout)
    first_sum[:] = 0.0
    at = 0
    for i in range(layout.rows[block], layout.rows[block + 1]):
        simd.add(first_sum, sign(i), field[0, at:])
        for j in range(n1):
            if layout.dim == 3:
                line = sums[middle + i * n2 : middle + (i + 1) * n2]
                simd.add(line, sign(j), field[1, at:])
            sums[last + i * n1 + j] = simd.dot(layout.signs, field[layout.dim - 1, at:])
            at += n2
