"""Numbers for what a picture of the network shows. docs/metrics.md defines them."""

from typing import Any

import networkx as nx
import numpy as np
from scipy import ndimage

from fastnet._analysis import network
from fastnet._model.problem import Problem
from fastnet._model.state import State
from fastnet._types import Mask, Real

_WINDOW, _SOLID = 0.2, 0.75  # a sheet fills this much of windows of this share of the box


def measure(problem: Problem, m: Real, flux: Real, threshold: float | None) -> dict[str, Any]:
    found = network.find(problem, m, flux, threshold)
    graph, speed = found.graph, np.linalg.norm(flux, axis=0)
    edges = [edge for _, _, edge in graph.edges(data=True)]
    length = float(sum(edge["length"] for edge in edges))
    components = nx.number_connected_components(graph)
    return {
        "covered_fraction": float(found.mask.mean()),
        "total_length": length,
        "mean_width": sum(e["length"] * e["width"] for e in edges) / length if length else 0.0,
        "tips": sum(degree == 1 for _, degree in graph.degree),
        "junctions": sum(degree > 2 for _, degree in graph.degree),
        "loops": len(edges) - len(graph) + components,
        "components": components,
        "flux_share": float(speed[found.mask].sum() / speed.sum()) if speed.any() else 0.0,
        "sheet": is_sheet(problem, found.mask),
    }


def is_sheet(problem: Problem, mask: Mask) -> bool:
    side = _WINDOW * max(problem.size)
    window = [
        2 * round(side * n / x / 2) + 1 for n, x in zip(mask.shape, problem.size, strict=True)
    ]
    filled = ndimage.uniform_filter(mask.astype(float), window, mode="wrap")
    return bool(2 * (filled[mask] > _SOLID).sum() > mask.sum())


def of_state(state: State, threshold: float | None) -> dict[str, Any]:
    return measure(state.problem, state.m, state.flux, threshold)
