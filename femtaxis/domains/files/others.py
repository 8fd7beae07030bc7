"""The formats that meshio reads well, with guards against its printing, hanging and lost names."""

import contextlib
import importlib
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError, require

from .raw import RawMesh, kind_named
from .source import Malformed, Source

_NEED_HDF5 = ("cgns", "h5m", "hmf", "med")
_TEXT = ("avsucd", "mdpa", "nastran", "permas", "su2", "tecplot")
_WITHOUT_COUNTS = ("flac3d", "mdpa", "nastran", "permas")
_MOST_EMPTY_READS = 100  # a sound reader looks past the end only a few times
# These readers take an open file, and some of them would wait at its end for ever.
_OPEN_AS_BYTES = ("ansys", "mdpa")
_OPEN_AS_TEXT = ("avsucd", "nastran", "permas", "su2", "tecplot")


class _GuardedReader(io.BufferedReader):
    """A file that raises once it has been asked many times for more than it has."""

    _empty_reads = 0

    def _counted(self, data: bytes) -> bytes:
        self._empty_reads += not data
        if self._empty_reads > _MOST_EMPTY_READS:
            raise Malformed("it ends early")
        return data

    def read(self, size: int | None = -1) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(super().read1(size))

    def readline(self, size: int | None = -1) -> bytes:
        return self._counted(super().readline(size))


def read_with_meshio(source: Source, module: str) -> RawMesh:
    """Read with one of meshio's modules. ``meshio.read`` itself would print and exit on a bad file."""
    if module in _NEED_HDF5:
        require("h5py", "formats", f"Reading {source.path.name}")
    if module == "nastran" and "BEGIN BULK" not in source.text:
        # Gmsh and others write the bulk data alone.
        source.text = f"BEGIN BULK\n{source.text}"
    reader = importlib.import_module(f"meshio.{module}").read
    with source.on_disk(as_text=_is_text(source, module)) as path, _opened(path, module) as file, quietly():
        mesh = reader(file)
    if module == "su2":
        _check_su2_count(mesh, source)

    raw = RawMesh(mesh.points, is_soup=module == "stl", has_no_end=module in _WITHOUT_COUNTS)
    for index, cells in enumerate(mesh.cells):
        block = raw.add(kind_named(cells.type), np.asarray(cells.data))
        arrays = {
            label: np.asarray(data[index]) for label, data in mesh.cell_data.items() if index < len(data)
        }
        if module == "med":
            # A cell has one family, and a family belongs to any number of groups.
            families = arrays.pop("cell_tags", np.empty(0))
            for family, names in mesh.cell_tags.items():
                for name in names:
                    block.name(name, np.flatnonzero(families == family))
        elif module == "su2":
            block.tag(arrays.pop("su2:tag"), _su2_names(source), skip_zero=True)
        raw.name_from_arrays(block, arrays)
    if module == "ansys" and raw.dim < raw.points.shape[1] and re.search(rb"\(([23]0)?13 *\(", source.data):
        raise FemtaxisError(
            f"{source.path.name} is a Fluent mesh that lists faces instead of cells, which is not supported. "
            "Export it as Abaqus, Nastran or Tecplot."
        )
    if module == "flac3d":
        _add_flac3d_groups(raw, mesh.cell_sets)
    return raw


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Keep meshio's remarks, and NumPy's about meshio, from the user."""
    sink = io.StringIO()
    with contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _opened(path: Path, module: str) -> contextlib.AbstractContextManager[Any]:
    if module in _OPEN_AS_BYTES:
        return _GuardedReader(io.FileIO(path))
    if module in _OPEN_AS_TEXT:
        return io.TextIOWrapper(_GuardedReader(io.FileIO(path)), encoding="utf-8")
    return contextlib.nullcontext(str(path))


def _is_text(source: Source, module: str) -> bool:
    match module:
        case "ansys":
            return not re.search(rb"\([23]01[023] ", source.data)
        case "flac3d":
            return source.head.lstrip().startswith(("*", "G "))
        case "stl":
            return _is_text_stl(source)
    return module in _TEXT


def _is_text_stl(source: Source) -> bool:
    if len(source.data) == 84 + 50 * int.from_bytes(source.data[80:84], "little"):
        return False
    if "facet" not in source.head:
        raise Malformed("its length does not fit its number of triangles")
    if "endsolid" not in source.text[-1000:]:
        raise Malformed("it ends before endsolid")
    return True


def _check_su2_count(mesh: Any, source: Source) -> None:
    """meshio returns what there is of a truncated file."""
    stated = re.search(r"NELEM\s*=\s*(\d+)", source.head)
    found = sum(len(cells.data) for cells in mesh.cells)
    if stated and found < int(stated[1]):
        raise Malformed(f"it ends after {found} of its {stated[1]} cells")


def _su2_names(source: Source) -> dict[int, str]:
    """meshio numbers a named marker one above the marker before it."""
    names, tag = {}, 0
    for name in re.findall(r"(?m)^\s*MARKER_TAG\s*=\s*(.*\S)", source.text):
        tag = int(name) if name.isdigit() else tag + 1
        names[tag] = name
    return names


def _add_flac3d_groups(raw: RawMesh, cell_sets: dict[str, list[np.ndarray]]) -> None:
    """meshio calls a group kind:name:slot, and counts its cells across all blocks."""
    for label, members in cell_sets.items():
        start = 0
        for block, rows in zip(raw.blocks, members, strict=False):
            block.name(label.split(":")[1], np.asarray(rows) - start)
            start += len(block.corners)
