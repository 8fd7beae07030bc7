"""A mesh as bare arrays, which every step between a file and a `Domain` passes on."""

from dataclasses import dataclass, field, replace

import numpy as np

from . import geometry


@dataclass(frozen=True)
class MeshArrays:
    """Simplices with their names: boundaries as rows of vertices, regions as cell indices."""

    points: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def renumbered(self, new_index: np.ndarray) -> "MeshArrays":
        """Return the mesh with vertex ``i`` called ``new_index[i]``; the points stay as they are."""
        boundaries = {name: new_index[facets] for name, facets in self.boundaries.items()}
        return replace(self, cells=new_index[self.cells], boundaries=boundaries)


def oriented(mesh: MeshArrays) -> MeshArrays:
    """Return the mesh with every cell of positive orientation."""
    flipped = geometry.per_cell(geometry.signed_measures, mesh.points, mesh.cells) < 0
    cells = mesh.cells.copy()
    cells[flipped, -2:] = cells[flipped, -2:][:, ::-1]
    return replace(mesh, cells=cells)


def without_unused_points(mesh: MeshArrays) -> MeshArrays:
    """Return the mesh with only the vertices of its cells, in their old order."""
    used = np.zeros(len(mesh.points), dtype=bool)
    used[mesh.cells] = True
    return mesh if used.all() else replace(mesh.renumbered(np.cumsum(used) - 1), points=mesh.points[used])
