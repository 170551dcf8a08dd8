"""What the time loop asks of a scheme, and what the schemes have in common."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._model import problem as model
from fastnet._model.history import Step
from fastnet._model.problem import Problem
from fastnet._model.settings import Settings, fixed_step, multiple
from fastnet._numerics import simd
from fastnet._numerics.filters import Filter
from fastnet._numerics.grid import Grid, Layout, node_span
from fastnet._numerics.jit import int64, kernel, leaf, prange, serial
from fastnet._numerics.operator import Operator
from fastnet._numerics.pressure import PressureSolver, Pumping
from fastnet._types import Real


class Local(NamedTuple):
    """What can be said of a new m without its pressure."""

    diffusion: float
    metabolic: float
    relative_change: float


class Scheme(ABC):
    """Holds m and its pressure, and moves them on. A step that fails leaves both as they were."""

    symmetry: tuple[str, ...] = ()
    compiling_seconds = 0.0

    def __init__(self, problem: Problem, settings: Settings, depth: int) -> None:
        self.problem, self.settings = problem, settings
        self.dt = fixed_step(settings)
        self.grid = Grid(problem.shape, problem.size)
        self.operator = Operator(self.grid, model.permeability(problem))
        self.filter = Filter(self.operator)
        self.pressure = PressureSolver(self.operator, model.source(problem), problem.c, depth)
        self.m = self.grid.new_vector()

    def start(self) -> Step:
        self.m[:] = model.initial(self.problem).reshape(self.m.shape)
        local = self.measure(self.m)
        pumping = self.pressure.solve(self.m, self.pressure.residual_goal(self.settings.cg_tol))
        step = self.row(0.0, 0.0, local, pumping)
        self.pressure.memory.accept(step.cg_iterations)
        return step

    @abstractmethod
    def advance(self, last: Step, target: float) -> Step:
        """Take one step from `last` towards the time `target`, and never past it."""

    @abstractmethod
    def rose(self, before: Step, after: Step) -> bool:
        """Whether the energy went up by more than the error with which it is known."""

    @abstractmethod
    def safe_step(self) -> float | None:
        """After a failed step: a Δt that should do."""

    def export(self) -> dict[str, Real]:
        """All state besides m that the next steps depend on."""
        return self.pressure.memory.export()

    def restore(self, m: Real, saved: dict[str, Real]) -> None:
        self.m[:] = m.reshape(self.m.shape)
        self.pressure.memory.restore(saved)

    def fields(self) -> dict[str, Real]:
        """m, p and grad_p in the user's shape."""
        slot, shape = self.pressure.memory.past(), (self.grid.dim, *self.grid.shape)
        p = self.grid.to_field(slot.spectrum)
        return {
            "m": self.m.reshape(shape).copy(),
            "p": p,
            "grad_p": slot.gradient.reshape(shape).copy(),
        }

    def release(self) -> None:
        """Free all that only steps and `export` need. `fields` still works."""

    def feedback_rate(self) -> float:
        """The largest c²(m·∇p)²/r: how fast the pressure turns m back to the flux."""
        gradient = self.pressure.memory.past().gradient
        return self.problem.c**2 * _feedback(self.grid.layout, self.m, gradient, self.operator.r)

    def growth_rate(self) -> float:
        """The largest c²|∇p|²."""
        gradient = self.pressure.memory.past().gradient
        return self.problem.c**2 * float(np.einsum("ij,ij->j", gradient, gradient).max())

    def measure(self, new: Real, roughness: float | None = None) -> Local:
        gamma, diffusivity = self.problem.gamma, self.problem.D**2
        if roughness is None:
            roughness = self.filter.roughness(new) if diffusivity else 0.0
        powers, moved, size = _sums(self.grid.layout, new, self.m, gamma)
        if not math.isfinite(roughness + powers + moved):
            raise SolverError("m overflowed")
        relative = math.sqrt(moved / size) if size else 0.0
        return Local(diffusivity / 2 * roughness, powers * self.grid.cell / (2 * gamma), relative)

    def row(self, t: float, dt: float, local: Local, pumping: Pumping) -> Step:
        parts = (local.diffusion, local.metabolic, pumping.energy)
        if not math.isfinite(sum(parts)):
            raise SolverError("the energy overflowed")
        change = local.relative_change / dt if dt else 0.0
        return Step(t, dt, sum(parts), *parts, pumping.error, change, pumping.iterations)


def next_fixed_time(t: float, dt: float, target: float) -> tuple[float, float]:
    """The next time and step. Steps keep to the multiples of dt, with a stop at `target`."""
    slack = 1e-9 * dt + 1e-14 * t
    later = multiple(math.floor((t + slack) / dt) + 1, dt)
    if later > target - slack:
        later = target
    return later, dt if abs(later - t - dt) <= slack else later - t


@kernel
def _sums(layout: Layout, new: Real, old: Real, gamma: float) -> tuple[float, float, float]:
    """Σ|new|^2γ, Σ|new − old|² and Σ|old|²."""
    parts = np.zeros((3, layout.rows.size - 1))
    for block in prange(parts.shape[1]):
        lo, hi = node_span(layout, int64(block))
        parts[0, block] = _power_sum(node_dots(new, new, lo, hi), gamma)
        for axis in range(layout.dim):
            parts[1, block] += simd.squared_distance(new[axis, lo:hi], old[axis, lo:hi])
            parts[2, block] += simd.dot(old[axis, lo:hi], old[axis, lo:hi])
    return simd.total(parts[0]), simd.total(parts[1]), simd.total(parts[2])


@kernel
def _feedback(layout: Layout, m: Real, gradient: Real, r: Real) -> float:
    parts = np.empty(layout.rows.size - 1)
    for block in prange(parts.size):
        lo, hi = node_span(layout, int64(block))
        parts[block] = _largest_ratio(node_dots(m, gradient, lo, hi), r[lo:hi])
    return float(parts.max())


@leaf
def _largest_ratio(values: Real, r: Real) -> float:
    largest = 0.0
    for i in range(values.size):
        if values[i] ** 2 > largest * r[i]:
            largest = values[i] ** 2 / r[i]
    return largest


@serial
def _power_sum(squares: Real, gamma: float) -> float:
    for i in range(squares.size):
        power = simd.exp(gamma * simd.log(squares[i]))
        squares[i] = power if simd.TINY < squares[i] < math.inf else squares[i]
    return simd.total(squares)


@serial
def node_dots(a: Real, b: Real, lo: int, hi: int) -> Real:
    """a·b at the nodes from `lo` to `hi`."""
    out = np.zeros(hi - lo)
    for axis in range(a.shape[0]):
        simd.add_product(out, a[axis, lo:hi], b[axis, lo:hi])
    return out
