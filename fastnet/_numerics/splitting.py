"""The paper's scheme: exact activation, relaxation and diffusion, with ∇p frozen over a step."""

import math

import numpy as np

from fastnet._errors import SolverError
from fastnet._model.history import Step
from fastnet._model.problem import Problem
from fastnet._model.settings import PAPER_DT, Settings
from fastnet._numerics import simd
from fastnet._numerics.grid import Layout, node_span
from fastnet._numerics.jit import int64, kernel, prange, serial
from fastnet._numerics.scheme import Scheme, next_fixed_time, node_dots
from fastnet._types import Real

_GUESS_DEPTH = {2: 12, 3: 8}  # in 3D the memory sets the limit
# The model's energy never rises. A step that multiplies it by this much has blown up.
_BLOW_UP = 2.0


class Splitting(Scheme):
    dt: float

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, _GUESS_DEPTH[len(problem.shape)])
        self._new = self.grid.new_vector()
        self._decay = self._diffusion_symbol(self.dt)
        self._goal = self.pressure.residual_goal(settings.cg_tol)

    def _diffusion_symbol(self, dt: float) -> Real:
        return np.exp(-(self.problem.D**2) * dt * self.grid.xi_squared)

    def advance(self, last: Step, target: float) -> Step:
        problem, new, memory = self.problem, self._new, self.pressure.memory
        t, dt = next_fixed_time(last.t, self.dt, target)
        react(self.grid.layout, self.m, memory.past().gradient, problem.c, problem.gamma, dt, new)
        roughness = 0.0
        if problem.D:
            decay = self._decay if dt == self.dt else self._diffusion_symbol(dt)
            roughness = self.filter.apply(new, decay, new)
        local = self.measure(new, roughness)
        # Checked before the pressure too: CG would labour long over a blown-up m.
        _check_bounded(last, local.diffusion + local.metabolic)
        step = self.row(t, dt, local, self.pressure.solve(new, self._goal))
        _check_bounded(last, step.energy)
        memory.accept(step.cg_iterations)
        self.m, self._new = new, self.m
        return step

    def rose(self, before: Step, after: Step) -> bool:
        return after.energy > before.energy * (1 + 1e-14) + before.energy_error

    def safe_step(self) -> float:
        """Keeps the activation's exponent near 1, and respects the feedback through p."""
        rate = self.growth_rate() + 2 * self.feedback_rate() + simd.TINY
        limit = min(self.dt / 2, PAPER_DT * 10, 2 / rate)
        decade = 10.0 ** math.floor(math.log10(limit))
        return float(f"{max(n for n in (0.5, 1, 2, 5) if n * decade <= limit) * decade:.1g}")


def _check_bounded(last: Step, energy: float) -> None:
    if energy > _BLOW_UP * last.energy + simd.TINY:
        raise SolverError(f"m blew up: the energy leapt from {last.energy:.4g} to {energy:.4g}")


@kernel
def react(
    layout: Layout, m: Real, gradient: Real, c: float, gamma: float, dt: float, out: Real
) -> None:
    """Activation, then relaxation, each by its closed form."""
    for block in prange(layout.rows.size - 1):
        lo, hi = node_span(layout, int64(block))
        _activate(m, gradient, c * c * dt, lo, hi, out)
        _relax(out, gamma, dt, lo, hi)


@serial
def _activate(m: Real, gradient: Real, rate: float, lo: int, hi: int, out: Real) -> None:
    """The part of m along g = ∇p grows by exp(c²|g|²Δt)."""
    squares, gain = node_dots(gradient, gradient, lo, hi), node_dots(m, gradient, lo, hi)
    for i in range(hi - lo):
        growth = (simd.exp(rate * squares[i]) - 1) / (squares[i] + simd.TINY)
        gain[i] = gain[i] * growth if gain[i] else 0.0
    for axis in range(m.shape[0]):
        simd.assign(out[axis, lo:hi], 1.0, m[axis, lo:hi])
        simd.add_product(out[axis, lo:hi], gain, gradient[axis, lo:hi])


@serial
def _relax(m: Real, gamma: float, dt: float, lo: int, hi: int) -> None:
    """|m|^e falls by e·Δt, with e = 2 − 2γ, and stays at zero once it gets there."""
    scale, exponent = node_dots(m, m, lo, hi), 2 - 2 * gamma
    if exponent == 0:
        scale[:] = math.exp(-dt)
    elif gamma == 0.75:  # the usual γ needs only square roots
        for i in range(hi - lo):
            left = 1 - 0.5 * dt / math.sqrt(math.sqrt(scale[i])) + 0 * scale[i]
            scale[i] = 0.0 if left <= 0 else left * left
    else:
        for i in range(hi - lo):
            # The last term hands an overflow on, as NaN.
            scale[i] = -exponent * dt * simd.exp((gamma - 1) * simd.log(scale[i])) + 0 * scale[i]
        for i in range(hi - lo):
            factor = simd.exp(simd.log1p(scale[i]) * (1 / exponent))
            scale[i] = 0.0 if scale[i] <= -1 else factor
    for axis in range(m.shape[0]):
        simd.multiply(m[axis, lo:hi], scale)
