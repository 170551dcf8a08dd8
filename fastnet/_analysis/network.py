"""The network in a field: the nodes that it covers, and its graph. See docs/metrics.md."""

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from fastnet._analysis import branches, skeleton
from fastnet._model import checks
from fastnet._model import problem as model
from fastnet._model.problem import Problem
from fastnet._model.state import State
from fastnet._types import Mask, Real

_GAIN = 0.1  # by default, the network is where m raises the permeability by this share


@dataclass
class Network:
    """Edges of `graph` have a path, a length, a width and a flux."""

    mask: Mask
    graph: nx.MultiGraph

    def plain_graph(self) -> nx.MultiGraph:
        """The graph with numbers alone, which GraphML can hold."""
        plain = nx.MultiGraph()
        for node, position in self.graph.nodes(data="position"):
            plain.add_node(node, **dict(zip("xyz", position.tolist(), strict=False)))
        for u, v, edge in self.graph.edges(data=True):
            plain.add_edge(u, v, **{key: edge[key] for key in ("length", "width", "flux")})
        return nx.convert_node_labels_to_integers(plain)


def find(problem: Problem, m: Real, flux: Real, threshold: float | None) -> Network:
    mask = covered(problem, m, threshold)
    if mask.all() or not mask.any():
        return Network(mask, _dot(mask))
    size = np.array(problem.size)
    spacing = size / mask.shape
    corner, axes = np.array(skeleton.origin(mask)), tuple(range(mask.ndim))
    moved = np.roll(mask, tuple(-corner), axes)
    speed = np.roll(np.linalg.norm(flux, axis=0), tuple(-corner), axes)
    shore = ndimage.maximum_filter(moved, 3, mode="wrap") & ~moved
    outside = KDTree(np.argwhere(shore) * spacing, boxsize=size)
    tracer = branches.Tracer(size, float(spacing.max()), lambda at: outside.query(at)[0])
    graph = tracer.trace(skeleton.centre_lines(moved))
    _measure_edges(graph, np.argwhere(moved) * spacing, speed[moved], spacing, size)
    for _, node in graph.nodes(data=True):
        node["position"] = (node["position"] + corner * spacing) % size
    for _, _, edge in graph.edges(data=True):
        edge["path"] = edge["path"] + corner * spacing
    return Network(mask, graph)


def _dot(mask: Mask) -> nx.MultiGraph:
    """A full box has no centre line. It is one component, and a blank one is none."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(int(mask.any())), position=np.zeros(mask.ndim))
    return graph


def level(problem: Problem, threshold: float | None) -> Real | float:
    if threshold is None:
        return np.sqrt(_GAIN * model.permeability(problem))
    return checks.number("threshold", threshold, at_least=0)


def covered(problem: Problem, m: Real, threshold: float | None) -> Mask:
    above = np.linalg.norm(m, axis=0) > level(problem, threshold)
    # Within a branch m has zeros: where the flow parts at a source, and where m turns into −m.
    mask = above.copy()
    for axis in range(mask.ndim):
        flanked = np.roll(above, 1, axis) & np.roll(above, -1, axis)
        products = np.roll(m, 1, axis + 1) * np.roll(m, -1, axis + 1)
        in_line = 2 * np.abs(products[axis]) > np.abs(products).sum(axis=0)
        mask |= flanked & (in_line | (products.sum(axis=0) < 0))
    return np.asarray(mask)


def _measure_edges(
    graph: nx.MultiGraph, places: Real, speed: Real, spacing: Real, size: Real
) -> None:
    """Each covered node counts towards the nearest branch, or the nearest lone dot."""
    edges = [edge for _, _, edge in graph.edges(data=True)]
    if not edges:
        return
    lines = [(edge["path"][1:] + edge["path"][:-1]) / 2 for edge in edges]
    lines += [graph.nodes[node]["position"][None] for node in nx.isolates(graph)]
    owner = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    # Twice, since the remainder of a tiny negative number rounds to the length itself.
    nearest = owner[KDTree(np.vstack(lines) % size % size, boxsize=size).query(places)[1]]
    cell = float(spacing.prod())
    volumes = cell * np.bincount(nearest, minlength=len(lines))
    carried = cell * np.bincount(nearest, speed, minlength=len(lines))
    for edge, volume, flow in zip(edges, volumes.tolist(), carried.tolist(), strict=False):
        length = branches.length(edge["path"])
        section = volume / length if length else 0.0
        width = section if size.size == 2 else math.sqrt(4 * section / math.pi)
        edge.update(length=length, width=width, flux=flow / length if length else 0.0)


def graph_of(state: State, threshold: float | None) -> nx.MultiGraph:
    return find(state.problem, state.m, state.flux, threshold).plain_graph()
