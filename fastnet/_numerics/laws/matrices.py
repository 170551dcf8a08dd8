"""Formulas and their parts, for a symmetric matrix of 2 or 3 rows."""

import math

import numpy as np

from fastnet._numerics.compiled.formulas import Value, formula
from fastnet._numerics.compiled.kernels import Fixed, helper
from fastnet._numerics.compiled.number import TINY, minimum, where
from fastnet._numerics.compiled.views import Field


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

    In 3D each round of three about squares what is left off the diagonal; four leave rounding.
    """
    vectors = identity(len(a))
    for _ in range(_rotations(a, rounds)):
        a, vectors = _rotated(a, vectors)
    return a, vectors


def _rotated(a: Value, vectors: Value) -> tuple[Value, Value]:
    """Clear the entry (0, 1), and then shift the indices, so that the next pair is in its place."""
    a, vectors = a.copy(), vectors.copy()
    gap, twice = a[1, 1] - a[0, 0], 2 * a[0, 1]
    root = (gap * gap + twice * twice).sqrt() + math.sqrt(TINY)
    side = gap + where(gap < 0, -root, root)
    tangent = twice / side
    turn = np.array([[side, twice], [-twice, side]]) * (1 / (side * side + twice * twice).sqrt())
    a[0, 0], a[1, 1] = a[0, 0] - tangent * a[0, 1], a[1, 1] + tangent * a[0, 1]
    a[0, 1] = a[1, 0] = gap.like(0)
    if len(a) == 3:
        a[2, :2] = a[:2, 2] = a[2, :2] @ turn
    vectors[:, :2] = vectors[:, :2] @ turn
    return np.roll(a, 1, (0, 1)), np.roll(vectors, 1, 1)


@formula
def _rotations(a: Value, rounds: Fixed) -> Value:
    return 3 * rounds if len(a) == 3 else 1


@helper
def diagonalise(a: Field, upper: Field, lower: Field, count: int, rounds: Fixed) -> None:
    """`eigen` for a tile, in place. V is not symmetric, so two tiles hold its triangles.

    A rotation waits for its roots. With a short loop for each, the waits of many nodes overlap.
    """
    for i in range(count):
        a[i], upper[i], lower[i] = _first_rotation(a[i])
    for _ in range(int(_rotations(a[0], rounds)) - 1):
        for i in range(count):
            a[i], upper[i], lower[i] = _next_rotation(a[i], upper[i], lower[i])


@formula
def _first_rotation(a: Value) -> Value:
    a, vectors = _rotated(a, identity(len(a)))
    return a, vectors, vectors.T


@formula
def _next_rotation(a: Value, upper: Value, lower: Value) -> Value:
    a, vectors = _rotated(a, joined(upper, lower))
    return a, vectors, vectors.T


def joined(upper: Value, lower: Value) -> Value:
    return np.where(np.tri(len(upper), k=-1, dtype=bool), lower, upper)


@formula
def positive_part(a: Value, diagonal: Value, upper: Value, lower: Value) -> Value:
    """The nearest positive semidefinite matrix. One that is so already comes back unchanged."""
    vectors = joined(upper, lower)
    negative = np.array([minimum(value, 0) for value in diagonal.diagonal()])
    return a - (vectors * negative) @ vectors.T
