"""`source`, `loads`, `r`, `initial` and `domain` from a file, or `initial` from an earlier run."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastnet._analysis import continuation, transfer
from fastnet._errors import InputError, StorageError
from fastnet._inputs import arrays, text, text_tables
from fastnet._model import checks, limits
from fastnet._model import problem as model
from fastnet._model.box import Box
from fastnet._model.gridded import field, images, outline, pixels, sampling, tiff
from fastnet._model.gridded.field import Gridded
from fastnet._model.problem import Problem
from fastnet._run.result import load
from fastnet._types import Mask, Real

_EVERY = ("file", "variable", "range", "scale", "resample")
OPTIONS = {
    "r": _EVERY,
    "source": (*_EVERY, "balance"),
    "loads": (*_EVERY, "balance"),
    "initial": (*_EVERY, "direction", "run", "t"),
    "domain": ("file", "variable", "resample", *outline.OPTIONS),
}
_SUFFIXES = {
    "npy": (".npy",),
    "netcdf": (".nc", ".nc4", ".cdf", ".netcdf"),
    "image": (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".pbm", ".webp"),
    "text": (".csv", ".tsv", ".txt", ".dat", ".xyz"),
}
_MARKS = {
    "npy": (b"\x93NUMPY",),
    "netcdf": (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"),
    "image": (b"\x89PNG", b"\xff\xd8\xff", *tiff.MARKS),
}


@dataclass
class _FromRun(Gridded):
    problem: Problem | None = None


class FieldFiles:
    """Reads each file once, however many cases use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, Gridded] = {}

    def stored(self, name: str, table: Mapping[str, Any]) -> Gridded:
        """The field on its file's own grid."""
        table = checks.table(name, table, OPTIONS[field.role(name)])
        deciding = {key: table.get(key) for key in ("file", "variable", "run", "t")}
        deciding |= {key: table.get(key) for key in outline.OPTIONS} | {"range": "range" in table}
        key = json.dumps([field.role(name), deciding], default=str)
        if key not in self._read:
            with text.about(name):
                self._read[key] = self._load(name, table)
        return self._read[key]

    def _path(self, given: object) -> Path:
        if not isinstance(given, str | os.PathLike) or "\0" in str(given):
            raise InputError(f"{checks.brief(given)} is not a path. Put the file's name in quotes.")
        return self._folder / os.path.expanduser(given)

    def _load(self, name: str, table: Mapping[str, Any]) -> Gridded:
        if "run" in table:
            if extra := set(table) & {"file", "variable", "range", "direction"}:
                raise InputError(f"run and {min(extra)} do not go together. Remove one.")
            return _from_run(self._path(table["run"]), table.get("t"))
        if "t" in table:
            raise InputError("t picks a snapshot of a run, not of a file. Remove it.")
        if name in ("initial", "component") and checks.is_list(table["file"]):
            given = checks.entries("file", table["file"], (2, 3))
            parts = [self._load("component", {**table, "file": path}) for path in given]
            return field.stacked(parts)
        path = self._path(table["file"])
        with text.about(path):
            return _from_file(name, path, table)


def _from_run(path: Path, t: float | None) -> Gridded:
    try:
        result = load(path)
        if t is None and result.stop_reason in ("interrupted", "failed"):
            raise InputError(
                f"the run in {path} has not finished. Finish it, or take it as it stands with "
                f"t = {result.t!r}."
            )
        state, problem = result if t is None else result.at(t), result.problem
        values, rank = (state.C, 2) if problem.conductivity == "tensor" else (state.m, 1)
        return _FromRun(values, rank, problem.size, "run", problem)
    except StorageError as error:
        raise InputError(str(error)) from None


def _from_file(name: str, path: Path, table: Mapping[str, Any]) -> Gridded:
    kind, variable = _kind(path), table.get("variable")
    if "range" in table and kind != "image":
        raise InputError("range is for images. Use scale here.")
    if variable is not None and (kind in ("npy", "image") or not isinstance(variable, str)):
        raise InputError("variable is a name in a NetCDF file or a table's header. Remove it.")
    if kind == "image":
        picture = images.from_bytes(path.read_bytes())
        return outline.from_picture(picture, table) if name == "domain" else pixels.grey(picture)
    if kind == "npy":
        found = arrays.read_npy(name, path)
    else:
        found = (arrays.read_netcdf if kind == "netcdf" else text_tables.read)(name, path, variable)
    return outline.from_numbers(found, table) if name == "domain" else found


def _kind(path: Path) -> str:
    """By the file's first bytes where they tell, and otherwise by its name."""
    text.check_file(path, limits.MAX_ARRAY_BYTES)
    with path.open("rb") as stream:
        beginning = stream.read(32)
    text.refuse_container(beginning)
    kinds = [kind for kind, marks in _MARKS.items() if beginning.startswith(marks)]
    kinds += [kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes]
    if not kinds:
        raise InputError("this kind of file is unknown. Use .npy, .nc, .csv, or an image (.png).")
    return kinds[0]


def on_grid(
    name: str, table: Mapping[str, Any], stored: Gridded, box: Box, inside: Mask | None = None
) -> np.ndarray:
    """The values on the nodes, before any balance. They may be NaN where `inside` is false."""
    table = checks.table(name, table, OPTIONS[field.role(name)])
    with text.about(f"{name} ({table.get('file', table.get('run'))})"):
        _check_fit(stored, box.shape, checks.switch("resample", table.get("resample", False)))
        if name == "domain":
            return sampling.covered(stored.values, box.shape)
        needed = inside if inside is not None and stored.shape == box.shape else True
        field.refuse_missing(~np.isfinite(stored.values) & needed)
        values = _fitted(stored, box)
        if stored.kind == "image":
            ends = checks.entries("range", table.get("range", (0, 1)), (2,))
            black, white = (checks.number("range", end) for end in ends)
            values = black + (white - black) * values
            if name == "r" and ((values <= 0) & (True if inside is None else inside)).any():
                raise InputError(
                    "r must be above 0. Give black and white as in range = [0.01, 0.1]."
                )
        values = values * checks.number("scale", table.get("scale", 1))
        if stored.rank and "direction" in table:
            raise InputError("the file holds components, so direction has no use. Remove it.")
        if name == "initial" and not stored.rank:
            return field.along(values, table.get("direction"))
        return values


def _check_fit(stored: Gridded, shape: tuple[int, ...], resample: bool) -> None:
    if len(stored.shape) != len(shape):
        raise InputError(
            f"the field is {len(stored.shape)}D, and shape is {len(shape)}D. Match them."
        )
    if stored.shape != shape and stored.kind == "array" and not resample:
        raise InputError(
            f"the field has {list(stored.shape)} nodes along x, y(, z), and shape is "
            f"{list(shape)}. Leave shape out, or add resample = true."
        )


def _fitted(stored: Gridded, box: Box) -> Real:
    values, old, series = stored.values, box, "source"
    if isinstance(stored, _FromRun) and stored.problem:
        old, series = model.box(stored.problem), "C" if stored.rank == 2 else "m"
        if (inside := model.tissue(stored.problem)) is not None and (
            old.shape != box.shape or old.periodic != box.periodic
        ):
            # A series would ring at the outline.
            values = continuation.continued(values, continuation.nearest(old, inside))
            covered = sampling.between_nodes(inside.astype(float), old, box) > 0
            return np.asarray(sampling.between_nodes(values, old, box) * covered)
        if old.periodic != box.periodic:
            return sampling.between_nodes(values, old, box)
    if stored.shape == box.shape:
        return values
    if stored.kind == "image":
        return sampling.resize(values, box.shape)
    if all(old.periodic) and stored.rank < 2:
        return _fourier(values, box.shape)
    return transfer.by_series(old, "C" if stored.rank == 2 else series, values, box.shape)


def _fourier(values: Real, shape: tuple[int, ...]) -> Real:
    """The ids of stored cases hang on the last bit of this, so it stays with SciPy's routine."""
    import scipy.signal

    for axis, count in enumerate(shape, values.ndim - len(shape)):
        if values.shape[axis] != count:
            values = scipy.signal.resample(values, count, axis=axis)
    return values
