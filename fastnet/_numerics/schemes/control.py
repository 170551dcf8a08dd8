"""The flux scheme's choice of its steps, and its weights for backward differences."""

import math
from typing import NamedTuple

from fastnet._numerics.compiled.formulas import Value, dot, formula, plus
from fastnet._numerics.compiled.number import TINY, maximum, minimum
from fastnet._numerics.compiled.programs import kernel
from fastnet._numerics.compiled.views import Field

# An error at a growing tip or seed grows with it, and decides which branches form. So a node's
# error counts once more for each _FAST of its growth rate, up to _MOST_WEIGHT times.
_LEAST_WEIGHT, _FAST, _MOST_WEIGHT = 1.25, 80.0, 2.0
# Once the initial field has decayed, errors at nodes that do not grow matter less. But they add up
# in veins that drift: an ease of 10 makes late fields several times less accurate.
_DECAYED, _MOST_EASE, _LOOSEST = 5.0, 2.0, 1e-3
_MOST_GROWTH = 1.5  # of Δt; backward differences are unstable beyond about that


class Control(NamedTuple):
    """What the step control remembers. Sizes of fields are root sums of squares."""

    last_dt: float = 0.0
    earlier_dt: float = 0.0
    wanted_dt: float = 0.0
    peak_size: float = 0.0
    energy_drop: float = math.inf
    surprise: float = math.inf  # how far the last step ended from its prediction

    def distances(self, dt: float) -> list[float]:
        """From the new time back to each past state in use. A jump in Δt drops the older ones."""
        last, earlier = self.last_dt, self.earlier_dt
        known = 1 if dt > 2.4 * last else 2 if dt > 1.6 * last or last > 1.6 * earlier else 3
        return [dt, dt + last, dt + last + earlier][:known]


def extrapolation(distances: list[float]) -> list[float]:
    """Lagrange's weights for the value at distance 0, padded to three."""
    weights = [math.prod(d / (d - own) for d in distances if d != own) for own in distances]
    return [*map(float, weights), 0.0, 0.0][:3]


def resize(excess: float) -> float:
    """The factor on Δt after an error of `excess` times the tolerance."""
    if not excess < math.inf:
        return 0.1
    return min(max(0.85 * math.pow(excess + TINY, -1 / 3), 0.1), _MOST_GROWTH)


def next_step(dt: float, wanted: float, excess: float) -> float:
    """After a good step. One that was cut short to land on a time does not hold back the next."""
    factor = resize(excess)
    return max(dt * factor, min(wanted, 2 * dt)) if factor == _MOST_GROWTH else dt * factor


def ease(t: float, step_tol: float) -> float:
    """How many times `step_tol` the nodes that do not grow may be off."""
    return max(1.0, min(t / _DECAYED * t / _DECAYED, _MOST_EASE, _LOOSEST / step_tol))


def land(t: float, wanted: float, target: float) -> tuple[float, float]:
    """The next time and step. The last few before `target` are equal, so that none is tiny."""
    left = target - t
    if left > 4 * wanted:
        return t + wanted, wanted
    steps = math.ceil(left / wanted * (1 - 1e-9))
    return (target, left) if steps <= 1 else (t + left / steps, left / steps)


@kernel
def sum_surprise(
    new: Field,
    last: Field,
    earlier: Field,
    earliest: Field,
    ahead_0: float,
    ahead_1: float,
    ahead_2: float,
    dt: float,
    eased: float,
    weight: Field,
    out: Field,
) -> None:
    """Σ|new − its prediction|², plain and with each node's weight for its growth."""
    plain = weighted = 0.0
    for i in range(new.size):
        gap = new[i] - (ahead_0 * last[i] + ahead_1 * earlier[i] + ahead_2 * earliest[i])
        term = weight[i] * dot(gap, gap)
        factor = _LEAST_WEIGHT + eased * _growth_weight(new[i], last[i], 1 / (dt * _FAST))
        plain, weighted = plus(plain, term), plus(weighted, term * factor * factor)
    out[0], out[1] = plain, weighted


@formula
def _growth_weight(new: Value, last: Value, factor: Value) -> Value:
    after, before = dot(new, new), dot(last, last)
    return minimum(maximum(factor * (after - before) / (after + before + TINY), 0), _MOST_WEIGHT)
