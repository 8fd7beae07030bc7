"""AFLR's UGRID, as text or binary. meshio rounds the text's coordinates to single precision."""

import re

import numpy as np

from .raw import RawMesh
from .source import Malformed, Source, integers

_SIZES = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_PYRAMID = [1, 0, 3, 4, 2]  # the file has the apex third


def read_ugrid(source: Source) -> RawMesh:
    """Read the cells, with the surface numbers of the faces as names."""
    numbers = _Numbers(source)
    point_count, *counts = integers(numbers.take(1, 7, "counts"))[0].tolist()
    numbers.end_record()
    raw = RawMesh(numbers.take(point_count, 3, "vertices", real=True), 1)
    faces = []
    for (kind, size), count in zip(_SIZES.items(), counts, strict=True):
        rows = numbers.take(count, size, "cells")
        block = raw.add(kind, rows[:, _PYRAMID] if kind == "pyramid" else rows)
        if block.dim == 2:
            faces.append(block)
        if kind == "quad":
            for face in faces:
                face.tag(numbers.take(len(face.corners), 1, "surface numbers"))
    return raw


class _Numbers:
    """The file's numbers in order. A binary file says its layout in its name, as in wing.lb8.ugrid."""

    def __init__(self, source: Source) -> None:
        layout = re.search(r"(?i)\.(l?)([br])([48])(l?)\.ugrid$", source.plain_name)
        if layout:
            little, language, width, long = (part.lower() for part in layout.groups())
            order = "<" if little else ">"
            self._data, self._types = source.data, (f"{order}i{8 if long else 4}", f"{order}f{width}")
        else:
            words = source.text.lower().replace("d", "e").split()
            self._data, self._types = np.array(words, dtype=float).tobytes(), ("f8", "f8")
        # Fortran puts the length of a record before and after it.
        self._marker = self._position = 4 if layout and language == "r" else 0

    def end_record(self) -> None:
        self._position += 2 * self._marker

    def take(self, rows: int, columns: int, what: str, *, real: bool = False) -> np.ndarray:
        kind = np.dtype(self._types[real])
        start, self._position = self._position, self._position + rows * columns * kind.itemsize
        if rows < 0 or self._position > len(self._data):
            raise Malformed(f"it ends within its {what}")
        return np.frombuffer(self._data, kind, rows * columns, start).reshape(rows, columns)
