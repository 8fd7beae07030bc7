"""Periodic walls: two boundaries that match by a translation are joined into a seam.

The mesh stays as it is drawn, so a point on a seam has two vertices, its twins, and a corner of a torus four.
"""

from dataclasses import dataclass

import numpy as np

from femtaxis.support.errors import FemtaxisError, unknown

from . import geometry, topology
from .mesh_arrays import MeshArrays

_MATCH = 1e-3  # of the shortest edge at a seam: enough for files with six digits, and too little to matter


@dataclass(frozen=True)
class Seam:
    """A translation takes the (k, dim) vertices of ``facets`` to those of ``images``, one by one."""

    facets: np.ndarray
    images: np.ndarray


def find_seams(mesh: MeshArrays) -> tuple[Seam, ...]:
    """Return a seam for each pair of joined boundaries, or say why they do not match."""
    if not mesh.periodic:
        return ()
    free, seams = topology.exterior_facets(mesh.cells), []
    for pair in mesh.periodic:
        for name in pair:
            if name not in mesh.boundaries:
                raise unknown("boundary", name, mesh.boundaries)
            found = topology.find_rows(free, mesh.boundaries[name])
            if not len(found) or (found < 0).any():
                raise FemtaxisError(
                    f"The boundary {name!r} cannot be joined: it must be a part of the outer wall, and no "
                    "facet can be joined twice or to itself."
                )
            free = np.delete(free, found, axis=0)
        seams.append(_matched(mesh, *pair))
    return tuple(seams)


def off_seams(facets: np.ndarray, seams: tuple[Seam, ...]) -> np.ndarray:
    """Return those of the facets that lie on no seam."""
    if not seams:
        return facets
    joined = np.concatenate([side for seam in seams for side in (seam.facets, seam.images)])
    return facets[topology.find_rows(joined, facets) < 0]


def twin_pairs(seams: tuple[Seam, ...]) -> np.ndarray:
    """Return the (k, 2) vertices that are one point."""
    pairs = [np.column_stack([seam.facets.ravel(), seam.images.ravel()]) for seam in seams]
    return np.concatenate([np.empty((0, 2), dtype=np.int64), *pairs])


def first_twins(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return for each of ``count`` points the first one that a chain of (k, 2) ``pairs`` links it with."""
    if not len(pairs):
        return np.arange(count)
    first, labels = topology.distinct(topology.component_labels(pairs, count))
    return first[labels]


def _matched(mesh: MeshArrays, first: str, second: str) -> Seam:
    from scipy.spatial import KDTree  # slow to load

    def mismatch(cause: str) -> FemtaxisError:
        return FemtaxisError(
            f"The boundaries {first!r} and {second!r} do not match by a translation: {cause}. Periodic walls "
            "need the same vertices and facets on both sides, as a rectangle has. Give the two sides of a "
            "polygon the same corners. In Gmsh, declare them with "
            "Periodic Curve or Periodic Surface before meshing."
        )

    facets, others = (
        rows[topology.distinct(topology.row_keys(rows))[0]]
        for rows in (mesh.boundaries[first], mesh.boundaries[second])
    )
    sources, targets = np.unique(facets), np.unique(others)
    if len(sources) != len(targets):
        raise mismatch(f"they have {len(sources)} and {len(targets)} vertices")
    here, there = mesh.points[sources], mesh.points[targets]
    translation = there.mean(axis=0) - here.mean(axis=0)
    beside = [mesh.points[mesh.cells[topology.facet_cells(mesh.cells, rows)]] for rows in (facets, others)]
    tolerance = _MATCH * geometry.edge_lengths(beside[0]).min()
    distances, nearest = KDTree(there).query(here + translation)
    if distances.max() > tolerance:
        raise mismatch(f"the vertex at {geometry.place(here[distances.argmax()])} has no counterpart")
    images = targets[nearest][np.searchsorted(sources, facets)]
    found = topology.find_rows(others, images)
    if len(facets) != len(others) or (found < 0).any():
        raise mismatch("their vertices agree, but not their facets")
    if np.linalg.norm(translation) <= tolerance:
        raise mismatch("they lie in the same place; a slit is closed by reading the mesh with weld=True")
    inward = _inward(mesh.points[facets], beside[0]), _inward(mesh.points[images], beside[1][found])
    if ((inward[0] * inward[1]).sum(axis=1) > 0).any():
        raise mismatch("they face the same way, so what leaves by one cannot enter by the other")
    return Seam(facets, images)


def _inward(facets: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a normal of each facet that points into its cell. Both are given by their corners."""
    way = (cells.mean(axis=1) - facets[:, 0])[:, :, None]
    along = np.linalg.qr((facets[:, 1:] - facets[:, :1]).transpose(0, 2, 1))[0]
    return (way - along @ along.transpose(0, 2, 1) @ way)[:, :, 0]
