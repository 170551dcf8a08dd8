"""The paper's scheme: exact activation, relaxation and diffusion, with ∇p frozen over a step."""

import math
from typing import Any, ClassVar

from fastnet._errors import SolverError
from fastnet._model.history import Step
from fastnet._model.settings import PAPER_DT
from fastnet._numerics.compiled.number import TINY
from fastnet._numerics.compiled.programs import each, recorded
from fastnet._numerics.pressure.loads import Accuracy
from fastnet._numerics.schemes.scheme import Scheme, next_fixed_time

# The model's energy never rises. A step that multiplies it by this much has blown up.
_BLOW_UP = 2.0


class Splitting(Scheme):
    guess_depth: ClassVar = {2: 12, 3: 8}
    dt: float

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._new = self.system.new_state()

    def advance(self, last: Step, target: float) -> Step:
        new = self._new
        t, dt = next_fixed_time(last.t, self.dt, target)
        self._react(new, self.state, self.loads.drive, dt)
        diffusion: float | None = self.system.diffusion.diffuse(new, dt)
        if self.system.medium.shaped or self.law.rank == 2:
            self._admit(new)
            diffusion = None
        local = self.measure(new, diffusion)
        # Checked before the pressure too: CG would labour long over a blown-up state.
        self._check_bounded(last, local.diffusion + local.metabolic)
        pumping = self.loads.solve(new, self.state, Accuracy(self.settings.cg_tol))
        step = self.row(t, dt, local, pumping)
        self._check_bounded(last, step.energy)
        self.loads.accept()
        self.state, self._new = new, self.state
        return step

    def rose(self, before: Step, after: Step) -> bool:
        return after.energy > before.energy * (1 + 1e-14) + before.energy_error

    def safe_step(self) -> float:
        """Keeps the activation's exponent near 1, and respects the feedback through p."""
        rates = self.rates()
        limit = min(self.dt / 2, PAPER_DT * 10, 2 / (rates.growth + 2 * rates.feedback + TINY))
        decade = 10.0 ** math.floor(math.log10(limit))
        return float(f"{max(n for n in (0.5, 1, 2, 5) if n * decade <= limit) * decade:.1g}")

    def _check_bounded(self, last: Step, energy: float) -> None:
        if energy > _BLOW_UP * last.energy + TINY:
            leap = f"from {last.energy:.4g} to {energy:.4g}"
            raise SolverError(f"{self.name} blew up: the energy leapt {leap}")

    @recorded
    def _react(self, out: Any, state: Any, drive: Any, dt: float) -> None:
        for n, _, nodes, _ in each(self.grid.rows):
            r = self.system.medium.r[n]
            self.law.react(out[:, nodes], state[:, nodes], drive[:, nodes], r, dt)

    @recorded
    def _admit(self, state: Any) -> None:
        for n, _, nodes, _ in each(self.grid.rows):
            self.law.admit(state[:, nodes], self.system.medium.r[n])
