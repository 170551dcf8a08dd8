"""`source`, `r` and `initial` from a file or from an earlier run."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastnet._analysis import spectrum
from fastnet._errors import InputError, StorageError
from fastnet._inputs import arrays, delimited, images, text
from fastnet._model import checks
from fastnet._run.result import load
from fastnet._types import Real

_GRID_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_EVERY = ("file", "variable", "range", "scale", "resample")
OPTIONS = {
    "r": _EVERY,
    "source": (*_EVERY, "balance"),
    "initial": (*_EVERY, "direction", "run", "t"),
}


@dataclass
class Stored:
    """A field on its file's own grid, as [(component,) x, y(, z)]."""

    values: Real
    vector: bool = False
    size: tuple[float, ...] | None = None
    kind: str = "array"  # an "image" or a "run" fits any grid unasked

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[self.vector :]


def is_file_table(value: object) -> bool:
    return isinstance(value, Mapping) and ("file" in value or "run" in value)


class FieldFiles:
    """Reads each file once, however many cases use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, Stored] = {}

    def stored(self, name: str, table: Mapping[str, Any]) -> Stored:
        table = checks.table(name, table, OPTIONS[name])
        place = {key: table.get(key) for key in ("file", "variable", "run", "t")}
        key = json.dumps([name, place], default=str)
        if key not in self._read:
            with text.about(name):
                self._read[key] = self._load(name, table)
        return self._read[key]

    def _path(self, given: object) -> Path:
        if not isinstance(given, str | Path) or "\0" in str(given):
            raise InputError(f"{checks.brief(given)} is not a path. Put the file's name in quotes.")
        return self._folder / os.path.expanduser(given)

    def _load(self, name: str, table: Mapping[str, Any]) -> Stored:
        if "run" in table:
            if extra := set(table) & {"file", "variable", "range", "direction"}:
                raise InputError(f"run and {min(extra)} do not go together. Remove one.")
            return _from_run(self._path(table["run"]), table.get("t"))
        if "t" in table:
            raise InputError("t picks a snapshot of a run, not of a file. Remove it.")
        if name == "initial" and checks.is_list(table["file"]):
            given = checks.entries("file", table["file"], (2, 3))
            parts = [self._load("component", {**table, "file": path}) for path in given]
            if any(part.values.shape != parts[0].values.shape for part in parts):
                raise InputError("the files of the components differ in shape. Make them equal.")
            return Stored(np.stack([p.values for p in parts]), True, parts[0].size, parts[0].kind)
        path = self._path(table["file"])
        with text.about(path):
            return _from_file(name, path, table)


def _from_run(path: Path, t: float | None) -> Stored:
    try:
        result = load(path)
        if t is None and result.stop_reason in ("interrupted", "failed"):
            raise InputError(
                f"the run in {path} has not finished. Finish it, or take it as it stands with "
                f"t = {result.t!r}."
            )
        return Stored((result if t is None else result.at(t)).m, True, result.problem.size, "run")
    except StorageError as error:
        raise InputError(str(error)) from None


def _from_file(name: str, path: Path, table: Mapping[str, Any]) -> Stored:
    suffix = path.suffix.lower()
    if "range" in table and suffix not in images.SUFFIXES:
        raise InputError("range is for images. Use scale here.")
    if suffix in arrays.NETCDF_SUFFIXES:
        usual = {"initial": ("initial", "m"), "source": ("source", "s")}.get(name, (name,))
        return Stored(*arrays.read_netcdf(path, table.get("variable"), usual))
    if "variable" in table:
        raise InputError("variable is for NetCDF files. Remove it.")
    if suffix == ".npy":
        values = arrays.read_npy(path)
        return Stored(values, name == "initial" and values.shape[0] == values.ndim - 1)
    if suffix not in images.SUFFIXES + _GRID_SUFFIXES:
        raise InputError("this kind of file is unknown. Use .npy, .nc, .csv, or an image (.png).")
    is_image = suffix in images.SUFFIXES
    rows = images.read(path) if is_image else delimited.read_grid(path)
    # The top row has the largest y, and the cells are square.
    values = rows[::-1].T
    size = tuple(n / max(values.shape) for n in values.shape)
    return Stored(values, False, size, "image" if is_image else "array")


def on_grid(name: str, table: Mapping[str, Any], stored: Stored, shape: tuple[int, ...]) -> Real:
    with text.about(f"{name} ({table.get('file', table.get('run'))})"):
        values = _fit(stored, shape, checks.switch("resample", table.get("resample", False)))
        if stored.kind == "image":
            ends = checks.entries("range", table.get("range", (0, 1)), (2,))
            black, white = (checks.number("range", end) for end in ends)
            values = black + (white - black) * values
            if name == "r" and values.min() <= 0:
                raise InputError(
                    "r must be above 0. Give black and white as in range = [0.01, 0.1]."
                )
        values = values * checks.number("scale", table.get("scale", 1))
        if name == "initial":
            return _as_vectors(values, stored.vector, table.get("direction"))
        return _balanced(values, table.get("balance", False))


def _fit(stored: Stored, shape: tuple[int, ...], resample: bool) -> Real:
    if len(stored.shape) != len(shape):
        raise InputError(
            f"the field is {len(stored.shape)}D, and shape is {len(shape)}D. Match them."
        )
    if stored.shape == shape:
        return stored.values
    if stored.kind == "image":
        layers = [images.resize(v, shape) for v in stored.values.reshape(-1, *stored.shape)]
        return np.stack(layers) if stored.vector else layers[0]
    if stored.kind == "run" or resample:
        return spectrum.resample(stored.values, shape)
    raise InputError(
        f"the field has {list(stored.shape)} nodes along x, y(, z), and shape is {list(shape)}. "
        f"Leave shape out, or add resample = true."
    )


def _as_vectors(values: Real, vector: bool, direction: Any) -> Real:
    if vector:
        if direction is not None:
            raise InputError("the file holds vectors, so direction has no use. Remove it.")
        return values
    given = np.eye(values.ndim)[0] if direction is None else direction
    entries = checks.entries("direction", given, (values.ndim,))
    arrow = np.array([checks.number("direction", x) for x in entries])
    if not arrow.any():
        raise InputError("direction is zero. Give one like [1, 0].")
    return np.multiply.outer(arrow / np.linalg.norm(arrow), values)


def _balanced(values: Real, balance: object) -> Real:
    if not isinstance(balance, str):
        return values - values.mean() if checks.switch("balance", balance) else values
    if balance.strip().casefold() != "sinks":
        raise InputError(f'balance must be true, false or "sinks", not {checks.brief(balance)}.')
    supply, demand = values[values > 0].sum(), -values[values < 0].sum()
    if not (supply and demand):
        raise InputError('balance = "sinks" needs values above and below 0. Change range.')
    return np.where(values < 0, values * (supply / demand), values)
