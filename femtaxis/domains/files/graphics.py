"""Surfaces: OBJ, OFF, WKT and PLY.

meshio refuses texture seams, polygons, and PLY's edges and the name vertex_index; it hangs on broken WKT.
"""

import re
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from .raw import RawMesh
from .source import Malformed, Source, table, tables

_CODES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"}
_CODES |= {"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
_CODES |= {"int64": "q", "uint64": "Q", "float": "f", "float32": "f", "double": "d", "float64": "d"}
# A property's name -> the type of its value, which for a list follows the type of its length.
_Properties = dict[str, list[str]]
_Take = Callable[[str, int], Sequence[float]]


def read_obj(source: Source) -> RawMesh:
    """Read the vertices and faces, with the groups as regions."""
    points: list[str] = []
    faces, groups = defaultdict(list), defaultdict(list)
    group = ""
    drawn: list[int] = []  # the vertices of lines and points
    for line in re.sub(r"#.*|\\\n", " ", source.text).split("\n"):
        keyword, *words = line.split() or [""]
        if keyword == "v":
            points.append(" ".join(words) or line)
        elif keyword in ("f", "l", "p"):
            numbers = [int(word.partition("/")[0]) for word in words]
            # A negative number counts back from the latest vertex.
            numbers = [n if n >= 0 else len(points) + 1 + n for n in numbers]
            if keyword == "f":
                faces[len(words)].append(numbers)
                groups[len(words)].append(group)
            else:
                drawn += numbers
        elif keyword == "g":
            group = " ".join(words)
    raw = RawMesh(table(points, 3, "vertices"), 1, has_no_end=True)
    raw.used[raw.indices(np.array(drawn))] = True
    # MeshLab states the count in a comment.
    stated, found = re.search(r"(?m)^# Faces: (\d+)$", source.head), sum(map(len, faces.values()))
    if stated and found < int(stated[1]):
        raise Malformed(f"it ends after {found} of the {stated[1]} faces that its heading states")
    for size, rows in faces.items():
        block = raw.add_faces(np.array(rows))
        names, members = np.unique(groups[size], return_inverse=True)
        for index, name in enumerate(names.tolist()):
            if name:
                block.name(name, np.flatnonzero(members == index))
    return raw


def read_off(source: Source) -> RawMesh:
    """Read the vertices and faces, without their colours."""
    lines = source.lines()
    counts = lines.next().partition("OFF")[2].split() or lines.next().split()
    raw = RawMesh(lines.table(int(counts[0]), 3, "vertices"))
    for rows in tables(lines.take(int(counts[1]), "faces"), "faces", count_column=0):
        raw.add_faces(rows[:, 1:])
    return raw


def read_tin(source: Source) -> RawMesh:
    """Read a triangulated irregular network, in which each triangle is a closed ring of four points."""
    rings = [ring.split(",") for ring in re.findall(r"\(([^()]*)\)", source.text)]
    if source.text.count("(") != source.text.count(")") or {len(ring) for ring in rings} != {4}:
        raise Malformed("it is not a whole TIN of triangles")
    points = table([f"{point} 0" for ring in rings for point in ring[:3]], 3, "points")
    raw = RawMesh(points, is_soup=True)
    raw.add("triangle", np.arange(len(points)).reshape(-1, 3))
    return raw


def read_ply(source: Source) -> RawMesh:
    """Read the vertices and faces. A face property such as ``material`` or ``region`` names regions."""
    header, found, _ = source.head.partition("end_header")
    if not found:
        raise Malformed("it ends within its header")
    take, elements = _numbers(source, header), {}
    for name, count, lines in re.findall(r"(?m)^element\s+(\S+)\s+(\d+)((?:\s*(?!element)\w.*)*)", header):
        stated = [line.split()[1:] for line in lines.split("\n") if line.startswith("property")]
        properties = {words[-1]: [_CODES[word] for word in words[:-1] if word != "list"] for words in stated}
        elements[name] = _columns(take, int(count), properties, name)
    vertices, faces = elements["vertex"], elements.get("face", {})
    raw = RawMesh(np.column_stack([vertices[axis] for axis in "xyz" if axis in vertices]))
    rings = faces.pop("vertex_indices", None) or faces.pop("vertex_index", [])
    sizes = np.array([len(ring) for ring in rings])
    for rows in (np.flatnonzero(sizes == size) for size in dict.fromkeys(sizes.tolist())):
        block = raw.add_faces(np.array([rings[row] for row in rows]))
        single = {name: values for name, values in faces.items() if np.ndim(values[0]) == 0}
        raw.name_from_arrays(block, {name: np.array(values)[rows] for name, values in single.items()})
    return raw


def _columns(take: _Take, count: int, properties: _Properties, element: str) -> dict[str, list]:
    columns: dict[str, list] = {name: [] for name in properties}
    for done in range(count if properties else 0):
        try:
            for name, codes in properties.items():
                (first,) = take(codes[0], 1)
                columns[name].append(take(codes[1], int(first)) if len(codes) > 1 else first)
        except (EOFError, struct.error):
            raise Malformed(f"it ends after {done} of its {count} rows of {element} data") from None
    return columns


def _numbers(source: Source, header: str) -> _Take:
    """Return a function that gives the next so many numbers of a type."""
    if re.search(r"format\s+ascii", header):
        words = map(float, source.text.partition("end_header")[2].split())

        def take_words(code: str, count: int) -> Sequence[float]:
            if len(numbers := list(islice(words, count))) < count:
                raise EOFError
            return array("f", numbers) if code == "f" else numbers

        return take_words

    order = ">" if "binary_big_endian" in header else "<"
    position = source.data.index(b"\n", source.data.index(b"end_header")) + 1

    def take_bytes(code: str, count: int) -> tuple[float, ...]:
        nonlocal position
        layout = f"{order}{count}{code}"
        start, position = position, position + struct.calcsize(layout)
        return struct.unpack_from(layout, source.data, start)

    return take_bytes
