"""Tell repeated vertices, which should be one, from the two lips of a slit, which should not."""

import numpy as np

from femtaxis.support.errors import warn

from .. import topology
from ..mesh_arrays import MeshArrays
from ..repair import coincident
from .raw import RawMesh


def twins(mesh: MeshArrays, raw: RawMesh, weld: bool | None, name: str) -> np.ndarray | None:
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
    if weld or len(np.unique(pieces)) == sum(
        len(block.corners) for block in raw.blocks if block.dim == raw.dim
    ):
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
