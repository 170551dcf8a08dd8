"""One run from its start or its checkpoint to its stop, with what it saves on the way."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastnet._errors import InputError, SolverError
from fastnet._model import settings as solver
from fastnet._model.history import History, Step
from fastnet._model.problem import Problem
from fastnet._model.settings import Settings
from fastnet._numerics import runtime
from fastnet._run import loop
from fastnet._run.result import Fields, Result
from fastnet._storage.run_folder import RunFolder, State

CHECKPOINT_SECONDS = 60.0
_WORK_PER_WRITE = 20  # by default, checkpoints take at most one part in this many of the time


@dataclass
class Saving:
    folder: RunFolder | None
    times: Sequence[float]
    checkpoint_every: float | None = None
    # A study's case is never extended or looked at alone: it needs no last checkpoint or picture.
    standalone: bool = True


def finished_result(problem: Problem, settings: Settings, folder: RunFolder) -> Result | None:
    """Check that the folder can take this run. Return its result, if nothing is left to do."""
    folder.refuse_other_physics(problem, settings)
    if (reached := folder.time_of(folder.result)) >= 0:
        state = folder.read_state(folder.result)
        same = solver.describe(state.settings) == solver.describe(settings)
        if same and state.stop_reason != "failed" and _not_passed(folder, reached):
            return Result(problem, state, folder.snapshot_times(), folder.read_snapshot)
    if (reached := max(reached, folder.time_of(folder.checkpoint))) > settings.t_end:
        raise InputError(
            f"{folder.path} has reached t = {reached:g}, beyond t_end = {settings.t_end:g}. Raise "
            f"t_end, choose another folder, or replace the run with --overwrite (overwrite=True)."
        )
    return None


def _not_passed(folder: RunFolder, t: float) -> bool:
    return folder.time_of(folder.checkpoint) <= t


class Run:
    """The caller holds the folder's lock, and has checked the folder by `finished_result`."""

    def __init__(self, problem: Problem, settings: Settings, saving: Saving) -> None:
        self._problem, self._settings, self._saving = problem, settings, saving
        self._times = set(saving.times)
        self._kept: dict[float, Fields] = {}
        self._scheme = runtime.new_scheme(problem, settings)
        self._began = self._checkpointed = time.monotonic()
        self._interval = saving.checkpoint_every
        self._write_seconds = 0.0
        self.history = History()
        if folder := saving.folder:
            if folder.checkpoint.exists():
                state = folder.read_state(folder.checkpoint)
                self._scheme.restore(state.fields["m"], folder.read_stepper())
                self.history = state.history
                self._began -= state.seconds
            folder.write_manifest(problem, settings)
            folder.cut_back(max(map(folder.time_of, (folder.checkpoint, folder.result))))

    def go(self, observers: Sequence[loop.Observer]) -> Result:
        try:
            reason = loop.run(
                self._scheme, self.history, self._saving.times, [self._save, *observers]
            )
        except SolverError as error:
            if len(self.history):
                error.result = self._finish("failed")
            raise
        return self._finish(reason)

    def fields(self) -> Fields:
        return {name: np.array(values) for name, values in self._scheme.fields().items()}

    def checkpoint(self) -> None:
        self._write_checkpoint(self._state("interrupted"))

    def _save(self, step: Step) -> None:
        folder = self._saving.folder
        if step.t in self._times:
            if folder:
                folder.write_snapshot(self._problem, step, self._scheme.fields())
            else:
                self._kept[step.t] = self.fields()
        interval = self._interval
        if interval is None:
            interval = max(CHECKPOINT_SECONDS, _WORK_PER_WRITE * self._write_seconds)
        if folder and time.monotonic() - self._checkpointed >= interval:
            self.checkpoint()

    def _state(self, reason: str) -> State:
        seconds = time.monotonic() - self._began
        return State(self._settings, self.history, self._scheme.fields(), reason, seconds)

    def _write_checkpoint(self, state: State) -> None:
        if folder := self._saving.folder:
            start = time.monotonic()
            folder.write_checkpoint(self._problem, state, self._scheme.export())
            self._checkpointed = time.monotonic()
            self._write_seconds = self._checkpointed - start

    def _finish(self, reason: str) -> Result:
        problem, folder, state = self._problem, self._saving.folder, self._state(reason)
        brief = not self._saving.standalone and reason not in ("interrupted", "failed")
        if not brief:
            self._write_checkpoint(state)
        # Views would keep all of the stepper's memory alive.
        state.fields = {name: np.array(values) for name, values in state.fields.items()}
        del self._scheme
        if folder is None:
            return Result(problem, state, list(self._kept), self._kept.__getitem__)
        result = Result(problem, state, folder.snapshot_times(), folder.read_snapshot)
        if reason != "interrupted":
            folder.write_history(state.history)
            if self._saving.standalone:
                from fastnet._plots import single

                single.save(result, "m", folder.picture)
            # Written last, so that a finished run lacks nothing.
            folder.write_result(problem, state)
        if brief:
            folder.checkpoint.unlink(missing_ok=True)
        return result
