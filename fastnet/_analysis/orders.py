"""Observed orders of convergence in space, as the paper defines them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastnet._types import Real

FIELDS = ("m", "grad_p", "p")


def of_states(states: Sequence[Any]) -> dict[str, float]:
    dim = states[0].p.ndim
    return {name: observed([getattr(state, name) for state in states], dim) for name in FIELDS}


def observed(fields: Sequence[Real], dim: int) -> float:
    """log(‖u₁ − u₂‖ / ‖u₂ − u₃‖) / log(ratio), on the nodes of the coarsest of three grids.

    NaN, which tables show as a gap, where two grids agree exactly.
    """
    coarse = fields[0].shape[-dim:]
    sampled = []
    for values in fields:
        strides = [n // few for n, few in zip(values.shape[-dim:], coarse, strict=True)]
        steps = [slice(None, None, stride) for stride in [1] * (values.ndim - dim) + strides]
        sampled.append(values[tuple(steps)])
    first, second = (float(np.linalg.norm(a - b)) for a, b in itertools.pairwise(sampled))
    ratio = fields[1].shape[-dim] / coarse[0]
    return math.log(first / second, ratio) if first and second else math.nan
