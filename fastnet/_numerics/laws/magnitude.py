"""The metabolic term, which depends on a size ρ alone: (ρ² + ε)^γ / 2γ.

The tensor model's is the same, with half its γ.
"""

import math

from fastnet._numerics.compiled.formulas import Value, formula, plus
from fastnet._numerics.compiled.kernels import Fixed, helper
from fastnet._numerics.compiled.number import TINY, minimum, where
from fastnet._numerics.compiled.views import Field, tile_like

_SETTLED = 1e-12  # a squared Newton update, and so about the error that it leaves
_ROUNDS = 60
_NOTHING = -1e3  # a logarithm whose exponential is zero


def quarters_of(gamma: float) -> int | None:
    """4γ, where roots can stand in for powers. Kernels are compiled for each, and for None."""
    return int(4 * gamma) if gamma in (0.5, 0.75, 1.0) else None


@formula
def power(square: Value, gamma: Value, quarters: Fixed) -> Value:
    """(ρ²)^γ. An overflow is handed on."""
    if quarters is None:
        general = (gamma * square.log()).exp()
        return where(square > TINY, where(square < math.inf, general, square), square)
    root = square.sqrt()
    return {2: root, 3: root * root.sqrt(), 4: square}[quarters]


@formula
def relaxation(square: Value, gamma: Value, dt: Value, quarters: Fixed) -> Value:
    """The factor on ρ after Δt of ρ′ = −ρ^(2γ−1).

    With e = 2 − 2γ, ρ^e falls by e·Δt, and stays at zero once it gets there.
    """
    overflow = square - square
    if quarters == 4:
        return (-dt).exp() + overflow
    if quarters is None:
        exponent = 2 - 2 * gamma
        fall = exponent * dt * ((gamma - 1) * square.log()).exp()
        return where(fall < 1, ((-fall).log1p() * (1 / exponent)).exp(), 0) + overflow
    left = 1 - (dt / square.sqrt() if quarters == 2 else 0.5 * dt / square.sqrt().sqrt())
    return where(left > 0, left if quarters == 2 else left * left, 0) + overflow


@helper
def shrink(a: Field, pull: Field, gamma: float, quarters: Fixed, count: int, out: Field) -> None:
    """Set out = ρ/pull, where ρ ≥ 0 minimises aρ²/2 − pull·ρ + ρ^2γ/2γ. For one tile."""
    if quarters is None:
        _newton(a, pull, 2 * gamma - 1, count, out)
    else:
        for i in range(count):
            out[i] = _closed_form(a[i], pull[i], quarters)


@formula
def _closed_form(a: Value, pull: Value, quarters: Fixed) -> Value:
    if quarters == 4:
        return 1 / (a + 1)
    if quarters == 2:
        return where(pull <= 1, 0, (pull - 1) / (pull * a))
    root = 1 + (1 + 4 * a * pull).sqrt()
    return 4 * pull / (root * root)


@helper
def _newton(a: Field, pull: Field, exponent: float, count: int, out: Field) -> None:
    """With ρ = x·pull/a, solve x + k·x^exponent = 1 for log x.

    The logarithm of the left side is convex in log x, so Newton's method cannot fail from above.
    """
    log_k, log_x = tile_like(a), tile_like(a)
    # For γ < 1/2, zero is a minimum too, and the lower one unless x reaches `least`.
    log_limit = math.inf
    if exponent <= 0:
        least = -2 * exponent / (1 - exponent)
        log_limit = math.log(1 - least) - exponent * math.log(least + TINY)
    for i in range(count):
        log_k[i], log_x[i], out[i] = _first_guess(a[i], pull[i], exponent, log_limit)
    for _ in range(_ROUNDS):
        unsettled = 0.0
        for i in range(count):
            log_x[i], moved = _newton_step(log_k[i], log_x[i], exponent)
            unsettled = plus(unsettled, moved)
        if not unsettled:
            break
    for i in range(count):
        out[i] = _times_exp(out[i], log_x[i])


@formula
def _first_guess(a: Value, pull: Value, exponent: Value, log_limit: Value) -> Value:
    log_k = (exponent - 1) * pull.log() - exponent * a.log()
    log_x = where(exponent > 0, minimum(-log_k * (1 / exponent), 0), 0)
    dead = log_k > log_limit
    return where(dead, _NOTHING, log_k), log_x, where(dead, 0, 1 / a)


@formula
def _newton_step(log_k: Value, log_x: Value, exponent: Value) -> Value:
    x, rest = log_x.exp(), (log_k + exponent * log_x).exp()
    update = (x + rest).log() * (x + rest) / (x + exponent * rest)
    return log_x - update, where(update * update > _SETTLED, 1, 0)


@formula
def _times_exp(factor: Value, logarithm: Value) -> Value:
    return factor * logarithm.exp()
