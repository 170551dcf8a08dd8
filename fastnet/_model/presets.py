"""Named sources and initial fields, and sources made of Gaussians.

A *recipe* is a table of plain values, with every constant filled in, that names one of these.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._model import checks
from fastnet._types import Real

Recipe = dict[str, Any]

SOURCES = {
    "internal_sink": {"amplitude": 1.0, "sharpness": 1000.0},
    "four_sinks": {"amplitude": 1.0, "sharpness": 1000.0, "offset": 0.3},
}
INITIALS = {
    "A": {"amplitude": 1.0, "along": 50.0, "across": 1e4},
    "B": {"amplitude": 1.0, "along": 50.0, "across": 50.0},
    "constant": {"amplitude": 1.0},
}
# The corners of a square, and of a tetrahedron.
_SINK_DIRECTIONS: dict[int, list[tuple[int, ...]]] = {
    2: [(-1, -1), (-1, 1), (1, -1), (1, 1)],
    3: [(-1, -1, 1), (-1, 1, -1), (1, -1, -1), (1, 1, 1)],
}
# A source counts as balanced when its sum is below this share of the sum of |S|.
BALANCE_TOLERANCE = 1e-3


def axes(shape: tuple[int, ...], size: tuple[float, ...]) -> list[Real]:
    return [np.arange(n) * length / n for n, length in zip(shape, size, strict=True)]


def named_recipe(what: str, given: str | Mapping[str, Any], known: Mapping[str, Recipe]) -> Recipe:
    every_key = dict.fromkeys(key for constants in known.values() for key in constants)
    table = {"name": given} if isinstance(given, str) else given
    table = checks.table(what, table, ["name", *every_key])
    if "name" not in table:
        raise InputError(f"{what} needs a name: one of {', '.join(known)}.")
    name = checks.choice(what, table.pop("name"), known)
    constants = known[name] | checks.table(f"{what} {name}", table, known[name])
    return {"name": name} | {
        key: checks.number(f"{what}.{key}", value, above=None if key == "amplitude" else 0)
        for key, value in constants.items()
    }


def source_recipe(
    given: str | Mapping[str, Any], shape: tuple[int, ...], size: tuple[float, ...]
) -> Recipe:
    if isinstance(given, str) or not any(_is_gaussians_key(key) for key in given):
        return named_recipe("source", given, SOURCES)
    table = checks.table("source", given, ["gaussians", "balance"])
    if not checks.is_list(table.get("gaussians")) or not len(table["gaussians"]):
        raise InputError("source.gaussians must be a list of tables with at, width and strength.")
    gaussians = [
        _gaussian_recipe(f"source.gaussians[{index}]", entry, shape, size)
        for index, entry in enumerate(table["gaussians"], 1)
    ]
    balance = checks.switch("source.balance", table.get("balance", False))
    strengths = [gaussian["strength"] for gaussian in gaussians]
    if not balance and abs(sum(strengths)) > BALANCE_TOLERANCE * sum(map(abs, strengths)):
        raise InputError(
            f"source must sum to zero, but its strengths sum to {sum(strengths):g}. Change them, "
            f"or set balance = true to add a uniform sink."
        )
    return {"gaussians": gaussians, "balance": balance}


def _is_gaussians_key(key: object) -> bool:
    return str(key).strip().casefold().startswith(("gaus", "balance"))


def _gaussian_recipe(
    what: str, given: object, shape: tuple[int, ...], size: tuple[float, ...]
) -> Recipe:
    keys = ["at", "width", "strength"]
    table = checks.table(what, given, keys)
    if missing := [key for key in keys if key not in table]:
        raise InputError(f"{what} lacks {' and '.join(missing)}. Give at, width and strength.")
    place = checks.entries(f"{what}.at", table["at"], (len(size),))
    at = [checks.number(f"{what}.at", x) for x in place]
    if not all(0 <= x <= length for x, length in zip(at, size, strict=True)):
        raise InputError(f"{what}.at = {at} lies outside the box {list(size)}. Move it inside.")
    width = checks.number(f"{what}.width", table["width"], above=0)
    spacing = max(length / n for n, length in zip(shape, size, strict=True) if n > 1)
    if width < spacing / 2:
        raise InputError(
            f"{what}.width = {width:g} falls between the nodes, which are {spacing:g} apart. "
            f"Widen it to at least {spacing / 2:g}, or use a finer grid."
        )
    strength = checks.number(f"{what}.strength", table["strength"])
    return {"at": at, "width": width, "strength": strength}


def source_field(recipe: Recipe, shape: tuple[int, ...], size: tuple[float, ...]) -> Real:
    """The source before its mean is removed: removing it adds the uniform sink."""
    dim = len(shape)
    if "gaussians" in recipe:
        field = np.zeros(shape)
        for gaussian in recipe["gaussians"]:
            bump = _bump(shape, size, gaussian["at"], [0.5 / gaussian["width"] ** 2] * dim)
            field += bump * (gaussian["strength"] / (bump.mean() * math.prod(size)))
        return field
    sharpness = [recipe["sharpness"]] * dim
    field = _bump(shape, size, [length / 2 for length in size], sharpness)
    if recipe["name"] == "four_sinks":
        for direction in _SINK_DIRECTIONS[dim]:
            at = (0.5 + recipe["offset"] * np.array(direction)) * size
            field -= _bump(shape, size, list(at), sharpness) / 4
    field *= recipe["amplitude"]
    return field


def initial_field(recipe: Recipe, shape: tuple[int, ...], size: tuple[float, ...]) -> Real:
    field = np.zeros((len(shape), *shape))
    if recipe["name"] == "constant":
        field += recipe["amplitude"]
    else:
        sharpness = [recipe["along"]] + [recipe["across"]] * (len(shape) - 1)
        centre = [length / 2 for length in size]
        field[0] = recipe["amplitude"] * _bump(shape, size, centre, sharpness)
    return field


def _bump(
    shape: tuple[int, ...], size: tuple[float, ...], at: list[float], sharpness: list[float]
) -> Real:
    """exp(−Σ sharpness·distance²), with distances taken across the periodic edges."""
    exponent = np.zeros(shape)
    nodes = np.meshgrid(*axes(shape, size), indexing="ij", sparse=True)
    for x, centre, length, factor in zip(nodes, at, size, sharpness, strict=True):
        distance = np.abs(x - centre) % length
        exponent -= factor * np.minimum(distance, length - distance) ** 2
    return np.exp(exponent)
