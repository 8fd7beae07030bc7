"""Turn arrays from outside into a valid mesh, or say what is wrong with them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.errors import FemtaxisError, warn

from . import geometry, topology
from .arguments import part_name
from .mesh_arrays import MeshArrays, oriented, without_unused_points

_COINCIDENT = 1e-6  # of the shortest edge: files round two copies of a vertex differently


def checked(
    points: ArrayLike, cells: ArrayLike, boundaries: Mapping[str, ArrayLike], regions: Mapping[str, ArrayLike]
) -> MeshArrays:
    """Return copies of the arrays, after checking their types, shapes and ranges."""
    coordinates = _numbers(points, "points").astype(np.float64, order="C")
    if coordinates.ndim == 1:
        coordinates = coordinates[:, None]
    if coordinates.size == 0 or _numbers(cells, "cells").size == 0:
        raise FemtaxisError("The mesh is empty: it needs points and at least one cell.")
    if coordinates.ndim != 2 or coordinates.shape[1] > 3:
        raise FemtaxisError(
            f"points must have shape (n, 1), (n, 2) or (n, 3), not {coordinates.shape}. "
            "If each row is a coordinate, transpose it."
        )
    vertices = _indices(cells, len(coordinates), "cells", "point")
    if vertices.ndim != 2 or not 2 <= vertices.shape[1] <= coordinates.shape[1] + 1:
        raise FemtaxisError(
            f"cells has shape {vertices.shape}, which does not suit points of shape {coordinates.shape}. "
            "Each row must be an interval (2 vertices), a triangle (3) or, in 3D, a tetrahedron (4). "
            "ft.domains.read splits the other cells of a mesh file."
        )
    if not (isinstance(boundaries, Mapping) and isinstance(regions, Mapping)):
        raise FemtaxisError('boundaries and regions must be dicts by name, as in regions={"reeds": [0, 1]}.')
    dim = vertices.shape[1] - 1
    mesh = MeshArrays(coordinates, vertices)
    for name, rows in boundaries.items():
        mesh.boundaries[part_name(name)] = checked_facets(rows, len(coordinates), dim, f"Boundary {name!r}")
    for name, members in regions.items():
        mesh.regions[part_name(name)] = np.unique(
            _indices(members, len(vertices), f"Region {name!r}", "cell")
        )
    return mesh


def checked_facets(rows: ArrayLike, point_count: int, dim: int, name: str) -> np.ndarray:
    """Return facets as (k, dim) vertex indices. Those of an interval may be a plain list."""
    facets = _indices(rows, point_count, name, "point")
    if facets.size and facets.shape[1:] != (dim,) and (dim, facets.ndim) != (1, 1):
        raise FemtaxisError(f"{name} must have shape (k, {dim}), not {facets.shape}.")
    return facets.reshape(-1, dim)


def trimmed(mesh: MeshArrays) -> MeshArrays:
    """Drop unused vertices, and trailing coordinates that are zero everywhere."""
    for name, facets in mesh.boundaries.items():
        if len(strays := facets[topology.facet_cells(mesh.cells, facets) < 0]):
            raise FemtaxisError(f"Boundary {name!r} lists the vertices {strays[0]}, which are no facet.")
    mesh = without_unused_points(mesh)
    check_finite(mesh.points)
    if not mesh.points[:, mesh.dim :].any():
        return replace(mesh, points=np.ascontiguousarray(mesh.points[:, : mesh.dim]))
    if mesh.dim == 1:
        raise FemtaxisError(
            "The cells are lines that leave the x axis, and curves are not supported. If they outline an "
            "area, mesh that area too (in Gmsh, put the surface in a physical group)."
        )
    return mesh


def repaired(mesh: MeshArrays, *, join_loose: bool = True) -> MeshArrays:
    """Drop the repeated cells of a `trimmed` mesh, join loose cells, and turn flipped cells over."""
    # Cells are loose if each has vertices of its own, as in an STL file.
    if join_loose and len(mesh.cells) > 1 and len(mesh.points) == mesh.cells.size:
        mesh = without_unused_points(mesh.renumbered(coincident(mesh, np.arange(len(mesh.points)))))
    _check_not_flat(mesh)
    mesh = oriented(mesh)
    if mesh.points.shape[1] > mesh.dim:
        mesh = _without_repeated_cells(mesh)
    elif len(_overlaps(mesh.cells)):
        mesh = _without_repeated_cells(mesh)
        if len(overlaps := _overlaps(mesh.cells)):
            warn(
                "The mesh is tangled: cells overlap near "
                f"{geometry.place(mesh.points[overlaps[0]].mean(axis=0))}. The overlap counts twice in "
                "every result; make the mesh again."
            )
    boundaries = {
        name: rows[topology.distinct(topology.row_keys(rows))[0]] for name, rows in mesh.boundaries.items()
    }
    return replace(mesh, boundaries=boundaries)


def coincident(mesh: MeshArrays, candidates: np.ndarray) -> np.ndarray:
    """Return for each vertex the first of the sorted ``candidates`` at the same place, or else itself."""
    from scipy.spatial import KDTree  # slow to load, and most meshes never need it

    shortest = geometry.per_cell(
        lambda corners: geometry.edge_lengths(corners).min(axis=1), mesh.points, mesh.cells
    )
    pairs = KDTree(mesh.points[candidates]).query_pairs(_COINCIDENT * shortest.min(), output_type="ndarray")
    labels = topology.component_labels(pairs, len(candidates))
    first, group = topology.distinct(labels)
    twin = np.arange(len(mesh.points))
    twin[candidates] = candidates[first[group]]
    return twin


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise FemtaxisError(f"{name} must be an array with rows of equal length.") from error
    if np.ma.is_masked(values):
        raise FemtaxisError(f"{name} has masked entries. Fill them in or leave their rows out.")
    if array.dtype.kind not in "iuf":
        raise FemtaxisError(f"{name} must be an array of numbers, not of {array.dtype.name}.")
    return array


def _indices(values: ArrayLike, count: int, name: str, item: str) -> np.ndarray:
    array = _numbers(values, name)
    if array.dtype.kind == "f" and not np.array_equal(array, np.round(array)):
        raise FemtaxisError(f"{name} must hold whole numbers: they are {item} indices.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        wrong = array.min() if array.min() < 0 else array.max()
        raise FemtaxisError(
            f"{name} refers to {item} {wrong}, but the {item}s are numbered 0 to {count - 1}."
        )
    return array.astype(np.int64, order="C")


def check_finite(points: np.ndarray) -> None:
    """Refuse points with NaN or infinite coordinates."""
    if not np.isfinite(points).all():
        wrong = points[~np.isfinite(points).all(axis=1)]
        raise FemtaxisError(
            f"{len(wrong)} vertices have NaN or infinite coordinates, first {geometry.place(wrong[0])}. "
            "Correct them or make the mesh again."
        )


def _check_not_flat(mesh: MeshArrays) -> None:
    flat = np.flatnonzero(geometry.per_cell(geometry.are_flat, mesh.points, mesh.cells))
    if len(flat):
        measure = ("length", "area", "volume")[mesh.dim - 1]
        raise FemtaxisError(
            f"The mesh has {len(flat)} degenerate cells, of zero {measure}; the first is cell {flat[0]} near "
            f"{geometry.place(mesh.points[mesh.cells[flat[0], 0]])}. Remove them or make the mesh again."
        )


def _overlaps(cells: np.ndarray) -> np.ndarray:
    """Return the facets with two cells on the same side: proper neighbours give it opposite orientations."""
    facets = topology.facets(cells)
    odd = np.tile(np.arange(cells.shape[1]) % 2 == 1, len(cells))
    for a, b in combinations(range(facets.shape[1]), 2):
        odd ^= facets[:, a] > facets[:, b]
    keys = 2 * topology.row_keys(facets) + odd
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return facets[np.isin(keys, repeated)] if len(repeated) else facets[:0]


def _without_repeated_cells(mesh: MeshArrays) -> MeshArrays:
    kept, new_index = topology.distinct(topology.row_keys(mesh.cells))
    regions = {name: np.unique(new_index[members]) for name, members in mesh.regions.items()}
    return replace(mesh, cells=mesh.cells[kept], regions=regions)
