"""MFEM's own mesh format, versions 1.0 to 1.3."""

import re
from collections import defaultdict

import numpy as np

from femtaxis.support.errors import FemtaxisError

from .raw import KINDS, RawMesh, by_value
from .source import Lines, Malformed, Source, integers, tables

_GEOMETRIES = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")


def read_mfem(source: Source) -> RawMesh:
    """Read the elements and boundary elements with their attributes, and the names of attribute sets."""
    lines = source.lines()
    if not re.fullmatch(r"MFEM mesh v1\.\d", title := lines.next()) or "vertex_parents" in source.text:
        raise FemtaxisError(
            f"{source.path.name} ({title}) is a NURBS, inline or non-conforming MFEM mesh. "
            "Save a conforming mesh of ordinary elements."
        )
    parts: dict[str, list[str]] = defaultdict(list)
    while (keyword := lines.next()) != "vertices":
        count = lines.count()
        if keyword != "dimension":
            parts[keyword] = lines.take(count, keyword)
    raw = RawMesh(_vertices(lines, source))
    for cells, sets in (("elements", "attribute_sets"), ("boundary", "bdr_attribute_sets")):
        for rows in map(integers, tables(parts[cells], cells)):
            for geometry, chosen in by_value(rows[:, 1]):
                if rows.shape[1] - 2 != KINDS[_GEOMETRIES[geometry]][1]:
                    raise Malformed(f"a {_GEOMETRIES[geometry]} has {rows.shape[1] - 2} vertices")
                block = raw.add(_GEOMETRIES[geometry], rows[chosen, 2:])
                block.tag(rows[chosen, 0])
                for line in parts[sets]:
                    _, name, members = line.split('"')
                    attributes = [int(word) for word in members.split()[1:]]
                    block.name(name, np.flatnonzero(np.isin(rows[chosen, 0], attributes)))
    return raw


def _vertices(lines: Lines, source: Source) -> np.ndarray:
    count, *rest = lines.next().split()
    follows = rest[0] if rest else lines.next()
    if follows != "nodes":
        return lines.table(int(count), int(follows), "vertices")

    # A curved mesh stores a finite-element function, whose first values are those at the vertices.
    lines.next()
    collection, ambient, ordering = (lines.next().partition(":")[2].strip() for _ in range(3))
    if not collection.startswith(("H1", "Linear", "Quadratic", "Cubic")):
        raise FemtaxisError(
            f"{source.path.name} has discontinuous nodes ({collection}), as a periodic mesh does. "
            "Periodic walls are joined by domain.periodic(); save the mesh open, with continuous nodes."
        )
    words = []
    while lines and not lines.peek().startswith("mfem"):
        words += lines.next().split()
    values = np.array(words, dtype=float)
    if len(values) % int(ambient) or len(values) < int(count) * int(ambient):
        raise Malformed("it ends within its nodes")
    nodes = values.reshape(-1, int(ambient)) if ordering == "1" else values.reshape(int(ambient), -1).T
    return nodes[: int(count)]
