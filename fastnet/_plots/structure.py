"""The network's structure: its graph over the field, and its surface in 3D."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fastnet._analysis import network
from fastnet._errors import InputError
from fastnet._model.state import State

_LINE = "#ff3b30"
_MARKS = {"tips": ("o", "#00b4ff"), "junctions": ("s", "#ffd60a")}


def overlay(snapshot: State, ax: Axes, axes: str, threshold: float | None) -> None:
    graph = network.find(snapshot.problem, snapshot.m, snapshot.flux, threshold).graph
    shown = ["xyz".index(name) for name in axes]
    size = np.array(snapshot.problem.size)[shown]
    lines = []
    for _, _, path in graph.edges(data="path"):
        # One copy for each box that the path visits.
        boxes = np.unique(np.floor(path[:, shown] / size), axis=0)
        lines += [path[:, shown] - box * size for box in boxes]
    ax.set_autoscale_on(False)
    ax.add_collection(LineCollection(lines, colors=_LINE, linewidths=0.9))
    kinds = {
        "tips": [node for node, degree in graph.degree if degree == 1],
        "junctions": [node for node, degree in graph.degree if degree > 2],
    }
    for kind, (marker, colour) in _MARKS.items():
        places = np.array([graph.nodes[n]["position"][shown] for n in kinds[kind]]).reshape(-1, 2)
        label = f"{kind}: {len(places)}"
        ax.plot(*places.T, marker, c=colour, ms=3.5, mec="black", mew=0.4, label=label)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)


def surface(snapshot: State, ax: Any, threshold: float | None) -> None:
    from matplotlib import colormaps, colors
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    problem = snapshot.problem
    if len(problem.shape) != 3:
        raise InputError('the "3d" view needs a 3D run, and this one is 2D. Plot "m".')
    if ax.name != "3d":
        raise InputError('the "3d" view needs axes that were made with projection="3d".')
    size = np.array(problem.size)
    excess = np.linalg.norm(snapshot.m, axis=0) - network.level(problem, threshold)
    if excess.min() < 0 < excess.max():
        spacing = tuple(size / problem.shape)
        corners, faces, _, _ = marching_cubes(np.pad(excess, (0, 1), "wrap"), 0, spacing=spacing)
        triangles = corners[faces[:, ::-1]]  # wound so that the lit side faces out
        tint = colormaps["magma"](0.65 + 0.3 * triangles[:, :, 2].mean(axis=1) / size[2])
        light = colors.LightSource(azdeg=170, altdeg=35)
        skin = Poly3DCollection(triangles, facecolors=tint, shade=True, lightsource=light)
        skin.set(rasterized=True, antialiased=False)
        ax.add_collection3d(skin)
    for name, length in zip("xyz", size, strict=True):
        ax.set(**{f"{name}lim": (0, length), f"{name}label": f"${name}$"})
    ax.set_box_aspect(size, zoom=0.88)
    ax.view_init(elev=22, azim=-55)
