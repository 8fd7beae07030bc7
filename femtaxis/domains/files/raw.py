"""A mesh as its file states it: any kinds of cell, of any dimension, with their tags.

What a written file records beyond its format's own means is its "record", one line of JSON.
"""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femtaxis.support.arguments import positive
from femtaxis.support.formats import VERSIONS, check_format

from .source import Malformed, integers

#: Kind of cell -> its dimension and its number of corners. Curved cells list their corners first.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge", 15: "wedge"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_OTHER_NAMES = {"edge": "line", "curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}

# Cell arrays with these words in their names hold tags, in the files of one program or another.
_TAG_ARRAY = re.compile(
    r"physical|:ref$|tags?$|material|region|domain|attribute|marker|label|zone|name_to_read|entityids",
    re.IGNORECASE,
)
# scikit-fem stores a boundary as one bit for each of these facets of a cell.
_SKFEM_FACETS = {
    "line": ((0,), (1,)),
    "triangle": ((0, 1), (1, 2), (0, 2)),
    "quad": ((0, 1), (1, 2), (2, 3), (0, 3)),
    "tetra": ((0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)),
}


@dataclass
class Block:
    """Cells of one kind. ``groups`` maps a name to rows of ``corners``."""

    kind: str
    corners: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return KINDS[self.kind][0]

    def tag(
        self, tags: np.ndarray, names: Mapping[int, str] | None = None, *, skip_zero: bool = False
    ) -> None:
        """Group the cells by one number each. A number without a name is its own name."""
        for tag, rows in by_value(integers(np.ravel(tags))):
            if tag or not skip_zero:
                self.name((names or {}).get(tag) or str(tag), rows)

    def name(self, name: str, rows: np.ndarray | None = None) -> None:
        """Add some rows, or all, to a group."""
        rows = np.arange(len(self.corners)) if rows is None else np.asarray(rows, dtype=np.int64)
        if len(rows):
            self.groups[name] = np.union1d(self.groups[name], rows) if name in self.groups else rows


@dataclass
class RawMesh:
    """What a reader returns."""

    points: np.ndarray
    #: The numbers by which the file's cells refer to the points, or the first one if they count up.
    numbering: np.ndarray | int = 0
    blocks: list[Block] = field(default_factory=list)
    #: Named sets of vertices; each names the outer facets that lie within it.
    vertex_sets: dict[str, np.ndarray] = field(default_factory=dict)
    #: What `Domain.write` recorded, if it wrote the file.
    record: dict[str, Any] | None = None
    #: Whether the format cannot tell coincident vertices apart, so that all are one.
    is_soup: bool = False
    #: Whether the file says that it is in pieces, which then repeat the vertices where they meet.
    is_partitioned: bool = False
    #: Whether nothing in the file says how many cells it should have, so that a cut could pass unseen.
    has_no_end: bool = False

    def __post_init__(self) -> None:
        self.points = np.asarray(self.points, dtype=np.float64)
        self.used = np.zeros(len(self.points), dtype=bool)
        if isinstance(self.numbering, np.ndarray):
            self._order = np.argsort(self.numbering)
            self._sorted = integers(self.numbering)[self._order]
            if len(repeats := self._sorted[1:][np.diff(self._sorted) == 0]):
                raise Malformed(f"it defines vertex {repeats[0]} twice")

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.corners)), default=0)

    @property
    def cells(self) -> list[np.ndarray]:
        """The corners of the cells of the highest dimension, block by block."""
        dim = self.dim
        return [block.corners for block in self.blocks if block.dim == dim and len(block.corners)]

    def indices(self, numbers: np.ndarray) -> np.ndarray:
        """Translate the file's vertex numbers into rows of ``points``."""
        numbers = integers(np.asarray(numbers))
        if isinstance(self.numbering, np.ndarray) and len(self.points):
            place = np.searchsorted(self._sorted, numbers).clip(max=len(self.points) - 1)
            rows, missing = self._order[place], self._sorted[place] != numbers
        else:
            rows = numbers - (self.numbering if isinstance(self.numbering, int) else 0)
            missing = (rows < 0) | (rows >= len(self.points))
        if missing.any():
            raise Malformed(f"it refers to vertex {numbers[missing][0]}, which it does not define")
        return rows

    def add(self, kind: str, numbers: np.ndarray) -> Block:
        """Add cells, given by the file's vertex numbers. Nodes beyond the corners are left out."""
        nodes = self.indices(numbers)
        if nodes.ndim != 2 or nodes.shape[1] < (KINDS[kind][1] or 3):
            raise Malformed(f"a {kind} has too few vertices")
        self.used[nodes] = True
        self.blocks.append(Block(kind, nodes[:, : KINDS[kind][1]]))
        return self.blocks[-1]

    def add_faces(self, numbers: np.ndarray) -> Block:
        """Add polygons of one size, given by the file's vertex numbers."""
        return self.add("triangle" if numbers.shape[1] == 3 else "polygon", numbers)

    def add_facets(self, name: str, corners: np.ndarray) -> None:
        """Add named facets, given by rows of ``points``."""
        self.blocks.append(Block(("vertex", "line", "triangle", "quad")[corners.shape[1] - 1], corners))
        self.blocks[-1].name(name)

    def name_from_arrays(self, block: Block, arrays: Mapping[str, np.ndarray]) -> None:
        """Take a block's names from those of its cell arrays that hold tags rather than results."""
        whole = {
            label: np.ravel(values)
            for label, values in arrays.items()
            if values.dtype.kind in "iuf" and values.size == len(block.corners)
            if np.isfinite(values).all() and not (values % 1).any()
        }
        for label, values in whole.items():
            if label.startswith("skfem:s:"):
                block.name(label[8:], np.flatnonzero(values))
            elif label.startswith("skfem:b:"):
                for bit, facet in enumerate(_SKFEM_FACETS.get(block.kind, ())):
                    self.add_facets(label[8:], block.corners[integers(values) >> bit & 1 == 1][:, facet])
        tags = [
            label
            for label in whole
            if _TAG_ARRAY.search(label) and not label.startswith(("skfem:", "gmsh:dim"))
        ]
        if tags:
            block.tag(whole[tags[0]], skip_zero="physical" in tags[0])


def kind_of(dim: int, nodes: int) -> str:
    """Return the kind of a linear or quadratic cell with this many nodes."""
    kind = SIMPLICES[dim] if dim < 2 else (_FACES if dim == 2 else _SOLIDS).get(nodes)
    if kind is None:
        raise Malformed(f"it has {dim}D cells of {nodes} nodes, which are not supported")
    return kind


def kind_named(cell_type: str) -> str:
    """Return the kind of a cell type as meshio or VTK names it, such as "tetra10"."""
    name = re.sub(r"\d+$", "", cell_type.lower()).rpartition("_")[2]
    kind = _OTHER_NAMES.get(name, name)
    if kind not in KINDS or cell_type.lower() == "quadratic_polygon":
        raise Malformed(f"it has cells of type {cell_type}, which are not supported")
    return kind


def chained(kind: str, nodes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut chains, such as polylines, into simplices that share all but one vertex. Each keeps its row."""
    width = KINDS[kind][0] + 1
    links = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1)
    return links.reshape(-1, width), np.repeat(rows, links.shape[1])


def by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct integer with the places where it stands."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(rows):
            yield int(values[rows[0]]), rows


def to_record(place: dict[str, Any], **more: Any) -> str:
    """Return the record of a domain with its "crs", "scale" and "wall_radius", in ASCII."""
    return json.dumps({"version": VERSIONS["mesh record"], **place, **more})


def from_record(text: str | bytes) -> dict[str, Any]:
    """Parse and check a record."""
    record = json.loads(text)
    if not isinstance(record, dict) or not isinstance(record.get("crs"), str | None):
        raise Malformed("its femtaxis record is damaged")
    check_format("mesh record", "The mesh file's record", record.get("version"))
    positive(record["scale"], "The recorded scale")
    if record["wall_radius"] is not None:
        positive(record["wall_radius"], "The recorded radius")
    return record


def checksum(points: np.ndarray) -> int:
    """Return a number that changes when (n, 3) points are moved or renumbered."""
    return zlib.crc32(np.asarray(points, dtype="<f8").tobytes())
