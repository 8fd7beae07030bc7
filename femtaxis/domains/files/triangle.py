"""Triangle and TetGen: a .node and an .ele file, with boundary markers in .edge, .poly or .face."""

from femtaxis.support.errors import FemtaxisError

from .raw import SIMPLICES, RawMesh, by_value
from .source import Lines, Source, integers


def read_triangle(source: Source) -> RawMesh:
    """Read the set of files that ``source`` is one of."""
    lines = _required(source, ".node").lines()
    count, dim, attributes, markers = _header(lines, 4)
    nodes = lines.table(count, 1 + dim + attributes + markers, "vertices")
    raw = RawMesh(nodes[:, 1 : 1 + dim], nodes[:, 0])

    lines = _required(source, ".ele").lines()
    count, size, attributes = _header(lines, 3)
    rows = lines.table(count, 1 + size + attributes, "cells")
    block = raw.add("triangle" if size in (3, 6) else "tetra", rows[:, 1 : 1 + size])
    # The last attribute is the region, if there are regions; other attributes may be any real numbers.
    if attributes and not (rows[:, -1] % 1).any():
        block.tag(rows[:, -1])

    if not _add_marked_facets(raw, source, block.dim, size > block.dim + 1) and markers:
        raw.vertex_sets = {str(tag): members for tag, members in by_value(integers(nodes[:, -1])) if tag}
    return raw


def _required(source: Source, suffix: str) -> Source:
    found = source if source.suffix == suffix else source.companion(suffix)
    if found is None:
        raise FemtaxisError(f"{source.path.name} needs the {suffix} file of the same name beside it.")
    return found


def _header(lines: Lines, length: int) -> list[int]:
    return ([int(word) for word in lines.next().split()] + [0] * length)[:length]


def _add_marked_facets(raw: RawMesh, source: Source, dim: int, quadratic: bool) -> bool:
    for suffix in (".face",) if dim == 3 else (".edge", ".poly"):
        if (companion := source.companion(suffix)) is None:
            continue
        lines = companion.lines()
        # A .poly file with vertices of its own is the input to Triangle, not its output.
        if suffix == ".poly" and lines.count():
            continue
        count, marked = _header(lines, 2)
        if marked and count:
            # TetGen puts the mid-side nodes of a quadratic face before its marker.
            width = 8 if quadratic and dim == 3 and len(lines.peek().split()) >= 8 else dim + 2
            rows = lines.table(count, width, f"facets in {companion.path.name}")
            raw.add(SIMPLICES[dim - 1], rows[:, 1 : 1 + dim]).tag(rows[:, -1], skip_zero=True)
            return True
    return False
