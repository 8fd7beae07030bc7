"""Write a domain. Gmsh and VTU keep its names and coordinate system; meshio's writers for them would not."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError, unknown, warn
from femtaxis.support.limits import check_disk
from femtaxis.support.textfiles import local_path

from ..geometry import in_3d
from ..mesh_arrays import MeshArrays, region_masks
from .raw import SIMPLICES, checksum, to_record
from .vtu import CLOSING, opening, piece

_BYTES_PER_ROW = 70  # of a vertex or a cell as text
_LONGEST_NAME = 120  # Gmsh allows 127 characters
_GMSH_TYPES = (15, 1, 2, 4)
_UNQUOTABLE = re.compile(r'["\\$]')
# Suffix -> meshio's name for the format, the dimensions of cell that it holds, and options.
_BARE_FORMATS = {
    ".vtk": ("vtk", (1, 2, 3), {}),
    ".xdmf": ("xdmf", (1, 2, 3), {"data_format": "XML"}),
    ".mesh": ("medit", (1, 2, 3), {}),
    ".obj": ("obj", (2,), {}),
    ".off": ("off", (2,), {}),
    ".ply": ("ply", (2,), {}),
    ".stl": ("stl", (2,), {}),
}


def write_domain(mesh: MeshArrays, place: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write in the format of the suffix. The file appears whole or not at all."""
    target = local_path(path)
    suffix = target.suffix.lower()
    if suffix not in (".msh", ".vtu", *_BARE_FORMATS):
        raise unknown("suffix for a mesh file", suffix, (".msh", ".vtu", *_BARE_FORMATS))
    place = place | ({"periodic": mesh.periodic} if mesh.periodic else {})
    size = _BYTES_PER_ROW * (len(mesh.points) + len(mesh.cells))
    check_disk(size, target.parent, target.name, "Free some space.")
    partial = target.with_name(f".{target.stem}.{os.getpid()}{suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            {".msh": _write_gmsh, ".vtu": _write_vtu}.get(suffix, _write_bare)(mesh, place, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FemtaxisError(f"Cannot write {target}: {error.strerror}. Choose another place.") from error


def _write_gmsh(mesh: MeshArrays, place: dict[str, Any], path: Path) -> None:
    """Write version 2.2 as text, which more programs read than any other."""
    dim = mesh.dim
    boundary_tags, region_tags = _tags(mesh.boundaries), _tags(mesh.regions)
    names = [(dim - 1, tag, name) for name, tag in boundary_tags.items()]
    names += [(dim, tag, name) for name, tag in region_tags.items()]
    elements = [_gmsh_rows(mesh.boundaries[name], tag, tag) for name, tag in boundary_tags.items()]
    elements += _gmsh_cells(mesh, region_tags)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(names)}\n")
        # The format has no escapes, so the record holds the exact names.
        for d, tag, name in names:
            file.write(f'{d} {tag} "{_UNQUOTABLE.sub("_", name)[:_LONGEST_NAME]}"\n')
        record = to_record(place, names=names).replace("$", "\\u0024")
        file.write(f"$EndPhysicalNames\n$Femtaxis\n{record}\n$EndFemtaxis\n$Nodes\n{len(mesh.points)}\n")
        file.writelines(
            f"{i} {x!r} {y!r} {z!r}\n" for i, (x, y, z) in enumerate(in_3d(mesh.points).tolist(), 1)
        )
        file.write(f"$EndNodes\n$Elements\n{sum(map(len, elements))}\n")
        start = 1
        for rows in elements:
            np.savetxt(file, np.column_stack([start + np.arange(len(rows)), rows]), fmt="%d")
            start += len(rows)
        file.write("$EndElements\n")


def _tags(parts: Mapping[str, np.ndarray]) -> dict[str, int]:
    """Number the names; a name that is a number keeps it, for programs that go by numbers."""
    kept = {name: int(name) for name in parts if re.fullmatch(r"[1-9][0-9]{0,8}", name)}
    start = max(kept.values(), default=0) + 1
    return {name: kept.get(name, start + index) for index, name in enumerate(parts)}


def _gmsh_rows(simplices: np.ndarray, physical: np.ndarray | int, entity: np.ndarray | int) -> np.ndarray:
    columns = np.broadcast_arrays(_GMSH_TYPES[simplices.shape[1] - 1], 2, physical, entity, simplices[:, 0])
    return np.column_stack([*columns[:-1], simplices + 1])


def _gmsh_cells(mesh: MeshArrays, tags: dict[str, int]) -> Iterator[np.ndarray]:
    """Yield every cell in order with its first region, then again for each further region."""
    first = np.zeros(len(mesh.cells), dtype=np.int64)
    for name in reversed(tags):
        first[mesh.regions[name]] = tags[name]
    yield _gmsh_rows(mesh.cells, first, np.where(first > 0, first, first.max() + 1))
    for name, members in mesh.regions.items():
        further = members[first[members] != tags[name]]
        yield _gmsh_rows(mesh.cells[further], tags[name], tags[name] + first.max() + 1)


def _write_vtu(mesh: MeshArrays, place: dict[str, Any], path: Path) -> None:
    """Regions are 0/1 cell arrays. Boundaries go in the field data, so that all cells are of one kind."""
    points = in_3d(mesh.points)
    record = to_record(place, boundaries=list(mesh.boundaries), checksum=checksum(points))
    fields = {"femtaxis:domain": np.frombuffer(record.encode(), dtype=np.uint8)}
    for index, facets in enumerate(mesh.boundaries.values()):
        if len(facets):
            fields[f"femtaxis:boundary:{index}"] = facets.ravel()
    path.write_bytes(opening(fields) + piece(points, mesh.cells, region_masks(mesh)) + CLOSING)


def _write_bare(mesh: MeshArrays, place: dict[str, Any], path: Path) -> None:
    import meshio

    from .others import quietly

    file_format, dims, options = _BARE_FORMATS[path.suffix]
    if mesh.dim not in dims:
        raise FemtaxisError(f"A {path.suffix} file holds only triangles. Write .msh or .vtu instead.")
    if mesh.boundaries or mesh.regions or place["crs"]:
        warn(f"A {path.suffix} file keeps neither names nor a coordinate system; .msh and .vtu keep both.")
    if mesh.periodic:
        warn(f"In a {path.suffix} file the periodic walls are ordinary ones; .msh and .vtu keep them joined.")
    bare = meshio.Mesh(in_3d(mesh.points), [(SIMPLICES[mesh.dim], mesh.cells.astype(np.int32))])
    with quietly():
        meshio.write(path, bare, file_format=file_format, **options)
