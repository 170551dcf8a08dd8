"""The pressures of all loads, their drive, and the pumping energy.

Inside, pressures are scaled so that the sources have a size near 1, and lengths are in the
gradient's unit. `gradient_unit` turns a gradient back into the problem's units.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastnet._numerics.compiled.formulas import entries
from fastnet._numerics.compiled.kernels import Fixed
from fastnet._numerics.compiled.programs import each, kernel, recorded
from fastnet._numerics.compiled.views import Field, Tensors
from fastnet._numerics.laws.law import square_of
from fastnet._numerics.pressure.cg import Modes
from fastnet._numerics.pressure.guess import Guess
from fastnet._numerics.pressure.operator import Operator, Pressure
from fastnet._numerics.pressure.solver import Goal, Solver
from fastnet._types import Real

# An absolute threshold would accept p = 0 for a weak source.
_LOOSEST = 1e-4


class Pumping(NamedTuple):
    """The true pumping energy lies between `energy` and `energy + error`."""

    energy: float
    error: float
    iterations: int


class Accuracy(NamedTuple):
    residual: float = math.inf  # of each pressure, in the L² norm
    energy: float = math.inf


class Load:
    def __init__(self, operator: Operator, source: Real, weight: float, depth: int) -> None:
        self.source, self.weight = source, weight
        self.current, self.trial = Pressure(operator), Pressure(operator)
        self.guess = Guess(operator, depth)
        self.source_size = 0.0
        self.iterations = 0


class Loads:
    """Each load has the `current` pressure of the accepted state, and a `trial` one."""

    def __init__(
        self,
        operator: Operator,
        sources: Sequence[Real],
        weights: Sequence[float],
        *,
        coercivity: float,
        energy_factor: float,
        depth: int,
    ) -> None:
        """`sources` are on the stored nodes. The energy is `energy_factor` × Σ w ∫ S p."""
        grid = self._grid = operator.grid
        self.team, self._operator = grid.team, operator
        modes, unit = Modes(operator.gradient), operator.gradient.unit
        self._solver = Solver(operator, modes, coercivity)
        peak = max(float(np.abs(source).max()) for source in sources)
        self._source_unit = 2.0 ** round(math.log2(peak)) if peak else 1.0
        self.pressure_unit = self._source_unit * unit * unit
        self.gradient_unit = self._source_unit * unit
        self._energy_unit = energy_factor * self.gradient_unit * self.gradient_unit * grid.volume
        counted = np.concatenate(modes.weights)
        self.all = []
        for source, weight in zip(sources, weights, strict=True):
            spectrum = operator.gradient.to_spectrum(source / self._source_unit)
            spectrum *= counted > 0
            self.all.append(Load(operator, spectrum, weight, depth))
            self.all[-1].source_size = math.sqrt((counted * spectrum**2).sum())
        self._started = False
        self._old_means = np.zeros_like(operator.means)
        self._moment = self._trial_moment = None
        if len(self.all) > 1:
            count = len(entries(2, grid.dim))
            self._moment, self._trial_moment = (grid.field(count, kind=Tensors) for _ in range(2))

    @property
    def drive(self) -> Any:
        """∇p, or for several loads Σ w ∇p⊗∇p."""
        return self.all[0].current.gradient if self._moment is None else self._moment

    @property
    def trial_drive(self) -> Any:
        return self.all[0].trial.gradient if self._moment is None else self._trial_moment

    def solve(self, state: Any, old: Any, accuracy: Accuracy) -> Pumping:
        """Find the trial pressures of `state`. The current ones belong to `old`."""
        residual = accuracy.residual / self._source_unit / math.sqrt(self._grid.volume)
        error = accuracy.energy / self._energy_unit if self._energy_unit else math.inf
        work = total_error = 0.0
        self._operator.prepare(state)
        for load in self.all:
            load.guess.make(load.trial.spectrum, load.current, state, old, self._old_means)
            goal = Goal(error=error / (load.weight * len(self.all)) if load.weight else math.inf)
            if math.isinf(goal.error):
                goal = Goal(residual=min(residual, _LOOSEST * load.source_size))
            bracket = self._solver.solve(state, load.source, load.trial, goal)
            work += load.weight * bracket.work
            total_error += load.weight * bracket.error
            load.iterations = bracket.iterations
        self._sum_moments(self._trial_moment, [load.trial for load in self.all])
        iterations = sum(load.iterations for load in self.all)
        return Pumping(self._energy_unit * work, self._energy_unit * total_error, iterations)

    def accept(self) -> None:
        self._old_means[:] = self._operator.means
        for load in self.all:
            new, old = load.trial, load.current
            if self._started:
                load.guess.learn(new, old, load.iterations)
            load.current, load.trial = new, old
        self._moment, self._trial_moment, self._started = self._trial_moment, self._moment, True

    def _sum_moments(self, out: Any, pressures: list[Pressure]) -> None:
        if out is not None:
            for index, (load, pressure) in enumerate(zip(self.all, pressures, strict=True)):
                self._add_moment(out, pressure.gradient, float(load.weight), index > 0)

    @recorded
    def _add_moment(self, out: Any, gradient: Real, weight: float, onto: bool) -> None:
        for block in each(self._grid.rows):
            add_moment(out[:, block.nodes], gradient[:, block.nodes], weight, onto)

    def export(self) -> dict[str, Any]:
        saved: dict[str, Any] = {"nyquist_means": self._old_means}
        for index, load in enumerate(self.all):
            own = load.guess.export() | {
                "spectrum": partial(self._grid.from_blocks, load.current.spectrum),
                "work": np.array([load.current.work]),
            }
            saved |= {f"load_{index}_{name}": values for name, values in own.items()}
        return saved

    def restore(self, saved: Mapping[str, Any]) -> None:
        for index, load in enumerate(self.all):
            prefix, current = f"load_{index}_", load.current
            current.spectrum[:] = self._grid.to_blocks(saved[f"{prefix}spectrum"])
            current.work = float(saved[f"{prefix}work"][0])
            self._operator.differentiate(current.spectrum, current.gradient, current.planes)
            load.guess.restore(saved, prefix)
        self._sum_moments(self._moment, [load.current for load in self.all])
        self._old_means[:], self._started = saved["nyquist_means"], True


@kernel
def add_moment(out: Field, vector: Field, weight: float, onto: Fixed) -> None:
    """out = w v⊗v, or out += w v⊗v."""
    for i in range(out.size):
        term = weight * square_of(vector[i])
        out[i] = out[i] + term if onto else term
