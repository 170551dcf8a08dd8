from pathlib import Path

import pandas as pd
import pytest
from support import stamps, write

from fastnet._paper import catalogue, published


def test_published_orders_for_50_100_200(cli):
    printed = cli("paper", "tables", "--grid", 200, "--out", "out", "--threads", 1)
    table = pd.concat(pd.read_csv(f"out/table{n}.csv") for n in (1, 2, 3))
    assert len(table) == 21
    assert (table["ours"] - table["published"]).abs().max() < 2e-3
    assert "5.6516" in printed


def test_converge_prints_the_orders_of_table_2(cli):
    write("case.toml", '[problem]\ngamma = 1\nc = 50\ninitial = "constant"\n[solver]\ndt = 0.5\n')
    flags = ["--t-end", 20, "--save-at", 15, "--cg-tol", 4e-10, "--workers", 1, "--quiet"]
    stop, _, row = cli("converge", "case.toml", "--grids", 50, 100, 200, *flags).splitlines()
    assert stop == "N = 50 stopped at t = 16.5 (energy_increase)."
    assert list(map(float, row.split()[2:])) == pytest.approx([2.5533, 2.209, 2.7430], abs=2e-3)


@pytest.mark.parametrize("grids", [(50, 100), (50, 100, 150), (200, 100, 50), (0, 0, 0)])
def test_converge_refuses_grids_that_give_no_order(grids, cli):
    assert "such as 50 100 200" in cli("converge", "--grids", *grids, status=2)


def test_items_share_their_runs():
    known = catalogue.Catalogue({}, None)
    headline = known.cases("video6")[0]
    assert all(headline in known.cases(name) for name in ("figure6", "figure7", "figure8"))
    assert len(known.plan(catalogue.expand(["all"])).entries) == 45
    triples = [row for table in published.ORDERS.values() for row in table.values()]
    assert 3 * sum(map(len, triples)) == 63


def test_an_unknown_name_suggests_the_near_one(cli):
    assert "Did you mean 'table1'" in cli("paper", "tabel1", "--out", "out", status=2)


@pytest.mark.slow
def test_a_quick_look_makes_every_figure_and_video(cli):
    quick = ["--out", "out", "--scheme", "flux", "--step-tol", 1e-3, "--grid", 24, "--workers", 1]
    printed = cli("paper", "figures", "video2", "video6", *quick)
    assert len(list(Path("out").glob("figure?.png"))) == 8
    assert len(list(Path("out").glob("video?.mp4"))) == 2
    assert "published: 2.67e-03" in printed
    before = stamps("out", "cases/*/*")
    cli("paper", "Figure 7", "--format", "pdf", *quick)
    assert stamps("out", "cases/*/*") == before
    assert Path("out/figure7.pdf").exists()
