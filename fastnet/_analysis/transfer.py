"""Carrying fields to another grid of the same box.

Each axis is interpolated by the series that the solver uses on it. In a shaped domain, where a
field jumps at the outline and a series would ring, the interpolation is linear within the tissue.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from fastnet._analysis import spectrum
from fastnet._model import checks, limits
from fastnet._model import problem as model
from fastnet._model.box import Box
from fastnet._model.problem import Problem
from fastnet._model.state import State, is_tensor
from fastnet._types import Mask, Real

Shape = tuple[int, ...]


def initial_for(state: State, shape: Sequence[int]) -> Real:
    """The field that the model evolves, m or C, on another grid."""
    counts = checks.entries("shape", shape, (len(state.problem.shape),))
    grid = tuple(checks.whole("each entry of shape", n, at_least=1) for n in counts)
    limits.check_grid(grid)
    name = "C" if is_tensor(state) else "m"
    return carry(state.problem, name, getattr(state, name), grid)


def carry(
    problem: Problem, name: str, values: np.ndarray, shape: Shape, tissue: Mask | None = None
) -> np.ndarray:
    """Values on the nodes of `problem`, on those of `shape`.

    Args:
        name: What they are: "m", "C", "p", "pressures", "grad_p", "initial", "r", "source" (any
            load) or "domain". r stays positive, C semidefinite, and a balanced source balanced.
        tissue: The tissue of the new grid. By default it is the old one, carried over.
    """
    box, inside = model.box(problem), model.tissue(problem)
    if name == "initial":
        name = "C" if values.ndim == len(shape) + 2 else "m"
    if name == "domain":
        return outline(box, values.astype(bool), shape)
    if name == "r":
        return np.exp(_linear(box, np.log(values), shape))
    if inside is None:
        moved = by_series(box, name, values, shape)
    else:
        tissue = outline(box, inside, shape) if tissue is None else tissue
        moved = _linear(box, continued(box, values, inside), shape) * tissue
    if name == "C":
        return _semidefinite(moved)
    return moved


def outline(box: Box, inside: Mask, shape: Shape) -> Mask:
    return np.asarray(_linear(box, inside.astype(float), shape) >= 0.5)


def by_series(box: Box, name: str, values: Real, shape: Shape) -> Real:
    if name == "grad_p":
        parts = [_by_series(box, "p", part, shape, slope) for slope, part in enumerate(values)]
        return np.stack(parts)
    moved = _by_series(box, name, values, shape)
    return _semidefinite(moved) if name == "C" else moved


def _by_series(box: Box, name: str, values: Real, shape: Shape, slope: int | None = None) -> Real:
    """`slope` is the axis along which the field has been differentiated."""
    for index, (edge, count) in enumerate(zip(box.boundary, shape, strict=True)):
        axis, series = index - len(shape), spectrum.series(name, edge)
        if index == slope:
            series = {"cosine": "sine", "sine": "cosine"}.get(series, series)
        if values.shape[axis] != count:
            lines = np.moveaxis(values, axis, -1)
            values = np.moveaxis(_along_last_axis(lines, series, count), -1, axis)
    return np.array(values, order="C")


def _along_last_axis(values: Real, series: str, count: int) -> Real:
    old = values.shape[-1]
    if series == "cosine":
        modes = scipy.fft.dct(values, norm="forward")
        return np.asarray(scipy.fft.idct(modes, n=count, norm="forward"))
    # The last mode of a grid stands for itself and for its alias.
    fewer, share = min(old, count), 0.5 if count > old else 2.0
    if series == "sine":
        modes = scipy.fft.dst(values, norm="forward")
        modes[..., fewer - 1] *= share
        return np.asarray(scipy.fft.idst(modes, n=count, norm="forward"))
    modes = scipy.fft.rfft(values, norm="forward")
    if fewer % 2 == 0:
        modes[..., fewer // 2] *= share
    return np.asarray(scipy.fft.irfft(modes, n=count, norm="forward"))


def _linear(box: Box, values: Real, shape: Shape) -> Real:
    for index, (periodic, count) in enumerate(zip(box.periodic, shape, strict=True)):
        axis, shift = index - len(shape), 0 if periodic else 0.5
        places = (np.arange(count) + shift) * values.shape[axis] / count - shift
        below = np.floor(places).astype(int)
        weight = (places - below).reshape(-1, *[1] * (-1 - axis))
        low, high = (
            values.take(node, axis, mode="wrap" if periodic else "clip")
            for node in (below, below + 1)
        )
        values = low + weight * (high - low)
    return values


def continued(box: Box, values: Real, inside: Mask) -> Real:
    """Each node outside the tissue takes the value of the nearest one inside."""
    margins = [(2, 2) if periodic else (0, 0) for periodic in box.periodic]
    nearest = ndimage.distance_transform_edt(
        np.pad(~inside, margins, "wrap"), box.spacing, return_distances=False, return_indices=True
    )
    middle = tuple(slice(pad, pad + n) for (pad, _), n in zip(margins, box.shape, strict=True))
    nodes = [
        (index[middle] - pad) % n
        for index, (pad, _), n in zip(nearest, margins, box.shape, strict=True)
    ]
    return values[..., *nodes]


def _semidefinite(tensor: Real) -> Real:
    """The nearest field with no negative eigenvalue: a series overshoots beside a vein."""
    sizes, axes = np.linalg.eigh(np.moveaxis(tensor, (0, 1), (-2, -1)))
    roots = axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return np.ascontiguousarray(np.einsum("...ik,...jk->ij...", roots, roots))
