"""The pressure solve, and the pumping energy that it yields."""

import math
from typing import NamedTuple

from fastnet._numerics.cg import ConjugateGradients, Residual, inner
from fastnet._numerics.guess import PressureMemory
from fastnet._numerics.operator import Operator
from fastnet._types import Real

# An absolute threshold would accept p = 0 for a weak source.
_LOOSEST = 1e-4


class Pumping(NamedTuple):
    """The true pumping energy lies between `energy` and `energy + error`."""

    energy: float
    error: float
    iterations: int


class PressureSolver:
    def __init__(self, operator: Operator, source: Real, c: float, depth: int) -> None:
        grid = operator.grid
        self._operator, self._layout = operator, grid.layout
        self._source = grid.to_spectrum(source)
        self._source[:2] = 0
        self._source_norm = math.sqrt(inner(grid.layout, self._source, self._source))
        self._half_c_squared = c * c / 2
        # A ≥ −min(r)Δ, so this times ∫ ρ (−Δ)⁻¹ ρ bounds the error of the energy.
        self._error_factor = self._half_c_squared / float(operator.r.min())
        self._cg = ConjugateGradients(operator)
        self.memory = PressureMemory(operator, self._source, depth)

    def residual_goal(self, threshold: float) -> Residual:
        return Residual(min(threshold, _LOOSEST * self._source_norm), math.inf)

    def energy_goal(self, error: float) -> Residual:
        if not self._error_factor:
            return self.residual_goal(math.inf)
        return Residual(math.inf, error / self._error_factor)

    def solve(self, m: Real, goal: Residual) -> Pumping:
        """Leave the pressure of m in the memory's spare slot."""
        cg, slot = self._cg, self.memory.spare
        self.memory.guess(m)
        self._operator.apply_with_gradient(m, slot.spectrum, cg.image, slot.gradient, slot.planes)
        iterations, residual = cg.solve(m, self._source, slot.spectrum, goal)
        if iterations:
            self._operator.gradient(*slot)
        # c²(∫Sp − ½∫pAp): its error is quadratic in that of p, so CG noise cannot fire a stop.
        work = inner(self._layout, slot.spectrum, self._source)
        work += inner(self._layout, slot.spectrum, cg.residual)
        return Pumping(self._half_c_squared * work, self._error_factor * residual.dual, iterations)
