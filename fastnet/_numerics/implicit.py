"""One implicit step of m under a frozen flux q. docs/flux-scheme.md derives it.

The step minimises ‖m − base‖²/2h + ∫ D²|∇m|²/2 + |m|^2γ/2γ + (c²/2) q·K(m)⁻¹q. Each sweep
bounds that from above by a function that every node can minimise alone.
"""

import math

import numpy as np

from fastnet._model.problem import Problem
from fastnet._numerics import nyquist, simd
from fastnet._numerics.filters import Filter
from fastnet._numerics.grid import Layout, node_span
from fastnet._numerics.guess import Slot
from fastnet._numerics.jit import int64, kernel, leaf, prange, serial
from fastnet._numerics.magnitude import shrink
from fastnet._numerics.operator import Operator, times_conductivity
from fastnet._numerics.scheme import node_dots
from fastnet._types import Real

_MOST_SWEEPS = 500


class ImplicitStep:
    def __init__(self, problem: Problem, operator: Operator, spectral: Filter) -> None:
        grid = operator.grid
        self._layout, self._r, self._filter = grid.layout, operator.r, spectral
        self._c_squared, self._gamma = problem.c**2, problem.gamma
        self._stiffness = problem.D**2 * float(grid.xi_squared.max())
        self._symbol = self._stiffness - problem.D**2 * grid.xi_squared
        self._flux = np.zeros((2, grid.dim, grid.nodes))  # K·Dp and K·Np
        self._ahead, self._smoothed = grid.new_vector(), grid.new_vector()
        self.base = grid.new_vector()

    def freeze(self, *terms: tuple[float, Real, Slot]) -> None:
        """Set the flux to a weighted sum of the fluxes of some (weight, m, pressure)."""
        for index, (weight, m, slot) in enumerate(terms):
            _add_flux(
                self._layout, index > 0, weight, m, self._r, slot.gradient, slot.planes, self._flux
            )

    def solve(self, m: Real, h: float, accuracy: float, *, cautious: bool) -> None:
        """Improve m in place, until about `accuracy` (a root sum of squares) is left to go.

        A cautious solve is slower, but each of its sweeps is certain to lower the functional.
        """
        condition = 1 + h * self._stiffness
        rate = condition if cautious else math.sqrt(condition)
        momentum = 0.0 if cautious else (rate - 1) / (rate + 1)
        point = m
        for _ in range(_MOST_SWEEPS):
            if self._stiffness:
                self._filter.multiply(point, self._symbol, self._smoothed)
            constants = (1 / h, self._stiffness, self._c_squared, self._gamma, momentum)
            fields = (point, self._smoothed, self.base, self._flux, self._r, m, self._ahead)
            moved = _sweep(self._layout, constants, not cautious, *fields)
            if not math.sqrt(moved) * rate > accuracy:
                return
            point = self._ahead

    def lag(self, m: Real, slot: Slot) -> float:
        """How far the frozen flux put m's rate of change off, as a root sum of squares."""
        return self._c_squared * math.sqrt(
            _lag(self._layout, m, self._r, slot.gradient, self._flux)
        )


@kernel
def _add_flux(
    layout: Layout, keep: bool, weight: float, m: Real, r: Real, g: Real, planes: Real, flux: Real
) -> None:
    for block in prange(layout.rows.size - 1):
        lo, hi = node_span(layout, int64(block))
        field = np.empty((layout.dim, hi - lo))
        for part in range(2):
            if part:
                nyquist.expand(layout, planes, int64(block), field)
            else:
                for axis in range(layout.dim):
                    simd.assign(field[axis], 1.0, g[axis, lo:hi])
            times_conductivity(m, r, lo, field)
            for axis in range(layout.dim):
                if keep:
                    simd.add(flux[part, axis, lo:hi], weight, field[axis])
                else:
                    simd.assign(flux[part, axis, lo:hi], weight, field[axis])


@kernel
def _sweep(
    layout: Layout,
    constants: tuple[float, float, float, float, float],
    hasten: bool,
    point: Real,
    smoothed: Real,
    base: Real,
    flux: Real,
    r: Real,
    m: Real,
    ahead: Real,
) -> float:
    """Minimise the bound taken at `point`. Return the squared distance from it."""
    parts = np.empty(layout.rows.size - 1)
    for block in prange(parts.size):
        lo, hi = node_span(layout, int64(block))
        new = _minimise(constants, hasten, point, smoothed, base, flux, r[lo:hi], lo, hi)
        moved = 0.0
        for axis in range(layout.dim):
            moved += simd.squared_distance(new[axis], point[axis, lo:hi])
            _move(new[axis], constants[4], m[axis, lo:hi], ahead[axis, lo:hi])
        parts[block] = moved
    return simd.total(parts)


@serial
def _minimise(
    constants: tuple[float, float, float, float, float],
    hasten: bool,
    point: Real,
    smoothed: Real,
    base: Real,
    flux: Real,
    r: Real,
    lo: int,
    hi: int,
) -> Real:
    """m is parallel to b + (c²s/r) q, where s stands for m·∇p and b for all else that pulls."""
    inverse_h, stiffness, c_squared, gamma, _ = constants
    count, q = hi - lo, flux[0]
    squares = node_dots(point, point, lo, hi)
    s, s_nyquist = node_dots(point, q, lo, hi), node_dots(point, flux[1], lo, hi)
    coupling, inertia, a, pull, scale = np.empty((5, count))
    for i in range(count):
        coupling[i], squares[i] = c_squared / r[i], 1 / (r[i] + squares[i])
    simd.multiply(s, squares)
    simd.multiply(s_nyquist, squares)
    for i in range(count):
        inertia[i] = inverse_h + stiffness + coupling[i] * s_nyquist[i] ** 2
    simd.multiply(s_nyquist, coupling)

    b = np.empty((point.shape[0], count))
    bb, bq, qq = np.zeros(count), np.zeros(count), node_dots(q, q, lo, hi)
    for axis in range(b.shape[0]):
        simd.assign(b[axis], inverse_h, base[axis, lo:hi])
        simd.add(b[axis], 1.0, smoothed[axis, lo:hi])
        simd.add_product(b[axis], s_nyquist, flux[1, axis, lo:hi])
        simd.add_product(bb, b[axis], b[axis])
        simd.add_product(bq, b[axis], q[axis, lo:hi])

    for last in range(1 - hasten, 2):
        for i in range(count):
            a[i] = inertia[i] + coupling[i] * s[i] ** 2
        for i in range(count):
            w = coupling[i] * s[i]
            pull[i] = math.sqrt(abs(bb[i] + w * (2 * bq[i] + w * qq[i])))
        shrink(a, pull, gamma, scale)
        if not last:
            _hasten(s, coupling, r, a, pull, scale, bq, qq)

    simd.multiply(s, coupling)
    for axis in range(b.shape[0]):
        simd.add_product(b[axis], s, q[axis, lo:hi])
        simd.multiply(b[axis], scale)
    return b


@leaf
def _hasten(
    s: Real, coupling: Real, r: Real, a: Real, pull: Real, scale: Real, bq: Real, qq: Real
) -> None:
    """A Newton step for s = m·q/(r + |m|²). Plain alternation crawls where |m|² ≫ r."""
    for i in range(s.size):
        old, squared = s[i], (scale[i] * pull[i]) ** 2
        mq, inverse = scale[i] * (bq[i] + coupling[i] * old * qq[i]), 1 / (r[i] + squared)
        slope = (qq[i] + 4 * old * (old * squared - mq)) * inverse
        s[i] = old + (mq * inverse - old) * a[i] / (a[i] - coupling[i] * min(slope, old * old))


@leaf
def _move(new: Real, momentum: float, m: Real, ahead: Real) -> None:
    for i in range(new.size):
        ahead[i], m[i] = new[i] + momentum * (new[i] - m[i]), new[i]


@kernel
def _lag(layout: Layout, m: Real, r: Real, gradient: Real, flux: Real) -> float:
    """Σ|(m·∇p)∇p − (m·g)g|², with g = K⁻¹q."""
    parts = np.zeros(layout.rows.size - 1)
    for block in prange(parts.size):
        lo, hi = node_span(layout, int64(block))
        parts[block] = _block_lag(m, r[lo:hi], gradient, flux[0], lo, hi)
    return simd.total(parts)


@serial
def _block_lag(m: Real, r: Real, gradient: Real, q: Real, lo: int, hi: int) -> float:
    true, s, gap = node_dots(m, gradient, lo, hi), node_dots(m, q, lo, hi), node_dots(m, m, lo, hi)
    for i in range(hi - lo):
        s[i] /= r[i] + gap[i]
    total = 0.0
    for axis in range(m.shape[0]):
        own, slope, flux = m[axis, lo:hi], gradient[axis, lo:hi], q[axis, lo:hi]
        for i in range(hi - lo):
            gap[i] = true[i] * slope[i] - s[i] * (flux[i] - s[i] * own[i]) / r[i]
        total += simd.dot(gap, gap)
    return total


@kernel
def blend(
    layout: Layout, weights: Real, a: Real, b: Real, c: Real, out: Real
) -> tuple[float, float]:
    """Set `out` to a weighted sum of three fields. Return Σ|its change|² and Σ|a|²."""
    parts = np.zeros((2, layout.rows.size - 1))
    for block in prange(parts.shape[1]):
        lo, hi = node_span(layout, int64(block))
        line = np.empty(hi - lo)
        for axis in range(layout.dim):
            simd.assign(line, weights[0], a[axis, lo:hi])
            simd.add(line, weights[1], b[axis, lo:hi])
            simd.add(line, weights[2], c[axis, lo:hi])
            parts[0, block] += simd.squared_distance(line, out[axis, lo:hi])
            parts[1, block] += simd.dot(a[axis, lo:hi], a[axis, lo:hi])
            simd.assign(out[axis, lo:hi], 1.0, line)
    return simd.total(parts[0]), simd.total(parts[1])
