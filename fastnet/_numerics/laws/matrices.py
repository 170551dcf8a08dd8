"""Parts of formulas, for a symmetric matrix of 2 or 3 rows at one node."""

import itertools

import numpy as np

from fastnet._numerics.compiled.formulas import Value
from fastnet._numerics.compiled.number import TINY, minimum, where


def identity(dim: int) -> Value:
    return np.eye(dim).astype(object)


def inverse(a: Value) -> Value:
    if len(a) == 2:
        adjugate = np.array([[a[1, 1], -a[0, 1]], [-a[0, 1], a[0, 0]]])
    else:
        adjugate = np.array([_cross(a[i - 2], a[i - 1]) for i in range(3)])
    return adjugate * (1 / (a[0] @ adjugate[0]))


def _cross(a: Value, b: Value) -> list[Value]:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def eigen(a: Value, rounds: int) -> tuple[Value, Value]:
    """(VᵀAV, V) by Jacobi's rotations, which need no branch. In 2D one of them is exact.

    In 3D each round about squares what is left off the diagonal; four leave rounding.
    """
    a, dim = a.copy(), len(a)
    vectors = identity(dim)
    for p, q in list(itertools.combinations(range(dim), 2)) * (rounds if dim == 3 else 1):
        gap, twice = a[q, q] - a[p, p], 2 * a[p, q]
        root = (gap * gap + twice * twice).sqrt() + abs(twice) * 1e-16 + TINY
        tangent = twice / (gap + where(gap < 0, -root, root))
        cosine = 1 / (1 + tangent * tangent).sqrt()
        turn = np.array([[cosine, tangent * cosine], [-tangent * cosine, cosine]])
        a[p, p], a[q, q] = a[p, p] - tangent * a[p, q], a[q, q] + tangent * a[p, q]
        a[p, q] = a[q, p] = gap.like(0)
        for other in set(range(dim)) - {p, q}:
            a[other, [p, q]] = a[[p, q], other] = a[other, [p, q]] @ turn
        vectors[:, [p, q]] = vectors[:, [p, q]] @ turn
    return a, vectors


def positive_part(a: Value, rounds: int) -> Value:
    """The nearest positive semidefinite matrix. One that is so already comes back unchanged."""
    diagonal, vectors = eigen(a, rounds)
    negative = np.array([minimum(value, 0) for value in diagonal.diagonal()])
    return a - (vectors * negative) @ vectors.T
