"""Gmsh 2 and 4, as text or binary.

meshio refuses valid files with untagged entities, and gives an entity only the first of its groups.
"""

import re
from collections import defaultdict

import numpy as np

from femtaxis.textfiles import decode

from .raw import KINDS, Block, RawMesh, by_value, kind_named
from .record import from_record
from .source import Lines, Malformed, Source, integers, tables

_LINEAR = {15: "vertex", 1: "line", 2: "triangle", 3: "quad", 4: "tetra"}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


class _Numbers:
    """The numbers of one section in order, whether it is text or binary."""

    def __init__(self, body: bytes, what: str, binary: dict[str, str] | None) -> None:
        self._body, self._what, self._binary, self._position = body, what, binary, 0
        if binary is None:
            try:
                self._values = np.fromstring(body, sep=" ")
            except ValueError as error:
                raise Malformed(f"its ${what} section holds something other than numbers") from error

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next values of a kind: "int", "size" or "real"."""
        if self._binary is not None:
            return self.records(np.dtype(self._binary[kind]), count)
        values = self._values[self._position : self._position + count]
        if len(values) != count:
            raise self._short()
        self._position += count
        return values if kind == "real" else integers(values)

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        start, self._position = self._position, self._position + count * dtype.itemsize
        if not start <= self._position <= len(self._body):
            raise self._short()
        return np.frombuffer(self._body, dtype, count, start)

    def numbered(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the next rows that each hold an integer and ``width`` reals."""
        if self._binary is None:
            rows = self.take("real", count * (1 + width)).reshape(count, 1 + width)
            return integers(rows[:, 0]), rows[:, 1:]
        rows = self.records(
            np.dtype([("tag", self._binary["int"]), ("x", self._binary["real"], (width,))]), count
        )
        return rows["tag"], rows["x"]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """Return a list of integers that starts with its length."""
        return self.take("int", self.one("size")).tolist()

    def _short(self) -> Malformed:
        return Malformed(f"its ${self._what} section is shorter than it says")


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
            order = "<" if self.body("MeshFormat").partition(b"\n")[2][:1] == b"\x01" else ">"
            self.binary = {"int": f"{order}i4", "size": f"{order}u{header[3]}", "real": f"{order}f8"}
        if int(self.version) not in (2, 4) or (self.version == 4 and self.binary):
            raise Malformed(f"this kind of version {header[1]} is not supported; save it in 2.2 or 4.1")

    def body(self, section: str) -> bytes:
        if section not in self.sections:
            raise Malformed(f"it has no ${section} section")
        return self.sections[section][0]

    def numbers(self, section: str) -> _Numbers:
        return _Numbers(self.body(section), section, self.binary)

    def counted(self, section: str) -> tuple[int, _Numbers]:
        """Return the count that starts a section of version 2, which is always text, and what follows."""
        count, _, rest = self.body(section).lstrip().partition(b"\n")
        return int(count), _Numbers(rest, section, self.binary)


def read_gmsh(source: Source) -> RawMesh:
    """Read the nodes, the elements, and the physical groups with their names."""
    file = _File(source)
    record = from_record(file.body("Femtaxis")) if "Femtaxis" in file.sections else None
    names = _names(file)
    if record:
        for dim, tag, name in record["names"]:
            names[dim][tag] = name
    raw, element_tags = (_read_version_2 if file.version < 4 else _read_version_4)(file, names)
    raw.record = record
    for body in file.sections.get("ElementData", []):
        _add_skfem_names(raw, element_tags, body, file)
    return raw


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
    names = _LINEAR
    if code not in names:
        from meshio.gmsh import gmsh_to_meshio_type  # slow to load

        # meshio's names end in the number of nodes, unless the cell is linear. It lacks incomplete triangles.
        names = gmsh_to_meshio_type | {20: "triangle9", 22: "triangle12", 24: "triangle15"}
    if code not in names:
        raise Malformed(f"it has elements of type {code}, which are not supported")
    kind, digits = kind_named(names[code]), re.sub(r"\D", "", names[code])
    return kind, int(digits or KINDS[kind][1] or 0)


def _read_version_2(file: _File, names: dict[int, dict[int, str]]) -> tuple[RawMesh, list[np.ndarray]]:
    count, numbers = file.counted("Nodes")
    tags, points = numbers.numbered(count, 3)
    raw, element_tags = RawMesh(points, tags), []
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
    lines, groups = Lines(file.body("Elements").decode()), []
    for rows in map(integers, tables(lines.take(lines.count(), "elements"), "elements")):
        for code, alike in by_value(rows[:, 1]):
            for tag_count, chosen in by_value(rows[alike, 2]):
                groups.append((code, tag_count, np.delete(rows[alike[chosen]], (1, 2), axis=1)))
    if lines:
        raise Malformed("it has more elements than it says")
    return groups


def _binary_elements(file: _File) -> list[tuple[int, int, np.ndarray]]:
    left, numbers = file.counted("Elements")
    runs, widths = defaultdict(list), {}
    while left > 0:
        code, count, tag_count = numbers.take("int", 3).tolist()
        if code not in widths:
            widths[code] = 1 + _cell_type(code)[1]
        runs[code, tag_count].append(
            numbers.take("int", count * (widths[code] + tag_count)).reshape(count, -1)
        )
        left -= count
    return [(*key, np.concatenate(rows)) for key, rows in runs.items()]


def _read_version_4(file: _File, names: dict[int, dict[int, str]]) -> tuple[RawMesh, list[np.ndarray]]:
    groups, raw, element_tags = _physical_groups(file), _nodes(file), []
    numbers = file.numbers("Elements")
    for _ in range(_block_count(numbers, file)):
        dim, entity, code, count = _block_header(numbers, file)
        kind, nodes = _cell_type(code)
        rows = numbers.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        block = raw.add(kind, rows[:, 1:])
        element_tags.append(rows[:, 0])
        for tag in map(abs, groups.get((dim, entity), ())):
            if tag:
                block.name(names[dim].get(tag) or str(tag))
    return raw, element_tags


def _block_count(numbers: _Numbers, file: _File) -> int:
    return int(numbers.take("size", 2 if file.version == 4 else 4)[0])


def _block_header(numbers: _Numbers, file: _File) -> tuple[int, int, int, int]:
    dim, entity, detail = numbers.take("int", 3).tolist()
    if file.version == 4:
        dim, entity = entity, dim
    return dim, entity, detail, numbers.one("size")


def _nodes(file: _File) -> RawMesh:
    numbers = file.numbers("Nodes")
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(_block_count(numbers, file)):
        dim, _, parametric, count = _block_header(numbers, file)
        width = 3 + dim * parametric
        if file.version == 4:
            block_tags, coordinates = numbers.numbered(count, width)
        else:
            block_tags = numbers.take("size", count)
            coordinates = numbers.take("real", count * width).reshape(count, width)
        tags.append(block_tags.astype(np.int64))
        points.append(coordinates[:, :3])
    return RawMesh(np.concatenate(points), np.concatenate(tags))


def _physical_groups(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, keyed by its dimension and tag."""
    groups = {}
    for section in file.sections.keys() & {"Entities", "PartitionedEntities"}:
        numbers, partitioned = file.numbers(section), section != "Entities"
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
    blocks: list[Block] = raw.blocks[: len(element_tags)]
    for block, members in zip(blocks, element_tags, strict=True):
        raw.name_from_arrays(
            block, {header[1].decode(): np.array([by_tag.get(tag, 0) for tag in members.tolist()])}
        )
