"""VTK's XML format for unstructured grids, written without VTK and with the mesh encoded only once."""

import base64
import zlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from femtaxis._version import __version__

from .grid import Grid

CELL_TYPES = {1: 3, 2: 5, 3: 10}  # VTK's line, triangle and tetrahedron, by dimension
_TYPE_NAMES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_BLOCK = 2**20


def attributes(**values: object) -> str:
    return "".join(f" {name}={quoteattr(str(value))}" for name, value in values.items())


class VtuEncoder:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def chunks(self, values: NDArray, time: float, **marks: str) -> Iterator[bytes]:
        """Yield the file of one state. ``marks`` become attributes of its root, which VTK ignores."""
        model = self.grid.model
        root = attributes(
            type="UnstructuredGrid",
            version="1.0",
            byte_order="LittleEndian",
            header_type="UInt64",
            compressor="vtkZLibDataCompressor",
            femtaxis=__version__,
            **marks,
        )
        yield f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile{root}>\n<UnstructuredGrid>\n'.encode()
        numbers = {f"parameter:{k}": v for k, v in model.parameters.items() if isinstance(v, float)}
        yield _section("FieldData", {k: np.array([v]) for k, v in {"TimeValue": time, **numbers}.items()})
        yield self._mesh
        scalars = [field for field in model.fields if field not in model.vectors]
        active = {
            role: names[0] for role, names in (("Scalars", scalars), ("Vectors", model.vectors)) if names
        }
        # Solutions hardly compress, and trying would take most of the time. zlib still adds a checksum.
        yield _section("PointData", self.grid.fields(values), 0, **active)
        yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"

    @cached_property
    def _mesh(self) -> bytes:
        points, cells = self.grid.points(), self.grid.cells()
        count, corners = cells.shape
        topology = {
            "connectivity": cells.ravel(),
            "offsets": corners * np.arange(1, count + 1, dtype=cells.dtype),
            "types": np.full(count, CELL_TYPES[corners - 1], dtype=np.uint8),
        }
        parts = {"Points": {"Points": points}, "Cells": topology, "CellData": self.grid.regions()}
        head = f"<Piece{attributes(NumberOfPoints=len(points), NumberOfCells=count)}>\n".encode()
        return head + b"".join(_section(tag, arrays, level=1) for tag, arrays in parts.items() if arrays)


def read_vtu(path: Path) -> tuple[dict[str, NDArray], float, dict[str, str]]:
    """Return the point arrays (flat), the time and the marks of a file that `VtuEncoder` made."""
    root = ElementTree.parse(path).getroot()
    (time,) = root.iterfind("*/FieldData/DataArray[@Name='TimeValue']")
    fields = {array.attrib["Name"]: _decoded(array) for array in root.iterfind("*/Piece/PointData/DataArray")}
    return fields, float(_decoded(time)[0]), root.attrib


def _section(tag: str, arrays: Mapping[str, NDArray], level: int = 0, **extra: str) -> bytes:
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


def _decoded(array: ElementTree.Element) -> NDArray:
    text = (array.text or "").strip()
    count = int.from_bytes(base64.b64decode(text[:12])[:8], "little")
    split = 4 * -(-8 * (3 + count) // 3)
    ends = np.frombuffer(base64.b64decode(text[:split]), "<u8")[3:].cumsum().tolist()
    data = base64.b64decode(text[split:])
    blocks = (zlib.decompress(data[start:end]) for start, end in zip([0, *ends], ends, strict=False))
    return np.frombuffer(b"".join(blocks), "<f8")
