"""Metrics of drawn shapes, whose answers geometry gives."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
from support import drawn

COUNTS = ("tips", "junctions", "loops", "components")


def tubes(shape, segments, radius, size=None):
    """The nodes within `radius` of the segments, in a periodic box."""
    size = np.array(size or [1.0] * len(shape))
    nodes = np.stack(np.indices(shape), axis=-1) * size / shape
    inside = np.zeros(shape, bool)
    for a, b in np.array(segments, float):
        offset = nodes - (a + b) / 2
        offset -= size * np.round(offset / size)
        along = np.clip(offset @ (b - a) / ((b - a) @ (b - a)), -0.5, 0.5)
        inside |= np.linalg.norm(offset - along[..., None] * (b - a), axis=-1) < radius
    return inside


def state(mask, **options):
    m = np.zeros((mask.ndim, *mask.shape))
    m[0] = mask
    return drawn(m, **options)


def length(segments):
    return sum(math.dist(a, b) for a, b in segments)


def ring(*z):
    angles = np.linspace(0, 2 * np.pi, 25)
    return list(
        itertools.pairwise((0.5 + 0.3 * np.cos(a), 0.5 + 0.3 * np.sin(a), *z) for a in angles)
    )


FORK, LEFT, RIGHT = (0.5, 0.5, 0.4), (0.3, 0.5, 0.6), (0.7, 0.5, 0.6)
TREE = [((0.5, 0.5, 0.1), FORK), (FORK, LEFT), (FORK, RIGHT)]
TREE += [(at, (at[0], y, 0.85)) for at in (LEFT, RIGHT) for y in (0.25, 0.75)]
SHAPES = {
    "Y": ([((0.5, 0.5), end) for end in [(0.5, 0.1), (0.2, 0.8), (0.85, 0.7)]], (3, 1, 0, 1)),
    "X": ([((0.2, 0.25), (0.8, 0.75)), ((0.25, 0.8), (0.75, 0.2))], (4, 1, 0, 1)),
    "ring": (ring(), (0, 0, 1, 1)),
    "ring with a tail": ([*ring(), ((0.8, 0.5), (1.05, 0.5))], (1, 1, 1, 1)),
    "line across the edge": ([((0.7, 0.3), (1.3, 0.5))], (2, 0, 0, 1)),
    "line round the box": ([((0, 0.3), (0.5, 0.3)), ((0.5, 0.3), (1, 0.3))], (0, 0, 1, 1)),
    "diagonal round the box": ([((0, 0), (0.5, 0.5)), ((0.5, 0.5), (1, 1))], (0, 0, 1, 1)),
    "two lines": ([((0.1, 0.2), (0.8, 0.3)), ((0.1, 0.6), (0.5, 0.9))], (4, 0, 0, 2)),
    "3D tree": (TREE, (5, 3, 0, 1)),
    "3D ring": (ring(0.0), (0, 0, 1, 1)),
    "3D rod of even width": ([((0.1, 0.51, 0.51), (0.8, 0.51, 0.51))], (2, 0, 0, 1)),
    "3D line round the box": (
        [((0, 0.2, 0), (0.5, 0.2, 0.5)), ((0.5, 0.2, 0.5), (1, 0.2, 1))],
        (0, 0, 1, 1),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_drawn_shapes_wherever_they_lie(name, rng):
    segments, counts = SHAPES[name]
    shape, radius = ((128, 128), 0.02) if len(segments[0][0]) == 2 else ((50, 50, 50), 0.045)
    mask = tubes(shape, segments, radius)
    found = state(mask).metrics()
    assert tuple(found[key] for key in COUNTS) == counts
    assert found["total_length"] == pytest.approx(
        length(segments), rel=0.04 if mask.ndim == 2 else 0.08
    )
    assert found["mean_width"] == pytest.approx(2 * radius, rel=0.1)
    assert found["covered_fraction"] == pytest.approx(mask.mean(), rel=0.01)
    assert not found["sheet"]
    for _ in range(2):
        shifted = np.roll(mask, rng.integers(0, shape[0], mask.ndim), range(mask.ndim))
        assert state(shifted).metrics() == pytest.approx(found, rel=1e-9)


def test_the_graph_has_true_places_and_fluxes_and_survives_graphml():
    size, ends = (2.0, 1.0), [(1.7, 0.5), (2.5, 0.5)]
    mask = tubes((160, 120), [ends], 0.03, size)
    slope = np.stack([np.full(mask.shape, 3.0), np.zeros(mask.shape)])
    snapshot = state(mask, grad_p=slope, size=size)
    nx.write_graphml(snapshot.graph(), "line.graphml")
    graph = nx.read_graphml("line.graphml")
    places = sorted((node["x"], node["y"]) for node in graph.nodes.values())
    np.testing.assert_allclose(places, [(0.5, 0.5), (1.7, 0.5)], atol=0.02)
    (edge,) = graph.edges.values()
    assert edge["length"] == pytest.approx(0.8, rel=0.04)
    assert edge["flux"] == pytest.approx(3 * 1.1 * 0.06, rel=0.08)
    share = 1.1 * mask.mean() / (0.1 + mask.mean())
    assert snapshot.metrics()["flux_share"] == pytest.approx(share)


@pytest.mark.parametrize("shape", [(16, 16), (8, 8, 8)], ids=str)
def test_a_blank_field_and_a_full_one(shape):
    blank, full = state(np.zeros(shape, bool)), state(np.ones(shape, bool)).metrics()
    assert set(blank.metrics().values()) == {0}
    assert len(blank.graph()) == 0
    assert (full["covered_fraction"], full["components"], full["sheet"]) == (1, 1, True)


def test_a_disc_is_a_sheet():
    assert state(tubes((64, 64), [((0.5, 0.5), (0.51, 0.5))], 0.3)).metrics()["sheet"]


def test_the_threshold_follows_r_unless_it_is_given():
    mask = tubes((64, 64), SHAPES["Y"][0], 0.03)
    assert state(mask, r=9).metrics()["tips"] == 3
    assert state(mask, r=11).metrics()["tips"] == 0
    assert state(mask, r=11).metrics(threshold=0.5)["tips"] == 3


def test_a_zero_of_m_within_a_branch_is_no_gap():
    m = np.zeros((2, 64, 64))
    m[0, 10:32, 30:35], m[0, 33:55, 30:35] = 1, -1
    assert drawn(m).metrics()["components"] == 1


@pytest.mark.parametrize("seed", range(12))
def test_any_field_gives_finite_metrics(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 14, 3) + np.array([1, 0, 0]) if seed % 2 else rng.integers(2, 40, 2)
    m = rng.normal(size=(len(shape), *shape)) * rng.uniform(0.03, 0.15)
    found = drawn(m, m).metrics()
    assert all(0 <= value < math.inf for value in found.values())
