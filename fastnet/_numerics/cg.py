"""Conjugate gradients on Fourier coefficients, where the preconditioner (−Δ)⁻¹ is a product."""

import math
from typing import NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._numerics import simd
from fastnet._numerics.grid import Layout, mode_span
from fastnet._numerics.jit import int64, kernel, leaf, prange, summing
from fastnet._numerics.operator import Operator
from fastnet._types import Real

MAX_ITERATIONS = 10_000


class Residual(NamedTuple):
    """Sizes of a residual ρ."""

    norm: float  # ‖ρ‖ in L²
    dual: float  # ∫ ρ (−Δ)⁻¹ ρ


class ConjugateGradients:
    def __init__(self, operator: Operator) -> None:
        grid = operator.grid
        self._operator = operator
        self._layout = grid.layout
        self._inverse = grid.new_spectrum()
        np.divide(1, grid.xi_squared, out=self._inverse, where=grid.xi_squared > 0)
        self.residual = grid.new_spectrum()
        self.image = grid.new_spectrum()
        self._direction = grid.new_spectrum()

    def solve(self, m: Real, source: Real, p: Real, goal: Residual) -> tuple[int, Residual]:
        """Improve p in place until both sizes meet the goal. `image` must hold A p."""
        layout, direction, image = self._layout, self._direction, self.image
        size = self._descend(source, p, 0.0)
        previous = math.inf
        for iteration in range(MAX_ITERATIONS):
            if not math.isfinite(size.norm):
                raise SolverError("the pressure overflowed")
            if size.norm <= goal.norm and size.dual <= goal.dual:
                return iteration, size
            _turn(layout, size.dual / previous, direction, self.residual, self._inverse)
            self._operator.apply(m, direction, image)
            curvature = inner(layout, direction, image)
            if not curvature > 0:
                break
            step, previous = size.dual / curvature, size.dual
            size = self._descend(source, p, step)
        raise SolverError(
            f"the pressure solve (CG) did not converge: its residual is {size.norm:.2g}"
        )

    def _descend(self, source: Real, p: Real, step: float) -> Residual:
        squared, dual = _descend(
            self._layout, self.residual, source, self.image, p, step, self._direction, self._inverse
        )
        return Residual(math.sqrt(squared), dual)


@kernel
def inner(layout: Layout, a: Real, b: Real) -> float:
    """∫ a b, from two spectra."""
    parts = np.empty(layout.rows.size - 1)
    for block in prange(parts.size):
        lo, hi = mode_span(layout, int64(block))
        parts[block] = simd.weighted_dot(a[lo:hi], b[lo:hi], layout.weight)
    return simd.total(parts)


@kernel
def _turn(layout: Layout, keep: float, direction: Real, residual: Real, inverse: Real) -> None:
    for block in prange(layout.rows.size - 1):
        lo, hi = mode_span(layout, int64(block))
        _turn_block(keep, direction[lo:hi], residual[lo:hi], inverse[lo:hi])


@leaf
def _turn_block(keep: float, direction: Real, residual: Real, inverse: Real) -> None:
    for i in range(direction.size):
        # A new solve must not depend on the last one's direction, not even on its signs.
        direction[i] = inverse[i] * residual[i] + (keep * direction[i] if keep else 0.0)


@kernel
def _descend(
    layout: Layout,
    residual: Real,
    source: Real,
    image: Real,
    p: Real,
    step: float,
    direction: Real,
    inverse: Real,
) -> tuple[float, float]:
    """With a step: move p and the residual. Without: set residual = source − image."""
    parts = np.empty((2, layout.rows.size - 1))
    for block in prange(parts.shape[1]):
        lo, hi = mode_span(layout, int64(block))
        own = residual[lo:hi]
        if step:
            simd.add(p[lo:hi], step, direction[lo:hi])
        else:
            simd.assign(own, 1.0, source[lo:hi])
        simd.add(own, -step if step else -1.0, image[lo:hi])
        parts[0, block], parts[1, block] = _sizes(own, inverse[lo:hi], layout.weight)
    return simd.total(parts[0]), simd.total(parts[1])


@summing
def _sizes(residual: Real, inverse: Real, weight: Real) -> tuple[float, float]:
    squared = dual = 0.0
    for i in range(residual.size):
        term = weight[i] * residual[i] ** 2
        squared += term
        dual += term * inverse[i]
    return squared, dual
