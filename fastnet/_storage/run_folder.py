"""The folder of one run. docs/files.md describes its format."""

import csv
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._model import checks, settings
from fastnet._model import problem as model
from fastnet._model.history import COLUMNS, History, Step
from fastnet._model.problem import Problem
from fastnet._storage import files, locks, netcdf
from fastnet._types import Real

MANIFEST = "run.json"
FIELDS = ("m", "p", "grad_p")
# These only decide when a run stops, so a resumed run may change them.
_STOP_RULES = ("t_end", "steady_tol", "stop_on_energy_increase")
_RESTORE = "Restore it from a copy."
_RECOMPUTE = "Delete it, and the same command computes it again. The other files are intact."


@dataclass
class State:
    """Where a run stands."""

    settings: settings.Settings
    history: History
    fields: Mapping[str, Real]
    stop_reason: str
    seconds: float


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint, self.result = path / "checkpoint.nc", path / "result.nc"
        self.picture, self._history = path / "network.png", path / "history.csv"
        self._arrays, self._snapshots = path / "problem.nc", path / "snapshots"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        files.refuse_foreign(self.path, MANIFEST, "run")
        self.manifest()
        files.make_folder(self.path)
        with locks.locked(self.path / files.LOCK) as had:
            if not had:
                raise InputError(
                    f"another process is writing to {self.path}. Wait for it, or choose another "
                    f"folder."
                )
            yield

    def manifest(self) -> dict[str, Any] | None:
        return files.read_json(self.path / MANIFEST, "problem", "solver")

    def refuse_other_physics(self, problem: Problem, solver: settings.Settings) -> None:
        if (stored := self.manifest()) is None:
            return
        old = stored["problem"] | settings.deciding(stored["solver"])
        new = model.describe(problem) | settings.deciding(settings.describe(solver))
        changes = [
            f"{key} differs"
            if isinstance(new[key], dict)
            else f"{key} was {checks.brief(old[key])} and is now {checks.brief(new[key])}"
            for key in new
            if key in old and key not in _STOP_RULES and old[key] != new[key]
        ]
        if changes:
            raise InputError(
                f"{self.path} holds a different run: {'; '.join(changes)}. Choose another folder, "
                f"or replace that run with --overwrite (overwrite=True)."
            )

    def clear(self) -> None:
        """Remove our own files, in an order that leaves a valid folder after each."""
        with files.explaining(self.path):
            for path in (self.result, self.checkpoint, self.picture, self._history, self._arrays):
                path.unlink(missing_ok=True)
        self.cut_back(-1.0)

    def cut_back(self, t: float) -> None:
        """Remove what a killed run wrote after its last checkpoint."""
        with files.explaining(self.path):
            for later in self.snapshot_times():
                if later > t:
                    self._snapshot_path(later).unlink()
            for folder in (self.path, self._snapshots):
                files.remove_partial_files(folder)

    def write_manifest(self, problem: Problem, solver: settings.Settings) -> None:
        content = {"problem": model.describe(problem), "solver": settings.describe(solver)}
        files.write_json(self.path / MANIFEST, content)
        if (arrays := model.own_arrays(problem)) and not self._arrays.exists():
            with netcdf.writing(self._arrays, problem, {}) as file:
                netcdf.put_fields(file, problem, arrays)

    def read_problem(self, manifest: Mapping[str, Any]) -> Problem:
        def array(name: str, _hash: str) -> Real:
            with netcdf.reading(self._arrays, _RESTORE) as file:
                return np.asarray(file[name][...])

        return model.rebuild(manifest["problem"], array)

    def write_snapshot(self, problem: Problem, step: Step, fields: Mapping[str, Real]) -> None:
        files.make_folder(self._snapshots)
        with _writing_fields(self._snapshot_path(step.t), problem, step, fields, {}):
            pass

    def _snapshot_path(self, t: float) -> Path:
        # Exact, and padded so that names sort by time.
        digits = np.format_float_positional(t, trim="0", pad_left=5).replace(" ", "0")
        return self._snapshots / f"t_{digits}.nc"

    def snapshot_times(self) -> list[float]:
        stems = (path.stem[2:] for path in self._snapshots.glob("t_*.nc"))
        return sorted(float(stem) for stem in stems if stem.replace(".", "", 1).isdecimal())

    def read_snapshot(self, t: float) -> dict[str, Real]:
        with netcdf.reading(self._snapshot_path(t), _RESTORE) as file:
            return {name: file[name][...] for name in FIELDS}

    def write_checkpoint(self, problem: Problem, state: State, stepper: Mapping[str, Real]) -> None:
        with _writing_state(self.checkpoint, problem, state) as file:
            group = file.create_group("stepper")
            for name, values in stepper.items():
                netcdf.put(group, name, [f"n{length}" for length in values.shape], values)

    def write_result(self, problem: Problem, state: State) -> None:
        with _writing_state(self.result, problem, state):
            pass

    def write_history(self, history: History) -> None:
        with files.replacing(self._history) as aside, aside.open("w", newline="") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(COLUMNS)
            rows = (history[index] for index in range(len(history)))
            writer.writerows((*row[:-1], int(row.cg_iterations)) for row in rows)

    def read_state(self, path: Path) -> State:
        with netcdf.reading(path, _RECOMPUTE) as file:
            about = netcdf.attributes(file)
            table = np.column_stack([file["history"][name][...] for name in COLUMNS])
            return State(
                settings.Settings(**json.loads(about["solver"])),
                History(table.astype(np.float64)),
                {name: file[name][...] for name in FIELDS},
                about["stop_reason"],
                about["seconds"],
            )

    def read_stepper(self) -> dict[str, Real]:
        with netcdf.reading(self.checkpoint, _RECOMPUTE) as file:
            return {name: values[...] for name, values in file["stepper"].variables.items()}

    def time_of(self, path: Path) -> float:
        """The time of the result or of the checkpoint, or −1 where there is none."""
        if not path.exists():
            return -1.0
        with netcdf.reading(path, _RECOMPUTE) as file:
            return float(file["t"][...])


@contextmanager
def _writing_fields(
    path: Path, problem: Problem, step: Step, fields: Mapping[str, Real], about: dict[str, Any]
) -> Iterator[Any]:
    about = about | {"energy": step.energy, "problem": json.dumps(model.describe(problem))}
    with netcdf.writing(path, problem, about) as file:
        netcdf.put(file, "t", (), np.array(step.t))
        netcdf.put_fields(file, problem, fields)
        for name in fields:
            file[name].attrs["coordinates"] = "t"
        yield file


@contextmanager
def _writing_state(path: Path, problem: Problem, state: State) -> Iterator[Any]:
    about = {
        "solver": json.dumps(settings.describe(state.settings)),
        "stop_reason": state.stop_reason,
        "seconds": state.seconds,
    }
    with _writing_fields(path, problem, state.history[-1], state.fields, about) as file:
        group = file.create_group("history")
        for name, values in state.history.columns().items():
            netcdf.put(group, name, ("step",), values)
        yield file
