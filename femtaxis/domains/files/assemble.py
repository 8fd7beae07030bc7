"""From a file's cells and tags to a Domain: project, split, weld, name."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.textfiles import existing_file

from .. import topology
from ..crs import full_turn, is_plain, project
from ..domain import Domain, unchecked_domain
from ..mesh_arrays import MeshArrays
from ..repair import check_finite, checked, coincident, repaired, trimmed
from ..splitting import SOLID_FACES, split_faces, split_polygons, split_solids
from .formats import read_raw
from .raw import SIMPLICES, Block, RawMesh

_FLAT = 1e-13  # of the extent: the round-off that a rotation leaves in a constant coordinate


def read_mesh(path: Path, crs: Any, weld: bool | None = None, boundaries: str | Path | None = None) -> Domain:
    """Return the domain in a mesh file; see `femtaxis.domains.read`."""
    if weld not in (None, True, False):
        raise FemtaxisError(f"weld must be True or False, not {weld!r}.")
    raw = read_raw(path)
    if boundaries is not None:
        _add_facets(raw, existing_file(boundaries))
    try:
        return _assembled(raw, path.name, crs, weld)
    except FemtaxisError as error:
        raise FemtaxisError(f"{path.name}: {error}") from error


def _add_facets(raw: RawMesh, path: Path) -> None:
    other = read_raw(path)
    shared = min(raw.points.shape[1], other.points.shape[1])
    if not np.array_equal(raw.points[:, :shared], other.points[:, :shared]):
        raise FemtaxisError(f"{path.name} does not have the mesh's points. Export both from the same mesh.")
    tagged = [block for block in other.blocks if block.dim == raw.dim - 1 and block.groups]
    if not tagged:
        raise FemtaxisError(f"{path.name} holds no tagged facets, so it cannot name boundaries.")
    raw.blocks += tagged


def _assembled(raw: RawMesh, name: str, crs: Any, weld: bool | None) -> Domain:
    """Return the domain made of a file's cells of the highest dimension."""
    if raw.dim == 0:
        raise FemtaxisError(
            "The mesh is empty: it has no cells. If the file is not truncated, mesh it first."
        )
    if raw.points.ndim != 2 or not raw.dim <= raw.points.shape[1] <= 3:
        raise FemtaxisError(f"The points lack the coordinates for {raw.dim}D cells. Export the mesh again.")
    used = np.unique(np.concatenate([corners.ravel() for corners in raw.cells]))
    check_finite(raw.points[used])
    raw.points = _flattened(raw.points, used, raw.dim)
    drawn = raw.points
    place = _place(raw, used, crs)
    # Polygons are split as the file draws them, so that the cells do not depend on the projection.
    if raw.points is not drawn and _has_seam(raw, drawn, crs):
        drawn = raw.points
    mesh = _simplices(raw, drawn)
    if weld is None and (raw.is_soup or raw.record is not None):
        weld = raw.is_soup
    twin = _welded_vertices(mesh, raw, weld, name)
    if twin is not None:
        # The split depends on the vertex numbers, so it is made again with the final ones.
        raw.blocks = [replace(block, corners=twin[block.corners]) for block in raw.blocks]
        raw.vertex_sets = {label: twin[members] for label, members in raw.vertex_sets.items()}
        mesh = _simplices(raw, drawn)

    _report_strays(raw, mesh, name)
    boundaries = _real_facets(mesh, name, keep_empty=raw.record is not None)
    boundaries = _facets_in_sets(mesh, raw.vertex_sets) | boundaries
    mesh = repaired(trimmed(checked(mesh.points, mesh.cells, boundaries, mesh.regions)), join_loose=False)
    domain = unchecked_domain(mesh, *place)
    for first, second in (raw.record or {}).get("periodic", ()):
        domain = domain.periodic(first, second)
    return domain


def _simplices(raw: RawMesh, drawn: np.ndarray) -> MeshArrays:
    dim, cells, count = raw.dim, [], 0
    boundaries, regions = defaultdict(list), defaultdict(list)
    for block in raw.blocks:
        if block.dim == dim and len(block.corners):
            pieces, parents = _split(block, drawn, dim)
            for name, rows in block.groups.items():
                regions[name].append(count + np.flatnonzero(np.isin(parents, rows)))
            cells.append(pieces)
            count += len(pieces)
        elif block.dim == dim - 1 and block.groups:
            pieces, parents = _split(block, drawn, dim)
            for name, rows in block.groups.items():
                boundaries[name].append(pieces[np.isin(parents, rows)])
    return MeshArrays(raw.points, np.concatenate(cells), _joined(boundaries, raw), _joined(regions, raw))


def _joined(parts: dict[str, list[np.ndarray]], raw: RawMesh) -> dict[str, np.ndarray]:
    # Many formats must give every cell a tag, and give 0 when they have none.
    if list(parts) == ["0"] and raw.record is None:
        return {}
    return {name: np.concatenate(pieces) for name, pieces in parts.items()}


def _split(block: Block, points: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    if block.kind in SIMPLICES:
        return block.corners, np.arange(len(block.corners))
    if block.kind in SOLID_FACES:
        return split_solids(block.kind, block.corners)
    return split_faces(block.corners) if dim == 3 else split_polygons(points, block.corners)


def _report_strays(raw: RawMesh, mesh: MeshArrays, name: str) -> None:
    """Warn of lines or faces that stick out of the mesh, unless `_real_facets` will."""
    in_mesh = np.zeros(len(mesh.points), dtype=bool)
    in_mesh[mesh.cells] = True
    count = 0
    for block in raw.blocks:
        if 0 < block.dim < raw.dim:
            outside = ~in_mesh[block.corners].all(axis=1)
            for rows in block.groups.values() if block.dim == raw.dim - 1 else ():
                outside[rows] = False
            count += outside.sum()
    if count:
        warn(
            f"{name}: {count} cells of a lower dimension are no part of its {raw.dim}D cells, and were left "
            "out. If they are habitat, mesh them in that dimension too, or save them on their own."
        )


def _real_facets(mesh: MeshArrays, name: str, keep_empty: bool) -> dict[str, np.ndarray]:
    """Leave out named facets that no cell has, such as a curve that was not embedded in its surface."""
    kept = {}
    for label, facets in mesh.boundaries.items():
        real = topology.facet_cells(mesh.cells, facets) >= 0
        if not real.all():
            warn(
                f"{name}: {(~real).sum()} of the {len(real)} facets of boundary {label!r} are no side of any "
                "cell, and were left out. In Gmsh, embed the curve or surface and save every part."
            )
        if real.any() or (keep_empty and not len(real)):
            kept[label] = facets[real]
    return kept


def _facets_in_sets(mesh: MeshArrays, vertex_sets: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if not vertex_sets:
        return {}
    outer = topology.exterior_facets(mesh.cells)
    within = {name: outer[np.isin(outer, members).all(axis=1)] for name, members in vertex_sets.items()}
    return {name: facets for name, facets in within.items() if len(facets)}


def _flattened(points: np.ndarray, used: np.ndarray, dim: int) -> np.ndarray:
    """Return the points without the trailing coordinates, if these are constant to round-off."""
    extent = np.ptp(points[used], axis=0)
    return points[:, :dim] if (extent[dim:] <= _FLAT * extent.max()).all() else points


def _has_seam(raw: RawMesh, drawn: np.ndarray, crs: Any) -> bool:
    """Tell whether some cell jumps across the antimeridian, or lies round a pole."""
    turn = full_turn(crs) or np.inf
    return any((np.ptp(drawn[corners, 0], axis=1) > turn / 2).any() for corners in raw.cells)


def _place(raw: RawMesh, used: np.ndarray, crs: Any) -> tuple[str | None, float, float | None]:
    """Project the points, if ``crs`` asks for it. Return the domain's system, scale and wall radius.

    This comes first, since in degrees cells seem to fold, or to be apart, at the antimeridian.
    """
    record = raw.record or {}
    if crs is None or is_plain(crs):
        own = None if is_plain(crs) else record.get("crs")
        return own, record.get("scale", 1.0), record.get("wall_radius")
    if record.get("crs"):
        raise FemtaxisError("The file records its own coordinate system. Leave out crs=.")
    kilometres, system = project(raw.points[used], crs)
    raw.points = np.zeros_like(raw.points)
    raw.points[used] = kilometres
    return system, 1.0, None


def _welded_vertices(mesh: MeshArrays, raw: RawMesh, weld: bool | None, name: str) -> np.ndarray | None:
    """Return the vertex that each vertex should become, or None to leave all as they are.

    Unless ``weld`` decides, a seam is closed if it runs between separate pieces, or if it is all that keeps
    a surface from being closed.
    """
    if weld is False:
        return None
    outer = topology.exterior_facets(mesh.cells)
    if not len(outer):
        return None
    twin, unchanged = coincident(mesh, np.unique(outer)), np.arange(len(mesh.points))
    if np.array_equal(twin, unchanged):
        return None
    pieces = topology.component_labels(mesh.cells, len(mesh.points))[outer[:, 0]]
    if weld or len(np.unique(pieces)) == sum(map(len, raw.cells)):
        return twin

    first, seam = topology.distinct(topology.row_keys(twin[outer]))
    closed = mesh.dim == 2 and (np.bincount(seam) == 2).all()
    joins = np.isin(seam, seam[pieces != pieces[first[seam]]]) | closed
    if not joins.any():
        return None
    if not raw.is_partitioned:
        warn(
            f"{name} repeats vertices along {len(np.unique(seam[joins]))} facets, which cut it apart, so "
            "they were joined. If the cut is a real wall, read it with weld=False; weld=True joins silently."
        )
    return np.where(np.isin(unchanged, outer[joins]), twin, unchanged)
