"""The flux that a step holds fixed, extrapolated from the last three."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastnet._numerics.compiled.formulas import dot, entries, plus
from fastnet._numerics.compiled.programs import each, kernel, recorded, scratch
from fastnet._numerics.compiled.views import Field, Tensors
from fastnet._numerics.laws.law import conductivity, drive_of, force, within
from fastnet._numerics.pressure.loads import add_moment
from fastnet._numerics.system import System
from fastnet._types import Real


class _Past:
    """Of one load, newest first: the last two changes of its flux, and of its Nyquist planes."""

    def __init__(self, system: System) -> None:
        self.changes = [system.grid.field(system.grid.dim, system.medium.rough) for _ in range(2)]
        self.plane_changes = np.zeros((2, system.nyquist.size))


class FrozenFlux:
    """`flux` is q, or for several loads Σ w q⊗q. `planes` has each load's Nyquist planes."""

    def __init__(self, system: System) -> None:
        grid = self._grid = system.grid
        self.team, self._system, self._loads = grid.team, system, system.loads.all
        self._several = len(self._loads) > 1
        moment = (len(entries(2, grid.dim)), np.float64, Tensors)
        self.flux = grid.field(*moment) if self._several else grid.field(grid.dim)
        self.planes = np.zeros((len(self._loads), system.nyquist.size))
        self._past = [_Past(system) for _ in self._loads]
        self._sums = np.zeros((len(grid.rows), 1))

    def extrapolate(self, state: Any, weights: Sequence[float]) -> None:
        """`weights` are for the last three fluxes. As they sum to one, −∇·q = S still holds."""
        self._freeze(state, [load.current for load in self._loads], weights[0] - 1, -weights[2])

    def take_trial(self, state: Any) -> None:
        """The flux of the trial pressures, which must belong to `state`."""
        self._freeze(state, [load.trial for load in self._loads], 0.0, 0.0)

    def _freeze(self, state: Any, pressures: list[Any], *shares: float) -> None:
        for n, (load, past, p) in enumerate(zip(self._loads, self._past, pressures, strict=True)):
            self._add(state, p.gradient, *past.changes, *shares, float(load.weight), n > 0)
            last, earlier = past.plane_changes
            self.planes[n] = p.planes + shares[0] * last + shares[1] * earlier

    def learn(self, new: Any, old: Any) -> None:
        """Call it before the loads accept their trial pressures, which belong to `new`."""
        for load, past in zip(self._loads, self._past, strict=True):
            past.changes.reverse()
            self._store(past.changes[0], new, load.trial.gradient, old, load.current.gradient)
            past.plane_changes[1] = past.plane_changes[0]
            past.plane_changes[0] = load.trial.planes - load.current.planes

    def lag(self, new: Any) -> float:
        """How far the frozen flux put the rate of change off, as a root sum of squares."""
        self._sum_lag(new, self._system.loads.trial_drive)
        return self._system.law.activation * float(self._sums.sum()) ** 0.5

    @recorded
    def _add(
        self,
        state: Any,
        gradient: Real,
        last: Any,
        earlier: Any,
        last_share: float,
        earlier_share: float,
        weight: float,
        onto: bool,
    ) -> None:
        for block in each(self._grid.rows):
            flux, r = self.flux[:, block.nodes], self._system.medium.r[block.number]
            own = scratch((self._grid.dim, block.size), float) if self._several else flux
            fields = (a[:, block.nodes] for a in (state, gradient, last, earlier))
            extrapolate_flux(own, *fields, r, last_share, earlier_share)
            if self._several:
                add_moment(flux, own, weight, onto)

    @recorded
    def _store(self, *fields: Any) -> None:
        for n, _, nodes, _ in each(self._grid.rows):
            flux_change(*(field[:, nodes] for field in fields), self._system.medium.r[n])

    @recorded
    def _sum_lag(self, new: Any, drive: Any) -> None:
        for n, _, nodes, _ in each(self._grid.rows):
            own = (self._system.medium.r[n], self._grid.node_weights[n], self._sums[n])
            sum_lag(new[:, nodes], drive[:, nodes], self.flux[:, nodes], *own)

    def export(self) -> dict[str, Any]:
        saved = {}
        for n, past in enumerate(self._past):
            saved[f"load_{n}_plane_changes"] = past.plane_changes
            for age, change in enumerate(past.changes):
                saved[f"load_{n}_flux_change_{age}"] = change[:, : self._grid.nodes]
        return saved

    def restore(self, saved: Mapping[str, Any]) -> None:
        for n, past in enumerate(self._past):
            past.plane_changes[:] = saved[f"load_{n}_plane_changes"]
            for age, change in enumerate(past.changes):
                change[:, : self._grid.nodes] = saved[f"load_{n}_flux_change_{age}"]


@kernel
def extrapolate_flux(
    out: Field,
    state: Field,
    gradient: Field,
    last: Field,
    earlier: Field,
    r: Field,
    last_share: float,
    earlier_share: float,
) -> None:
    """q = K∇p, and shares of its last two changes."""
    for i in range(out.size):
        ahead = last_share * last[i] + earlier_share * earlier[i]
        out[i] = conductivity(state[i], r[i]) @ gradient[i] + ahead


@kernel
def flux_change(
    out: Field, new: Field, gradient: Field, old: Field, old_gradient: Field, r: Field
) -> None:
    """K∇p − K_old∇p_old."""
    for i in range(out.size):
        flux = conductivity(new[i], r[i]) @ gradient[i]
        out[i] = flux - conductivity(old[i], r[i]) @ old_gradient[i]


@kernel
def sum_lag(state: Field, drive: Field, flux: Field, r: Field, weight: Field, out: Field) -> None:
    """Σ|the activation by ∇p − that by K⁻¹q|², without c⁴."""
    total = 0.0
    for i in range(state.size):
        gap = force(state[i], drive[i]) - force(state[i], drive_of(flux[i], state[i], r[i]))
        total = plus(total, within(r[i]) * weight[i] * dot(gap, gap))
    out[0] = total
