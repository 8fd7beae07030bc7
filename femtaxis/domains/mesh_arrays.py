"""A mesh as bare arrays, which every step between a file and a `Domain` passes on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import geometry
from .topology import find_rows


@dataclass(frozen=True)
class MeshArrays:
    """Simplices with their names: boundaries as rows of vertices, regions as cell indices."""

    points: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    periodic: tuple[tuple[str, str], ...] = ()  #: the pairs of boundaries that are joined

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


def to_skfem(mesh: MeshArrays) -> Any:
    """Return the scikit-fem mesh. That of a surface has three coordinates, which its bases do not support."""
    import skfem  # slow to load

    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[mesh.dim - 1]
    # With ascending vertices, neighbours agree on the order of the nodes on a shared edge or face.
    bare = kind(mesh.points.T.copy(), np.sort(mesh.cells, axis=1).T.copy())
    boundaries = {
        name: find_rows(bare.facets.T, rows).astype(np.int32) for name, rows in mesh.boundaries.items()
    }
    regions = {name: cells.astype(np.int32) for name, cells in mesh.regions.items()}
    return replace(bare, _boundaries=boundaries or None, _subdomains=regions or None)


def region_masks(mesh: MeshArrays) -> dict[str, np.ndarray]:
    """Return the 0/1 cell array ``region:NAME`` of each region."""
    cells = np.arange(len(mesh.cells))
    return {f"region:{name}": np.isin(cells, rows).astype(np.uint8) for name, rows in mesh.regions.items()}


def to_pyvista(mesh: MeshArrays) -> Any:
    """Return an unstructured grid of the cells, with a mask for each region."""
    import pyvista  # slow to load

    kind = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)[mesh.dim - 1]
    grid = pyvista.UnstructuredGrid({kind: mesh.cells.copy()}, geometry.in_3d(mesh.points))
    grid.cell_data.update(region_masks(mesh))
    grid.set_active_scalars(None)
    return grid
