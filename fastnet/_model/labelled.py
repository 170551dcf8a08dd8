"""Objects in memory that carry labels. Each gives the field that its file would give."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fastnet._errors import InputError
from fastnet._model.gridded import field, images, named_axes, outline, pixels, sampling, tables
from fastnet._model.gridded.field import Gridded


def _is(given: object, module: str, *classes: str) -> bool:
    """Without importing the module: nobody holds its objects before it is loaded."""
    loaded = sys.modules.get(module)
    return isinstance(given, tuple(getattr(loaded, name) for name in classes if loaded))


def _is_xarray(given: object) -> bool:
    return _is(given, "xarray", "DataArray", "Dataset", "Variable")


def is_labelled(given: object) -> bool:
    return (
        _is_xarray(given)
        or _is(given, "pandas", "DataFrame", "Series")
        or _is(given, "PIL.Image", "Image")
    )


def plain_array(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    """The values as [components..., x, y(, z)], NaN where missing. Plain input stays as it is."""
    if isinstance(given, list | tuple) and len(given) <= 3:
        return [plain_array("component" if name == "initial" else name, v, shape) for v in given]
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biuf":
        return np.where(given.mask, np.nan, given.data) if np.ma.is_masked(given) else given.data
    if not is_labelled(given) or getattr(given, "ndim", None) == 0:
        return given
    try:
        found = _gridded(name, given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    values: np.ndarray = found.values
    if found.kind == "image" and len(shape) == 2 and found.shape != shape:
        values = (sampling.covered if name == "domain" else sampling.resize)(values, shape)
    if name == "domain":
        return values.astype(bool)
    return field.along(values) if name == "initial" and not found.rank else values


def _gridded(name: str, given: Any) -> Gridded:
    if _is(given, "PIL.Image", "Image"):
        picture = images.from_image(given)
        return outline.from_picture(picture, {}) if name == "domain" else pixels.grey(picture)
    if _is(given, "xarray", "Dataset"):
        found = named_axes.from_dataset(name, given)
    elif _is_xarray(given):
        found = named_axes.from_array(name, given)
    else:
        found = tables.from_frame(name, given)
    return outline.from_numbers(found, {}) if name == "domain" else found


def implied_size(fields: Mapping[str, Any]) -> tuple[float, ...] | None:
    """The box that the first coordinates give, or failing those the first image's proportions."""
    found = []
    for name, given in fields.items():
        parts = each_load(given) if name == "loads" else given
        for part in parts[:3] if isinstance(parts, list | tuple) else [parts]:
            # What is wrong with a field is told when its values are taken.
            with suppress(InputError):
                found += [_gridded(name, part)] if is_labelled(part) else []
    found.sort(key=lambda gridded: gridded.kind != "array")
    return next((gridded.size for gridded in found if gridded.size), None)


def each_load(given: Any) -> Any:
    """The loads along a labelled array's dimension `load`. Anything else is returned as it is."""
    if not _is_xarray(given):
        return given
    keys = [key for key in given.dims if str(key).casefold() in ("load", "loads")]
    if not keys:
        raise InputError(
            f"loads has the dimensions {tuple(given.dims)}. Name the one that counts the loads "
            f"load, or give a list."
        )
    return [given.isel({keys[0]: index}) for index in range(given.sizes[keys[0]])]
