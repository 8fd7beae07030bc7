"""Netgen's .vol, whose newer sections and names meshio does not read."""

import re

from .raw import RawMesh, kind_of
from .source import Lines, Malformed, Source, table, tables

# The sections that name the cells of the mesh's own dimension, and of one less.
_NAMES = ("materials", "bcnames")


def read_netgen(source: Source) -> RawMesh:
    """Read the points and the elements of each dimension, with their materials and boundary names."""
    text, end, _ = source.text.partition("endmesh")
    sections = _sections(Lines(re.sub(r"(?m)^\s*#.*", "", text)))
    if "points" not in sections:
        raise Malformed("it has no points")
    dim = int(sections["dimension"][0]) if "dimension" in sections else 3
    points = sections["points"]
    raw = RawMesh(table(points, len(points[0].split()), "points"), 1, has_no_end=not end)
    names = {dim - drop: _names(sections.get(keyword, [])) for drop, keyword in enumerate(_NAMES)}
    for keyword, lines in sections.items():
        if keyword.startswith(("volumeelements", "surfaceelements")):
            # Each row has a tag, then the number of nodes, then the nodes.
            cell_dim, tag, size = (3, 0, 1) if keyword.startswith("volume") else (2, 1, 4)
            for rows in tables(lines, keyword, count_column=size):
                nodes = rows[:, size + 1 :]
                raw.add(kind_of(cell_dim, nodes.shape[1]), nodes).tag(rows[:, tag], names.get(cell_dim))
        elif keyword == "edgesegmentsgi3":
            rows = table(lines, 7, keyword)
            raw.add("line", rows[:, :2]).tag(rows[:, 6] + 1, _edge_names(sections) or names.get(1))
        elif keyword.startswith("edgesegments"):
            rows = table(lines, 4, keyword)
            raw.add("line", rows[:, 2:]).tag(rows[:, 0], names.get(1))
        elif keyword == "pointelements":
            rows = table(lines, 2, keyword)
            raw.add("vertex", rows[:, :1]).tag(rows[:, 1], names.get(0))
    return raw


def _sections(lines: Lines) -> dict[str, list[str]]:
    sections = {}
    while lines:
        keyword = lines.next()
        if keyword == "dimension":
            sections[keyword] = [lines.next()]
        elif keyword.startswith(("volumeel", "surfaceel", "edge", "point", *_NAMES)):
            sections[keyword] = lines.take(lines.count(), keyword)
    return sections


def _names(lines: list[str]) -> dict[int, str]:
    pairs = [line.split(None, 1) for line in lines]
    return {int(pair[0]): pair[1] for pair in pairs if len(pair) == 2}


def _edge_names(sections: dict[str, list[str]]) -> dict[int, str]:
    rows = [line.split(None, 8) for line in sections.get("edgedescriptors", [])]
    return {number: row[8] for number, row in enumerate(rows, 1) if len(row) == 9}
