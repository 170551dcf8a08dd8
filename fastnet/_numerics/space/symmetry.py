"""Finding the mirrors of a problem, about the centre of its box.

The model is unchanged by m → −m. So an axis is a mirror if the tissue, r and every source are
even about it, and the conductivity is its own reflection or, for m, minus that.
"""

from collections.abc import Sequence

import numpy as np

from fastnet._numerics.compiled.formulas import entries
from fastnet._types import Real

_ROUNDING = 2e-13  # of a field's largest value; a narrow Gaussian loses three digits
_FEWEST_NODES = 3  # on a shorter axis a mirror saves nothing


def find(
    reflections: Sequence[np.ndarray], scalars: list[np.ndarray], state: list[Real], rank: int
) -> list[int]:
    """For each axis: 0 if it is no mirror, else the sign s with state = s × its reflection.

    `state` has the conductivity's stored components.
    """
    signs = []
    for axis, images in enumerate(reflections):
        signs.append(0)
        if len(images) < _FEWEST_NODES:
            continue
        if not all(_is_image([field], [False], images, axis) for field in scalars):
            continue
        for sign in (1, -1)[: 3 - rank]:
            odd = [is_odd(index, axis, sign) for index in entries(rank, len(reflections))]
            if _is_image(state, odd, images, axis):
                signs[-1] = sign
                break
    return signs


def is_odd(component: tuple[int, ...], axis: int, sign: int) -> bool:
    return (component.count(axis) % 2 == 1) == (sign > 0)


def _is_image(parts: list[np.ndarray], odd: list[bool], images: np.ndarray, axis: int) -> bool:
    allowed = _ROUNDING * max(max(float(part.max()), -float(part.min())) for part in parts)
    for part, flips in zip(parts, odd, strict=True):
        gap = np.take(part, images, axis).astype(np.float64, copy=False)
        (np.add if flips else np.subtract)(gap, part, out=gap)
        if np.abs(gap, out=gap).max() > allowed:
            return False
    return True
