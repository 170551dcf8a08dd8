"""The manual's examples run, page by page, and its links lead somewhere.

A comment above a block says what it needs: `long` minutes, `slurm` a cluster, `site` a site's own
software, `hours` hours, and `install` a new environment.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest
from support import BIN, ROOT, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?:<!-- (\w+) -->\n)?```(sh|python|toml)\n(.*?)```", re.S)
LONG = bool(os.environ.get("FASTNET_LONG_EXAMPLES"))
RUNS = {"": True, "long": LONG, "slurm": LONG and "FASTNET_TEST_SLURM" in os.environ}


def examples(page):
    return [block[1:] for block in BLOCK.findall(page.read_text()) if RUNS.get(block[0])]


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page):
    for folder in ("examples", "sweeps", "slurm"):
        shutil.copytree(ROOT / folder, folder)
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    environment["NUMBA_NUM_THREADS"] = "1"  # other tests use the other cores
    for language, code in examples(page):
        if language == "toml":
            write(code.split()[1], code)
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, code + done.stdout + done.stderr


def test_links_and_pictures_exist():
    for page in PAGES:
        for link, source in re.findall(r'\]\(([^)]+)\)|src="([^"]+)"', page.read_text()):
            path, _, anchor = (link or source).partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest$", (ROOT / "README.md").read_text(), re.M)
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("name", ["leaf", "coarse", "tree3d"])
def test_the_long_examples_start(name, cli):
    shape = {"leaf": [60, 36], "coarse": [32, 32], "tree3d": [16, 16, 16]}[name]
    path = ROOT / f"examples/{name}.toml"
    assert "Reached" in cli("run", path, "--out", "runs/coarse", "--t-end", 0.01, "--shape", *shape)
    if name == "coarse":
        refined = write("examples/refined.toml", path.with_stem("refined").read_text())
        assert "Reached" in cli("run", refined, "--out", "runs/refined", "--t-end", 0)
