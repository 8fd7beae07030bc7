"""AFLR's UGRID, as text or binary. meshio rounds the text's coordinates to single precision."""

import re

import numpy as np

from .raw import RawMesh
from .source import Numbers, Source

_SIZES = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_PYRAMID = [1, 0, 3, 4, 2]  # the file has the apex third


def read_ugrid(source: Source) -> RawMesh:
    """Read the cells, with the surface numbers of the faces as names."""
    numbers, marker = _numbers(source)

    def take(rows: int, columns: int, what: str, kind: str = "int") -> np.ndarray:
        numbers.if_short = f"it ends within its {what}"
        return numbers.take(kind, rows * columns).reshape(rows, columns)

    numbers.position += marker
    point_count, *counts = take(1, 7, "counts")[0].tolist()
    numbers.position += 2 * marker
    raw = RawMesh(take(point_count, 3, "vertices", "real"), 1)
    for (kind, size), count in zip(_SIZES.items(), counts, strict=True):
        rows = take(count, size, "cells")
        raw.add(kind, rows[:, _PYRAMID] if kind == "pyramid" else rows)
        for faces in raw.blocks if kind == "quad" else ():
            faces.tag(take(len(faces.corners), 1, "surface numbers"))
    return raw


def _numbers(source: Source) -> tuple[Numbers, int]:
    """Return the file's numbers, and the bytes that Fortran puts before and after a record.

    A binary file says its layout in its name, as in wing.lb8.ugrid.
    """
    if not (layout := re.search(r"\.(l?)([br])([48])(l?)\.ugrid$", source.plain_name.lower())):
        return Numbers(np.array(source.text.lower().replace("d", "e").split(), dtype=float), None), 0
    little, language, width, long = layout.groups()
    order = "<" if little else ">"
    types = {"int": f"{order}i{8 if long else 4}", "real": f"{order}f{width}"}
    return Numbers(source.data, types), 4 if language == "r" else 0
