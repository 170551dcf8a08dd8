"""Making a scheme ready to run: its compiled code and its threads."""

import fcntl
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import numba

from fastnet._errors import FastnetWarning
from fastnet._model.problem import Problem
from fastnet._model.settings import Settings
from fastnet._numerics.jit import CACHE
from fastnet._numerics.scheme import Scheme
from fastnet._system import machine

# With fewer nodes than this, a thread costs about as much as it gains.
_NODES_PER_THREAD = 18_000
_ONE_RUN_AT_A_TIME = threading.RLock()
_compiled: set[str] = set()


class Resources(NamedTuple):
    """What a run may use of the machine."""

    threads: int | None = None  # by default, as many as pay
    cores: int | None = None  # the most that the default may take
    announce: Callable[[str], None] = lambda _: None


class Checkpoint(NamedTuple):
    """A scheme's `fields()` and its `export()`."""

    fields: Mapping[str, Any]
    stepper: Mapping[str, Any]


@contextmanager
def running(
    problem: Problem, settings: Settings, resources: Resources, checkpoint: Checkpoint | None = None
) -> Iterator[Scheme]:
    compile_kernels(settings.scheme, resources.announce)
    nodes = math.prod(problem.shape)
    with using_threads(resources.threads or suitable_threads(nodes, resources.cores)):
        scheme = new_scheme(problem, settings)
        if checkpoint:
            scheme.restore(checkpoint.fields["m"], dict(checkpoint.stepper))
        yield scheme


def mirrors(problem: Problem, settings: Settings) -> tuple[str, ...]:
    """The axes whose mirror symmetry a new run would use."""
    return ()


def new_scheme(problem: Problem, settings: Settings) -> Scheme:
    if settings.scheme == "flux":
        from fastnet._numerics.flux import Flux

        return Flux(problem, settings)
    from fastnet._numerics.splitting import Splitting

    return Splitting(problem, settings)


def suitable_threads(nodes: int, cores: int | None = None) -> int:
    pool = _pool_size()
    return max(1, min(cores or machine.cores(), pool, nodes // _NODES_PER_THREAD))


def _pool_size() -> int:
    config: Any = numba.config
    return int(config.NUMBA_NUM_THREADS)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    if count > (pool := _pool_size()):
        message = f"threads = {count} was cut to {pool}, the size of Numba's pool."
        warnings.warn(f"{message} NUMBA_NUM_THREADS sets it.", FastnetWarning, stacklevel=2)
    before = numba.get_num_threads()
    with ExitStack() as stack:
        # Numba's fallback pool aborts the process if two Python threads enter it.
        if numba.threading_layer() == "workqueue":
            stack.enter_context(_ONE_RUN_AT_A_TIME)
        numba.set_num_threads(min(count, pool))
        stack.callback(numba.set_num_threads, before)
        yield


def compile_kernels(scheme: str, announce: Callable[[str], None]) -> None:
    """Fill the cache by a tiny run. Of many processes, one compiles and the others wait."""
    if scheme in _compiled:
        return
    ready = CACHE / f"{scheme}.ready" if CACHE else None
    with ExitStack() as stack:
        if not (ready and ready.exists()):
            announce("Compiling the kernels. This takes about a minute, once per machine.")
            # Without the lock the work is merely repeated.
            with suppress(OSError):
                if CACHE:
                    fcntl.flock(stack.enter_context(open(CACHE / "lock", "a")), fcntl.LOCK_EX)
        with using_threads(1):
            _exercise(scheme)
        with suppress(OSError):
            if ready:
                ready.touch()
    _compiled.add(scheme)


def _exercise(name: str) -> None:
    scheme = new_scheme(Problem((8, 8), c=1, initial="constant"), Settings(scheme=name))
    step = scheme.start()
    for _ in range(3):
        step = scheme.advance(step, 1.0)
