"""The ranks of an MPI job, or this process alone."""

import functools
import os
import time
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._system import machine

_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_BY_SRUN = "SLURM_STEP_NUM_TASKS"
_NAP = 0.02  # seconds; a blocking call would spin on a core that a worker needs


class Ranks:
    """A process that was not launched under MPI. It never imports mpi4py, which could abort."""

    rank, size = 0, 1
    on_node: int | None = None

    @property
    def one_worker_each(self) -> bool:
        by_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
        return self.size > 1 or by_mpiexec

    def share(self, text: str) -> str:
        """Rank 0's text."""
        return text

    def anyone(self, flag: bool) -> bool:
        return flag

    def abort(self, status: int) -> None:
        """End the other ranks, which would wait for ever."""


class MpiRanks(Ranks):
    def __init__(self, expected: int) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            raise InputError(
                f"this job has {expected} tasks, but mpi4py found no MPI library "
                f"({str(error).splitlines()[0]}). Load your site's MPI module, or run "
                f"`pip install mpich`."
            ) from None
        self._mpi: Any = MPI
        self._world = MPI.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        if self.size != expected:
            raise InputError(
                f"{expected} tasks were launched, but MPI sees {self.size}: the launcher and the "
                f"library use different PMIs. Use `srun --mpi=pmi2` or `--mpi=pmix` (see `srun "
                f"--mpi=list`), or the mpiexec of the library that mpi4py loads."
            )
        node = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.on_node = node.size
        node.Free()

    def share(self, text: str) -> str:
        data = np.frombuffer(text.encode(errors="surrogateescape"), np.uint8)
        length = np.array([data.size], np.int64)
        _finish(self._world.Ibcast(length))
        data = data.copy() if self.rank == 0 else np.empty(length[0], np.uint8)
        _finish(self._world.Ibcast(data))
        return data.tobytes().decode(errors="surrogateescape")

    def anyone(self, flag: bool) -> bool:
        own, largest = np.array([flag], np.int32), np.zeros(1, np.int32)
        _finish(self._world.Iallreduce(own, largest, self._mpi.MAX))
        return bool(largest[0])

    def abort(self, status: int) -> None:
        self._world.Abort(status)


def _finish(request: Any) -> None:
    while not request.Test():
        time.sleep(_NAP)


@functools.cache
def world() -> Ranks:
    expected = machine.environment_count(*_BY_MPIEXEC, _BY_SRUN) or 1
    return MpiRanks(expected) if expected > 1 else Ranks()
