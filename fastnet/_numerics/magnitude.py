"""The size of m after an implicit step of the metabolic term."""

import math

import numpy as np

from fastnet._numerics import simd
from fastnet._numerics.jit import leaf, serial, summing
from fastnet._types import Real

_CHUNK = 64  # nodes that iterate together; off the network one round is enough
_SETTLED = 1e-12  # a squared Newton update, and so about the error that it leaves
_ROUNDS = 60
_NOTHING = -1e3  # a logarithm whose exponential is zero


@serial
def shrink(a: Real, pull: Real, gamma: float, out: Real) -> None:
    """Set out = ρ/pull, where ρ ≥ 0 minimises aρ²/2 − pull·ρ + ρ^2γ/2γ."""
    if gamma == 1:
        for i in range(out.size):
            out[i] = 1 / (a[i] + 1)
    elif gamma == 0.75:
        for i in range(out.size):
            out[i] = 4 * pull[i] / (1 + math.sqrt(1 + 4 * a[i] * pull[i])) ** 2
    elif gamma == 0.5:
        for i in range(out.size):
            out[i] = 0.0 if pull[i] <= 1 else (1 - 1 / pull[i]) / a[i]
    else:
        scratch = np.empty((3, _CHUNK))
        for lo in range(0, out.size, _CHUNK):
            hi = min(lo + _CHUNK, out.size)
            _newton(a[lo:hi], pull[lo:hi], 2 * gamma - 1, scratch, out[lo:hi])


@leaf
def _newton(a: Real, pull: Real, power: float, scratch: Real, out: Real) -> None:
    """With ρ = x·pull/a, solve x + k·x^power = 1 for log x.

    The logarithm of the left side is convex in log x, so Newton's method cannot fail from above.
    """
    count = out.size
    log_k, log_x, update = scratch[0, :count], scratch[1, :count], scratch[2, :count]
    for i in range(count):
        log_k[i] = (power - 1) * simd.log(pull[i]) - power * simd.log(a[i])
    if power > 0:
        for i in range(count):
            log_x[i], out[i] = min(0.0, -log_k[i] / power), 1 / a[i]
    else:
        # For γ < 1/2, zero is a minimum too, and the lower one unless x reaches this.
        least = -2 * power / (1 - power)
        log_limit = math.log(1 - least) - power * math.log(least)
        for i in range(count):
            dead = log_k[i] > log_limit
            log_x[i], out[i] = 0.0, 0.0 if dead else 1 / a[i]
            log_k[i] = _NOTHING if dead else log_k[i]
    for _ in range(_ROUNDS):
        for i in range(count):
            x, rest = simd.exp(log_x[i]), simd.exp(log_k[i] + power * log_x[i])
            update[i] = simd.log(x + rest) * (x + rest) / (x + power * rest)
        simd.add(log_x, -1.0, update)
        if not _unsettled(update):
            break
    for i in range(count):
        out[i] *= simd.exp(log_x[i])


@summing
def _unsettled(update: Real) -> int:
    count = 0
    for i in range(update.size):
        count += update[i] ** 2 > _SETTLED
    return count
