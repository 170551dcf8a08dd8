"""On real MPI: the `mpich` package, which the `test` extra installs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import (
    BIN,
    ROOT,
    assert_unbroken,
    finish,
    read_summary,
    require,
    wait_for_files,
    wait_until,
    write_study,
)

SWEEP = ("sweep", "study.toml", "--out", "out")


@pytest.fixture
def two_ranks():
    mpiexec = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
    require(mpiexec, "mpiexec is missing: pip install mpich")
    return [mpiexec, "-n", "2"]


def test_every_rank_computes_and_the_results_are_the_same(start, two_ranks):
    write_study(t_end=2.5)
    assert finish(start(*SWEEP, launcher=two_ranks)).count("Summary:") == 1
    assert {name[-6:] for name in read_summary("out")["worker"]} == {"rank 0", "rank 1"}
    assert_unbroken("out")


def test_a_failed_case_does_not_hang_the_job(start, two_ranks):
    write_study(sweep="c = [1e6, 50, 100]")
    assert "2 done, 1 failed" in finish(start(*SWEEP, launcher=two_ranks), 1)


def test_bad_input_ends_all_ranks_with_one_message(start, two_ranks):
    write_study(sweep="gama = [1]")
    assert finish(start(*SWEEP, launcher=two_ranks), 2).count("Did you mean 'gamma'") == 1


@pytest.mark.slow
def test_a_killed_rank_loses_nothing(start, two_ranks):
    write_study(t_end=4, sweep="c = [50, 100]")
    job = start(*SWEEP, "--checkpoint-every", 0.05, launcher=two_ranks)
    wait_for_files("out", "cases/*/checkpoint.nc")
    family = job.children(recursive=True)
    next(process for process in family if "sweep" in process.cmdline()).kill()
    finish(job, None)
    assert job.returncode
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
    finish(start(*SWEEP, launcher=two_ranks))
    assert_unbroken("out")


def test_a_missing_mpi_library_is_explained_and_only_under_mpi(start, two_ranks):
    write_study()
    broken = os.environ | {"MPI4PY_LIBMPI": str(Path("no-such-libmpi.so").absolute())}
    assert "pip install mpich" in finish(start(*SWEEP, launcher=two_ranks, env=broken), 2)
    assert "4 done" in finish(start(*SWEEP, "--workers", 1, env=broken))


@pytest.mark.slow
def test_the_study_script_runs_with_and_without_mpiexec(two_ranks):
    script = [sys.executable, ROOT / "sweeps/parameter_study.py"]
    subprocess.run([*script, "alone"], check=True)
    subprocess.run([*two_ranks, *script, "ranks"], check=True)
    assert read_summary("alone")["energy"].tolist() == read_summary("ranks")["energy"].tolist()
    assert {path.name for path in Path("ranks").glob("*.png")} == {"lengths.png", "networks.png"}


@pytest.mark.slow
def test_the_paper_command_runs_under_mpi(start, two_ranks):
    printed = finish(start("paper", "table2", "--grid", 200, "--out", "out", launcher=two_ranks))
    assert printed.count("2.5533") >= 1
    assert printed.count("Wrote") == 1
