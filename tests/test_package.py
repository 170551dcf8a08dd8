"""The package as a whole: its layers, its public names, and its wheel."""

import ast
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ROOT, require, write

import fastnet

LAYERS = [
    {"_version", "_types", "_errors", "_machine", "_signals", "_progress", "_bundled"},
    {"_model"},
    {"_numerics"},
    {"_loop"},
    {"_storage"},
    {"_analysis"},
    {"_result", "_plots"},  # a result's `plot` is the one call upwards
    {"_run", "_outcome", "_solve", "_inputs"},
    {"_sweep"},
    {"sweep", "_paper"},
    {"_cli", "__main__", "__init__"},
]


def test_imports_point_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "fastnet").rglob("*.py"):
        own = path.relative_to(ROOT / "fastnet").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastnet"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert own == "_errors" or all(rank[name] <= rank[own] for name in used), path


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    members = [name for name in dir(fastnet.Result) if not name.startswith("_")]
    for name in [*fastnet.__all__, *fastnet.sweep.__all__, *members]:
        assert name in reference


def test_a_plain_run_loads_neither_mpi_nor_plotting():
    code = (
        "import fastnet, sys; fastnet.solve(fastnet.Problem((8, 8), c=1), t_end=0.01); "
        "print(*{'mpi4py', 'matplotlib', 'netCDF4', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(source):
    require((ROOT / ".git").exists(), "this is no git checkout")
    pip = [sys.executable, "-m", "pip", "-q"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", ROOT], check=True)
        (target,) = Path().glob("fastnet-*.whl")
    # A new environment, which borrows only the dependencies of this one.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "new"], check=True)
    subprocess.run([*pip, "--python", "new/bin/python", "install", "--no-deps", target], check=True)
    (packages,) = Path("new").absolute().glob("lib/python*/site-packages")
    write(packages / "borrowed.pth", sysconfig.get_path("purelib"))

    def run(*command):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
        return subprocess.check_output(command, text=True, env=environment)

    assert str(packages) in run("new/bin/python", "-c", "import fastnet; print(fastnet.__file__)")
    assert "scontrol requeue" in run(
        "new/bin/fastnet", "submit", "figure7", "--out", "a", "--dry-run"
    )
    assert "2.5533" in run("new/bin/fastnet", "paper", "table2", "--grid", "200", "--out", "b")
