"""The flux scheme: backward differences in time, with the flux extrapolated and then frozen.

docs/flux-scheme.md derives it, and says what is proved and what is enforced.
"""

import math
from typing import NamedTuple

import numpy as np

from fastnet._errors import SolverError
from fastnet._model.history import Step
from fastnet._model.problem import Problem
from fastnet._model.settings import Settings
from fastnet._numerics import simd
from fastnet._numerics.cg import Residual
from fastnet._numerics.implicit import ImplicitStep, blend
from fastnet._numerics.scheme import Scheme, next_fixed_time
from fastnet._types import Real

ALLOWED_RISE = 1e-10  # of the energy
_GUESS_DEPTH = {2: 12, 3: 6}  # in 3D the memory sets the limit
_MOST_TRIES = 40
_VANISHED = 1e-6  # below this share of its peak, m is no longer followed in relative terms


class Control(NamedTuple):
    """What the step control remembers. Sizes of fields are root sums of squares."""

    last_dt: float = 0.0
    earlier_dt: float = 0.0
    wanted_dt: float = 0.0
    peak_size: float = 0.0
    energy_drop: float = math.inf
    miss: float = math.inf  # how far the last step ended from its prediction


class Trial(NamedTuple):
    miss: float
    size: float
    error: float  # estimated, and relative


class Flux(Scheme):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, _GUESS_DEPTH[len(problem.shape)])
        self._implicit = ImplicitStep(problem, self.operator, self.filter)
        self._new, self._old, self._older = (self.grid.new_vector() for _ in range(3))
        self._control = Control()

    def start(self) -> Step:
        first = _from_above(super().start())
        wanted = math.sqrt(self.settings.step_tol) / (1 + self.growth_rate())
        self._control = Control(wanted_dt=wanted)
        return first

    def advance(self, last: Step, target: float) -> Step:
        if self.dt is None:
            return self._adaptive_step(last, target)
        t, dt = next_fixed_time(last.t, self.dt, target)
        trial = self._try(dt)
        return self._accept(
            last, self._ensure_fall(last, self._evaluate(last, t, dt), trial), trial
        )

    def _adaptive_step(self, last: Step, target: float) -> Step:
        tolerance, wanted = self.settings.step_tol, self._control.wanted_dt
        for _ in range(_MOST_TRIES):
            t, dt = _land(last.t, wanted, target)
            if not t > last.t:
                break
            trial = self._try(dt)
            error = trial.error
            # A step that fails this test is spared its pressure solve.
            if error <= tolerance:
                step = self._evaluate(last, t, dt)
                lag = self._implicit.lag(self._new, self.pressure.memory.spare)
                error = max(error, 0.1 * dt * lag / trial.size)
                if error <= 2 * tolerance:
                    step = self._accept(last, self._ensure_fall(last, step, trial), trial)
                    wanted = dt * _resize(error / tolerance)
                    self._control = self._control._replace(wanted_dt=wanted)
                    return step
            wanted = dt * _resize(error / tolerance)
        raise SolverError(f"no step, down to Δt = {wanted:.2g}, met step_tol")

    def _try(self, dt: float) -> Trial:
        """Put the step's m into `_new`."""
        control, implicit, memory = self._control, self._implicit, self.pressure.memory
        distances = _distances(dt, control)
        ahead = _extrapolation(distances)
        h = 1 / sum(1 / distances)
        # A quadratic flux is the more accurate, but unstable where the feedback is stiff.
        flux = _extrapolation(distances[:2])
        flux += (ahead - flux) / (1 + (dt * self.feedback_rate() / 4) ** 2)
        past = (self.m, self._old, self._older)
        implicit.freeze(*((flux[n], past[n], memory.past(n)) for n in range(distances.size)))
        self._blend(h * ahead / np.resize(distances, 3), implicit.base)
        size = math.sqrt(self._blend(ahead, self._new)[1])
        size = max(size, _VANISHED * control.peak_size, simd.TINY)
        implicit.solve(self._new, h, self._accuracy(size), cautious=False)
        # `base` has served: it now takes the prediction, whose distance from m is wanted.
        np.copyto(implicit.base, self._new)
        miss = math.sqrt(self._blend(ahead, implicit.base)[0])
        if distances.size == 1:
            return Trial(miss, size, (miss / size) ** 2)
        return Trial(miss, size, 2 / 3 * miss / size * dt / distances[-1])

    def _blend(self, weights: Real, out: Real) -> tuple[float, float]:
        return blend(self.grid.layout, weights, self.m, self._old, self._older, out)

    def _accuracy(self, size: float) -> float:
        if self.dt is None:
            return 0.3 * self.settings.step_tol * size
        if math.isinf(self._control.miss):
            return 1e-8 * size
        return max(min(1e-2 * self._control.miss, 1e-4 * size), 1e-12 * size)

    def _evaluate(self, last: Step, t: float, dt: float, goal: Residual | None = None) -> Step:
        local = self.measure(self._new)
        pumping = self.pressure.solve(self._new, goal or self._pressure_goal(last))
        return _from_above(self.row(t, dt, local, pumping))

    def _pressure_goal(self, last: Step) -> Residual:
        if self.dt is not None:
            return self.pressure.residual_goal(self.settings.cg_tol)
        # The flux is then good to about 10·step_tol, and a fall of the energy can be told.
        for_flux = (10 * self.settings.step_tol) ** 2 * last.energy_pumping
        error = min(for_flux, 0.1 * self._control.energy_drop)
        return self.pressure.energy_goal(max(error, 1e-13 * last.energy))

    def _ensure_fall(self, last: Step, step: Step, trial: Trial) -> Step:
        """Return `step` if it surely lowers the energy, and otherwise one that does."""
        if step.energy <= last.energy * (1 + ALLOWED_RISE) - last.energy_error:
            return step
        implicit, spare = self._implicit, self.pressure.memory.spare
        tight = self.pressure.energy_goal(1e-3 * ALLOWED_RISE * last.energy)
        before = self.pressure.solve(self.m, tight)
        energy = last.energy_diffusion + last.energy_metabolic + before.energy
        ceiling = min(energy, last.energy) * (1 + ALLOWED_RISE)
        iterations = step.cg_iterations + before.iterations
        implicit.freeze((1.0, self.m, spare))
        # First the same m, measured better. Then backward Euler, whose cautious form cannot rise.
        for cautious in (None, False, True):
            if cautious is not None:
                np.copyto(implicit.base, self.m)
                np.copyto(self._new, self.m)
                implicit.solve(self._new, step.dt, self._accuracy(trial.size), cautious=cautious)
            step = self._evaluate(last, step.t, step.dt, tight)
            iterations += step.cg_iterations
            if step.energy <= ceiling:
                return step._replace(cg_iterations=iterations)
        raise SolverError("rounding errors kept the energy from falling")

    def _accept(self, last: Step, step: Step, trial: Trial) -> Step:
        self.pressure.memory.accept(step.cg_iterations)
        self.m, self._old, self._older, self._new = self._new, self.m, self._old, self._older
        self._control = self._control._replace(
            last_dt=step.dt,
            earlier_dt=self._control.last_dt,
            peak_size=max(self._control.peak_size, trial.size),
            energy_drop=max(last.energy - step.energy, 0.0),
            miss=trial.miss,
        )
        return step

    def rose(self, before: Step, after: Step) -> bool:
        return after.energy > before.energy * (1 + ALLOWED_RISE)

    def safe_step(self) -> float | None:
        return None if self.dt is None else float(f"{self.dt / 10:.1g}")

    def export(self) -> dict[str, Real]:
        past = {"m_old": self._old, "m_older": self._older}
        return super().export() | past | {"control": np.array(self._control)}

    def restore(self, m: Real, saved: dict[str, Real]) -> None:
        super().restore(m, saved)
        self._old[:], self._older[:] = saved["m_old"], saved["m_older"]
        self._control = Control(*saved["control"].tolist())


def _from_above(step: Step) -> Step:
    """Report the upper end of what the energy can be, so that no fall is an artefact of CG."""
    error = step.energy_error
    return step._replace(energy=step.energy + error, energy_pumping=step.energy_pumping + error)


def _distances(dt: float, control: Control) -> Real:
    """From the new time back to each past m in use. A jump in the step drops the older ones."""
    last, earlier = control.last_dt, control.earlier_dt
    known = 1 if dt > 2.4 * last else 2 if dt > 1.6 * last or last > 1.6 * earlier else 3
    return np.cumsum([dt, last, earlier][:known])


def _extrapolation(distances: Real) -> Real:
    """Lagrange's weights for the value at distance 0, padded to three."""
    weights = np.zeros(3)
    for n, own in enumerate(distances):
        weights[n] = math.prod(d / (d - own) for d in distances if d != own)
    return weights


def _resize(excess: float) -> float:
    if not excess < math.inf:
        return 0.1
    return min(max(0.85 * math.pow(excess + simd.TINY, -1 / 3), 0.1), 1.5)


def _land(t: float, wanted: float, target: float) -> tuple[float, float]:
    """The next time and step. The last few before `target` are equal, so that none is tiny."""
    left = target - t
    if left > 4 * wanted:
        return t + wanted, wanted
    steps = math.ceil(left / wanted * (1 - 1e-9))
    return (target, left) if steps <= 1 else (t + left / steps, left / steps)
