"""One implicit step under a frozen flux q. docs/flux-scheme.md derives it.

The step minimises ‖state − base‖²/2h + the energies of diffusion and metabolism + that of pumping
q. Each sweep bounds this from above by a function that every node can minimise alone.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastnet._numerics.compiled.formulas import Value, dot, formula, larger, plus
from fastnet._numerics.compiled.kernels import Fixed
from fastnet._numerics.compiled.programs import each, kernel, recorded, scratch
from fastnet._numerics.compiled.views import Field
from fastnet._numerics.laws.law import Sweep, force
from fastnet._numerics.schemes.frozen import FrozenFlux
from fastnet._numerics.system import System
from fastnet._types import Real

MOST_SWEEPS = 500
_NEGLIGIBLE = 1e-3  # of the accuracy at a node


class Past(NamedTuple):
    """The last three states, newest first."""

    last: Any
    earlier: Any
    earliest: Any


class Minimisation:
    def __init__(self, system: System, frozen: FrozenFlux) -> None:
        grid = self._grid = system.grid
        self.team, self._system, self._frozen, self._law = grid.team, system, frozen, system.law

        def new_field(dtype: Any) -> Any:
            own = grid.transient("minimisation", len(system.parities), grid.padded, dtype=dtype)
            return own.view(system.law.kind)

        self._point, self._pull = new_field(np.float64), new_field(np.float64)
        self._increment = new_field(system.medium.rough)
        self._sums = np.zeros((len(grid.rows), 1))

    def begin(self, out: Any, past: Past, ahead: Sequence[float], pull: Sequence[float]) -> float:
        """Start from Σ ahead·past, with base/h = Σ pull·past. Return the last state's size."""
        self._begin(out, *past, *ahead, *pull)
        return math.sqrt(self._sums.sum())

    def solve(
        self, out: Any, h: float, accuracy: float, feedback: float, *, cautious: bool
    ) -> bool:
        """Sweep until about `accuracy`, a root sum of squares, is left to go. Return if it is.

        A cautious solve is slower, but each of its sweeps is certain to lower the functional.
        """
        diffusion = self._system.diffusion
        inertia = 1 / h + diffusion.stiffness + self._add_nyquist_pull(cautious)
        condition = h * inertia
        rate = condition if cautious else math.sqrt(condition)
        momentum = 0.0 if cautious else (rate - 1) / (rate + 1)
        # What is left after a sweep, over what it moved: diffusion's share, and a measured one
        # for the node's own iteration.
        left = rate if cautious else min(rate, condition - 1 + 0.3 * h * feedback + 0.03)
        nodes = self._grid.volume / self._grid.cell
        negligible = 0.0 if cautious else _NEGLIGIBLE * accuracy / math.sqrt(nodes)
        diffusion.add_smoothed(self._point, self._pull)
        for _ in range(MOST_SWEEPS):
            self._sweep(out, inertia, momentum, float(not cautious), negligible)
            if not math.sqrt(self._sums.sum()) * left > accuracy:
                return True
            diffusion.add_smoothed(self._increment, self._pull)
        return False

    def _add_nyquist_pull(self, cautious: bool) -> float:
        """The Nyquist part's activation, at the start's state. It is far too weak to be stiff.

        To be an upper bound it needs the inertia that is returned, and a pull to the start.
        """
        if not self._system.nyquist.axes:
            return 0.0
        inertia = 0.0
        for load, planes in zip(self._system.loads.all, self._frozen.planes, strict=True):
            rate = load.weight * self._law.activation
            self._pull_by(planes, rate)
            inertia += rate * float(self._sums.max()) if cautious else 0.0
        if inertia:
            self._pull += inertia * self._point
        return inertia

    @recorded
    def _begin(self, out: Any, last: Any, earlier: Any, earliest: Any, *weights: float) -> None:
        past = (last, earlier, earliest)
        for n, _, nodes, _ in each(self._grid.rows):
            fields = (a[:, nodes] for a in (out, self._point, self._pull, *past))
            predict(*fields, *weights, self._grid.node_weights[n], self._sums[n])

    @recorded
    def _pull_by(self, planes: Real, rate: float) -> None:
        nyquist = self._system.nyquist
        for block in each(self._grid.rows):
            slope = scratch((self._grid.dim, block.size), float)
            nyquist.expand(block, planes, slope)
            fields = (self._pull[:, block.nodes], self._point[:, block.nodes], slope)
            inverse_r = self._system.medium.inverse_r[block.number]
            nyquist_pull(*fields, inverse_r, rate, nyquist.coupling, self._sums[block.number])

    @recorded
    def _sweep(self, out: Any, *constants: float) -> None:
        medium = self._system.medium
        fields = (out, self._point, self._increment, self._pull, self._frozen.flux)
        for n, _, nodes, _ in each(self._grid.rows):
            own = (medium.r[n], medium.inverse_r[n], self._grid.node_weights[n])
            block = [field[:, nodes] for field in fields]
            self._law.sweep(Sweep._make([*block, *own, *constants, self._sums[n]]))


@kernel
def predict(
    state: Field,
    point: Field,
    pull: Field,
    last: Field,
    earlier: Field,
    earliest: Field,
    ahead_0: float,
    ahead_1: float,
    ahead_2: float,
    pull_0: float,
    pull_1: float,
    pull_2: float,
    weight: Field,
    out: Field,
) -> None:
    """state = point = Σ ahead·past, and pull = Σ pull·past. `out` gets Σ|last|²."""
    size = 0.0
    for i in range(state.size):
        state[i] = point[i] = ahead_0 * last[i] + ahead_1 * earlier[i] + ahead_2 * earliest[i]
        pull[i] = pull_0 * last[i] + pull_1 * earlier[i] + pull_2 * earliest[i]
        size = plus(size, weight[i] * dot(last[i], last[i]))
    out[0] = size


@kernel
def nyquist_pull(
    pull: Field,
    point: Field,
    slope: Field,
    inverse_r: Field,
    rate: float,
    coupling: Fixed,
    out: Field,
) -> None:
    """pull += rate × the force of the drive Np. `out` gets a bound on its curvature, over rate."""
    peak = 0.0
    for i in range(pull.size):
        own, curvature = _nyquist_force(point[i], slope[i], coupling)
        pull[i] = pull[i] + rate * own
        peak = larger(peak, curvature * inverse_r[i])
    out[0] = peak


@formula
def _nyquist_force(state: Value, slope: Value, coupling: Fixed) -> Value:
    coupled = np.array([float(coupling >> axis & 1) for axis in range(len(slope))])
    kept = np.maximum(np.outer(coupled, coupled), np.eye(len(slope))).astype(object)
    own = force(state, np.outer(slope, slope) * kept)
    return own, state @ own if state.ndim == 1 else 2 * (slope @ slope)
