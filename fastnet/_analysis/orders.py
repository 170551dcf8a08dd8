"""Observed orders of convergence in space, as the paper defines them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastnet._analysis import coverage, transfer
from fastnet._model.state import State, is_tensor


def of_states(states: Sequence[State]) -> dict[str, float]:
    """For three grids. C stands for the tensor model's m, which has no sign."""
    names = ("C" if is_tensor(states[0]) else "m", "grad_p", "p")
    return {name: _observed(states, name) for name in names}


def _observed(states: Sequence[State], name: str) -> float:
    """log(‖u₁ − u₂‖ / ‖u₂ − u₃‖) / log(ratio), on the coarsest grid's nodes in the tissue.

    NaN, which tables show as a gap, where two grids agree exactly.
    """
    coarse, inside = states[0].problem.shape, coverage.tissue(states[0].problem)
    sampled = [transfer.sampled(state, name, coarse)[..., inside] for state in states]
    first, second = (float(np.linalg.norm(a - b)) for a, b in itertools.pairwise(sampled))
    ratio = states[1].problem.shape[0] / coarse[0]
    return math.log(first / second, ratio) if first and second else math.nan
