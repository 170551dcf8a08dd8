"""Cores, memory and the compile cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, finish, write

from fastnet._numerics import jit
from fastnet._system import machine


@pytest.fixture
def node(monkeypatch):
    """A node of 64 cores, with a cgroup tree in the scratch folder."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "MPI_", "OMPI_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", Path("cgroup"))
    monkeypatch.setattr(machine, "_OWN_CGROUPS", write("own", "0::/job/step\n"))
    return monkeypatch


@pytest.mark.parametrize(
    ("affinity", "environment", "quota", "expected"),
    [
        (64, {}, "max 100000", 64),
        (6, {}, "max 100000", 6),
        (64, {}, "250000 100000", 3),
        (64, {"SLURM_CPUS_PER_TASK": "4"}, "max 100000", 4),
        (64, {"MPI_LOCALNRANKS": "16"}, "max 100000", 4),
        (64, {"MPI_LOCALNRANKS": "4", "SLURM_CPUS_ON_NODE": "8"}, "max 100000", 2),
        (1, {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "max 100000", 1),
        (8, {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, "max 100000", 8),
    ],
)
def test_the_share_of_the_cores(node, affinity, environment, quota, expected):
    node.setattr(os, "sched_getaffinity", lambda _: set(range(affinity)), raising=False)
    write("cgroup/job/cpu.max", quota)
    for name, value in environment.items():
        node.setenv(name, value)
    assert machine.cores() == expected


def test_a_memory_limit_above_our_cgroup_counts(node):
    write("cgroup/job/step/memory.max", "max")
    write("cgroup/job/memory.max", "1000000")
    assert machine.memory() == 1_000_000


def cache_of(**environment):
    code = "from fastnet._numerics.jit import CACHE; print(CACHE)"
    options = {"env": os.environ | environment, "text": True}
    return Path(subprocess.check_output([sys.executable, "-c", code], **options).strip())


def test_a_change_to_any_kernel_file_changes_the_cache(tmp_path):
    shutil.copytree(ROOT / "fastnet", "fastnet")
    before = cache_of(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    with open("fastnet/_numerics/simd.py", "a") as file:
        file.write("TINY = 1e-200\n")
    after = cache_of(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert before != after
    assert before.parent == after.parent == tmp_path / "cache/fastnet"


def test_an_unwritable_home_falls_back_to_scratch(tmp_path):
    blocked = str(write(tmp_path / "file", ""))
    found = cache_of(NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, TMPDIR=str(tmp_path))
    assert found.is_relative_to(tmp_path)


def test_a_second_process_compiles_nothing(start):
    assert list(jit.CACHE.rglob("*.nbi"))
    flags = ["--shape", 9, 8, 7, "--scheme", "flux", "--t-end", 0.01, "--out", "run"]
    printed = finish(start("run", *flags, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}))
    assert "data loaded" in printed
    assert "data saved" not in printed
