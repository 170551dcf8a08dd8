"""From a state and its pressures on the stored nodes to the user's fields on the whole box."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fastnet._model import problem as model
from fastnet._numerics.compiled.formulas import entries
from fastnet._numerics.space.folding import EVEN
from fastnet._numerics.system import System
from fastnet._types import Real


class Lazy(Mapping[str, Any]):
    """Arrays, or functions that make them when asked, so that a writer holds one at a time."""

    def __init__(self, makers: Mapping[str, Any]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> Any:
        entry = self._makers[name]
        return entry() if callable(entry) else entry

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def fields(system: System, state: Any) -> Lazy:
    """They are valid until the next step, and keep nothing of the stepper but their own values."""
    loads, whole = system.loads, _Unfolder(system)
    spectrum, gradient = (_mean(system, name) for name in ("spectrum", "gradient"))
    conductivity = partial(whole.tensor, state, system.law.entries, system.parities)
    makers: dict[str, Callable[[], Real]] = {
        "m": conductivity,
        "p": partial(whole.pressure, system.gradient.to_field(spectrum)),
        "grad_p": partial(whole.gradient, gradient),
    }
    if system.law.rank == 2:
        makers |= {"m": lambda: leading_vector(conductivity()), "C": conductivity}
    if len(loads.all) > 1:
        stored = [system.gradient.to_field(load.current.spectrum) for load in loads.all]
        makers["pressures"] = lambda: np.array([whole.pressure(p) for p in stored])
        makers["flux_rms"] = partial(whole.tensor, [_flux_rms(system, state)], [()], [EVEN])
    return Lazy(makers)


class _Unfolder:
    def __init__(self, system: System) -> None:
        self._problem, self._folding = system.problem, system.grid.folding
        self._pressure_unit = system.loads.pressure_unit
        self._gradient_unit = system.loads.gradient_unit

    def tensor(self, parts: Any, indices: Sequence[Any], parities: Sequence[Any]) -> Real:
        """A scalar, a vector or a symmetric matrix, from its stored components."""
        shape = self._problem.shape
        out = np.empty((len(shape),) * len(indices[0]) + shape)
        for index, part, odd in zip(indices, parts, parities, strict=True):
            for place in {index, index[::-1]}:
                self._folding.unfold(part, out[place], odd)
        return out

    def pressure(self, stored: Real) -> Real:
        p = self.tensor([stored * self._pressure_unit], [()], [EVEN])
        if model.tissue(self._problem) is not None:
            labels, floating = model.pieces(self._problem)
            counts = np.maximum(np.bincount(labels.ravel()), 1)
            p -= (np.bincount(labels.ravel(), p.ravel()) / counts * [False, *floating])[labels]
            p[labels == 0] = 0
        return p

    def gradient(self, stored: Real) -> Real:
        dim = len(stored)
        out = self.tensor(stored, entries(1, dim), np.eye(dim, dtype=bool).tolist())
        out *= self._gradient_unit
        if (tissue := model.tissue(self._problem)) is not None:
            out[:, ~tissue] = 0
        return out


def leading_vector(C: Real) -> Real:
    """The leading eigenvector times the root of its eigenvalue, with its largest entry positive."""
    out = np.empty(C.shape[1:])
    # A tie, as on a diagonal, must not be decided by rounding.
    bias = (1 - 1e-6 * np.arange(len(C))).reshape(-1, *[1] * (len(C) - 1))
    for row in range(C.shape[2]):
        values, vectors = np.linalg.eigh(np.moveaxis(C[:, :, row], (0, 1), (-2, -1)))
        leading = np.moveaxis(vectors[..., -1], -1, 0)
        largest = np.take_along_axis(leading, (np.abs(leading) * bias).argmax(0)[None], 0)
        out[:, row] = leading * np.sign(largest) * np.sqrt(np.maximum(values[..., -1], 0))
    return out


def _mean(system: System, part: str) -> Any:
    loads = system.loads.all
    if len(loads) == 1:
        return getattr(loads[0].current, part)
    return sum(load.weight * getattr(load.current, part) for load in loads)


def _flux_rms(system: System, state: Any) -> Real:
    nodes, law = system.grid.nodes, system.law
    r, own = np.concatenate(system.medium.r), np.asarray(state[:, :nodes])
    total = np.zeros(nodes)
    for load in system.loads.all:
        gradient = load.current.gradient[:, :nodes]
        flux = r * gradient
        if law.rank == 1:
            flux += own * (own * gradient).sum(axis=0)
        else:
            for index, entry in zip(law.entries, own, strict=True):
                for row, column in {index, index[::-1]}:
                    flux[row] += entry * gradient[column]
        total += load.weight * (flux * flux).sum(axis=0)
    return np.asarray(np.sqrt(total) * system.loads.gradient_unit)
