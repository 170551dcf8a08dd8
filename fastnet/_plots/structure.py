"""The network's graph, drawn over its field."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fastnet._analysis import network
from fastnet._model import problem as model
from fastnet._model.state import State

_LINE = "#ff3b30"
_MARKS = {"tips": ("o", "#00b4ff"), "junctions": ("s", "#ffd60a")}


def overlay(state: State, ax: Axes, axes: str, threshold: float | None) -> None:
    graph = network.find(state, threshold).graph
    shown = ["xyz".index(name) for name in axes]
    box = model.box(state.problem)
    size, periodic = np.array(box.size)[shown], np.array(box.periodic)[shown]
    lines = []
    for _, _, path in graph.edges(data="path"):
        # One copy for each box that the path visits.
        visits = np.unique(np.floor(path[:, shown] / size) * periodic, axis=0)
        lines += [path[:, shown] - visit * size for visit in visits]
    ax.set_autoscale_on(False)
    ax.add_collection(LineCollection(lines, colors=_LINE, linewidths=0.9))
    kinds = {
        "tips": [node for node, degree in graph.degree if degree == 1],
        "junctions": [node for node, degree in graph.degree if degree > 2],
    }
    for kind, (marker, colour) in _MARKS.items():
        places = np.array([graph.nodes[n]["position"][shown] for n in kinds[kind]]).reshape(-1, 2)
        label = f"{kind}: {len(places)}"
        ax.plot(
            *places.T, marker, c=colour, ms=3.5, mec="black", mew=0.4, label=label, clip_on=False
        )
    ax.plot([], [], c=_LINE, lw=0.9, label=f"loops: {network.loops(graph)}")
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1.2}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False, **spacing)
