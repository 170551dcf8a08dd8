"""Conjugate gradients for a correction of the pressure, with the preconditioner (−Δ)⁻¹.

A correction needs few digits, so it is found in float32 wherever the contrast of K allows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._numerics.compiled.formulas import plus
from fastnet._numerics.compiled.programs import each, kernel, recorded
from fastnet._numerics.compiled.views import Field, narrowed
from fastnet._numerics.pressure.operator import Operator
from fastnet._numerics.space.gradient import Gradient
from fastnet._types import Real


class Sizes(NamedTuple):
    """Of a residual ρ, as means over the box."""

    square: float  # ρ²
    dual: float  # ρ (−Δ)⁻¹ ρ

    def within(self, goal: "Sizes") -> bool:
        return self.square <= goal.square and self.dual <= goal.dual

    def times(self, factor: float) -> "Sizes":
        return Sizes(factor * self.square, factor * self.dual)


class Correction(NamedTuple):
    iterations: int
    left: Sizes  # by CG's recurrence
    gain: float  # in the mean of 2Sp − pAp


class Modes:
    """For each block of a spectrum: the weights of a mean, and (−Δ)⁻¹."""

    def __init__(self, gradient: Gradient) -> None:
        grid, symbol, weights = gradient.grid, gradient.symbol(), gradient.weights()
        unknown = (symbol > 0) & (weights > 0)
        self.weights = grid.by_columns(weights * unknown, np.float32)
        self.inverse = grid.by_columns(unknown / np.where(unknown, symbol, 1), np.float32)


class ConjugateGradients:
    def __init__(self, operator: Operator, modes: Modes, dtype: Any) -> None:
        grid = self._grid = operator.grid
        self.team, self._operator, self._modes, self.dtype = grid.team, operator, modes, dtype
        self._correction, self._residual, self._direction, self._image = (
            grid.transient("pressure", grid.modes, dtype=dtype) for _ in range(4)
        )
        self._curvatures = np.zeros(len(grid.columns))
        self._sums = np.zeros((len(grid.columns), 3))

    def correct(
        self, state: Any, p: Real, residual: Real, start: Sizes, goal: Sizes, most: int
    ) -> Correction:
        """Improve p in place, until the goal is met or `most` iterations are spent."""
        # The residual is scaled to 1, so that float32 cannot underflow.
        scale = math.sqrt(start.square)
        self._begin(residual, 1 / scale)
        size, goal = start.times(1 / start.square), goal.times(1 / start.square)
        gain, previous, iterations = 0.0, math.inf, 0
        while iterations < most and not (iterations and size.within(goal)):
            self._iterate(state, size.dual / previous, size.dual)
            sums = np.add.reduce(self._sums).tolist()
            step = sums[2] / len(self._sums)
            if not (0 < step < math.inf and math.isfinite(sums[0])):
                raise SolverError("the pressure solve (CG) broke down")
            gain, previous, size = gain + step * size.dual, size.dual, Sizes(*sums[:2])
            iterations += 1
        self._finish(p, scale)
        return Correction(iterations, size.times(start.square), gain * start.square)

    @recorded
    def _begin(self, residual: Real, factor: float) -> None:
        for block in each(self._grid.columns):
            own = (a[block.modes] for a in (self._correction, self._direction, self._residual))
            begin(*own, residual[block.modes], factor)

    @recorded
    def _iterate(self, state: Any, keep: float, dual: float) -> None:
        columns, modes = self._grid.columns, self._modes
        for n, _, span in each(columns):
            turn(self._direction[span], self._residual[span], modes.inverse[n], keep)
        self._operator.apply(state, self._direction, self._image)
        for n, _, span in each(columns):
            pair = (self._direction[span], self._image[span])
            inner(*pair, modes.weights[n], self._curvatures[n : n + 1])
        for n, _, span in each(columns):
            own = (self._correction, self._residual, self._direction, self._image)
            scales = (modes.weights[n], modes.inverse[n])
            descend(*(a[span] for a in own), *scales, dual, self._curvatures, self._sums[n])

    @recorded
    def _finish(self, p: Real, factor: float) -> None:
        for block in each(self._grid.columns):
            add_scaled(p[block.modes], self._correction[block.modes], factor)


@kernel
def begin(
    correction: Field, direction: Field, residual: Field, given: Field, factor: float
) -> None:
    for i in range(given.size):
        correction[i], direction[i], residual[i] = 0.0, 0.0, factor * given[i]


@kernel
def turn(direction: Field, residual: Field, inverse: Field, keep: float) -> None:
    """d = (−Δ)⁻¹ρ + keep·d."""
    share = narrowed(keep, direction)
    for i in range(direction.size):
        direction[i] = inverse[i] * residual[i] + share * direction[i]


@kernel
def inner(a: Field, b: Field, weights: Field, out: Field) -> None:
    total = narrowed(0.0, a)
    for i in range(a.size):
        total = plus(total, weights[i] * a[i] * b[i])
    out[0] = total


@kernel
def descend(
    correction: Field,
    residual: Field,
    direction: Field,
    image: Field,
    weights: Field,
    inverse: Field,
    dual: float,
    curvatures: Field,
    out: Field,
) -> None:
    """With α = dual / d·Ad: x += αd and ρ −= αAd. `out` gets the residual's `Sizes`, and α."""
    curvature = 0.0
    for block in range(curvatures.size):
        curvature += curvatures[block]
    step = narrowed(dual / curvature, residual)
    square = new_dual = narrowed(0.0, residual)
    for i in range(residual.size):
        correction[i] = correction[i] + step * direction[i]
        left = residual[i] - step * image[i]
        residual[i], term = left, weights[i] * left * left
        square, new_dual = plus(square, term), plus(new_dual, term * inverse[i])
    out[0], out[1], out[2] = square, new_dual, step


@kernel
def add_scaled(out: Field, values: Field, factor: float) -> None:
    for i in range(out.size):
        out[i] = out[i] + factor * values[i]
