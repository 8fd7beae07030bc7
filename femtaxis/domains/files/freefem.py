"""FreeFem's .msh, and the Medit .mesh that it uses in 3D."""

import re

import numpy as np

from .raw import KINDS, SIMPLICES, RawMesh
from .source import Malformed, Source

_MEDIT_CELLS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}


def read_freefem(source: Source) -> RawMesh:
    """Read three counts, then points, cells and boundary facets, each with a label."""
    lines = source.lines()
    vertices, cells, facets = (int(word) for word in lines.next().split())
    # Nothing states the dimensions, except the lengths of the lines.
    ambient = len(lines.peek().split()) - 1
    raw = RawMesh(lines.table(vertices, ambient, "vertices"), 1)
    dim = len(lines.peek().split()) - 2
    for count, size, what in ((cells, dim + 1, "cells"), (facets, dim, "boundary facets")):
        rows = lines.table(count, size + 1, what)
        raw.add(SIMPLICES[size - 1], rows[:, :size]).tag(rows[:, size])
    return raw


def read_medit(source: Source) -> RawMesh:
    """Read keywords, each followed by a count and rows that end in a label."""
    text = re.sub(r'#.*|"[^"]*"', "", source.text)
    pieces = re.split(r"(?i)(?<!\S)(?!nan\b|inf\b)([a-z]\w+)", text)
    sections = [(keyword.lower(), body) for keyword, body in zip(pieces[1::2], pieces[2::2], strict=True)]
    first = dict(reversed(sections))
    if "dimension" not in first or "vertices" not in first:
        raise Malformed("it has no Dimension or no Vertices")
    raw = RawMesh(_rows(first["vertices"], int(first["dimension"]) + 1, "vertices")[:, :-1], 1)
    for keyword, body in sections:
        name, order = re.fullmatch(r"(.*?)([pq]\d)?", keyword).groups()  # type: ignore[union-attr]
        if name in _MEDIT_CELLS:
            kind = _MEDIT_CELLS[name]
            rows = _rows(body, None if order else (KINDS[kind][1] or 0) + 1, keyword)
            raw.add(kind, rows[:, :-1]).tag(rows[:, -1])
    raw.has_no_end = "end" not in first
    return raw


def _rows(body: str, width: int | None, what: str) -> np.ndarray:
    numbers = np.fromstring(body.lower().replace("d", "e"), sep=" ") if body.strip() else np.empty(0)
    count = int(numbers[0]) if len(numbers) else -1
    width = width or ((len(numbers) - 1) // count if count > 0 else 9)
    if count < 0 or len(numbers) - 1 != count * width:
        raise Malformed(f"it does not hold the {what} that it counts")
    return numbers[1:].reshape(count, width)
