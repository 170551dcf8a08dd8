"""The package as a whole: its layers, its public names, and its wheel."""

import ast
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import ROOT, require, write

import fastnet

PIP = [sys.executable, "-m", "pip", "-q"]
LAYERS = [
    {"_version", "_types", "_errors", "_system", "_bundled"},
    {"_model"},
    {"_numerics"},
    {"_storage"},
    {"_analysis"},
    {"_run", "_plots", "_inputs"},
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


def install(target, name):
    """Into a new environment, which borrows only the dependencies of this one."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", name], check=True)
    subprocess.run(
        [*PIP, "--python", f"{name}/bin/python", "install", "--no-deps", target], check=True
    )
    (packages,) = Path(name).absolute().glob("lib/python*/site-packages")
    write(packages / "borrowed.pth", sysconfig.get_path("purelib"))
    assert str(packages) in output(f"{name}/bin/python", "-c", "import fastnet; print(fastnet)")
    return f"{name}/bin/fastnet"


def output(*command):
    return subprocess.check_output(command, text=True)


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout_and_compiles_once(monkeypatch, tmp_path):
    subprocess.run([*PIP, "wheel", "--no-deps", ROOT], check=True)
    command = install(next(Path().glob("fastnet-*.whl")), "new")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    tiny = [command, "run", "--shape", "8", "8", "--t-end", "0", "--out"]
    with ThreadPoolExecutor(3) as together:
        printed = list(together.map(lambda out: output(*tiny, out), "abc"))
    assert sum("data saved" in text for text in printed) == 1
    monkeypatch.delenv("NUMBA_DEBUG_CACHE")
    assert "2.5533" in output(command, "paper", "table2", "--grid", "200", "--out", "paper")
    assert not list(Path("new").rglob("*.nbi"))


@pytest.mark.slow
def test_a_git_url_installs_with_the_studies_and_scripts():
    require((ROOT / ".git").exists(), "this is no git checkout")
    command = install(f"git+{ROOT.as_uri()}", "new")
    assert "scontrol requeue" in output(command, "submit", "figure7", "--out", "a", "--dry-run")
    assert "Reached t = 0.05" in output(command, "status", ROOT / "tests/format_1/flux")
