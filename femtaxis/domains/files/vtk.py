"""VTK's legacy and XML files, through VTK's own readers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyvista
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from femtaxis.support.errors import warn

from .raw import RawMesh, by_value, chained, checksum, from_record, kind_named
from .source import Malformed, Source

# These list their corners axis by axis rather than in a ring.
_AXIS_ALIGNED = {"PIXEL": ("quad", [0, 1, 3, 2]), "VOXEL": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
# These are chains of simplices that overlap in all but one vertex.
_CHAINS = {"POLY_VERTEX": "vertex", "POLY_LINE": "line", "TRIANGLE_STRIP": "triangle"}
# An array of flags, and its bits for a cell that is a duplicate, refined or hidden, and for a hidden point.
_GHOSTS, _GHOST_CELL, _HIDDEN_POINT = "vtkGhostType", 1 | 8 | 32, 2


def read_vtk(source: Source) -> RawMesh:
    """Read any single data set, with its integer tags or the names that `Domain.write` gave it."""
    grid = _grid(source)
    raw = RawMesh(np.array(grid.points), is_partitioned=source.data.count(b"<Piece ") > 1)
    if not grid.n_cells:
        return raw
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = np.asarray(grid.cell_connectivity)
    arrays = {label: np.asarray(values) for label, values in grid.cell_data.items()}
    record = _record(grid, source)
    ghosts = np.asarray(grid.cell_data.get(_GHOSTS, np.zeros(grid.n_cells)), np.uint8) & _GHOST_CELL > 0
    hidden = np.asarray(grid.point_data.get(_GHOSTS, np.zeros(grid.n_points)), np.uint8) & _HIDDEN_POINT > 0
    for code, alike in by_value(np.asarray(grid.celltypes)):
        name = pyvista.CellType(code).name
        for size, chosen in by_value(np.diff(offsets)[alike]) if name != "EMPTY_CELL" else ():
            rows = alike[chosen]
            nodes = connectivity[offsets[rows, None] + np.arange(size)]
            shown = ~ghosts[rows] & ~hidden[raw.indices(nodes)].any(axis=1)
            rows, nodes = rows[shown], nodes[shown]
            if name in _CHAINS:
                kind = _CHAINS[name]
                nodes, rows = chained(kind, nodes, rows)
            else:
                kind, order = _AXIS_ALIGNED.get(name) or (kind_named(name), list(range(size)))
                nodes = nodes[:, order]
            block = raw.add(kind, nodes)
            own = {label: values[rows] for label, values in arrays.items()}
            for label in [label for label in own if label.startswith("region:")]:
                block.name(label.removeprefix("region:"), np.flatnonzero(own.pop(label)))
            raw.name_from_arrays(block, own)
    if record:
        raw.record = record
        for index, name in enumerate(record["boundaries"]):
            facets = np.asarray(grid.field_data.get(f"femtaxis:boundary:{index}", []))
            raw.add_facets(name, raw.indices(facets).reshape(-1, raw.dim))
    return raw


def _record(grid: Any, source: Source) -> dict[str, Any] | None:
    if "femtaxis:domain" not in grid.field_data:
        return None
    record = from_record(np.asarray(grid.field_data["femtaxis:domain"], dtype=np.uint8).tobytes())
    if record["checksum"] != checksum(grid.points):
        # Filters pass field data on unchanged, though it no longer fits the points.
        warn(f"{source.path.name} was changed by another program, so its boundaries and crs were left out.")
        return None
    return record


def _grid(source: Source) -> Any:
    legacy = source.head.lstrip().startswith("#")
    if not legacy and b"</VTKFile>" not in source.data[-4096:].replace(b"\0", b""):
        raise Malformed("it ends before </VTKFile>")
    is_text = (
        not re.search(r'(?im)^\s*BINARY\s*$|encoding="raw"', source.head) and b"<Appended" not in source.data
    )
    reader = vtkDataSetReader() if legacy else vtkXMLGenericDataObjectReader()
    if legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    with source.on_disk(as_text=is_text) as path, _complaints() as window:
        reader.SetFileName(str(path))
        reader.Update()
        complaint = re.sub(r"(?m)^.*, line \d+\s*$|\w+ \(0x\w+\): ", "", window.GetOutput()).strip()
        if complaint or reader.GetOutputDataObject(0) is None:
            raise Malformed(f"VTK says: {complaint.splitlines()[0][:150] if complaint else 'no data'}")
        data = reader.GetOutputDataObject(0)
    if not data.IsA("vtkDataSet"):
        raise Malformed("it holds several data sets; merge them into one")
    if not data.IsA("vtkUnstructuredGrid"):
        return pyvista.wrap(data).cast_to_unstructured_grid()
    # A legacy file that ends before CELL_TYPES reads without complaint, and then crashes VTK.
    if not data.GetNumberOfCells() or (
        legacy and b"CELL_TYPES" not in source.data.upper().replace(b"\0", b"")
    ):
        raise Malformed("it has no cells, or no cell types")
    return pyvista.wrap(data)


@contextmanager
def _complaints() -> Iterator[Any]:
    """Collect what VTK would print. Its readers report a broken file in no other way."""
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield window
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(previous)
