"""Gmsh 2 and 4, as text or binary.

meshio refuses valid files with untagged entities, and gives an entity only the first of its groups.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from femtaxis.support.errors import warn
from femtaxis.support.textfiles import decode

from .raw import RawMesh, by_value, from_record
from .source import Lines, Malformed, Numbers, Source, integers, tables

# For each kind, Gmsh's codes of its elements, complete or not, and their numbers of nodes.
_ELEMENTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55}
    | {46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81}
    | {50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220}
    | {75: 286, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000}
    | {99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550}
    | {111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385}
    | {125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


class _Numbers(Numbers):
    """The numbers of one section."""

    def __init__(self, body: bytes, what: str, binary: dict[str, str] | None) -> None:
        try:
            super().__init__(body if binary else np.fromstring(body, sep=" "), binary)
        except ValueError as error:
            raise Malformed(f"its ${what} section holds something other than numbers") from error
        self._what, self.if_short = what, f"its ${what} section is shorter than it says"

    def numbered(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the next rows that each hold an integer and ``width`` reals."""
        rows = self.records(
            np.dtype([("tag", self.types["int"]), ("x", self.types["real"], (width,))]), count
        )
        return integers(rows["tag"]), rows["x"]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """Return a list of integers that starts with its length."""
        return self.take("int", self.one("size")).tolist()

    def finish(self) -> None:
        """Refuse a section that goes on after all that it announces."""
        if self.data[self.position :].tobytes().strip():
            raise Malformed(f"its ${self._what} section is longer than it says")


class _File:
    """The sections of a file, and how its numbers are stored."""

    def __init__(self, source: Source) -> None:
        header = re.search(r"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", source.head)
        if header is None:
            raise Malformed("its $MeshFormat line is missing; save it in version 2.2 or 4.1")
        self.version, self.name = float(header[1]), source.path.name
        self.sections = _sections(source.data if header[2] == "1" else source.text.encode() + b"\n")
        self.binary = None
        if header[2] == "1":
            order = "<" if self.bodies("MeshFormat")[0].partition(b"\n")[2][:1] == b"\x01" else ">"
            self.binary = {"int": f"{order}i4", "size": f"{order}u{header[3]}", "real": f"{order}f8"}
        if int(self.version) not in (2, 4) or (self.version == 4 and self.binary):
            raise Malformed(f"this kind of version {header[1]} is not supported; save it in 2.2 or 4.1")

    def bodies(self, section: str) -> list[bytes]:
        """Return each section of this name, for any may be repeated."""
        if section not in self.sections:
            raise Malformed(f"it has no ${section} section")
        return self.sections[section]

    def numbers(self, section: str) -> list[_Numbers]:
        return [_Numbers(body, section, self.binary) for body in self.bodies(section)]

    def counted(self, section: str) -> Iterator[tuple[int, _Numbers]]:
        """Yield the count that starts a section of version 2, which is always text, and what follows."""
        for body in self.bodies(section):
            count, _, rest = body.lstrip().partition(b"\n")
            yield int(count), _Numbers(rest, section, self.binary)


def read_gmsh(source: Source) -> RawMesh:
    """Read the nodes, the elements, and the physical groups with their names."""
    file = _File(source)
    record = from_record(file.bodies("Femtaxis")[0]) if "Femtaxis" in file.sections else None
    names = _names(file)
    for dim, tag, name in record["names"] if record else ():
        names[dim][tag] = name
    raw, element_tags = (_read_version_2 if file.version < 4 else _read_version_4)(file, names)
    raw.record = record
    _report_lost_groups(raw, file.name)
    for body in file.sections.get("ElementData", []):
        _add_skfem_names(raw, element_tags, body, file)
    return raw


def _report_lost_groups(raw: RawMesh, source: str) -> None:
    """Warn of named points in 2D, and curves in 3D, unless they are mere corners of named boundaries."""
    named = np.zeros(len(raw.points), dtype=bool)
    dim, lost = raw.dim, {}
    for block in sorted(raw.blocks, key=lambda block: -block.dim):
        for name, rows in block.groups.items():
            if block.dim == dim - 1:
                named[block.corners[rows]] = True
            elif block.dim < dim and not name.isdigit() and not named[block.corners[rows]].all():
                lost[name] = repr(name)
    if lost:
        warn(
            f"The physical groups {', '.join(lost.values())} of {source} were left out: in {dim}D only those "
            f"of dimension {dim - 1} or {dim} can be boundaries or regions."
        )


def _sections(data: bytes) -> dict[str, list[bytes]]:
    sections, position = defaultdict(list), 0
    while start := _SECTION.search(data, position):
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise Malformed(f"it ends within its ${start[1].decode()} section")
        sections[start[1].decode()].append(data[start.end() : position])
        position += 1
    return dict(sections)


def _names(file: _File) -> dict[int, dict[int, str]]:
    names: dict[int, dict[int, str]] = defaultdict(dict)
    for body in file.sections.get("PhysicalNames", []):
        for dim, tag, name in re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', decode(body, file.name)):
            names[int(dim)][int(tag)] = name.strip()
    return names


def _cell_type(code: int) -> tuple[str, int]:
    for kind, nodes in _ELEMENTS.items():
        if code in nodes:
            return kind, nodes[code]
    raise Malformed(f"it has elements of type {code}, which are not supported")


def _with_nodes(blocks: list[tuple[np.ndarray, np.ndarray]]) -> RawMesh:
    """Join blocks of tags and points. The pieces of a partitioned mesh may each list the nodes they share."""
    tags = np.concatenate([np.empty(0, dtype=np.int64), *(tags.astype(np.int64) for tags, _ in blocks)])
    points = np.concatenate([np.empty((0, 3)), *(points[:, :3] for _, points in blocks)])
    if len(blocks) > 1:
        _, first, same = np.unique(tags, return_index=True, return_inverse=True)
        kept = (first[same] == np.arange(len(tags))) | (points != points[first[same]]).any(axis=1)
        tags, points = tags[kept], points[kept]
    return RawMesh(points, tags)


def _parametric_nodes(count: int, numbers: _Numbers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each node is followed by its entity's dimension and tag, and by its place on a curve or surface."""
    for _ in range(count):
        yield numbers.numbered(1, 3)
        numbers.take("real", int(numbers.take("int", 2)[0]) % 3)


def _read_version_2(file: _File, names: dict[int, dict[int, str]]) -> tuple[RawMesh, list[np.ndarray]]:
    if "ParametricNodes" in file.sections:
        blocks = [node for section in file.counted("ParametricNodes") for node in _parametric_nodes(*section)]
    else:
        blocks = [numbers.numbered(count, 3) for count, numbers in file.counted("Nodes")]
    raw, element_tags = _with_nodes(blocks), []
    for code, tag_count, rows in (_binary_elements if file.binary else _text_elements)(file):
        kind, nodes = _cell_type(code)
        if rows.shape[1] != 1 + tag_count + nodes:
            raise Malformed(f"element {rows[0, 0]} does not have the {nodes} nodes of its type")
        block = raw.add(kind, rows[:, 1 + tag_count :])
        element_tags.append(rows[:, 0])
        if tag_count:
            block.tag(np.abs(rows[:, 1]), names[block.dim], skip_zero=True)
    return raw, element_tags


def _text_elements(file: _File) -> list[tuple[int, int, np.ndarray]]:
    """Return each type of element with its number of tags, and rows of number, tags and nodes."""
    groups = []
    for body in file.bodies("Elements"):
        lines = Lines(body.decode())
        for rows in map(integers, tables(lines.take(lines.count(), "elements"), "elements")):
            for code, alike in by_value(rows[:, 1]):
                for tag_count, chosen in by_value(rows[alike, 2]):
                    groups.append((code, tag_count, np.delete(rows[alike[chosen]], (1, 2), axis=1)))
        if lines:
            raise Malformed("it has more elements than it says")
    return groups


def _binary_elements(file: _File) -> list[tuple[int, int, np.ndarray]]:
    runs = defaultdict(list)
    for left, numbers in file.counted("Elements"):
        while left > 0:
            code, count, tag_count = numbers.take("int", 3).tolist()
            width = 1 + tag_count + _cell_type(code)[1]
            runs[code, tag_count].append(numbers.take("int", count * width).reshape(count, -1))
            left -= count
        numbers.finish()
    return [(*key, np.concatenate(rows)) for key, rows in runs.items()]


def _read_version_4(file: _File, names: dict[int, dict[int, str]]) -> tuple[RawMesh, list[np.ndarray]]:
    groups, raw, element_tags = _physical_groups(file), _nodes(file), []
    for numbers, (dim, entity, code, count) in _blocks(file, "Elements"):
        kind, nodes = _cell_type(code)
        rows = numbers.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        block = raw.add(kind, rows[:, 1:])
        element_tags.append(rows[:, 0])
        for tag in map(abs, groups.get((dim, entity), ())):
            if tag:
                block.name(names[dim].get(tag) or str(tag))
    return raw, element_tags


def _blocks(file: _File, section: str) -> Iterator[tuple[_Numbers, tuple[int, int, int, int]]]:
    """Yield the numbers, ready at each block, with its entity's dimension and tag, its type and its count."""
    for numbers in file.numbers(section):
        for _ in range(int(numbers.take("size", 2 if file.version == 4 else 4)[0])):
            dim, entity, detail = numbers.take("int", 3).tolist()
            if file.version == 4:
                dim, entity = entity, dim
            yield numbers, (dim, entity, detail, numbers.one("size"))
        numbers.finish()


def _nodes(file: _File) -> RawMesh:
    blocks = []
    for numbers, (dim, _, parametric, count) in _blocks(file, "Nodes"):
        width = 3 + dim * parametric
        if file.version == 4:
            blocks.append(numbers.numbered(count, width))
        else:
            tags = numbers.take("size", count)
            blocks.append((tags, numbers.take("real", count * width).reshape(count, width)))
    return _with_nodes(blocks)


def _physical_groups(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, keyed by its dimension and tag."""
    groups = {}
    sections = [name for name in ("Entities", "PartitionedEntities") if name in file.sections]
    for numbers, partitioned in [
        (each, name != "Entities") for name in sections for each in file.numbers(name)
    ]:
        if partitioned:
            numbers.one("size")
            numbers.take("int", 2 * numbers.one("size"))
        for dim, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag, parent_dim = numbers.one("int"), dim
                if partitioned:
                    parent_dim = int(numbers.take("int", 2)[0])
                    numbers.counted()
                numbers.take("real", 3 if dim == 0 and file.version > 4 else 6)
                physical = numbers.counted()
                # The border between two partitions inherits the groups of the entity that it cuts.
                groups[dim, tag] = physical if parent_dim == dim else []
                if dim > 0:
                    numbers.counted()
    return groups


def _add_skfem_names(raw: RawMesh, element_tags: list[np.ndarray], body: bytes, file: _File) -> None:
    """scikit-fem saves each boundary and subdomain as data with one value for each element."""
    header = re.match(rb'\s*1\s+"(skfem:[sb]:.*)"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d+)\r?\n', body)
    if header is None:
        return
    # NumPy 2 makes meshio write a number as np.float64(1.0).
    rest = body[header.end() :] if file.binary else re.sub(rb"np\.\w+\(|\)", b"", body[header.end() :])
    tags, values = _Numbers(rest, "ElementData", file.binary).numbered(int(header[2]), 1)
    by_tag = dict(zip(tags.tolist(), values[:, 0].tolist(), strict=True))
    for block, members in zip(raw.blocks, element_tags, strict=False):
        marks = np.array([by_tag.get(tag, 0) for tag in members.tolist()])
        raw.name_from_arrays(block, {header[1].decode(): marks})
