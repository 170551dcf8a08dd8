"""One pressure solve: a residual in float64, and corrections by CG until it is small enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._numerics.compiled.formulas import plus
from fastnet._numerics.compiled.programs import each, kernel, recorded
from fastnet._numerics.compiled.views import Field
from fastnet._numerics.pressure.cg import ConjugateGradients, Limits, Modes, Sizes
from fastnet._numerics.pressure.operator import Operator, Pressure
from fastnet._types import Real

MAX_ITERATIONS = 10_000
_MOST_CONTRAST = 1e5  # beyond it, K in float32 keeps too little of r
_DEEPEST = 1e-5  # how far one correction in float32 may lower the residual
_SINGULAR = 10  # in a shaped tissue it stays this much further from rounding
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


class _Plan(NamedTuple):
    """For one correction."""

    aim: Sizes
    floor: float  # of the dual size: the precision allows no less
    drift: float
    final: bool  # if it meets its aim, no new residual need confirm that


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
            square, dual, p.work, source_dual = np.add.reduce(self._sums).tolist()
            start = Sizes(square, dual)
            if not math.isfinite(square + p.work):
                raise SolverError("the pressure overflowed")
            noise = source_dual * self._rounding() ** 2
            if start.within(target) or dual <= noise:
                return Bracket(p.work, dual / self._coercivity, iterations)
            if iterations >= MAX_ITERATIONS:
                raise SolverError(
                    f"the pressure solve (CG) did not converge: its residual is still "
                    f"{math.sqrt(dual / source_dual):.2g} of the source"
                )
            if self._operator.contrast > _MOST_CONTRAST or dual > before / 4:
                dtype = np.dtype(np.float64)
            plan = self._plan(start, target, dtype)
            limits = Limits(plan.aim, max(plan.floor, noise), MAX_ITERATIONS - iterations)
            if dtype not in self._cg:
                self._cg[dtype] = ConjugateGradients(self._operator, self._modes, dtype)
            done = self._cg[dtype].correct(state, p.spectrum, self._residual, start, limits)
            iterations, before = iterations + done.iterations, dual
            if plan.final and (done.left.within(plan.aim) or done.left.dual <= noise):
                self._operator.differentiate(p.spectrum, p.gradient, p.planes)
                p.work += done.gain * (1 - plan.drift)
                error = done.left.dual / self._coercivity + 2 * plan.drift * done.gain
                return Bracket(p.work, error, iterations)

    def _rounding(self) -> float:
        """The share of the source below which a residual is left alone.

        In a shaped tissue A is singular. Rounding puts some of the residual outside its range,
        and CG would diverge in trying to remove that.
        """
        shaped = self._operator.medium.shaped
        return 1e-15 * (10 + min(self._operator.contrast, 1e6)) if shaped else 1e-16

    def _plan(self, start: Sizes, target: Sizes, dtype: Any) -> _Plan:
        """In float32, CG's recurrence drifts from the true residual.

        That drift is a few units of rounding times the grid's width and K's contrast, relative to
        the first residual. If it is small, it is taken off the aim and added to the bracket.
        """
        if dtype == np.float64:
            return _Plan(target, 0.0, 0.0, final=True)
        contrast = self._operator.contrast
        drift = 2e-8 * (100 + max(self._grid.box.shape) + 5 * contrast)
        deepest = _DEEPEST + 1e-8 * contrast
        floor = start.dual * (deepest * (_SINGULAR if self._operator.medium.shaped else 1)) ** 2
        goal = math.sqrt(target.square)
        norm_slack, dual_slack = drift * math.sqrt(start.square), 2 * drift * start.dual
        if norm_slack < _SLACK_SHARE * goal and dual_slack < _SLACK_SHARE * target.dual:
            aim = Sizes((goal - norm_slack) ** 2, target.dual - dual_slack)
            return _Plan(aim, floor, drift, final=True)
        return _Plan(target.times(0.8), floor, drift, final=False)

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
    """From Ap to ρ = S − Ap. `out` gets its `Sizes`, the mean of 2Sp − pAp, and S's dual size.

    The error of 2Sp − pAp is quadratic in that of p, so CG's noise cannot fire a stop rule.
    """
    square = dual = work = source_dual = 0.0
    for i in range(residual.size):
        left = source[i] - residual[i]
        residual[i], term = left, weights[i] * left * left
        square, dual = plus(square, term), plus(dual, term * inverse[i])
        work = plus(work, weights[i] * p[i] * (source[i] + left))
        source_dual = plus(source_dual, weights[i] * source[i] * source[i] * inverse[i])
    out[0], out[1], out[2], out[3] = square, dual, work, source_dual
