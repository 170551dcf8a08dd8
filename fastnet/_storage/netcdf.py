"""NetCDF files, through h5netcdf alone: a second HDF5 library in the process would clash."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastnet._errors import FastnetError, StorageError
from fastnet._model import presets
from fastnet._model.problem import Problem
from fastnet._storage import files

AXES = ("x", "y", "z")
LONG_NAMES = {
    "m": "conductivity vector",
    "p": "pressure",
    "grad_p": "pressure gradient",
    "r": "background permeability",
    "source": "source",
    "initial": "conductivity vector at t = 0",
}


class _PatientFile(io.FileIO):
    """Keeps a write's error for later. HDF5 can crash when a write fails under it."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


@contextmanager
def writing(path: Path, problem: Problem, attributes: Mapping[str, Any]) -> Iterator[Any]:
    """Yield a new file with the problem's coordinates. It appears under `path` once it is whole."""
    import h5netcdf

    with files.replacing(path) as aside, _PatientFile(aside, "w+") as stream:
        try:
            with h5netcdf.File(stream, "w") as file:
                file.attrs.update({**files.STAMP, **attributes})
                for name, values in coordinates(problem).items():
                    put(file, name, (name,), values)
                yield file
        finally:
            if stream.error:
                raise stream.error


def coordinates(problem: Problem) -> dict[str, np.ndarray]:
    nodes = dict(zip(AXES, presets.axes(problem.shape, problem.size), strict=False))
    return {"component": np.array(list(nodes), dtype=object), **nodes}


def field_dimensions(problem: Problem, values: np.ndarray) -> tuple[str, ...]:
    return ("component", *AXES[: len(problem.shape)])[-values.ndim :]


def put_fields(file: Any, problem: Problem, fields: Mapping[str, np.ndarray]) -> None:
    for name, values in fields.items():
        variable = put(file, name, field_dimensions(problem, values), values)
        variable.attrs["long_name"] = LONG_NAMES[name]


def put(group: Any, name: str, dimensions: Sequence[str], values: np.ndarray) -> Any:
    import h5py

    for dimension, length in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = length
    if values.dtype == object:
        return group.create_variable(name, dimensions, h5py.string_dtype(), data=values)
    if values.size < 2 or not dimensions:
        return group.create_variable(name, dimensions, values.dtype, data=values)
    # With checksums, a damaged file is an error and never a result.
    chunks = _chunks(values.shape)
    return group.create_variable(name, dimensions, data=values, chunks=chunks, fletcher32=True)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Equal, contiguous pieces of at most 8 MB."""
    room, chunks = 2**20, []
    for length in reversed(shape):
        pieces = -(-length // room)
        chunks.append(-(-length // pieces))
        room = max(1, room // length)
    return tuple(reversed(chunks))


@contextmanager
def reading(path: Path, cure: str) -> Iterator[Any]:
    import h5netcdf

    try:
        # Through a Python file, HDF5 takes no lock of its own, which would fail on NFS.
        with open(path, "rb") as stream, h5netcdf.File(stream, "r") as file:
            files.check_stamp(path, attributes(file))
            yield file
    except FastnetError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise StorageError(f"cannot read {path}: {error.strerror}.") from error
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError) as error:
        raise StorageError(f"{path} is truncated or damaged. {cure}") from error


def attributes(file: Any) -> dict[str, Any]:
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()}
