"""Users' arrays in .npy and NetCDF files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._inputs import text
from fastnet._model import checks, limits
from fastnet._storage.netcdf import AXES
from fastnet._types import Real

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def read_npy(path: Path) -> Real:
    text.check_file(path, limits.MAX_ARRAY_BYTES)
    try:
        mapped = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, EOFError):
        raise InputError(
            "the file is no array of numbers, or is cut short. Write it again with numpy.save."
        ) from None
    return _real(mapped)


def _real(values: Any) -> Real:
    if values.dtype.kind not in "biuf":
        raise InputError(f"the array holds {values.dtype}. Save real numbers.")
    if not 2 <= values.ndim <= 4 or not values.size:
        raise InputError(f"the array has the shape {values.shape}. Save a 2D or 3D field.")
    limits.check_memory(values.shape[-3:] if values.shape[0] > 3 else values.shape[1:])
    result = np.array(values, np.float64)
    if not np.isfinite(result).all():
        raise InputError("the array has missing, NaN or infinite values. Make them all finite.")
    return result


def read_netcdf(
    path: Path, variable: str | None, usual: tuple[str, ...]
) -> tuple[Real, bool, tuple[float, ...] | None]:
    """The values as [(component,) x, y(, z)], whether they are vectors, and the box."""
    import xarray

    text.check_file(path, limits.MAX_ARRAY_BYTES)
    try:
        with path.open("rb") as stream:
            classic = stream.read(3) == b"CDF"
            stream.seek(0)
            options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
            with xarray.open_dataset(
                stream, engine="scipy" if classic else "h5netcdf", **options
            ) as data:
                field = _by_axes(data[_variable(data, variable, usual)])
                return _real(field), "component" in field.dims, _box(field)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError):
        raise InputError("the file is no NetCDF, or is damaged. Write it again.") from None


def _variable(data: Any, wanted: str | None, usual: tuple[str, ...]) -> str:
    names = [str(name) for name, values in data.data_vars.items() if values.ndim > 1]
    if wanted is not None:
        return wanted if wanted in names else checks.choice("variable", wanted, names)
    likely = [name for name in names if name.casefold() in usual] or names
    if len(likely) != 1:
        raise InputError(f'the file has the fields {names}. Name one with variable = "...".')
    return likely[0]


def _by_axes(field: Any) -> Any:
    order = ("component", *AXES)
    field = field.rename(
        {d: d.lower() for d in field.dims if d != d.lower() and d.lower() in order}
    )
    field = field.squeeze([d for d in field.dims if d not in order and field.sizes[d] == 1])
    if not {"x", "y"} <= set(field.dims) <= set(order):
        raise InputError(
            f"the field has the dimensions {field.dims}, so its axes are unknown. Rename them to "
            f"x, y(, z), and component for a vector."
        )
    field = field.sortby([name for name in field.dims if name in field.coords])
    return field.transpose(*(name for name in order if name in field.dims))


def _box(field: Any) -> tuple[float, ...] | None:
    lengths = []
    for name in (name for name in AXES if name in field.dims):
        if name not in field.coords or field.sizes[name] < 2:
            return None
        nodes = np.asarray(field[name], np.float64)
        steps = np.diff(nodes)
        if not math.isclose(steps.min(), steps.max(), rel_tol=1e-2) or not steps.min():
            raise InputError(f"{name} is not evenly spaced. Interpolate the field to an even grid.")
        # Rounded, since coordinates are often single precision.
        lengths.append(float(f"{steps.mean() * nodes.size:.6g}"))
    return tuple(lengths)
