"""DOLFIN's XML, with its mesh tags, which meshio does not read."""

from xml.etree import ElementTree

import numpy as np

from .raw import SIMPLICES, RawMesh
from .source import Malformed, Source, child, integers, parsed

_DOLFIN_CELLS = ("vertex", "interval", "triangle", "tetrahedron")


def read_dolfin(source: Source) -> RawMesh:
    """Read the mesh with its marked domains, and the cell tags that dolfin-convert leaves beside it."""
    mesh = child(parsed(source), "mesh")
    if mesh.attrib["celltype"] not in _DOLFIN_CELLS:
        raise Malformed(f"it has cells of type {mesh.attrib['celltype']}, which are not supported")
    dim = _DOLFIN_CELLS.index(mesh.attrib["celltype"])
    vertices = _entries(child(mesh, "vertices"), ["index", *"xyz"[: int(mesh.attrib["dim"])]])
    cells = _entries(child(mesh, "cells"), ["index", *(f"v{i}" for i in range(dim + 1))])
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
        and (function := parsed(regions).find("mesh_function")) is not None
        and "size" in function.attrib
    ):
        block.tag(_entries(function, ["index", "value"])[:, 1])
    return raw


def _entries(parent: ElementTree.Element, keys: list[str]) -> np.ndarray:
    """Return some attributes of each child, sorted by the first."""
    if len(parent) != int(parent.attrib["size"]):
        raise Malformed(f"it has {len(parent)} of its {parent.attrib['size']} {parent.tag}")
    rows = np.array([[each.attrib[key] for key in keys] for each in parent], dtype=float).reshape(
        -1, len(keys)
    )
    return rows[np.argsort(rows[:, 0], kind="stable")]
