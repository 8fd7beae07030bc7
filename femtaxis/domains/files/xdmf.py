"""XDMF and DOLFIN's XML before it, with the mesh tags of FEniCS, which meshio does not read."""

import math
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from femtaxis.support.errors import require, warn
from femtaxis.support.limits import check_memory
from femtaxis.support.textfiles import existing_file

from .raw import KINDS, SIMPLICES, RawMesh, chained, kind_named
from .source import Malformed, Source, integers

_ALIASES = {"tri": "triangle", "tet": "tetra", "hex": "hexahedron"}
# These are chains of simplices.
_CHAINS = {"polyvertex": "vertex", "polyline": "line"}
# The codes of a mixed topology -> type and number of nodes; 0 if that number follows the code.
_CODES = {1: ("polyvertex", 0), 2: ("polyline", 0), 3: ("polygon", 0)}
_CODES |= {4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6)}
_CODES |= {9: ("hexahedron", 8), 34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8)}
_CODES |= {38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18)}
_CODES |= {48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)}
# NumberType -> NumPy's letter, and the bytes of one number unless the file says otherwise.
_NUMBERS = {"int": ("i", 4), "uint": ("u", 4), "char": ("i", 1), "uchar": ("u", 1), "short": ("i", 2)}
_DOLFIN_CELLS = ("vertex", "interval", "triangle", "tetrahedron")


def read_xdmf(source: Source) -> RawMesh:
    """Read the first frame: one grid, or all of a spatial collection.

    Further grids on the same points add their tags, as DOLFINx writes them.
    """
    file = _File(source)
    grids = list(_first_frame(file.root, is_part=False))
    if not grids:
        raise Malformed("it has no grid with a topology")
    time = _time(grids[0][0])
    meshes: list[np.ndarray] = []
    plan: list[tuple[Element, int, bool]] = []
    for grid, is_part in grids:
        if time is not None and _time(grid) not in (None, time):
            continue
        points = meshes[0] if meshes and grid.find("Geometry/DataItem") is None else file.points(grid)
        known = next((k for k, other in enumerate(meshes) if np.array_equal(points, other)), len(meshes))
        if known == len(meshes):
            if meshes and not (is_part and grids[0][1]):
                raise Malformed("it holds several meshes; save the one that you need on its own")
            meshes.append(points)
        elif not is_part and _time(grid) is not None:
            continue  # a function on the mesh
        plan.append((grid, sum(map(len, meshes[:known])), bool(plan) and not is_part))
    raw = RawMesh(np.concatenate(meshes), is_partitioned=len(meshes) > 1)
    for grid, first_point, all_are_tags in plan:
        _add_grid(raw, file, grid, first_point, all_are_tags)
    return raw


class _File:
    """The arrays of a file, wherever it keeps them."""

    def __init__(self, source: Source) -> None:
        self.root, self._folder = _parsed(source), source.path.parent

    def part(self, parent: Element, tag: str) -> Element:
        return self._followed(_child(parent, tag))

    def points(self, grid: Element) -> np.ndarray:
        geometry = self.part(grid, "Geometry")
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise Malformed(f"its geometry is of type {layout}, which is not supported")
        columns = [self._values(self._followed(item)).ravel() for item in geometry.iterfind("DataItem")]
        return np.column_stack(columns) if "_" in layout else columns[0].reshape(-1, len(layout))

    def array(self, parent: Element) -> np.ndarray:
        return self._values(self.part(parent, "DataItem"))

    def _followed(self, element: Element) -> Element:
        """Return the element that a Reference stands for: a path within the same file."""
        if (reference := element.get("Reference")) is None:
            return element
        path = (element.text or "").strip() if reference.upper() == "XML" else reference
        if (target := self.root.find(re.sub(r"^/Xdmf|^(?=//)", ".", path))) is None:
            raise Malformed(f"it refers to {path[:60]}, which it does not hold")
        return target

    def _values(self, item: Element) -> np.ndarray:
        if (kind := item.get("ItemType", item.get("Type", "Uniform"))).lower() != "uniform":
            raise Malformed(f"it has data of type {kind}, which is not supported")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "HDF":
            h5py = require("h5py", "formats", "Reading XDMF with HDF5 data")
            file, _, inside = text.rpartition(":")
            with h5py.File(existing_file(self._folder / file), "r") as store:
                check_memory(12 * store[inside].nbytes, f"Reading {file}", "Use a coarser mesh.")
                return store[inside][()]
        shape = [int(word) for word in item.attrib["Dimensions"].split()]
        letter, size = _NUMBERS.get(item.get("NumberType", item.get("DataType", "")).lower(), ("f", 4))
        if storage == "BINARY":
            dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{letter}{item.get('Precision', size)}"
            values = np.fromfile(existing_file(self._folder / text), dtype, offset=int(item.get("Seek", 0)))
            return values[: math.prod(shape)].reshape(shape)
        values = np.array(text.split(), dtype=float).reshape(shape)
        return values if letter == "f" else integers(values)


def _first_frame(parent: Element, is_part: bool) -> Iterator[tuple[Element, bool]]:
    """Yield the grids with cells, of a series only the first, and whether each is in a spatial collection."""
    is_series = parent.get("CollectionType", "").lower() == "temporal"
    holds_parts = is_part or (parent.tag == "Grid" and not is_series)
    for member in parent:
        found = []
        if member.tag == "Domain" or (member.tag == "Grid" and _is_collection(member)):
            found = list(_first_frame(member, holds_parts))
        elif member.tag == "Grid" and member.find("Topology") is not None:
            found = [(member, holds_parts)]
        elif member.tag.endswith("}include") and (other := member.get("href")):
            warn(f"The XDMF file includes {other[:60]}, which was not read. Save the mesh in a single file.")
        yield from found
        if is_series and found:
            return


def _is_collection(grid: Element) -> bool:
    return grid.find("Grid") is not None or grid.get("GridType", "").lower() in ("collection", "tree")


def _time(grid: Element) -> float | None:
    time = grid.find("Time")
    return None if time is None else float(time.get("Value", 0))


def _add_grid(raw: RawMesh, file: _File, grid: Element, first_point: int, all_are_tags: bool) -> None:
    topology = file.part(grid, "Topology")
    named = {each.get("Name", ""): file.array(each) for each in grid.iterfind("Attribute[@Center='Cell']")}
    arrays = {}
    for label, values in named.items():
        # FEniCS calls its tags anything, but keeps them in a grid of their own or as integers.
        are_tags = all_are_tags or (len(named) == 1 and values.dtype.kind != "f")
        arrays[f"{label} tags" if are_tags and ":" not in label else label] = values
    shift = first_point - int(topology.get("BaseOffset", 0))
    for name, nodes, rows in _cells(topology, integers(file.array(topology))):
        kind = _CHAINS.get(name) or kind_named(_ALIASES.get(name, name))
        if name in _CHAINS:
            nodes, rows = chained(kind, nodes, rows)
        block = raw.add(kind, nodes + shift)
        raw.name_from_arrays(block, {label: values[rows] for label, values in arrays.items()})
        for group in grid.iterfind("Set[@SetType='Cell'][@Name]"):
            block.name(group.attrib["Name"], np.flatnonzero(np.isin(rows, file.array(group))))
    for group in grid.iterfind("Set[@SetType='Node'][@Name]"):
        name, members = group.attrib["Name"], raw.indices(file.array(group).ravel() + first_point)
        raw.vertex_sets[name] = np.union1d(raw.vertex_sets.get(name, members), members)


def _cells(topology: Element, nodes: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return each type of cell with the nodes of its cells, and their places in the file."""
    name, _, detail = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")
    if name == "mixed":
        return _mixed(nodes.ravel().tolist())
    count = int(topology.get("NumberOfElements", topology.get("Dimensions", "0")).split()[0])
    width = int(re.sub(r"\D", "", detail) or topology.get("NodesPerElement", "0"))
    corners = None if name in _CHAINS else KINDS[kind_named(_ALIASES.get(name, name))][1]
    if not width and nodes.ndim == 2 and (len(nodes) == count or not corners):
        width = nodes.size // (count or len(nodes))
    width = width or corners or (nodes.size // count if count else 1 + (name == "polyline"))
    return [(name, nodes.reshape(-1, width), np.arange(nodes.size // width))]


def _mixed(stream: list[int]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    groups: dict[tuple[str, int], list[list[int]]] = {}
    position = count = 0
    while position < len(stream):
        name, size = _CODES[stream[position]]
        position += 1 if size else 2
        size = size or max(stream[position - 1], 1)
        groups.setdefault((name, size), []).append([count, *stream[position : position + size]])
        position, count = position + size, count + 1
    return [(name, np.array(rows)[:, 1:], np.array(rows)[:, 0]) for (name, _), rows in groups.items()]


def read_dolfin(source: Source) -> RawMesh:
    """Read the mesh with its marked domains, and the cell tags that dolfin-convert leaves beside it."""
    mesh = _child(_parsed(source), "mesh")
    if mesh.attrib["celltype"] not in _DOLFIN_CELLS:
        raise Malformed(f"it has cells of type {mesh.attrib['celltype']}, which are not supported")
    dim = _DOLFIN_CELLS.index(mesh.attrib["celltype"])
    vertices = _entries(_child(mesh, "vertices"), ["index", *"xyz"[: int(mesh.attrib["dim"])]])
    cells = _entries(_child(mesh, "cells"), ["index", *(f"v{i}" for i in range(dim + 1))])
    raw = RawMesh(vertices[:, 1:], vertices[:, 0])
    block = raw.add(SIMPLICES[dim], cells[:, 1:])
    for marks in mesh.iterfind("domains/mesh_value_collection"):
        owners, local, tags = integers(_entries(marks, ["cell_index", "local_entity", "value"])).T
        if int(marks.attrib["dim"]) == dim:
            for tag in np.unique(tags):
                block.name(str(tag), owners[tags == tag])
        elif int(marks.attrib["dim"]) == dim - 1:
            # Facet i lies opposite the cell's i-th lowest vertex, except on an interval.
            kept = (np.arange(dim + 1) != local[:, None]) ^ (dim == 1)
            facets = np.sort(cells[owners, 1:], axis=1)[kept].reshape(-1, dim)
            raw.add(SIMPLICES[dim - 1], facets).tag(tags, skip_zero=True)
    regions = source.companion("_physical_region.xml")
    function = _parsed(regions).find("mesh_function") if regions else None
    if function is not None and "size" in function.attrib:
        block.tag(_entries(function, ["index", "value"])[:, 1])
    return raw


def _entries(parent: Element, keys: list[str]) -> np.ndarray:
    """Return some attributes of each child, sorted by the first."""
    if len(parent) != int(parent.attrib["size"]):
        raise Malformed(f"it has {len(parent)} of its {parent.attrib['size']} {parent.tag}")
    rows = np.array([each.attrib[key] for each in parent for key in keys], dtype=float).reshape(-1, len(keys))
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _parsed(source: Source) -> Element:
    try:
        return ElementTree.fromstring(source.text.lstrip())
    except ElementTree.ParseError as error:
        raise Malformed(f"its XML is broken ({error})") from error


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    if found is None:
        raise Malformed(f"its <{parent.tag}> has no <{tag}>")
    return found
