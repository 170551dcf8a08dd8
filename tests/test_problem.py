import dataclasses

import numpy as np
import pytest
from support import SMALL, small

import fastnet
from fastnet._model import problem as model

GAUSSIAN = {"at": [0.5, 0.5], "width": 0.05, "strength": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"r": 0}, "r must be greater than 0"),
        ({"r": lambda x, y: x}, "r must be greater than 0 everywhere"),
        ({"gamma": float("nan")}, "gamma must be a finite number"),
        ({"gamma": 0}, "gamma must be greater"),
        ({"D": -1}, "D must be at least 0"),
        ({"c": "200"}, "c must be a number"),
        ({"shape": (8,)}, "shape must be a list of 2 or 3"),
        ({"shape": (8, 8.5)}, "whole number"),
        ({"shape": (1280, 1280, 1280)}, "GiB of memory"),
        ({"shape": (10**6, 10**6)}, "outside the limits"),
        ({"size": (1, 1, 1)}, "size must be a list of 2"),
        ({"source": np.ones((24, 24))}, "source must sum to zero"),
        ({"source": np.zeros((24, 23))}, r"source must have the shape \(24, 24\)"),
        ({"source": "four_sink"}, "Did you mean 'four_sinks'"),
        ({"source": {"gaussians": [GAUSSIAN]}}, "balance = true"),
        ({"source": {"gaussians": [GAUSSIAN | {"width": 1e-3}]}}, "falls between the nodes"),
        ({"source": {"gaussians": [GAUSSIAN | {"at": [2, 0]}]}}, "outside the box"),
        ({"initial": np.full((2, 24, 24), np.nan)}, "initial holds NaN"),
        ({"initial": np.zeros((24, 24, 2))}, "component, x, y"),
        ({"initial": np.zeros((2, 24, 24), complex)}, "real numbers"),
        ({"initial": lambda x: x}, "must take 2 arrays"),
        ({"initial": {"name": "A", "accross": 1}}, "Did you mean 'across'"),
    ],
)
def test_bad_problems_are_refused_by_name(changes, message):
    with pytest.raises(fastnet.InputError, match=message):
        small(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be greater"),
        ({"tend": 1}, "Did you mean 't_end'"),
        ({"gamma": 1}, "belongs to the problem"),
        ({"scheme": "flx"}, "Did you mean 'flux'"),
        ({"t_end": 1, "save_at": [2]}, "after t_end"),
        ({"save_every": 1e-9}, "limit of 100,000 snapshots"),
        ({"dt": 1e-12}, "limit of 100,000,000 steps"),
        ({"threads": 0}, "threads must be at least 1"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(fastnet.InputError, match=message):
        fastnet.solve(small(), out="run", **options)
    assert not list(tmp_path.iterdir())


def test_a_problem_is_immutable():
    r = np.full(SMALL["shape"], 0.1)
    problem = small(r=r)
    r[0] = -1
    assert problem == small(r=lambda x, y: 0.1) != small(r=lambda x, y: 0.2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.c = 1
    with pytest.raises(ValueError, match="read-only"):
        problem.r[0] = 1
    assert dataclasses.replace(problem, c=7).c == 7


def test_four_sinks_as_the_paper_writes_them():
    x, y = np.meshgrid(*[np.arange(50) / 50] * 2, indexing="ij")
    bump = lambda a, b: np.exp(-1000 * ((x - a) ** 2 + (y - b) ** 2))  # noqa: E731
    expected = bump(0.5, 0.5) - sum(bump(a, b) for a in (0.2, 0.8) for b in (0.2, 0.8)) / 4
    found = model.source(fastnet.Problem((50, 50), source="four_sinks"))
    assert found == pytest.approx(expected - expected.mean(), abs=1e-15)


@pytest.mark.parametrize("shape", [(40, 60), (20, 30, 20)], ids=str)
def test_a_gaussian_has_its_strength_and_wraps_round(shape):
    size = (1.0, 1.5, 1.0)[: len(shape)]
    gaussian = {"at": [0.0] * len(shape), "width": 0.1, "strength": 3}
    problem = fastnet.Problem(shape, size=size, source={"gaussians": [gaussian], "balance": True})
    source = model.source(problem)
    assert source.min() == pytest.approx(-3 / 1.5)
    assert source.flat[0] + 2 == pytest.approx(3 / (2 * np.pi * 0.01) ** (len(shape) / 2), rel=1e-5)
    assert source[1] == pytest.approx(source[-1])


def test_noise_follows_its_seed():
    clean, first, again, other = (
        model.initial(small(noise=noise, seed=seed))
        for noise, seed in [(0, 1), (0.1, 1), (0.1, 1), (0.1, 2)]
    )
    assert (first == again).all()
    assert (first != other).all()
    assert (first - clean).std() == pytest.approx(0.1, rel=0.1)
