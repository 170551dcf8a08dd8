"""A user's field on the nodes: from an array, a function of the coordinates, or a file."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._model import checks
from fastnet._model.box import AXES, Box
from fastnet._types import Mask, Real

# Reads a file's table onto a box. The readers lie in a higher layer, so the package plugs it in.
read_file: Callable[[str, Mapping[str, Any], Box], Any]

_LEADING = ("", "component, ", "i, j, ")


def is_path(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.search(r"\.(?![eE]\d+$)[A-Za-z]\w*$", value.strip()))
    return isinstance(value, os.PathLike)


def file_table(value: object) -> dict[str, Any] | None:
    if isinstance(value, Mapping):
        return dict(value) if "file" in value or "run" in value else None
    return {"file": value} if is_path(value) else None


def on_nodes(
    name: str, given: Any, box: Box, ranks: Sequence[int] = (0,), inside: Mask | None = None
) -> Real:
    """A checked copy of a field of one of these ranks: 0 for a number, 1 a vector, 2 a tensor.

    Values that are missing outside the tissue become 0.
    """
    given = raw_values(name, given, box, ranks)
    values = np.array(given, dtype=np.float64, order="C")
    missing = ~np.isfinite(values) | np.ma.getmask(given)
    if (missing if inside is None else missing & inside).any():
        raise InputError(f"{name} holds NaN, infinite or masked values. Make them all finite.")
    values[missing] = 0
    return values


def raw_values(name: str, given: Any, box: Box, ranks: Sequence[int] = (0,)) -> Any:
    """An array of the right shape, in its own type, and perhaps masked."""
    if table := file_table(given):
        given = read_file(name, table, box)
    elif callable(given):
        given = evaluate(name, given, box.axes(), max(ranks))
    try:
        values = given if np.ma.isMaskedArray(given) else np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} is not a regular array: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {checks.brief(given)}.")
    dim = len(box.shape)
    shapes = {rank: (dim,) * rank + box.shape for rank in ranks}
    if values.shape in shapes.values():
        return values
    if values.ndim and values.ndim in ranks and values.shape == (dim,) * values.ndim:
        return np.broadcast_to(values[(..., *[None] * dim)], shapes[values.ndim])
    allowed = (f"{shapes[rank]}, [{_LEADING[rank]}{', '.join(AXES[:dim])}]" for rank in ranks)
    hint = ""
    if max(ranks) == 1 and values.shape == (dim, dim, *box.shape):
        hint = ' A tensor needs conductivity = "tensor".'
    raise InputError(
        f"{name} must have the shape {', or '.join(allowed)}, not {values.shape}.{hint}"
    )


def evaluate(name: str, function: Callable[..., Any], axes: list[Real], rank: int = 0) -> Any:
    shape = tuple(map(len, axes))

    def spread(values: Any, depth: int) -> Any:
        if depth and isinstance(values, list | tuple):
            return [spread(part, depth - 1) for part in values]
        if isinstance(values, list | tuple) or np.ndim(values):
            return values
        return np.broadcast_to(values, shape)

    try:
        values = function(*np.meshgrid(*axes, indexing="ij"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the function given for {name} failed: {error}. It must take "
            f"{len(shape)} arrays of coordinates."
        ) from error
    return spread(values, rank)


def frozen(values: Any) -> Any:
    values.flags.writeable = False
    return values


def kept(given: Any, values: Any) -> Any:
    """What a problem shows of a field. A function or a file stays, to serve on another grid."""
    if table := file_table(given):
        paths = {key: _absolute(table[key]) for key in ("file", "run") if key in table}
        return table | paths if isinstance(given, Mapping) else paths["file"]
    return given if callable(given) else values


def _absolute(path: Any) -> Any:
    if checks.is_list(path):
        return [_absolute(part) for part in path]
    return os.path.abspath(os.path.expanduser(path))
