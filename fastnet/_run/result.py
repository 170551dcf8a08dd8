"""What a run returns: its last state, its history and its snapshots."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from fastnet._analysis import spectrum
from fastnet._errors import InputError, StorageError
from fastnet._model import checks
from fastnet._model import problem as model
from fastnet._model.history import Step
from fastnet._model.problem import Problem
from fastnet._storage import files, netcdf
from fastnet._storage.run_folder import FIELDS, MANIFEST, RunFolder, State
from fastnet._types import Real

if TYPE_CHECKING:
    import networkx
    import pandas
    import xarray
    from matplotlib.axes import Axes

PathLike = str | os.PathLike[str]
Fields = Mapping[str, Real]


class Snapshot:
    """The fields at one time, which are read when first used.

    Attributes:
        problem: The `Problem`.
        t: The time.
        energy: The energy at that time.
        change: Δm of the step that led here.
    """

    def __init__(self, problem: Problem, step: Step, read: Callable[[], Fields]) -> None:
        self.problem: Problem = problem
        self.t: float = step.t
        self.energy: float = step.energy
        self.change: float = step.change
        self._read = read

    def __repr__(self) -> str:
        return f"<Snapshot at t = {self.t:g}, energy {self.energy:.6g}>"

    @cached_property
    def _fields(self) -> Fields:
        return self._read()

    @property
    def m(self) -> Real:
        """The conductivity vector, [component, x, y(, z)]."""
        return self._fields["m"]

    @property
    def p(self) -> Real:
        """The pressure, [x, y(, z)], with mean zero."""
        return self._fields["p"]

    @property
    def grad_p(self) -> Real:
        """∇p, [component, x, y(, z)]."""
        return self._fields["grad_p"]

    @property
    def flux(self) -> Real:
        """The flow −(m⊗m + r I)∇p, [component, x, y(, z)]."""
        along = (self.m * self.grad_p).sum(axis=0)
        return np.asarray(-(model.permeability(self.problem) * self.grad_p + along * self.m))

    @property
    def spectral_tail(self) -> float:
        """The share of ‖m‖² in modes beyond 2/3 of the grid's limit. Small means resolved."""
        return spectrum.tail(self.m)

    def resample(self, shape: Sequence[int]) -> Real:
        """m on another grid, by Fourier interpolation: an `initial` for a finer run."""
        checks.entries("shape", shape, (len(self.problem.shape),))
        return spectrum.resample(self.m, Problem(tuple(shape)).shape)

    def metrics(self, threshold: float | None = None) -> dict[str, Any]:
        """Measures of the network, which is where |m| exceeds `threshold`. See docs/metrics.md."""
        from fastnet._analysis import metrics

        return metrics.measure(self.problem, self.m, self.flux, threshold)

    def graph(self, threshold: float | None = None) -> networkx.MultiGraph:
        """The network's skeleton. Nodes have x, y(, z); edges have length, width and flux."""
        from fastnet._analysis import network

        return network.find(self.problem, self.m, self.flux, threshold).plain_graph()

    def plot(self, what: str = "m", ax: Axes | None = None, **options: Any) -> Axes:
        """Draw "m", "grad_p", "p", "flux", "source", "r", "graph" or "3d", and return the axes.

        A `Result` also draws "energy" and "change" over time. docs/pictures.md has the options.
        """
        from fastnet._plots import single

        return single.plot(self, what, ax, **options)

    def to_xarray(self) -> xarray.Dataset:
        """m, p and grad_p with named coordinates, as in the stored files."""
        import xarray

        variables = {
            name: (
                netcdf.field_dimensions(self.problem, self._fields[name]),
                self._fields[name],
                {"long_name": netcdf.LONG_NAMES[name]},
            )
            for name in FIELDS
        }
        about = {"energy": self.energy, "problem": json.dumps(model.describe(self.problem))}
        places = {**netcdf.coordinates(self.problem), "t": self.t}
        return xarray.Dataset(variables, places, files.STAMP | about)

    def to_vtk(self, path: PathLike) -> None:
        """Write a .vti file that ParaView opens."""
        from fastnet._storage import vtk

        fields = {"magnitude": np.linalg.norm(self.m, axis=0), **self._fields, "flux": self.flux}
        vtk.write(Path(path), self.problem, self.t, fields)


class Snapshots(Sequence[Snapshot]):
    """Makes each snapshot anew, so that a loop over them holds one in memory."""

    def __init__(
        self, problem: Problem, steps: list[Step], read: Callable[[float], Fields]
    ) -> None:
        self._problem, self._steps, self._read = problem, steps, read

    def __len__(self) -> int:
        return len(self._steps)

    def __repr__(self) -> str:
        return f"<{len(self)} snapshots>"

    @overload
    def __getitem__(self, index: int) -> Snapshot: ...
    @overload
    def __getitem__(self, index: slice) -> Snapshots: ...
    def __getitem__(self, index: int | slice) -> Snapshot | Snapshots:
        if isinstance(index, slice):
            return Snapshots(self._problem, self._steps[index], self._read)
        step = self._steps[index]
        return Snapshot(self._problem, step, partial(self._read, step.t))


class Result(Snapshot):
    """The last state of a run, from `solve` or `load`. It has all that a `Snapshot` has.

    Attributes:
        settings: The `Settings`.
        stop_reason: "t_end", "steady", "energy_increase" or "interrupted"; "failed" for the
            last good state of a run that broke down.
        snapshots: The saved `Snapshot`s, in order of time.
        seconds: The wall time of the run, over all its starts and without compiling.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        times: Sequence[float],
        read: Callable[[float], Fields],
    ) -> None:
        super().__init__(problem, state.history[-1], partial(dict, state.fields))
        self.settings, self.stop_reason = state.settings, state.stop_reason
        self.seconds, self._history = state.seconds, state.history
        rows = np.flatnonzero(np.isin(state.history.table()[:, 0], times))
        steps = [state.history[row] for row in rows.tolist()]
        self.snapshots: Sequence[Snapshot] = Snapshots(problem, steps, read)

    def __repr__(self) -> str:
        return f"<Result at t = {self.t:g} ({self.stop_reason}), energy {self.energy:.6g}>"

    @cached_property
    def history(self) -> pandas.DataFrame:
        """A row for t = 0, and one for each step."""
        import pandas

        return pandas.DataFrame(self._history.columns())

    def at(self, t: float) -> Snapshot:
        """The snapshot at this time."""
        t = checks.number("t", t)
        nearest = min([self, *self.snapshots], key=lambda snapshot: abs(snapshot.t - t))
        if not math.isclose(nearest.t, t, rel_tol=1e-9):
            raise InputError(
                f"the run has no snapshot at t = {t:g}. The nearest is at t = {nearest.t:.10g}."
            )
        return nearest


def load(folder: PathLike) -> Result:
    """The result of a stored run, or its last checkpoint if it has not finished."""
    run = RunFolder(Path(folder).absolute())
    if (manifest := run.manifest()) is None:
        raise InputError(
            f"{folder} holds no fastnet run: {MANIFEST} is missing. Give the folder of a run, "
            f"or that of a study's case (cases/<id>)."
        )
    state = run.read_state(_newest(run))
    return Result(run.read_problem(manifest), state, run.snapshot_times(), run.read_snapshot)


def _newest(run: RunFolder) -> Path:
    """The later of the result and the checkpoint. One of them that is whole is enough."""
    times, damage = {}, None
    for path in (run.result, run.checkpoint):
        try:
            if (t := run.time_of(path)) >= 0:
                times[path] = t
        except StorageError as error:
            damage = error
    if not times:
        raise damage or InputError(f"{run.path} has no checkpoint yet. Let the run go on first.")
    return max(times, key=times.__getitem__)
