"""Tables: a grid with or without labels round it, or a row for each point."""

import math
import re
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._model.box import AXES
from fastnet._model.gridded import named_axes
from fastnet._model.gridded.field import Gridded, as_seen, real, refuse_missing

Columns = list[np.ndarray]  # each of floats, or of text

UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
TOTAL = re.compile(r"(grand |sub-?)?totals?|sums?|summe|gesamt|somme|suma|totale|totaal|σ|∑", re.I)
STATISTIC = re.compile(r"mean|average|avg|median|min(imum)?|max(imum)?|std|count|all", re.I)
_NO_VALUES = re.compile(r"|unnamed: \d+|index|id|no|node|point|[ijk]|t|time|row|col(umn)?")


def axis_of(heading: str) -> str | None:
    """x for a heading like X, x (mm), x_coord or pos x."""
    bare = UNIT.sub("", heading).strip().casefold()
    extra = r"(?:pos(?:ition)?|coord(?:inate)?s?)"
    found = re.fullmatch(rf"(?:{extra}[_ .-]?)?([xyz])(?:[_ .-]?{extra}|[_/ ]+[cmnuµμ]?m)?", bare)
    return found[1] if found else None


def names_points(header: list[str]) -> bool:
    return {"x", "y"} <= set(map(axis_of, header))


def from_frame(name: str, frame: Any) -> Gridded:
    """A pandas DataFrame or Series, as the CSV file that it writes."""
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    if frame.columns.nlevels > 1:
        raise InputError("the table has several rows of headings. Give it one.")
    corners = ["" if level is None else str(level) for level in frame.index.names]
    if corners == [""] and (across := axis_of(str(frame.columns.name))):
        corners = ["y" if across == "x" else "x"]
    lines = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    lines += [line for _, line in frame.items()]
    return from_table(name, [*corners, *map(str, frame.columns)], list(map(_column, lines)))


def _column(line: Any) -> np.ndarray:
    try:
        if line.dtype.kind not in "mMc":
            return np.asarray(line.to_numpy(np.float64, na_value=np.nan))
    except (ValueError, TypeError):
        pass
    return np.array(list(map(str, line)))


def from_table(
    name: str, header: list[str] | None, columns: Columns, variable: str | None = None
) -> Gridded:
    if not columns or not len(columns[0]):
        raise InputError("the table holds no values. Fill it.")
    if header and names_points(header):
        return _from_points(name, header, columns, variable)
    if variable is not None:
        raise InputError("variable needs a header that names the columns x and y. Remove it.")
    for label in [*(header or []), *(columns[0] if _is_text(columns[0]) else [])]:
        if TOTAL.fullmatch(label) or STATISTIC.fullmatch(label):
            raise InputError(f"{str(label)!r} heads totals, which are no nodes. Remove them.")
    if header and (rows := axis_of(re.split(r"[\\/]", header[0])[0])):
        return _from_labelled_grid(name, rows, header[1:], columns)
    if _is_text(columns[0]) or (header and heads_row_labels(header)):
        _refuse_positions("rows", columns[0])
        return from_table(name, header and header[1:], columns[1:])
    if header:
        _refuse_positions("columns", _as_numbers(header))
    rows_of_grid = _body(columns)
    if dim := point_dimensions(rows_of_grid):
        if header and _is_text(_as_numbers(header)):
            raise InputError(
                f"the table lists points, but its columns {header} do not say which is x. Name "
                f"them x, y(, z) and {name}."
            )
        return _from_points(name, _assumed_header(name, dim, len(columns)), columns, None)
    _refuse_coordinates(rows_of_grid)
    return as_seen(rows_of_grid)


def _is_text(column: np.ndarray) -> bool:
    return column.dtype.kind == "U"


def _as_numbers(labels: list[str]) -> np.ndarray:
    try:
        return np.array(labels, float)
    except ValueError:
        return np.array(labels)


def _body(columns: Columns) -> np.ndarray:
    if any(map(_is_text, columns)) or not columns:
        raise InputError("the table holds text among its values. Give real numbers.")
    body = real(np.column_stack(columns))
    refuse_missing(~np.isfinite(body))
    return body


def heads_row_labels(header: list[str]) -> bool:
    lone_word = _is_text(_as_numbers(header[:1])) and not _is_text(_as_numbers(header[1:]))
    return lone_word or bool(re.fullmatch(r"|unnamed: 0|index|id|row", header[0].casefold()))


def _refuse_positions(what: str, labels: np.ndarray) -> None:
    """Words and running numbers only name the lines. Other numbers place them, on some axis."""
    if not _is_text(labels) and not (labels[0] in (0, 1) and (np.diff(labels) == 1).all()):
        raise InputError(
            f"the {what} are labelled {', '.join(f'{x:g}' for x in labels[:3])}, ..., but nothing "
            f"says along which axis. Write x or y, the axis of the rows' labels, in the corner "
            f"cell (a DataFrame's index.name), or remove the labels."
        )


def _from_labelled_grid(name: str, rows: str, labels: list[str], columns: Columns) -> Gridded:
    import xarray

    across = "y" if rows == "x" else "x"
    places = _as_numbers([re.sub(rf"(?i)^{across}\s*=?\s*", "", label) for label in labels])
    if _is_text(places):
        raise InputError(
            f"the first column is {rows}, but the other headings are no positions along {across}. "
            f"Make them numbers, or for a list of points name a column {across}."
        )
    coordinates = {rows: columns[0], across: places}
    grid = xarray.DataArray(_body(columns[1:]), coordinates, (rows, across))
    return named_axes.from_array(name, grid)


def _refuse_coordinates(rows: np.ndarray) -> None:
    """An evenly rising edge that does not continue the field beside it is probably an axis."""
    for what, lines in (("row", rows), ("column", rows.T)):
        if len(lines) < 3 or lines.shape[1] < 6:
            continue
        edge, body = lines[0, 1:], lines[1:, 1:]
        steps = np.diff(edge)
        if not steps[0] or np.ptp(steps) > 0.05 * abs(steps.mean()):
            continue
        apart = np.abs(edge - body[0]).max() > 4 * np.abs(np.diff(body, axis=0)).max()
        if apart or (np.diff(body[0]) * steps <= 0).any():
            raise InputError(
                f"the first {what} runs {', '.join(f'{x:g}' for x in lines[0, :3])}, ..., unlike "
                f"the rest, so it could be labels or data. Remove it, or give both axes' "
                f"coordinates with y in the corner cell. If it is data, use .npy."
            )


def _levels(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, whatever their rounding, and which of them each entry has."""
    distinct, which = np.unique(column, return_inverse=True)
    if _is_text(column) or distinct.size == 1:
        return distinct, which
    gaps = np.diff(distinct)
    new = np.r_[True, gaps > 1e-3 * gaps.max()]
    return distinct[new], (np.cumsum(new) - 1)[which]


def point_dimensions(rows: np.ndarray) -> int:
    """2 or 3 if so many first columns hold most nodes of a grid, each once, and otherwise 0."""
    count, width = rows.shape
    for dim in (3, 2):
        if dim < width <= dim + dim**2 and count >= 9 and np.isfinite(rows[:, :dim]).all():
            levels, which = zip(*map(_levels, rows.T[:dim]), strict=True)
            sizes = [level.size for level in levels]
            fills = min(sizes[:2]) > 1 and max(sizes) > 2 and math.prod(sizes) <= 4 * count
            if fills and np.unique(np.ravel_multi_index(which, sizes)).size == count:
                # x, y and a value of few levels also differ from row to row.
                if dim == 2 or len(set(zip(*which[:2], strict=True))) < count:
                    return dim
    return 0


def _assumed_header(name: str, dim: int, width: int) -> list[str]:
    if width == dim + 1:
        return [*AXES[:dim], "value"]
    if name == "initial" and width == 2 * dim:
        return [*AXES[:dim], *(f"m{axis}" for axis in AXES[:dim])]
    raise InputError(
        f"the table lists points with several values each. Add a header that names the columns "
        f"x, y(, z) and {name}."
    )


def _from_points(name: str, header: list[str], columns: Columns, variable: str | None) -> Gridded:
    import xarray

    places, values, units = {}, {}, {}
    for heading, column in zip(header, columns, strict=True):
        key = axis_of(heading) or UNIT.sub("", heading).strip()
        if key in places or key in values:
            raise InputError(f"the table has two columns {key}. Remove one.")
        if key in AXES and (_is_text(column) or not np.isfinite(column).all()):
            raise InputError(f"the column {heading} has missing values or text. Give positions.")
        if key in AXES or key.casefold().startswith("component") or _labels_components(column):
            places[key] = column
            units[key] = {"units": unit[1]} if (unit := UNIT.search(heading)) else {}
        elif key == variable or not _NO_VALUES.fullmatch(key.casefold()):
            values[key] = column
    if "z" in places and not values:
        values["z"] = places.pop("z")  # as in an XYZ file
    elif "z" in places and np.ptp(places["z"]) == 0:
        del places["z"]
    numeric = {key: column for key, column in values.items() if not _is_text(column)}
    if not numeric:
        raise InputError("the table has positions, but no column of numbers for them. Add one.")
    levels, which = zip(*map(_levels, places.values()), strict=True)
    order = _grid_order(list(places), levels, which)
    shape = [level.size for level in levels]
    data = xarray.Dataset(
        {key: (list(places), column[order].reshape(shape)) for key, column in numeric.items()},
        {key: (key, level, units[key]) for key, level in zip(places, levels, strict=True)},
    )
    if "z" in data.data_vars:
        return named_axes.from_array(name, data["z"])
    return named_axes.from_dataset(name, data, variable)


def _labels_components(column: np.ndarray) -> bool:
    return _is_text(column) and None not in map(named_axes.component_index, np.unique(column))


def _grid_order(
    keys: list[str], levels: tuple[np.ndarray, ...], which: tuple[np.ndarray, ...]
) -> np.ndarray:
    """The order of the rows that makes them an array. Each node must come exactly once."""
    shape, count = [level.size for level in levels], len(which[0])

    def place(node: int) -> str:
        indices = np.unravel_index(node, shape)
        return ", ".join(f"{k} = {v[i]}" for k, v, i in zip(keys, levels, indices, strict=True))

    if math.prod(shape) > 8 * count:
        raise InputError(f"its {count:,} points are scattered. Interpolate them to an even grid.")
    nodes = np.ravel_multi_index(which, shape)
    times = np.bincount(nodes, minlength=math.prod(shape))
    if times.max() > 1:
        raise InputError(f"the point {place(int(times.argmax()))} comes twice. Give it once.")
    if times.min() == 0:
        raise InputError(
            f"the point {place(int(times.argmin()))} is missing. Give every node of an even grid."
        )
    return np.argsort(nodes)
