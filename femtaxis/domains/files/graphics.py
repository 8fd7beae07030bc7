"""Surfaces as text: OBJ, OFF and WKT. meshio refuses texture seams and polygons, and hangs on broken WKT."""

import re
from collections import defaultdict

import numpy as np

from .raw import RawMesh
from .source import Malformed, Source, by_width, table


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
    for size, group in by_width(lines.take(int(counts[1]), "faces"), 0).items():
        raw.add_faces(table(group, 1 + size, "faces")[:, 1:])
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
