"""The paper's scheme against its plain NumPy form, and how it scales.

python benchmarks/solver.py [PART ...]
"""

import timing  # isort: skip

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.fft
from baseline import Baseline, paper_fields
from timing import in_turn, report, seconds

import fastnet
from fastnet._model import problem as model
from fastnet._numerics import cg, runtime
from fastnet._numerics.grid import Grid
from fastnet._numerics.operator import Operator

ITERATIONS = 30


def python(code: str, **environment: str) -> str:
    command = [sys.executable, "-W", "ignore", "-c", f"import os\n{code}"]
    return subprocess.check_output(command, text=True, env=os.environ | environment)


def headline() -> None:
    results = {}

    def ours() -> None:
        results["ours"] = fastnet.solve(fastnet.Problem(), t_end=1, threads=1).energy

    def theirs() -> None:
        plain = Baseline((200, 200), (1, 1), 0.1)
        results["theirs"] = plain.run(*paper_fields(200), (0.75, 0.0025, 200), 0.005, 200, 1e-7)[2][
            -1
        ]

    ours()
    before, slow, after = (in_turn([task], n)[0] for task, n in ((ours, 3), (theirs, 1), (ours, 3)))
    fast = (before + after) / 2
    detail = f"{fast:.2f} s, {slow:.1f} s; energies {results['ours']:.7f}, {results['theirs']:.7f}"
    report("Headline case to t = 1: baseline / fastnet", slow / fast, ">= 20", detail)


def iterations(shape: tuple[int, ...], threads: int) -> Callable[[], None]:
    """A task of the real CG loop, cut off after a fixed count of iterations."""
    problem = fastnet.Problem(shape)
    grid = Grid(shape, problem.size)
    solver = cg.ConjugateGradients(Operator(grid, model.permeability(problem)))
    m = 3 * np.random.default_rng(0).normal(size=(grid.dim, grid.nodes))
    source, p = grid.to_spectrum(model.source(problem)), grid.new_spectrum()

    def task() -> None:
        p[:] = solver.image[:] = 0
        limit = patch.object(cg, "MAX_ITERATIONS", ITERATIONS)
        with runtime.using_threads(threads), limit, suppress(fastnet.SolverError):
            solver.solve(m, source, p, cg.Residual(0, 0))

    task()
    return task


def transforms() -> None:
    for n in (200, 512):
        field = np.random.default_rng(0).normal(size=(n, n))

        def bare(field: np.ndarray = field) -> None:
            for _ in range(2 * ITERATIONS):
                scipy.fft.irfft2(scipy.fft.rfft2(field), field.shape)

        ours, theirs = in_turn([iterations((n, n), 1), bare], 21)
        detail = f"{1e3 * ours / ITERATIONS:.2f} ms, {1e3 * theirs / ITERATIONS:.2f} ms"
        report(f"CG iteration / four scipy.fft transforms, {n}²", ours / theirs, "<= 1.0", detail)


def threads() -> None:
    for shape, t_end in (((200, 200), 0.5), ((512, 512), 0.1), ((96, 96, 96), 0.05)):
        target = ">= 1.6" if shape[0] != 200 else ""
        one, two = in_turn([iterations(shape, n) for n in (1, 2)], 9)
        report(f"One thread / two, CG iterations, {shape}", one / two, target)
        problem = fastnet.Problem(shape)
        one, two = in_turn(
            [partial(fastnet.solve, problem, t_end=t_end, threads=n) for n in (1, 2)], 3
        )
        report(f"One thread / two, whole run to t = {t_end}, {shape}", one / two, target)


def scaling() -> None:
    sizes = (200, 256, 320, 400, 512, 640)
    times = in_turn([iterations((n, n), 1) for n in sizes], 11)
    each = [1e9 * time / ITERATIONS / n**2 for time, n in zip(times, sizes, strict=True)]
    detail = ", ".join(f"{n}²: {time:.1f}" for n, time in zip(sizes, each, strict=True))
    report(
        "Growth of the time per node and iteration", max(each) / each[0], "<= 1.6", f"ns {detail}"
    )


def memory() -> None:
    for scheme in ("splitting", "flux"):
        for snapshots in (1, 16):
            with tempfile.TemporaryDirectory() as out:
                peak = python(
                    "import fastnet, resource\n"
                    f"fastnet.solve(fastnet.Problem((128,) * 3), t_end=0.08, dt=0.005, "
                    f"out={out!r}, scheme={scheme!r}, save_every={0.08 / snapshots})\n"
                    "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
                )
            measure = f"Peak doubles a node, 128³, {scheme}, {snapshots + 1} snapshots"
            report(measure, int(peak) * 1024 / 8 / math.pow(128, 3), "<= 100", "whole process")


def first_step(scheme: str) -> str:
    return (
        f"import fastnet\nfastnet.solve(fastnet.Problem(), scheme={scheme!r}, "
        "callback=lambda state: state.t and os._exit(0))"
    )


def start() -> None:
    tasks = [first_step("splitting"), "import numba, scipy.fft, pandas\nos._exit(0)"]
    ours, imports = in_turn([partial(python, code) for code in tasks], 7)
    report(
        "Start to first step / imports", ours / imports, "<= 3", f"{ours:.2f} s, {imports:.2f} s"
    )


def compiling() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds(partial(python, first_step("flux"), NUMBA_CACHE_DIR=cache))
    report("Seconds to the first step of the flux scheme with an empty cache", cold)


if __name__ == "__main__":
    timing.main([headline, transforms, threads, scaling, memory, start, compiling])
