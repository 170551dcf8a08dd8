"""VTK's XML image format (.vti). The `vtk` package is too large to need for this alone."""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from fastnet._errors import InputError
from fastnet._model.problem import Problem
from fastnet._model.state import State
from fastnet._storage import files
from fastnet._types import Real


def write(path: Path, problem: Problem, t: float, fields: Mapping[str, Real]) -> None:
    if path.suffix.lower() != ".vti":
        raise InputError(f"ParaView knows this format by its suffix. End {path} with .vti.")
    dim = len(problem.shape)
    extent = " ".join(f"0 {n - 1}" for n in (*problem.shape, 1)[:3])
    spacing = [x / n for x, n in zip(problem.size, problem.shape, strict=True)]
    root = xml.Element(
        "VTKFile",
        type="ImageData",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    steps = " ".join(map(repr, (*spacing, 1.0)[:3]))
    image = xml.SubElement(root, "ImageData", WholeExtent=extent, Origin="0 0 0", Spacing=steps)
    _add_array(xml.SubElement(image, "FieldData"), "TimeValue", np.array([[t]]))
    piece = xml.SubElement(image, "Piece", Extent=extent)
    points = xml.SubElement(piece, "PointData", Scalars=next(iter(fields)))
    for name, values in fields.items():
        vector = values.ndim > dim
        parts = [*values, *[0 * values[0]] * (3 - dim)] if vector else [values]
        _add_array(points, name, np.column_stack([part.ravel(order="F") for part in parts]))
    with files.replacing(path) as aside:
        xml.ElementTree(root).write(aside, encoding="utf-8", xml_declaration=True)


def _add_array(parent: xml.Element, name: str, rows: Real) -> None:
    raw = rows.astype("<f8").tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    array = xml.SubElement(parent, "DataArray", type="Float64", Name=name, format="binary")
    array.set("NumberOfTuples", str(rows.shape[0]))
    array.set("NumberOfComponents", str(rows.shape[1]))
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def export(state: State, path: Path) -> None:
    fields = {"magnitude": np.linalg.norm(state.m, axis=0), **state._fields, "flux": state.flux}
    write(path, state.problem, state.t, fields)
