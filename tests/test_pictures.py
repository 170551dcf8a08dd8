"""Every picture, movie and export, with no display."""

from pathlib import Path

import cv2
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from PIL import Image
from support import AWKWARD, SMALL, require, small

import fastnet

KINDS = ["m", "grad_p", "p", "flux", "source", "r", "graph", "energy", "change"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    root = tmp_path_factory.mktemp("pictures") / AWKWARD
    fastnet.solve(small(), t_end=0.3, save_every=0.1, out=root / "2d")
    solid = small(shape=(12, 10, 8), size=(1.2, 1, 0.8))
    fastnet.solve(solid, t_end=0.1, save_every=0.05, out=root / "3d")
    sweep = {"gamma": [0.75, 1], "D": [0.02, 0.03], "c": [100, 1e6]}
    study = {"problem": SMALL, "solver": {"t_end": 0.1}, "output": {"save_every": 0.05}}
    fastnet.sweep.run(study | {"sweep": sweep}, root / "study", workers=1)
    return root


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


pytestmark = pytest.mark.xdist_group("pictures")


def has_content(path):
    with Image.open(path) as image:
        return np.asarray(image.convert("L")).std() > 5


@pytest.mark.parametrize(
    ("run", "what"), [("2d", k) for k in KINDS] + [("3d", "3d"), ("3d", "graph")]
)
def test_every_plot(stored, cli, run, what):
    cli("plot", stored / run, "--what", what, "--dpi", 50)
    assert has_content(stored / run / f"{what}.png")


@pytest.mark.parametrize(("name", "mark"), [("a.pdf", b"%PDF"), ("new/a.svg", b"<svg")])
def test_vector_formats(stored, cli, name, mark):
    cli("plot", stored / "2d", "--t", 0.1, "--out", name)
    assert mark in Path(name).read_bytes()[:400]


def test_plot_draws_the_right_values_on_the_given_axes(stored):
    result, (left, right) = fastnet.load(stored / "2d"), plt.subplots(1, 2)[1]
    assert result.plot(ax=left, vmin=-99) is left
    expected = np.log10(np.maximum(np.hypot(*result.m), 1e-99))
    np.testing.assert_allclose(left.images[0].get_array(), expected.T, atol=1e-12)
    assert result.plot("energy", right).lines[0].get_ydata()[-1] == result.energy


def test_slices_and_projections(stored):
    result = fastnet.load(stored / "3d")
    ax = result.plot("p", axis="y", at=0.3)
    assert (ax.images[0].get_array() == result.p[:, 3].T).all()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x$", "$z$")
    peak = np.linalg.norm(result.grad_p, axis=0).max(axis=0)
    assert (result.plot("grad_p", axis="x").images[0].get_array() == peak.T).all()


def test_panels_share_one_colour_bar(stored):
    axes = fastnet.sweep.panels(stored / "study", rows="D", columns="gamma", where={"c": 100})
    assert axes.shape == (2, 2)
    assert len({ax.images[0].get_clim() for ax in axes.flat}) == 1
    assert len(axes[0, 0].figure.axes) == 5
    with pytest.raises(fastnet.InputError, match="Fix c"):
        fastnet.sweep.panels(stored / "study")


def test_a_heat_map_shows_the_summary_and_leaves_failures_blank(stored):
    table = fastnet.sweep.collect(stored / "study")
    ax = fastnet.sweep.heatmap(table, "energy", rows="c", columns="D", where={"gamma": 1})
    shown = ax.images[0].get_array()
    assert shown[0].tolist() == table.query("gamma == 1 and c == 100")["energy"].tolist()
    assert shown.mask[1].all()


def test_study_pictures_from_the_command_line(stored, cli):
    cli("plot", stored / "study", "--rows", "c", "--columns", "D", "--out", "m.png", "--dpi", 50)
    cli("plot", stored / "study", "--metric", "tips", "--where", "c=100", "--out", "tips.png")
    cli("movie", stored / "study", "--where", "gamma=1", "--where", "D=0.02", "--out", "one.gif")
    names = ["m_gamma=0.75.png", "m_gamma=1.0.png", "one.gif", "tips.png"]
    assert sorted(path.name for path in Path().iterdir()) == names
    assert all(map(has_content, names))


def test_movies_have_a_frame_for_each_snapshot(stored, cli):
    cli("movie", stored / "2d")
    video = cv2.VideoCapture(str(stored / "2d/m.mp4"))
    frames = [video.read()[1] for _ in range(4)]
    assert not video.read()[0]
    assert np.abs(frames[0].astype(int) - frames[-1]).mean() > 5
    cli("movie", stored / "3d", "--what", "p", "--at", 0.4, "--out", "p.gif")
    with Image.open("p.gif") as image:
        assert image.n_frames == 3


@pytest.mark.parametrize(
    ("command", "run", "flags", "message"),
    [
        ("plot", "2d", "--what gradp", "Did you mean 'grad_p'"),
        ("plot", "2d", "--t 0.15", "nearest"),
        ("plot", "2d", "--out a.doc", ".pdf"),
        ("plot", "2d", "--what 3d", "needs a 3D run"),
        ("plot", "2d", "--cmap nice", "unknown cmap"),
        ("plot", "3d", "--at 5", "outside the box"),
        ("plot", "study", "--where c=7", "Choose from: 100"),
        ("plot", "study", "--metric tip", "Did you mean 'tips'"),
        ("plot", "nowhere", "", "holds no fastnet run"),
        ("movie", "2d", "--fps 0", "fps must be"),
        ("export", "2d", "--out a.txt", ".graphml"),
    ],
)
def test_bad_requests(stored, cli, command, run, flags, message):
    assert message in cli(command, stored / run, *flags.split(), status=2)


def test_graphml_export(stored, cli):
    cli("export", stored / "2d", "--out", "a.graphml")
    lengths = [length for _, _, length in nx.read_graphml("a.graphml").edges(data="length")]
    assert 0 < sum(lengths) == pytest.approx(fastnet.load(stored / "2d").metrics()["total_length"])


@pytest.mark.parametrize("run", ["2d", "3d"])
def test_vtk_reads_the_export(stored, cli, run):
    try:
        from vtkmodules.vtkIOXML import vtkXMLImageDataReader as Reader
    except ImportError:
        Reader = None
    require(Reader, "VTK is missing: pip install vtk")
    cli("export", stored / run, "--out", "a.vti")
    result, reader = fastnet.load(stored / run), Reader()
    reader.SetFileName("a.vti")
    reader.Update()
    image, dim = reader.GetOutput(), result.p.ndim
    assert image.GetDimensions()[:dim] == result.problem.shape
    for node in [(7, 3, 5)[:dim], (11, 9, 7)[:dim]]:
        point = image.ComputePointId([*node, 0][:3])
        place = np.multiply(node, result.problem.size) / result.problem.shape
        assert image.GetPoint(point)[:dim] == pytest.approx(place)
        assert image.GetPointData().GetArray("p").GetValue(point) == result.p[node]
        assert image.GetPointData().GetArray("m").GetTuple(point)[:dim] == tuple(result.m[:, *node])
