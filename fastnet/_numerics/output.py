"""From a state and its pressures on the stored nodes to the user's fields on the whole box."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fastnet._model import problem as model
from fastnet._numerics.system import System
from fastnet._types import Real


class Lazy(Mapping[str, Any]):
    """Makes each array when it is asked for, so that a writer holds one at a time."""

    def __init__(self, makers: Mapping[str, Callable[[], Any]]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> Any:
        return self._makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def fields(system: System, state: Any) -> Lazy:
    """They are valid until the next step."""
    makers: dict[str, Callable[[System, Any], Real]] = {"m": _m, "p": _p, "grad_p": _grad_p}
    if system.law.rank == 2:
        makers["C"] = _state
    if len(system.loads.all) > 1:
        makers |= {"pressures": _pressures, "flux_rms": _flux_rms}
    return Lazy({name: partial(make, system, state) for name, make in makers.items()})


def _unfolded(system: System, parts: Any, parities: Sequence[Sequence[bool]]) -> Real:
    out = np.empty((len(parities), *system.problem.shape))
    for own, part, odd in zip(out, parts, parities, strict=True):
        system.grid.unfold(part, own, odd)
    return out


def _state(system: System, state: Any) -> Real:
    law, grid = system.law, system.grid
    out = np.empty((grid.dim,) * law.rank + system.problem.shape)
    for index, part, odd in zip(law.entries, state, system.parities, strict=True):
        for place in {index, index[::-1]}:
            grid.unfold(part, out[place], odd)
    return out


def _m(system: System, state: Any) -> Real:
    if system.law.rank == 1:
        return _state(system, state)
    return leading_vector(_state(system, state))


def leading_vector(C: Real) -> Real:
    """The leading eigenvector times the root of its eigenvalue, with its largest entry positive."""
    out = np.empty(C.shape[1:])
    for row in range(C.shape[2]):
        values, vectors = np.linalg.eigh(np.moveaxis(C[:, :, row], (0, 1), (-2, -1)))
        leading = np.moveaxis(vectors[..., -1], -1, 0)
        # A tie, as on a diagonal, must not be decided by rounding.
        bias = (1 - 1e-6 * np.arange(len(C))).reshape(-1, *[1] * (leading.ndim - 1))
        largest = np.take_along_axis(leading, (np.abs(leading) * bias).argmax(0)[None], 0)
        out[:, row] = leading * np.sign(largest) * np.sqrt(np.maximum(values[..., -1], 0))
    return out


def _pressure_of(system: System, spectrum: Real) -> Real:
    stored = system.gradient.to_field(spectrum) * system.loads.pressure_unit
    p = _unfolded(system, [stored], [[False] * 3])[0]
    if system.medium.shaped:
        labels, floating = model.pieces(system.problem)
        sums = np.bincount(labels.ravel(), p.ravel())
        means = sums / np.maximum(np.bincount(labels.ravel()), 1) * [False, *floating]
        p -= means[labels]
        p[labels == 0] = 0
    return np.asarray(p)


def _p(system: System, _state: Any) -> Real:
    return _pressure_of(system, _mean(system, lambda pressure: pressure.spectrum))


def _pressures(system: System, _state: Any) -> Real:
    return np.array([_pressure_of(system, load.current.spectrum) for load in system.loads.all])


def _mean(system: System, part: Callable[[Any], Real]) -> Any:
    return sum(load.weight * part(load.current) for load in system.loads.all)


def _grad_p(system: System, _state: Any) -> Real:
    grid = system.grid
    scale = system.loads.gradient_unit * (np.concatenate(system.medium.r) > 0)
    parts = (
        _mean(system, lambda pressure, axis=axis: pressure.gradient[axis, : grid.nodes]) * scale  # type: ignore[misc]
        for axis in range(grid.dim)
    )
    return _unfolded(system, parts, np.eye(grid.dim, dtype=bool).tolist())


def _flux_rms(system: System, state: Any) -> Real:
    grid, law = system.grid, system.law
    r, own = np.concatenate(system.medium.r), np.asarray(state[:, : grid.nodes])

    def flux_squared(pressure: Any) -> Real:
        gradient = pressure.gradient[:, : grid.nodes]
        flux = r * gradient
        if law.rank == 1:
            flux += own * (own * gradient).sum(axis=0)
        else:
            for index, entry in zip(law.entries, own, strict=True):
                for row, column in {index, index[::-1]}:
                    flux[row] += entry * gradient[column]
        return np.asarray((flux * flux).sum(axis=0))

    rms = np.sqrt(_mean(system, flux_squared)) * system.loads.gradient_unit
    return np.asarray(_unfolded(system, [rms], [[False] * 3])[0])
