"""A state as a .vtu file, with the mesh encoded only once."""

import base64
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.files.vtu import CLOSING, opening, piece, section

from .grid import Grid


class VtuEncoder:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def chunks(self, values: NDArray, time: float, **marks: str) -> Iterator[bytes]:
        """Yield the file of one state. ``marks`` become attributes of its root, which VTK ignores."""
        model = self.grid.model
        numbers = {f"parameter:{k}": v for k, v in model.parameters.items() if isinstance(v, float)}
        yield opening({k: np.array([v]) for k, v in {"TimeValue": time, **numbers}.items()}, **marks)
        yield self._mesh
        scalars = [field for field in model.fields if field not in model.vectors]
        active = {
            role: names[0] for role, names in (("Scalars", scalars), ("Vectors", model.vectors)) if names
        }
        # Solutions hardly compress, and trying would take most of the time. zlib still adds a checksum.
        yield section("PointData", self.grid.fields(values), 0, **active)
        yield CLOSING

    @cached_property
    def _mesh(self) -> bytes:
        return piece(self.grid.points(), self.grid.cells(), self.grid.regions())


def read_vtu(path: Path) -> tuple[dict[str, NDArray], float, dict[str, str]]:
    """Return the point arrays (flat), the time and the marks of a file that `VtuEncoder` made."""
    root = ElementTree.parse(path).getroot()
    (time,) = root.iterfind("*/FieldData/DataArray[@Name='TimeValue']")
    fields = {array.attrib["Name"]: _decoded(array) for array in root.iterfind("*/Piece/PointData/DataArray")}
    return fields, float(_decoded(time)[0]), root.attrib


def _decoded(array: ElementTree.Element) -> NDArray:
    text = (array.text or "").strip()
    count = int.from_bytes(base64.b64decode(text[:12])[:8], "little")
    split = 4 * -(-8 * (3 + count) // 3)
    ends = np.frombuffer(base64.b64decode(text[:split]), "<u8")[3:].cumsum().tolist()
    data = base64.b64decode(text[split:])
    blocks = (zlib.decompress(data[start:end]) for start, end in zip([0, *ends], ends, strict=False))
    return np.frombuffer(b"".join(blocks), "<f8")
