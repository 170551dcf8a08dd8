"""The tensor model: K = r + C, and ∂C/∂t = D²ΔC + c² ∇p⊗∇p − (|C|² + ε)^((γ−2)/2) C.

Every step ends on the nearest positive semidefinite C, so K ≥ r even where spectral diffusion
rings.
"""

import numpy as np

from fastnet._numerics.compiled.formulas import Value, dot, formula
from fastnet._numerics.compiled.kernels import Fixed
from fastnet._numerics.compiled.number import TINY, maximum, minimum, where
from fastnet._numerics.compiled.programs import kernel
from fastnet._numerics.compiled.views import TILE, Field, Tensors, tile_like
from fastnet._numerics.laws import matrices
from fastnet._numerics.laws.law import Law, Sweep, settle, square_of, trace, within
from fastnet._numerics.laws.magnitude import relaxation, shrink
from fastnet._numerics.laws.matrices import diagonalise, positive_part

_FASTEST_DECAY = 1e100  # with ε = 0 the rate has no bound as C vanishes


class TensorLaw(Law):
    rank, kind, vanishes_at_walls = 2, Tensors, False
    gamma_share, pumping_share = 0.5, 1.0

    def react(self, out: Field, state: Field, drive: Field, r: Field, dt: float) -> None:
        constants = (self.activation, self.exponent, self.epsilon or None)
        react(out, state, drive, r, *constants, dt, self.quarters)

    def sweep(self, sweep: Sweep) -> None:
        minimise(*sweep, self.activation, self.exponent, self.epsilon or None, self.quarters)

    def admit(self, state: Field, r: Field) -> None:
        project(state, r)


@kernel
def react(
    out: Field,
    C: Field,
    drive: Field,
    r: Field,
    activation: float,
    exponent: float,
    epsilon: float | None,
    dt: float,
    quarters: Fixed,
) -> None:
    """C′ = c² ∇p⊗∇p, and then the decay: in closed form, or for ε > 0 at its present rate."""
    for i in range(C.size):
        grown = C[i] + within(r[i]) * activation * dt * square_of(drive[i])
        if epsilon is None:
            out[i] = relaxation(dot(grown, grown), exponent, dt, quarters) * grown
        else:
            out[i] = _decay_factor(dot(grown, grown) + epsilon, exponent, dt) * grown


@formula
def _decay_rate(square: Value, exponent: Value) -> Value:
    return minimum(((exponent - 1) * square.log()).exp(), _FASTEST_DECAY)


@formula
def _decay_factor(square: Value, exponent: Value, dt: Value) -> Value:
    return (-dt * _decay_rate(square, exponent)).exp()


@kernel
def project(C: Field, r: Field) -> None:
    """The nearest positive semidefinite matrix in the tissue, and 0 outside."""
    diagonal, upper, lower = tile_like(C), tile_like(C), tile_like(C)
    for first in range(0, C.size, TILE):
        count = min(TILE, C.size - first)
        for i in range(count):
            diagonal[i] = C[first + i]
        diagonalise(diagonal, upper, lower, count, 4)
        for i in range(count):
            nearest = positive_part(C[first + i], diagonal[i], upper[i], lower[i])
            C[first + i] = within(r[first + i]) * nearest


@kernel
def minimise(
    C: Field,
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
    exponent: float,
    epsilon: float | None,
    quarters: Fixed,
) -> None:
    """A `Sweep`: a proximal step on c² Q:K⁻¹ over C ⪰ 0, and then the metabolic term's."""
    new, diagonal, turned = tile_like(C), tile_like(C), tile_like(C)
    upper, lower, inner_upper, inner_lower = tile_like(C), tile_like(C), tile_like(C), tile_like(C)
    a, size, rate, scale = tile_like(r), tile_like(r), tile_like(r), tile_like(r)
    total = 0.0
    for first in range(0, C.size, TILE):
        count = min(TILE, C.size - first)
        for i in range(count):
            square = dot(point[first + i], point[first + i])
            rate[i] = _decay_rate(square if epsilon is None else square + epsilon, exponent)
            diagonal[i] = point[first + i]
        diagonalise(diagonal, upper, lower, count, 3)
        for i in range(count):
            at = first + i
            turned[i], a[i] = _bound(
                diagonal[i],
                upper[i],
                lower[i],
                pull[at],
                flux[at],
                r[at],
                rate[i],
                inertia,
                activation,
                hasten,
            )
            diagonal[i] = turned[i]
        diagonalise(diagonal, inner_upper, inner_lower, count, 3)
        for i in range(count):
            nearest = positive_part(turned[i], diagonal[i], inner_upper[i], inner_lower[i])
            new[i], size[i] = _turned_back(nearest, upper[i], lower[i])
        if epsilon is None:
            shrink(a, size, exponent, quarters, count, scale)
        else:
            for i in range(count):
                square = dot(point[first + i], point[first + i])
                scale[i] = _smooth_shrink(a[i], size[i], square, rate[i], exponent, epsilon, hasten)
        for i in range(count):
            new[i] = within(r[first + i]) * scale[i] * new[i]
        total += settle(new, first, count, (C, point, increment, weight), momentum)
    moved[0] = total


@formula
def _bound(
    diagonal: Value,
    upper: Value,
    lower: Value,
    pull: Value,
    flux: Value,
    r: Value,
    rate: Value,
    inertia: Value,
    activation: Value,
    hasten: Value,
) -> Value:
    """(B, a), such that the new C minimises a|C|²/2 − B:C + the metabolic energy.

    With G = K⁻¹QK⁻¹, the curvature of c² Q:K⁻¹ is at most 2c² tr(G)/r for all C ⪰ 0, which makes
    a safe step. A hastened one takes the curvature of each entry in the eigenbasis of C. Both stand
    still at the same C. B is given in that basis.
    """
    dim, r, vectors = len(diagonal), where(r > 0, r, 1), matrices.joined(upper, lower)
    values = np.array([maximum(value, 0) for value in diagonal.diagonal()])
    C = diagonal + np.diag(values - diagonal.diagonal())
    resistance = matrices.inverse(C + matrices.identity(dim) * r)
    turned = resistance @ (flux @ vectors if flux.ndim == 1 else vectors.T @ flux @ vectors)
    drive = (np.outer(turned, turned) if flux.ndim == 1 else turned @ resistance) * activation
    descent = vectors.T @ pull @ vectors + drive - C * inertia

    half = np.outer(drive.diagonal(), resistance.diagonal())
    curvature, shares = half + half.T, values * values + TINY
    mean = (shares @ curvature.diagonal()) / shares.sum()
    a = inertia + where(hasten > 0, mean, 2 * trace(drive) / r)
    whole = C * a + descent
    for i, j in zip(*np.triu_indices(dim), strict=True):
        own = where(hasten > 0, inertia + curvature[i, j], a)
        whole[i, j] += (a - own) / (own + rate) * (descent[i, j] - rate * C[i, j])
        whole[j, i] = whole[i, j]
    return whole, a


@formula
def _turned_back(B: Value, upper: Value, lower: Value) -> Value:
    vectors = matrices.joined(upper, lower)
    return vectors @ B @ vectors.T, dot(B, B).sqrt()


@formula
def _smooth_shrink(
    a: Value,
    pull: Value,
    square: Value,
    rate: Value,
    exponent: Value,
    epsilon: Value,
    hasten: Value,
) -> Value:
    """ρ/pull after one step on (a + rate(ρ))·ρ = pull, from the last ρ.

    For γ ≤ 2 the rate of the last ρ bounds the energy from above; Newton's step is quicker.
    """
    size, frozen = square.sqrt(), a + rate
    slope = frozen + 2 * (exponent - 1) * rate * square / (square + epsilon)
    slope = maximum(slope, where(hasten > 0, 0.3, 1) * frozen)
    newton = (size + (pull - size * frozen) / slope) / (pull + TINY)
    return where(pull > 0, maximum(newton, 0.3 / frozen), 0)
