"""Tell whether moved vertices still make a mesh."""

from collections.abc import Mapping
from itertools import chain

import numpy as np

from femtaxis.support.errors import FoldedMeshError

from . import geometry, topology

# A point so near to a vertex, in barycentric coordinates, stands for it. They are uneven, so that on a
# regular mesh it lies on no other cell's border.
_BESIDE = 1e-5 * np.array([1.0, 1.37, 1.91, 2.53])
_WITHIN = 1e-9  # a smaller barycentric coordinate is round-off
_DOUBLED_BACK = 0.95  # the cosine of 18°: neighbours on a surface that close up so far lie on each other


def check_unfolded(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray, before: np.ndarray, values: Mapping[str, float]
) -> None:
    """Raise a `FoldedMeshError` unless the ``points`` make a mesh, as those ``before`` did.

    ``facets`` are the exterior ones. The error names a place of the mesh as it was before.
    """

    def error(fault: str, vertices: np.ndarray) -> FoldedMeshError:
        centre = before[vertices].mean(axis=0)
        return FoldedMeshError(dict(values), fault, geometry.place(_rounded(centre, before)))

    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise error("is NaN or infinite", np.flatnonzero(~finite)[:1])
    sizes = geometry.per_cell(geometry.signed_measures, points, cells)
    bad = (sizes <= 0) | geometry.per_cell(geometry.are_flat, points, cells)
    if bad.any():
        raise error("folds a cell", cells[np.flatnonzero(bad)[sizes[bad].argmin()]])
    # A mesh that had such a place from the start was meant so.
    if points.shape[1] >= cells.shape[1]:
        if len(edges := _doubled_back(points, cells)) and not len(_doubled_back(before, cells)):
            raise error("folds the surface", edges[0])
    elif len(vertices := _intruders(points, cells, facets)) and not len(_intruders(before, cells, facets)):
        raise error("runs one shore into another", vertices[:1])


def _rounded(point: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Keep five digits of the domain's extent."""
    return np.round(point, 4 - int(np.floor(np.log10(np.ptp(points, axis=0).max())))) + 0.0


def _intruders(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the vertices of the shore that lie within a cell that is not their own."""
    from scipy.spatial import KDTree  # slow to load

    owner = np.empty(len(points), dtype=int)
    owner[cells] = np.arange(len(cells))[:, None]
    shore = np.unique(facets)
    offsets = points[cells[owner[shore]]] - points[shore, None]
    probes = points[shore] + _BESIDE[: cells.shape[1]] @ offsets
    corners, tree = points[cells], KDTree(probes)
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=radii.max())[0] <= radii)
    lists = tree.query_ball_point(centres[near], radii[near])
    cell, probe = near.repeat(list(map(len, lists))), np.fromiter(chain(*lists), dtype=int)
    is_foreign = (cells[cell] != shore[probe, None]).all(axis=1)
    corners, probe = corners[cell[is_foreign]], probe[is_foreign]
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    weights = np.linalg.solve(edges, (probes[probe] - corners[:, 0])[..., None])[..., 0]
    return shore[probe[(weights > _WITHIN).all(axis=1) & (weights.sum(axis=1) < 1 - _WITHIN)]]


def _doubled_back(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the edges of a surface whose two triangles lie on the same side of them."""
    edges = topology.facets(cells)
    start, along = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    inward = np.cross(np.cross(along, points[cells].mean(axis=1).repeat(3, axis=0) - start), along)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    first, second = topology.shared_facets(cells)
    return edges[first[(inward[first] * inward[second]).sum(axis=1) > _DOUBLED_BACK]]
