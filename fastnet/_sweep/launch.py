"""Running a study: alone, as the ranks of an MPI job, or as an array task."""

from __future__ import annotations

import json
import math
import os
import secrets
import socket
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastnet._errors import FastnetError, InputError, StorageError
from fastnet._inputs import study as study_file
from fastnet._inputs.keys import Spec
from fastnet._model import checks, limits
from fastnet._run import progress
from fastnet._storage import files, locks
from fastnet._sweep import plan, ranks, summary
from fastnet._sweep.display import Display
from fastnet._sweep.folder import MANIFEST, StudyFolder
from fastnet._sweep.plan import Entry, Plan
from fastnet._sweep.pool import Pool, Terms
from fastnet._system import machine, signals

if TYPE_CHECKING:
    import pandas

_WORKER_BYTES = 300 * 2**20  # the interpreter with its libraries
_ERRORS: dict[str, type[FastnetError]] = {"InputError": InputError, "StorageError": StorageError}


@dataclass
class Options:
    workers: int | None = None
    threads: int | None = None
    retry_failed: bool = False
    progress: bool = False
    checkpoint_every: float | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "threads"):
            if (count := getattr(self, name)) is not None:
                setattr(self, name, checks.whole(name, count, at_least=1))
        if self.checkpoint_every is not None:
            self.checkpoint_every = checks.number(
                "checkpoint_every", self.checkpoint_every, at_least=0
            )
        self.retry_failed = checks.switch("retry_failed", self.retry_failed)


@dataclass
class Ending:
    entries: list[Entry]
    stopped: bool  # on request, with work left
    any_failed: bool
    table: pandas.DataFrame | None  # on rank 0


def plan_of(study: study_file.StudyLike, forced: Spec | None = None) -> Plan:
    """A stored study.json serves as a study, so that a queued job ignores later edits."""
    if isinstance(study, str | os.PathLike) and Path(study).name == MANIFEST:
        if forced:
            raise InputError(f"flags cannot change a stored {MANIFEST}. Give the study's own file.")
        source = StudyFolder(Path(study).parent)
        entries = source.entries()
        fields = (value for entry in entries for value in entry["problem"].values())
        hashes = {v["sha256"] for v in fields if isinstance(v, dict) and "sha256" in v}
        return Plan(entries, {digest: source.array("", digest) for digest in hashes})
    parsed = study_file.read(study)
    parsed.forced = forced or {}
    return plan.make(parsed)


def run(make_plan: Callable[[], Plan], folder: StudyFolder, options: Options) -> Ending:
    team = ranks.world()

    def prepare() -> dict[str, Any]:
        made = make_plan()
        folder.store(made)
        return {"entries": made.entries, "launch": _launch_name()}

    with signals.watching() as stop:
        prepared = on_root(team, prepare)
        _check_locks(team, folder)
        entries = prepared["entries"]
        try:
            pool = Pool(folder, entries, _terms(team, entries, prepared["launch"], options))
            with ExitStack() as stack:
                display = Display(folder, entries) if options.progress and not team.rank else None
                if display:
                    stack.callback(display.close)
                pool.work(stop, display.tick if display else lambda: None)
        except BaseException as error:
            _abort(team, error)
            raise
        stopped, table = team.anyone(bool(stop)), None

        def conclude() -> list[bool]:
            nonlocal table
            table = summary.write(folder, entries)
            settled = table["status"].isin(["done", "failed"])
            return [stopped and not settled.all(), bool(table["status"].eq("failed").any())]

        unfinished, any_failed = on_root(team, conclude)
        return Ending(entries, unfinished, any_failed, table)


def on_root(team: ranks.Ranks, task: Callable[[], Any]) -> Any:
    """Rank 0 does the task. Every rank gets its JSON value, or raises its refusal."""
    if team.size == 1:
        return task()
    message: dict[str, Any] = {}
    if team.rank == 0:
        try:
            message = {"value": task()}
        except FastnetError as error:
            message = {"kind": type(error).__name__, "error": str(error)}
        except BaseException as error:
            _abort(team, error)
            raise
    message = json.loads(team.share(json.dumps(message)))
    if "error" in message:
        refusal = _ERRORS.get(message["kind"], FastnetError)(message["error"])
        refusal._echo = team.rank > 0
        raise refusal
    return message["value"]


def _abort(team: ranks.Ranks, error: BaseException) -> None:
    if team.size > 1:
        known = isinstance(error, FastnetError)
        progress.say(f"fastnet: error: {error}" if known else traceback.format_exc())
        team.abort(1)


def _check_locks(team: ranks.Ranks, folder: StudyFolder) -> None:
    """Every rank must see a lock that rank 0 holds, or cases would run twice."""
    if team.size == 1:
        return
    path = folder.path / files.LOCK
    with ExitStack() as stack:
        on_root(team, lambda: stack.enter_context(locks.locked(path, wait=True)))
        blind = team.anyone(not locks.is_held(path))
    if blind:
        raise InputError(
            f"not every rank sees the file locks in {folder.path}. Choose a folder that all nodes "
            f"share, on a file system whose locks span them, or keep the job on one node."
        )


def _launch_name() -> str:
    job = os.environ.get("SLURM_ARRAY_JOB_ID")
    return f"array {job}" if job else secrets.token_hex(8)


def _terms(team: ranks.Ranks, entries: list[Entry], launch: str, options: Options) -> Terms:
    cores, task = machine.cores(team.on_node), os.environ.get("SLURM_ARRAY_TASK_ID")
    largest = max(math.prod(entry["problem"]["shape"]) for entry in entries)
    room = machine.memory() // (largest * limits.BYTES_PER_NODE + _WORKER_BYTES)
    usual = 1 if team.one_worker_each else max(1, min(cores // (options.threads or 1), room))
    role = f" rank {team.rank}" if team.size > 1 else f" task {task}" if task else ""
    return Terms(
        launch=launch,
        name=socket.gethostname() + role,
        workers=options.workers or usual,
        cores=cores,
        threads=options.threads,
        checkpoint_every=options.checkpoint_every,
        retry_failed=options.retry_failed,
        # An idle array task gives its allocation back. An idle rank cannot.
        wait_for_others=task is None or team.size > 1,
        announce=options.progress and not team.rank,
    )
