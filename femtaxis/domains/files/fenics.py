"""The files of FEniCS: XDMF, and DOLFIN's older XML. meshio reads neither's mesh tags."""

import math
from xml.etree import ElementTree

import numpy as np

from femtaxis.errors import require
from femtaxis.limits import check_memory
from femtaxis.textfiles import existing_file

from .raw import KINDS, SIMPLICES, RawMesh, kind_named
from .source import Malformed, Source, integers

_DOLFIN_CELLS = ("vertex", "interval", "triangle", "tetrahedron")
_XDMF_ALIASES = {
    "polyline": "line",
    "polyvertex": "vertex",
    "tri": "triangle",
    "tet": "tetra",
    "hex": "hexahedron",
}
# The codes of a mixed topology -> kind and number of nodes; None if that number follows the code.
_XDMF_CODES = {
    1: ("vertex", None),
    2: ("line", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quad", 4),
}
_XDMF_CODES |= {6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3)}
_XDMF_CODES |= {35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10)}
_XDMF_CODES |= {39: ("pyramid", 13), 40: ("wedge", 15), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}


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
    if (
        regions
        and (function := _parsed(regions).find("mesh_function")) is not None
        and "size" in function.attrib
    ):
        block.tag(_entries(function, ["index", "value"])[:, 1])
    return raw


def read_xdmf(source: Source) -> RawMesh:
    """Read the first grid. Later grids on the same points add their tags, as DOLFINx writes them."""
    grids = [grid for grid in _parsed(source).iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise Malformed("it has no grid with a topology")
    geometry = _child(grids[0], "Geometry")
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise Malformed(f"its geometry is of type {layout}, which is not supported")
    columns = [_values(item, source) for item in geometry.iterfind("DataItem")]
    raw = RawMesh(np.column_stack(columns) if "_" in layout else columns[0].reshape(-1, len(layout)))
    _add_grid(raw, grids[0], source, all_are_tags=False)
    for grid in grids[1:]:
        own = grid.find("Geometry/DataItem")
        if grid.find("Time") is not None:
            continue
        if own is not None and not np.array_equal(_values(own, source), columns[0]):
            raise Malformed("it holds several meshes; save the one that you need on its own")
        _add_grid(raw, grid, source, all_are_tags=True)
    return raw


def _add_grid(raw: RawMesh, grid: ElementTree.Element, source: Source, all_are_tags: bool) -> None:
    topology = _child(grid, "Topology")
    nodes = _values(_child(topology, "DataItem"), source)
    arrays = {
        attribute.get("Name", ""): _values(_child(attribute, "DataItem"), source)
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
    }
    if all_are_tags or len(arrays) == 1:
        # FEniCS calls its tags anything, but keeps them in a grid of their own or as integers.
        arrays = {
            f"{label} tags"
            if ":" not in label and (all_are_tags or values.dtype.kind != "f")
            else label: values
            for label, values in arrays.items()
        }
    name = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")[0]
    if name == "mixed":
        parts = _mixed(integers(nodes.ravel()).tolist())
    else:
        kind = kind_named(_XDMF_ALIASES.get(name, name))
        width = (
            nodes.shape[1] if nodes.ndim == 2 else int(topology.get("NodesPerElement", KINDS[kind][1] or 0))
        )
        parts = [(kind, nodes.reshape(-1, width), np.arange(nodes.size // width))]
    for kind, cells, rows in parts:
        raw.name_from_arrays(raw.add(kind, cells), {label: values[rows] for label, values in arrays.items()})


def _mixed(stream: list[int]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return the kind, the cells and their places in the file, for each kind in a mixed topology."""
    groups: dict[tuple[str, int], list[list[int]]] = {}
    position = count = 0
    while position < len(stream):
        kind, size = _XDMF_CODES[stream[position]]
        position += 1 if size else 2
        size = size or max(stream[position - 1], 1)
        groups.setdefault((kind, size), []).append([count, *stream[position : position + size]])
        position, count = position + size, count + 1
    return [(kind, np.array(rows)[:, 1:], np.array(rows)[:, 0]) for (kind, _), rows in groups.items()]


def _values(item: ElementTree.Element, source: Source) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    if storage == "HDF":
        h5py = require("h5py", "formats", "Reading XDMF with HDF5 data")
        file, _, inside = text.rpartition(":")
        with h5py.File(existing_file(source.path.parent / file), "r") as store:
            check_memory(12 * store[inside].nbytes, f"Reading {file}", "Use a coarser mesh.")
            return store[inside][()]
    shape = [int(word) for word in item.attrib["Dimensions"].split()]
    letter = {"int": "i", "uint": "u"}.get(item.get("NumberType", item.get("DataType", "")).lower(), "f")
    if storage == "BINARY":
        dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{letter}{item.get('Precision', '4')}"
        values = np.fromfile(existing_file(source.path.parent / text), dtype, offset=int(item.get("Seek", 0)))
        return values[: math.prod(shape)].reshape(shape)
    values = np.array(text.split(), dtype=float).reshape(shape)
    return values if letter == "f" else integers(values)


def _parsed(source: Source) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(source.text.lstrip())
    except ElementTree.ParseError as error:
        raise Malformed(f"its XML is broken ({error})") from error


def _child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    child = parent.find(tag)
    if child is None:
        raise Malformed(f"its <{parent.tag}> has no <{tag}>")
    return child


def _entries(parent: ElementTree.Element, keys: list[str]) -> np.ndarray:
    """Return some attributes of each child, sorted by the first."""
    if len(parent) != int(parent.attrib["size"]):
        raise Malformed(f"it has {len(parent)} of its {parent.attrib['size']} {parent.tag}")
    rows = np.array([[child.attrib[key] for key in keys] for child in parent], dtype=float).reshape(
        -1, len(keys)
    )
    return rows[np.argsort(rows[:, 0], kind="stable")]
