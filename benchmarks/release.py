"""fastnet against its release, which is installed from git beside the working tree.

python benchmarks/release.py [PART ...]

The release runs once between two runs of the working tree, each in a process of its own, on one
thread and with its kernels compiled.
"""

import timing  # isort: skip

import atexit
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from timing import report, seconds

import fastnet
from fastnet._inputs import case, study
from fastnet._inputs.field_files import FieldFiles
from fastnet._model import problem as model

RELEASE = "c7eb981"
ROOT = Path(__file__).resolve().parent.parent
SCRATCH = tempfile.TemporaryDirectory()
atexit.register(SCRATCH.cleanup)
SOLVE = """
import json, sys, numpy, fastnet
problem, settings, out = json.loads(sys.argv[1])
problem = fastnet.Problem(
    **{k: numpy.load(v) if str(v).endswith(".npy") else v for k, v in problem.items()}
)
fastnet.solve(problem, **settings | {"t_end": 1e-3, "save_at": None}, threads=1)
result = fastnet.solve(problem, **settings, threads=1)
numpy.save(out, [snapshot.m for snapshot in result.snapshots])
steps = len(result.history) - 1
print(json.dumps({"seconds": result.seconds, "energy": result.energy, "steps": steps,
                  "t": result.t, "mirrors": getattr(result, "symmetry", ())}))
"""
WELLS = {
    "gaussians": [
        {"at": [0.4, 0.35], "width": 0.025, "strength": 0.004},
        {"at": [1.1, 0.7], "width": 0.025, "strength": -0.002},
    ],
    "balance": True,
}

Keys = dict[str, Any]


@functools.cache
def release() -> Path:
    """Where the release is. It stays, so that its kernels are compiled only once."""
    place = ROOT / "runs" / f"release-{RELEASE}"
    if not (place / "fastnet").exists():
        pip = [sys.executable, "-m", "pip", "-q", "install", "--no-deps", "--target", str(place)]
        subprocess.run([*pip, f"git+{ROOT.as_uri()}@{RELEASE}"], check=True)
    return place


def python(tree: Path, *arguments: str, **environment: str) -> str:
    environment = os.environ | environment | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-W", "ignore", *arguments]
    return subprocess.check_output(command, text=True, env=environment, cwd=SCRATCH.name)


def solve(tree: Path, problem: Keys, **settings: Any) -> Keys:
    out = f"{SCRATCH.name}/snapshots.npy"
    job = json.dumps([problem, {"scheme": "flux"} | settings, out])
    return json.loads(python(tree, "-c", SOLVE, job)) | {"m": np.load(out)}


def race(
    measure: str, target: str, problem: Keys, old: Keys | None = None, **settings: Any
) -> Keys:
    turns = [(ROOT, problem), (release(), old or problem), (ROOT, problem)]
    before, theirs, ours = (solve(tree, given, **settings) for tree, given in turns)
    ours["seconds"] = statistics.mean([before["seconds"], ours["seconds"]])
    detail = "; ".join(
        f"{run['seconds']:.1f} s, {run['steps']} steps to t = {run['t']:g}, E {run['energy']:.6f}"
        for run in (ours, theirs)
    )
    name = f"{measure}, mirrors: {''.join(ours['mirrors']) or 'none'}"
    report(name, theirs["seconds"] / ours["seconds"], target, detail)
    return ours


def headline() -> None:
    energy = race("Headline case to t = 200", ">= 7", {})["energy"]
    report("Its energy against 0.197346", abs(energy / 0.197346 - 1), "<= 1e-3")


def general() -> None:
    oblong = {"shape": [192, 128], "size": [1.5, 1], "D": 0.004, "source": WELLS}
    race("Off-centre wells in an oblong box to t = 200", ">= 2", oblong)
    race("The constant start to t = 200", ">= 2", {"initial": "constant"})


def early() -> None:
    """Before t = 5 no step is longer than the release's, so this is the gain of the step alone."""
    race("Headline case to t = 3", "", {}, t_end=3)
    race("The constant start to t = 3", "", {"initial": "constant"}, t_end=3)


def tree3d() -> None:
    keys = tomllib.loads((ROOT / "examples/tree3d.toml").read_text())
    race("examples/tree3d.toml", ">= 8", keys["problem"], **keys["solver"])


def leaf() -> None:
    """The release has no domain: it gets r/100 outside the leaf."""
    parsed = study.read(ROOT / "examples/leaf.toml")
    built = case.build(parsed.spec(), FieldFiles(parsed.folder))
    problem, inside = built.problem, model.tissue(built.problem)
    arrays = {
        "domain": inside,
        "source": model.source(problem),
        "initial": model.initial(problem),
        "r": model.permeability(problem) * np.where(inside, 1, 0.01),
    }
    files = {name: f"{SCRATCH.name}/{name}.npy" for name in arrays}
    for name, values in arrays.items():
        np.save(files[name], values)
    common = {key: getattr(problem, key) for key in ("shape", "size", "gamma", "D", "c")}
    common |= {key: files[key] for key in ("source", "initial")}
    ours = common | {"domain": files["domain"], "r": problem.r, "boundary": problem.boundary}
    settings = {"t_end": built.settings.t_end, "step_tol": built.settings.step_tol}
    run = functools.partial(solve, steady_tol=0, **settings)
    before = run(ROOT, ours, symmetry="off")
    theirs = run(release(), common | {"r": files["r"]})
    after = run(ROOT, ours, symmetry="off")
    mean = statistics.mean([before["seconds"], after["seconds"]])
    detail = f"{mean:.1f} s, {after['steps']} steps; {theirs['seconds']:.1f} s, {theirs['steps']}"
    report("examples/leaf.toml, mirrors: none", theirs["seconds"] / mean, ">= 5", detail)


def accuracy() -> None:
    """The default step_tol is 1e-5 in both."""
    cases: dict[str, Keys] = {
        "headline": {},
        "γ = 0.5": {"shape": [128, 128], "gamma": 0.5, "D": 0.005},
        "four sinks, γ = 1": {"shape": [128, 128], "gamma": 1, "D": 0.005, "source": "four_sinks"},
        "constant start": {"shape": [80, 80], "D": 0.006, "initial": "constant"},
        "off-centre wells": {"shape": [96, 64], "size": [1.5, 1], "D": 0.007, "source": WELLS},
    }
    times = {"t_end": 5, "save_at": [1, 3, 5]}
    for name, problem in cases.items():
        exact = solve(ROOT, problem, step_tol=1e-7, **times)["m"]
        ours, theirs = (
            np.array(
                [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(m, exact, strict=True)]
            )
            for m in (solve(tree, problem, **times)["m"] for tree in (ROOT, release()))
        )
        detail = "; ".join(" ".join(f"{error:.1e}" for error in own) for own in (ours, theirs))
        report(f"Largest error over the release's, {name}", (ours / theirs).max(), "<= 1", detail)


def cold() -> None:
    """The README's run with an empty compile cache. Compiling is what the solver did not take."""
    whole, compiling = [], []
    for tree in (ROOT, release()):
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
            command = ("-m", "fastnet", "run", "--scheme", "flux", "--out", out, "--quiet")
            whole.append(seconds(functools.partial(python, tree, *command, NUMBA_CACHE_DIR=cache)))
            compiling.append(whole[-1] - fastnet.load(out).seconds)
    detail = f"{whole[0]:.1f} s, {whole[1]:.1f} s"
    report("The README's run, empty cache, default threads", whole[1] / whole[0], ">= 3", detail)
    detail = f"{compiling[0]:.1f} s, {compiling[1]:.1f} s"
    report(
        "Its start and compiling, over the release's", compiling[0] / compiling[1], "<= 0.5", detail
    )


if __name__ == "__main__":
    timing.main([headline, general, early, tree3d, leaf, accuracy, cold])
