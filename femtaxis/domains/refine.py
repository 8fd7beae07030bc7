"""Uniform refinement: every edge is halved."""

import numpy as np

from . import topology
from .mesh_arrays import MeshArrays, oriented

# A simplex's nodes are its vertices, then the midpoints of its edges in lexicographic order.
_CHILDREN: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 2), (2, 1)],
    3: [(0, 3, 4), (3, 1, 5), (4, 5, 2), (3, 5, 4)],
}
_TETRAHEDRON_TIPS = [(0, 4, 5, 6), (4, 1, 7, 8), (5, 7, 2, 9), (6, 8, 9, 3)]
# What the tips leave is an octahedron. Each of its three diagonals has a ring of four nodes around it.
_DIAGONALS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}
_TETRAHEDRON_CHILDREN = np.array(
    [
        _TETRAHEDRON_TIPS + [(*ends, ring[i - 1], ring[i]) for i in range(4)]
        for ends, ring in _DIAGONALS.items()
    ]
)


def refine(mesh: MeshArrays, wall_radius: float | None) -> MeshArrays:
    """Split each cell into 2**dim. Old vertices come first; new ones on the wall move out to its radius."""
    count = len(mesh.points)
    edge_keys = np.unique(_edge_keys(mesh.cells, count))
    points = np.concatenate(
        [mesh.points, (mesh.points[edge_keys // count] + mesh.points[edge_keys % count]) / 2]
    )

    def midpoints(simplices: np.ndarray) -> np.ndarray:
        return count + np.searchsorted(edge_keys, _edge_keys(simplices, count))

    def split(simplices: np.ndarray) -> np.ndarray:
        size = simplices.shape[1]
        if size == 1:
            return simplices
        nodes = np.hstack([simplices, midpoints(simplices)])
        return _split_tetrahedra(points, nodes) if size == 4 else nodes[:, _CHILDREN[size]].reshape(-1, size)

    if wall_radius is not None:
        on_wall = np.unique(midpoints(topology.exterior_facets(mesh.cells)))
        points[on_wall] *= wall_radius / np.linalg.norm(points[on_wall], axis=1, keepdims=True)
    children = 2**mesh.dim
    boundaries = {name: split(facets) for name, facets in mesh.boundaries.items()}
    regions = {
        name: (children * cells[:, None] + np.arange(children)).ravel()
        for name, cells in mesh.regions.items()
    }
    return oriented(MeshArrays(points, split(mesh.cells), boundaries, regions, mesh.periodic))


def halved_edges(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the edges in the order of their new vertices, and which lie on the outside."""
    keys = np.unique(_edge_keys(cells, count))
    return np.column_stack(np.divmod(keys, count)), np.isin(
        keys, _edge_keys(topology.exterior_facets(cells), count)
    )


def _edge_keys(simplices: np.ndarray, vertex_count: int) -> np.ndarray:
    a, b = (simplices[:, ends] for ends in np.triu_indices(simplices.shape[1], 1))
    return np.minimum(a, b) * vertex_count + np.maximum(a, b)


def _split_tetrahedra(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    # Cutting along the shortest diagonal keeps the angles from decaying level by level.
    lengths = [np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1) for a, b in _DIAGONALS]
    children = _TETRAHEDRON_CHILDREN[np.argmin(lengths, axis=0)].reshape(len(nodes), -1)
    return np.take_along_axis(nodes, children, axis=1).reshape(-1, 4)
