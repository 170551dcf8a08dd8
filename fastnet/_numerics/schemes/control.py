"""The flux scheme's choice of its steps, and its weights for backward differences."""

import math
from typing import NamedTuple

from fastnet._numerics.compiled.number import TINY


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
    return min(max(0.85 * math.pow(excess + TINY, -1 / 3), 0.1), 1.5)


def land(t: float, wanted: float, target: float) -> tuple[float, float]:
    """The next time and step. The last few before `target` are equal, so that none is tiny."""
    left = target - t
    if left > 4 * wanted:
        return t + wanted, wanted
    steps = math.ceil(left / wanted * (1 - 1e-9))
    return (target, left) if steps <= 1 else (t + left / steps, left / steps)
