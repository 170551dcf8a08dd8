"""On a real SLURM, which `.ci/slurm` starts. A site's own cluster is never used."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from support import (
    AWKWARD,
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

import fastnet
from fastnet._sweep import slurm

on_cluster = pytest.mark.xdist_group("slurm")
both_kinds = pytest.mark.parametrize("kind", ["array", "mpi"])


def call(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def wait_for_the_queue(seconds=180):
    wait_until(lambda: not call("squeue", "-h"), seconds)


def submit(cli, kind, out, *more):
    flags = ["--tasks", 2, "--partition", "test", *["--mpi"] * (kind == "mpi"), *more]
    return re.findall(r"job (\d+)", cli("submit", "study.toml", "--out", out, *flags))[0]


def logs(out):
    return "".join(path.read_text() for path in Path(out).glob("logs/*.log"))


@pytest.fixture
def cluster(monkeypatch):
    require(os.environ.get("FASTNET_TEST_SLURM"), "no test cluster: as root, use .ci/slurm pytest")
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    yield
    subprocess.run(["scancel", "--name", "fastnet"], check=True)
    wait_for_the_queue()


@on_cluster
@both_kinds
def test_the_scripts_work_as_they_are(cluster, kind):
    write_study(name="my study.toml")
    call("sbatch", ROOT / f"slurm/{kind}.sbatch", "my study.toml", AWKWARD)
    wait_for_the_queue()
    assert set(read_summary(AWKWARD)["status"]) == {"done"}
    assert_unbroken(AWKWARD)


@on_cluster
def test_the_wrong_pmi_is_explained_and_runs_nothing(cluster, start):
    write_study()
    job = start("sweep", "study.toml", "--out", "out", launcher=["srun", "--mpi=none", "-n", "2"])
    assert "srun --mpi=pmi2" in finish(job, 2)
    assert not Path("out").exists()


@on_cluster
@both_kinds
@pytest.mark.slow
def test_a_cancelled_job_is_collected_and_resumes_when_submitted_again(cluster, cli, kind):
    write_study(t_end=20, sweep="c = [50, 100]")
    job = submit(cli, kind, AWKWARD)
    wait_for_files(AWKWARD, "cases/*/progress.json", 2)
    call("scancel", job)
    wait_for_the_queue()
    assert set(read_summary(AWKWARD)["status"]) == {"interrupted"}
    assert len(list(Path(AWKWARD).glob("cases/*/checkpoint.nc"))) == 2
    assert "2 interrupted" in next(Path(AWKWARD).glob("logs/collect*")).read_text()
    submit(cli, kind, AWKWARD)
    wait_for_the_queue()
    assert_unbroken(AWKWARD)
    assert not list(Path().rglob("x"))


@on_cluster
@both_kinds
@pytest.mark.slow
def test_a_job_near_its_limit_checkpoints_requeues_and_finishes(cluster, cli, kind):
    write_study(t_end=20, sweep="c = [50, 100]")
    job = submit(cli, kind, "out")
    wait_for_files("out", "cases/*/progress.json", 2)
    # The same signal that --signal=B:USR1 sends, without the wait for it.
    call("scancel", "--batch", "--signal=USR1", job)
    wait_for_the_queue()
    assert "the job is requeued" in logs("out")
    assert "2 done" in next(Path("out").glob("logs/collect*")).read_text()
    assert_unbroken("out")


@on_cluster
@pytest.mark.slow
def test_slurm_itself_warns_of_the_time_limit(cluster, cli):
    write_study(t_end=50_000, sweep="c = [100]")
    submit(cli, "array", "out", "--time", 1)
    wait_until(lambda: "the job is requeued" in logs("out"))
    (case,) = Path("out/cases").iterdir()
    assert fastnet.load(case).t > 0


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 5400),
        ("10:30", 630),
        ("48:00:00", 172_800),
        ("2-00:00:00", 172_800),
        ("1-12", 129_600),
        ("1-0:30", 88_200),
    ],
)
def test_wall_times_are_read_as_slurm_reads_them(text, seconds):
    assert slurm.seconds(text) == seconds


def test_a_dry_run_prints_the_scripts_and_writes_nothing(cli):
    write_study(sweep=f"c = {list(range(1200))}")
    options = ["--time", "2-00:00:00", "--account", "bio", "--cores", 4, "--tasks", 5000]
    printed = cli("submit", "study.toml", "--out", "out", "--dry-run", *options)
    for directive in ("array=0-999", "time=2-00:00:00", "cpus-per-task=4", "signal=B:USR1@120"):
        assert printed.count(f"#SBATCH --{directive}\n") == 1
    assert printed.count("#SBATCH --account=bio\n") == 2
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "option", [("--time", "2h"), ("--time", "0"), ("--partition", "a\ntouch x"), ("--cores", "0")]
)
def test_bad_options_are_refused(option, cli):
    write_study()
    assert option[0][2:] in cli(
        "submit", "study.toml", "--out", "out", "--dry-run", *option, status=2
    )
