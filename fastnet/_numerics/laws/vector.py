"""The vector model: K = r + m⊗m, and ∂m/∂t = D²Δm + c² (m·∇p)∇p − |m|^(2γ−2) m."""

import numpy as np

from fastnet._numerics.compiled.formulas import Value, dot, formula, plus
from fastnet._numerics.compiled.kernels import Fixed
from fastnet._numerics.compiled.number import TINY, minimum, where
from fastnet._numerics.compiled.programs import kernel
from fastnet._numerics.compiled.views import TILE, Field, tile_like
from fastnet._numerics.laws import matrices
from fastnet._numerics.laws.law import Law, Sweep, settle, square_of, trace
from fastnet._numerics.laws.magnitude import relaxation, shrink


class VectorLaw(Law):
    rank, kind, vanishes_at_walls = 1, np.ndarray, True
    gamma_share, pumping_share = 1.0, 0.5

    def react(self, out: Field, state: Field, drive: Field, r: Field, dt: float) -> None:
        react(out, state, drive, self.activation, self.exponent, dt, self.quarters)

    def sweep(self, sweep: Sweep) -> None:
        minimise(*sweep, self.activation, self.exponent, self.quarters)


@kernel
def react(
    out: Field, m: Field, drive: Field, activation: float, gamma: float, dt: float, quarters: Fixed
) -> None:
    """m′ = c² (m·∇p)∇p and then m′ = −|m|^(2γ−2) m, each by its closed form."""
    # For γ < 1, relaxation takes an m with a square below this to zero within the step.
    doomed = ((2 - 2 * gamma) * dt) ** (1 / (1 - gamma)) if gamma < 1 else 0.0
    for first in range(0, m.size, TILE):
        end, alive = min(first + TILE, m.size), 0.0
        for i in range(first, end):
            alive = plus(alive, _may_survive(m[i], drive[i], activation * dt, doomed))
        if alive:
            for i in range(first, end):
                grown = _activated(m[i], drive[i], activation * dt)
                out[i] = relaxation(dot(grown, grown), gamma, dt, quarters) * grown
        else:
            for i in range(first, end):
                out[i] = 0.0


@formula
def _may_survive(m: Value, drive: Value, rate: Value, doomed: Value) -> Value:
    """Activation with an exponent below 1 cannot triple m."""
    return where(rate * trace(square_of(drive)) < 1, where(9 * (m @ m) < doomed, 0, 1), 1)


@formula
def _activated(m: Value, drive: Value, rate: Value) -> Value:
    """exp(rate·∇p⊗∇p) m: the part of m along ∇p grows by exp(rate·|∇p|²)."""
    if drive.ndim == 1:
        square, along = drive @ drive, m @ drive
        gain = along * ((rate * square).exp() - 1) / (square + TINY)
        return m + drive * where(abs(along) <= 0, 0, gain)
    diagonal, vectors = matrices.eigen(drive, rounds=4)
    pairs = zip(m @ vectors, diagonal.diagonal(), strict=True)
    gains = [where(abs(along) <= 0, 0, along * ((rate * own).exp() - 1)) for along, own in pairs]
    return m + vectors @ np.array(gains)


@kernel
def minimise(
    m: Field,
    point: Field,
    increment: Field,
    pull: Field,
    flux: Field,
    r: Field,
    inverse_r: Field,
    weight: Field,
    inertia: float,
    momentum: float,
    hasten: float,
    negligible: float,
    moved: Field,
    activation: float,
    gamma: float,
    quarters: Fixed,
) -> None:
    """A `Sweep`, by r q·K⁻¹q = |q|² + the least of s²(r + |m|²) − 2s m·q over s.

    With s fixed, m is parallel to pull + (c²s/r) q, and `shrink` gives its size.
    """
    new, q = tile_like(m), tile_like(m)
    awake, s, a, size, scale = tile_like(r), tile_like(r), tile_like(r), tile_like(r), tile_like(r)
    # For γ < 1, the pull that just holds a negligible m against its decay.
    holding = min(negligible ** (2 * gamma - 1), 1.0, inertia) if gamma < 1 and negligible else 0.0
    total = 0.0
    for first in range(0, m.size, TILE):
        count, active = min(TILE, m.size - first), 0.0
        for i in range(count):
            at = first + i
            growth = activation * inverse_r[at] * inverse_r[at] * trace(square_of(flux[at]))
            awake[i] = _is_awake(point[at], pull[at], growth, r[at], negligible, holding)
            active = plus(active, awake[i])
            new[i] = 0.0
        if active:
            for i in range(count):
                q[i], s[i] = _start(point[first + i], flux[first + i], r[first + i])
            for last in range(1 - int(hasten), 2):
                for i in range(count):
                    coupling = activation * inverse_r[first + i]
                    new[i], a[i], size[i] = _bound(pull[first + i], q[i], s[i], coupling, inertia)
                shrink(a, size, gamma, quarters, count, scale)
                if not last:
                    for i in range(count):
                        coupling = activation * inverse_r[first + i]
                        s[i] = _better_s(
                            scale[i] * new[i], q[i], s[i], a[i], coupling, r[first + i]
                        )
            for i in range(count):
                new[i] = awake[i] * scale[i] * new[i]
        total += settle(new, first, count, (m, point, increment, weight), momentum)
    moved[0] = total


@formula
def _is_awake(
    m: Value, pull: Value, growth: Value, r: Value, negligible: Value, holding: Value
) -> Value:
    """0 outside the tissue, and where pull and activation together leave m negligible."""
    reach = 2 * (pull @ pull + growth * growth * (m @ m + negligible * negligible))
    return where(r > 0, where(reach < holding * holding, 0, 1), 0)


@formula
def _start(m: Value, flux: Value, r: Value) -> Value:
    """q and s. Several loads act as the one q with (m·q)² ≤ m·Qm, and equality at this m."""
    q = flux
    if flux.ndim == 2:
        q = flux @ m
        square = m @ q
        q = q * where(square > TINY, 1 / square.sqrt(), 0)
    return q, (m @ q) / (r + m @ m + TINY)


@formula
def _bound(pull: Value, q: Value, s: Value, coupling: Value, inertia: Value) -> Value:
    whole = pull + q * (coupling * s)
    return whole, inertia + coupling * s * s, (whole @ whole).sqrt()


@formula
def _better_s(m: Value, q: Value, s: Value, a: Value, coupling: Value, r: Value) -> Value:
    """A Newton step for s = m·q/(r + |m|²). Plain alternation crawls where |m|² ≫ r."""
    square, along = m @ m, m @ q
    inverse = 1 / (r + square + TINY)
    slope = (q @ q + 4 * s * (s * square - along)) * inverse
    return s + (along * inverse - s) * a / (a - coupling * minimum(slope, s * s))
