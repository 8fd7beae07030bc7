"""VTK's XML format for unstructured grids, written without VTK."""

import base64
import zlib
from collections.abc import Mapping
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from femtaxis._version import __version__

CELL_TYPES = {0: 1, 1: 3, 2: 5, 3: 10}  # VTK's vertex, line, triangle and tetrahedron, by dimension
_TYPE_NAMES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_BLOCK = 2**20
_ROOT = {"type": "UnstructuredGrid", "version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}
CLOSING = b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def attributes(**values: object) -> str:
    return "".join(f" {name}={quoteattr(str(value))}" for name, value in values.items())


def opening(field_data: Mapping[str, NDArray], **marks: str) -> bytes:
    """Return the start of a file. ``marks`` become attributes of its root, which VTK ignores."""
    root = attributes(**_ROOT, compressor="vtkZLibDataCompressor", femtaxis=__version__, **marks)
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile{root}>\n<UnstructuredGrid>\n'
    return head.encode() + section("FieldData", field_data)


def piece(
    points: NDArray, cells: NDArray, cell_data: Mapping[str, NDArray], facets: NDArray | None = None
) -> bytes:
    """Return a mesh of simplices with (n, 3) points, and any facets. A `section` of point data may follow."""
    groups = [cells] if facets is None else [cells, facets.astype(cells.dtype)]
    counts, corners = np.transpose([group.shape for group in groups])
    count = counts.sum()
    topology = {
        "connectivity": np.concatenate([group.ravel() for group in groups]),
        "offsets": corners.repeat(counts).cumsum(dtype=cells.dtype),
        "types": np.array([CELL_TYPES[each - 1] for each in corners], dtype=np.uint8).repeat(counts),
    }
    parts = {"Points": {"Points": points}, "Cells": topology, "CellData": cell_data}
    head = f"<Piece{attributes(NumberOfPoints=len(points), NumberOfCells=count)}>\n".encode()
    return head + b"".join(section(tag, arrays, level=1) for tag, arrays in parts.items() if arrays)


def section(tag: str, arrays: Mapping[str, NDArray], level: int = 0, **extra: str) -> bytes:
    parts = [f"<{tag}{attributes(**extra)}>\n".encode()]
    for name, array in arrays.items():
        shape = {"NumberOfComponents": array.shape[1]} if array.ndim == 2 else {}
        kind = _TYPE_NAMES[array.dtype.str[1:]]
        head = attributes(type=kind, Name=name, NumberOfTuples=len(array), **shape, format="binary")
        parts += [f"<DataArray{head}>".encode(), _encoded(array, level), b"</DataArray>\n"]
    return b"".join([*parts, f"</{tag}>\n".encode()])


def _encoded(array: NDArray, level: int) -> bytes:
    """Return the base64 of a header (blocks, their size, the last one's, each one's packed), then of them."""
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[start : start + _BLOCK], level) for start in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, (len(data) - 1) % _BLOCK + 1, *map(len, blocks)], dtype="<u8")
    return base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
