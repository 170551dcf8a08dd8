"""For a shaped tissue: the largest μ with Gᵀ1G ≥ −μΔ on the range of that operator.

Here 1 is the tissue's indicator. In a full box μ is 1. An edge lowers it, and a narrow gap much
more, since pressure can differ across it at little cost. No formula gives it, so Lanczos's method
finds it once, from the coefficients of CG on a random right side.
"""

import math

import numpy as np
import scipy.linalg

from fastnet._model.box import Box
from fastnet._numerics.compiled.threads import Team
from fastnet._numerics.pressure.cg import Modes
from fastnet._numerics.pressure.operator import Operator
from fastnet._numerics.space.gradient import Gradient
from fastnet._numerics.space.grid import Grid
from fastnet._numerics.space.medium import Medium
from fastnet._numerics.space.nyquist import Nyquist
from fastnet._types import Mask, Real

# CG cannot lower the residual this far without finding the smallest eigenvalue, unless the right
# side all but misses its eigenvector.
_REDUCTION = 1e-10
_MOST_ITERATIONS = 2000
_SAFETY = 0.9  # Lanczos's value lies above the true one


def of_tissue(box: Box, tissue: Mask, team: Team) -> float:
    """Always on the whole grid, so that mirrors change no tolerance."""
    nowhere = [False] * len(box.shape)
    grid = Grid(box, nowhere, team)
    gradient = Gradient(grid, differences=True)
    medium = Medium(grid, np.ones(box.shape), tissue)
    operator, modes = Operator(gradient, Nyquist(gradient, nowhere), medium), Modes(gradient)
    weights, inverse = np.concatenate(modes.weights), np.concatenate(modes.inverse)
    no_network = grid.field(grid.dim)

    def apply(spectrum: Real) -> Real:
        image = np.empty(grid.modes)
        operator.apply(no_network, spectrum, image)
        return image

    stream = np.random.RandomState(0)
    residual = apply(np.sqrt(inverse) * stream.standard_normal(grid.modes))
    direction = np.zeros(grid.modes)
    steps: list[float] = []
    turns: list[float] = []
    first = dual = float((weights * inverse * residual**2).sum())
    previous = math.inf
    while dual > _REDUCTION**2 * first and len(steps) < _MOST_ITERATIONS:
        turns.append(dual / previous)
        direction = inverse * residual + turns[-1] * direction
        image = apply(direction)
        steps.append(dual / float((weights * direction * image).sum()))
        residual -= steps[-1] * image
        previous, dual = dual, float((weights * inverse * residual**2).sum())
    if not steps:
        return 1.0
    alpha, beta = np.array(steps), np.array(turns[1:])
    diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
    return _SAFETY * float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beta**0.5 / alpha[:-1])[0])
