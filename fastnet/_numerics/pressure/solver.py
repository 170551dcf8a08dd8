"""One pressure solve: a residual in float64, and corrections by CG until it is small enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._numerics.compiled.formulas import plus
from fastnet._numerics.compiled.programs import each, kernel, recorded
from fastnet._numerics.compiled.views import Field
from fastnet._numerics.pressure.cg import ConjugateGradients, Modes, Sizes
from fastnet._numerics.pressure.operator import Operator, Pressure
from fastnet._types import Real

MAX_ITERATIONS = 10_000
_MOST_CONTRAST = 1e5  # beyond it, K in float32 keeps too little of r
_DEEPEST = 1e-5  # how far one correction in float32 may lower the residual
_SLACK_SHARE = 0.3


class Bracket(NamedTuple):
    """The true mean of S p lies between `work` and `work + error`."""

    work: float
    error: float
    iterations: int


class Goal(NamedTuple):
    """The residual's root mean square, and the error of the mean of S p."""

    residual: float = math.inf
    error: float = math.inf


class Solver:
    def __init__(self, operator: Operator, modes: Modes, coercivity: float) -> None:
        """`coercivity` is a μ with A ≥ −μΔ. The mean of ρ(−Δ)⁻¹ρ/μ then bounds the error."""
        grid = self._grid = operator.grid
        self.team, self._operator, self._modes = grid.team, operator, modes
        self._coercivity = coercivity
        self._residual = grid.transient("pressure", grid.modes)
        self._sums = np.zeros((len(grid.columns), 4))
        self._cg: dict[Any, ConjugateGradients] = {}

    def solve(self, state: Any, source: Real, p: Pressure, goal: Goal) -> Bracket:
        """Improve p from its guess. The operator must be prepared for `state`."""
        target = Sizes(goal.residual * goal.residual, goal.error * self._coercivity)
        dtype, iterations, before = self._operator.medium.rough, 0, math.inf
        while True:
            self._find_residual(state, source, p.spectrum, p.gradient, p.planes)
            square, dual, p.work, source_square = np.add.reduce(self._sums).tolist()
            start = Sizes(square, dual)
            if not math.isfinite(square + p.work):
                raise SolverError("the pressure overflowed")
            # What rounding leaves of a residual, CG cannot remove: in a shaped tissue, A is
            # singular, and part of it lies outside A's range.
            noise = source_square * (1e-12 if self._operator.medium.shaped else 1e-15) ** 2
            if start.within(target) or square <= noise:
                return Bracket(p.work, dual / self._coercivity, iterations)
            if iterations >= MAX_ITERATIONS:
                raise SolverError(
                    f"the pressure solve (CG) did not converge: its residual is still "
                    f"{math.sqrt(square / source_square):.2g} of the source"
                )
            if self._operator.contrast > _MOST_CONTRAST or dual > before / 4:
                dtype = np.dtype(np.float64)
            aim, drift, final = self._plan(start, target, dtype)
            aim = Sizes(*map(max, aim, start.times(noise / square)))
            if dtype not in self._cg:
                self._cg[dtype] = ConjugateGradients(self._operator, self._modes, dtype)
            spare = MAX_ITERATIONS - iterations
            done = self._cg[dtype].correct(state, p.spectrum, self._residual, start, aim, spare)
            iterations, before = iterations + done.iterations, dual
            if final and done.left.within(aim):
                self._operator.differentiate(p.spectrum, p.gradient, p.planes)
                p.work += done.gain * (1 - drift)
                error = done.left.dual / self._coercivity + 2 * drift * done.gain
                return Bracket(p.work, error, iterations)

    def _plan(self, start: Sizes, target: Sizes, dtype: Any) -> tuple[Sizes, float, bool]:
        """CG's aim; how far its recurrence can drift; whether that is too little to need a check.

        In float32 the drift is a few units of rounding times the grid's width and K's contrast,
        relative to the first residual. It is taken off the aim, and added to the bracket.
        """
        if dtype == np.float64:
            return target, 0.0, True
        drift = 2e-8 * (100 + max(self._grid.box.shape) + 5 * self._operator.contrast)
        norm, goal = math.sqrt(start.square), math.sqrt(target.square)
        if (
            drift * norm < _SLACK_SHARE * goal
            and 2 * drift * start.dual < _SLACK_SHARE * target.dual
        ):
            return (
                Sizes((goal - drift * norm) ** 2, target.dual - 2 * drift * start.dual),
                drift,
                True,
            )
        deepest = start.times(max(_DEEPEST, drift / 10) ** 2)
        return Sizes(*map(max, target.times(0.8), deepest)), drift, False

    @recorded
    def _find_residual(
        self, state: Any, source: Real, p: Real, gradient: Real, planes: Real
    ) -> None:
        self._operator.apply(state, p, self._residual, gradient, planes)
        for n, _, span in each(self._grid.columns):
            scales = (self._modes.weights[n], self._modes.inverse[n])
            subtract_from(self._residual[span], source[span], p[span], *scales, self._sums[n])


@kernel
def subtract_from(
    residual: Field, source: Field, p: Field, weights: Field, inverse: Field, out: Field
) -> None:
    """From Ap to ρ = S − Ap. `out` gets its `Sizes`, the mean of 2Sp − pAp, and that of S².

    The error of 2Sp − pAp is quadratic in that of p, so CG's noise cannot fire a stop rule.
    """
    square = dual = work = source_square = 0.0
    for i in range(residual.size):
        left = source[i] - residual[i]
        residual[i], term = left, weights[i] * left * left
        square, dual = plus(square, term), plus(dual, term * inverse[i])
        work = plus(work, weights[i] * p[i] * (source[i] + left))
        source_square = plus(source_square, weights[i] * source[i] * source[i])
    out[0], out[1], out[2], out[3] = square, dual, work, source_square
