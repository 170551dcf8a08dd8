"""What the schemes and the pressure solve ask of a law, and the formulas that the laws share.

The *state* is the unknown conductivity, m or C. The *drive* is ∇p, or for several loads the
moment Σ w ∇p⊗∇p; a *flux* is likewise q or Σ w q⊗q. A law's methods call kernels on one block.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fastnet._numerics.compiled.formulas import Value, dot, entries, formula, plus
from fastnet._numerics.compiled.kernels import Fixed, helper
from fastnet._numerics.compiled.number import where
from fastnet._numerics.compiled.programs import kernel
from fastnet._numerics.compiled.views import TILE, Field
from fastnet._numerics.laws import magnitude, matrices
from fastnet._numerics.laws.magnitude import power


class Sweep(NamedTuple):
    """One block of one sweep, which minimises at each node

    inertia·|state|²/2 − pull·state + the metabolic energy + the pumping energy of the flux.
    """

    state: Field  # the last sweep's result, and then this one's
    point: Field  # where the bounds are taken; it moves on by the momentum
    increment: Field  # how far `point` moved
    pull: Field
    flux: Field
    r: Field
    inverse_r: Field
    weight: Field
    inertia: float
    momentum: float
    hasten: float  # 0 makes the sweep certain to lower that sum
    negligible: float  # a state below this size may be set to zero
    moved: Field  # gets Σ|state − point|²


class Law(ABC):
    rank: int
    kind: type[np.ndarray]
    gamma_share: float  # e/γ, where the metabolic energy is (|state|² + ε)^e / 2e
    pumping_share: float  # of c² ∫ S p, in the energy
    vanishes_at_walls: bool

    def __init__(self, dim: int, gamma: float, epsilon: float, activation: float) -> None:
        """`activation` is c² in the units of the drive."""
        self.entries = entries(self.rank, dim)
        self.exponent, self.epsilon, self.activation = self.gamma_share * gamma, epsilon, activation
        self.quarters = magnitude.quarters_of(self.exponent)

    @abstractmethod
    def react(self, out: Field, state: Field, drive: Field, r: Field, dt: float) -> None:
        """The splitting scheme's activation and relaxation."""

    @abstractmethod
    def sweep(self, sweep: Sweep) -> None: ...

    def admit(self, state: Field, r: Field) -> None:
        """Make a diffused state one that the law allows."""
        clear_outside(state, r)

    def measure(self, new: Field, old: Field, r: Field, weight: Field, out: Field) -> None:
        measure(new, old, r, weight, self.exponent, self.epsilon, self.quarters, out)


@formula
def square_of(value: Value) -> Value:
    """v⊗v for a vector. A matrix is one already."""
    return np.outer(value, value) if value.ndim == 1 else value


@formula
def conductivity(state: Value, r: Value) -> Value:
    """K = r + m⊗m, or r + C."""
    return square_of(state) + matrices.identity(len(state)) * r


@formula
def trace(matrix: Value) -> Value:
    return matrix.diagonal().sum()


@formula
def force(state: Value, drive: Value) -> Value:
    """The activation without its c²: (m·∇p)∇p, or ∇p⊗∇p."""
    if state.ndim == drive.ndim == 1:
        return drive * (state @ drive)
    return square_of(drive) @ state if state.ndim == 1 else square_of(drive)


@formula
def drive_of(flux: Value, state: Value, r: Value) -> Value:
    """K⁻¹q, or K⁻¹QK⁻¹. Outside the tissue it is zero, as the flux is."""
    resistance = matrices.inverse(conductivity(state, where(r > 0, r, 1)))
    return resistance @ flux if flux.ndim == 1 else resistance @ flux @ resistance


@formula
def feedback(state: Value, drive: Value, r: Value, inverse_r: Value) -> Value:
    """How fast the pressure turns the state back to the flux, without the factor c²."""
    if state.ndim == 1:
        return (state @ force(state, drive)) * inverse_r
    resistance = matrices.inverse(conductivity(state, where(r > 0, r, 1)))
    return where(r > 0, trace(square_of(drive)) * trace(resistance), 0)


@helper
def settle(new: Field, first: int, count: int, fields: Any, momentum: float) -> float:
    """End a tile of a sweep. Return Σ|new − point|²."""
    state, point, increment, weight = fields
    moved = 0.0
    for i in range(count):
        at = first + i
        gap = new[i] - point[at]
        ahead = momentum * (new[i] - state[at])
        state[at], point[at], increment[at] = new[i], new[i] + ahead, gap + ahead
        moved = plus(moved, weight[at] * dot(gap, gap))
    return moved


@kernel
def measure(
    new: Field,
    old: Field,
    r: Field,
    weight: Field,
    exponent: float,
    epsilon: float,
    quarters: Fixed,
    out: Field,
) -> None:
    """Σ(|new|² + ε)^exponent over the tissue, Σ|new − old|² and Σ|old|²."""
    powers = moved = size = 0.0
    for first in range(0, new.size, TILE):
        end, content = min(first + TILE, new.size), epsilon
        for i in range(first, end):
            gap = new[i] - old[i]
            content = plus(content, dot(new[i], new[i]))
            moved = plus(moved, weight[i] * dot(gap, gap))
            size = plus(size, weight[i] * dot(old[i], old[i]))
        if content:
            for i in range(first, end):
                term = weight[i] * power(dot(new[i], new[i]) + epsilon, exponent, quarters)
                powers = plus(powers, within(r[i]) * term)
    out[0], out[1], out[2] = powers, moved, size


@formula
def within(r: Value) -> Value:
    """1 in the tissue, and 0 outside."""
    return where(r > 0, 1, 0)


@kernel
def clear_outside(state: Field, r: Field) -> None:
    for i in range(state.size):
        state[i] = within(r[i]) * state[i]
