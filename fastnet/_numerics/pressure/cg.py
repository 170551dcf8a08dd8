"""Conjugate gradients for a correction of the pressure, with the preconditioner (−Δ)⁻¹.

A correction needs few digits, so it is found in float32 wherever the contrast of K allows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._numerics.compiled.formulas import plus
from fastnet._numerics.compiled.kernels import helper
from fastnet._numerics.compiled.programs import each, kernel, recorded, repeat_while
from fastnet._numerics.compiled.views import Field, Lines, narrowed
from fastnet._numerics.pressure.operator import Operator
from fastnet._numerics.space.gradient import Gradient
from fastnet._types import Real

# The entries of CG's progress, which the kernels keep between iterations.
_SQUARE, _DUAL, _KEEP, _GAIN, _COUNT, _GOING = range(6)


class Sizes(NamedTuple):
    """Of a residual ρ, as means over the box."""

    square: float  # ρ²
    dual: float  # ρ (−Δ)⁻¹ ρ

    def within(self, goal: "Sizes") -> bool:
        return self.square <= goal.square and self.dual <= goal.dual

    def times(self, factor: float) -> "Sizes":
        return Sizes(factor * self.square, factor * self.dual)


class Limits(NamedTuple):
    """CG stops at the first of these."""

    goal: Sizes
    floor: float  # of the dual size
    iterations: int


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
        self._sums = np.zeros((len(grid.columns), 1, 2))
        self._progress = np.zeros(_GOING + 1)
        # Python looks in a few times a second, so that the count of threads can adapt.
        self._stretch = max(1, 1_000_000 // grid.nodes)

    def correct(
        self, state: Any, p: Real, residual: Real, start: Sizes, limits: Limits
    ) -> Correction:
        """Improve p in place, from its residual and that residual's sizes."""
        # The residual is scaled to 1, so that float32 cannot underflow.
        scale, size = math.sqrt(start.square), start.times(1 / start.square)
        self._begin(residual, 1 / scale)
        goal, floor = limits.goal.times(1 / start.square), limits.floor / start.square
        self._progress[:] = iterations = 0.0
        self._progress[_DUAL] = size.dual
        while not iterations or not (
            size.within(goal) or size.dual <= floor or iterations >= limits.iterations
        ):
            most = min(limits.iterations, iterations + self._stretch)
            self._iterate(state, *map(float, (*goal, floor, most)))
            square, dual, _, gain, iterations, _ = self._progress.tolist()
            size = Sizes(square, dual)
            if not math.isfinite(square + gain):
                raise SolverError("the pressure solve (CG) broke down")
        self._finish(p, scale)
        return Correction(int(iterations), size.times(start.square), gain * start.square)

    @recorded
    def _begin(self, residual: Real, factor: float) -> None:
        for block in each(self._grid.columns):
            own = (a[block.modes] for a in (self._correction, self._direction, self._residual))
            begin(*own, residual[block.modes], factor)

    @recorded
    def _iterate(self, state: Any, *limits: float) -> None:
        columns, modes, progress = self._grid.columns, self._modes, self._progress
        for n, _, span in each(columns):
            turn(self._direction[span], self._residual[span], modes.inverse[n], progress)
        self._operator.apply(state, self._direction, self._image)
        for n, _, span in each(columns):
            pair = (self._direction[span], self._image[span])
            inner(*pair, modes.weights[n], self._curvatures[n : n + 1])
        for n, _, span in each(columns):
            own = (self._correction, self._residual, self._direction, self._image)
            scales = (modes.weights[n], modes.inverse[n])
            descend(*(a[span] for a in own), *scales, progress, self._curvatures, self._sums[n, 0])
        conclude(progress, self._curvatures, self._sums, *limits)
        repeat_while(progress[_GOING:])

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
def turn(direction: Field, residual: Field, inverse: Field, progress: Field) -> None:
    """d = (−Δ)⁻¹ρ + keep·d."""
    share = narrowed(progress[_KEEP], direction)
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
    progress: Field,
    curvatures: Field,
    out: Field,
) -> None:
    """With α = dual / d·Ad: x += αd and ρ −= αAd. `out` gets the residual's `Sizes`."""
    step = narrowed(_step(progress, curvatures), residual)
    square = new_dual = narrowed(0.0, residual)
    for i in range(residual.size):
        correction[i] = correction[i] + step * direction[i]
        left = residual[i] - step * image[i]
        residual[i], term = left, weights[i] * left * left
        square, new_dual = plus(square, term), plus(new_dual, term * inverse[i])
    out[0], out[1] = square, new_dual


@helper
def _step(progress: Field, curvatures: Field) -> Any:
    curvature = 0.0
    for block in range(curvatures.size):
        curvature += curvatures[block]
    return progress[_DUAL] / curvature if curvature > 0 else math.nan


@kernel
def conclude(
    progress: Field,
    curvatures: Field,
    sums: Lines,
    square_goal: float,
    dual_goal: float,
    floor: float,
    most: float,
) -> None:
    """Add up the blocks' sums of one iteration, and decide on another."""
    square = dual = 0.0
    for block in range(sums.shape[0]):
        square, dual = square + sums[block, 0, 0], dual + sums[block, 0, 1]
    progress[_GAIN] = progress[_GAIN] + _step(progress, curvatures) * progress[_DUAL]
    progress[_SQUARE], progress[_DUAL], progress[_KEEP] = square, dual, dual / progress[_DUAL]
    progress[_COUNT] = progress[_COUNT] + 1
    unmet = square > square_goal or dual > dual_goal
    progress[_GOING] = unmet and dual > floor and progress[_COUNT] < most


@kernel
def add_scaled(out: Field, values: Field, factor: float) -> None:
    for i in range(out.size):
        out[i] = out[i] + factor * values[i]
