"""The meshes of coastal and river models: ADCIRC's fort.14 (SCHISM's hgrid.gr3) and SMS's 2DM.

Their third column is a depth or a bed level, not a coordinate, so the domain is flat.
"""

import re
from collections import defaultdict

import numpy as np

from .raw import RawMesh
from .source import Lines, Malformed, Source, table, tables

_ADCIRC_ISLANDS = (1, 11, 21)
# These are barriers within the mesh, with a pair of nodes on each line.
_ADCIRC_WEIRS = (4, 5, 24, 25, 64)
# Card -> kind, number of nodes, and the columns of its corners: a quadratic cell lists its nodes in a ring.
_SMS_CELLS = {
    "E3T": ("triangle", 3, slice(1, 4)),
    "E4Q": ("quad", 4, slice(1, 5)),
    "E6T": ("triangle", 6, slice(1, 7, 2)),
    "E8Q": ("quad", 8, slice(1, 9, 2)),
    "E9Q": ("quad", 9, slice(1, 9, 2)),
}


def read_adcirc(source: Source) -> RawMesh:
    """Read the grid, and name its boundaries ``open``, ``land``, and ``open_1``, ``land_1``, ... in order."""
    lines = Lines(source.text.partition("\n")[2].replace(",", " "))
    cell_count, node_count = (int(word) for word in lines.next().split()[:2])
    nodes = lines.table(node_count, 3, "nodes")
    raw = RawMesh(nodes[:, 1:], nodes[:, 0])
    for rows in tables(lines.take(cell_count, "elements"), "elements", count_column=1):
        raw.add_faces(rows[:, 2:])
    for name in ("open", "land"):
        if lines:
            _add_adcirc_boundaries(raw, lines, name)
    return raw


def _add_adcirc_boundaries(raw: RawMesh, lines: Lines, name: str) -> None:
    count = lines.count()
    if count or lines:
        lines.next()
    for number in range(1, count + 1):
        words = re.split(r"[^\d\s]", lines.next())[0].split()
        kind = int(words[1]) if name == "land" and len(words) > 1 else 0
        strings = lines.table(int(words[0]), 2 if kind in _ADCIRC_WEIRS else 1, "boundary nodes")
        for string in raw.indices(strings).T:
            edges = _edges(np.append(string, string[:1]) if kind in _ADCIRC_ISLANDS else string)
            raw.add_facets(name, edges)
            raw.add_facets(f"{name}_{number}", edges)


def read_sms(source: Source) -> RawMesh:
    """Read the cells with their materials as regions, and the node strings as boundaries."""
    cards = defaultdict(list)
    for line in source.text.split("\n"):
        if len(parts := line.split(None, 1)) == 2:
            cards[parts[0].upper()].append(parts[1])
    last_card, *numbers = source.text.rpartition("\n")[2].split() or [""]
    if last_card.upper() == "ND" and len(numbers) < 4 <= len(cards["ND"][0].split()):
        raise Malformed("it stops within its last node")
    nodes = table(cards["ND"], 3, "nodes")
    raw = RawMesh(nodes[:, 1:], nodes[:, 0], has_no_end=not cards["NS"])
    materials = {
        int(named[1]): named[2] for line in cards["MAT"] if (named := re.match(r'(\d+)\s+"(.*)"', line))
    }
    mid_side: list[np.ndarray] = [np.empty(0, dtype=np.int64)]
    for card, (kind, size, corners) in _SMS_CELLS.items():
        if cards[card]:
            tagged = len(cards[card][0].split()) > 1 + size
            rows = table(cards[card], 1 + size + tagged, "elements")
            others = np.delete(rows[:, : 1 + size], corners, axis=1)[:, 1:]
            block = raw.add(kind, np.hstack([rows[:, corners], others]))
            mid_side.append(raw.indices(others).ravel())
            if tagged and not (rows[:, -1] % 1).any():
                block.tag(rows[:, -1], materials)
    _add_node_strings(raw, cards["NS"], np.concatenate(mid_side))
    return raw


def _add_node_strings(raw: RawMesh, lines: list[str], mid_side: np.ndarray) -> None:
    """A string runs over several lines and ends in a negative number, which its name may follow."""
    numbers: list[int] = []
    count = 0
    for line in lines:
        running, minus, ending = line.partition("-")
        numbers += [int(word) for word in running.split()]
        if minus:
            last, *label = ending.split(None, 1)
            string = raw.indices(np.array([*numbers, int(last)]))
            numbers, count = [], count + 1
            raw.add_facets(
                "".join(label).strip(' "') or str(count), _edges(string[~np.isin(string, mid_side)])
            )
    if numbers:
        raise Malformed("its last node string has no end")


def _edges(string: np.ndarray) -> np.ndarray:
    edges = np.column_stack([string[:-1], string[1:]])
    return edges[edges[:, 0] != edges[:, 1]]
