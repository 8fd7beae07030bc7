"""Hand a mesh to scikit-fem or PyVista. Both are imported late, since they are slow to load."""

from dataclasses import replace
from typing import Any

import numpy as np

from .geometry import in_3d
from .mesh_arrays import MeshArrays
from .topology import find_rows


def to_skfem(mesh: MeshArrays) -> Any:
    """Return the scikit-fem mesh. That of a surface has three coordinates, which its bases do not support."""
    import skfem

    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[mesh.dim - 1]
    # With ascending vertices, neighbours agree on the order of the nodes on a shared edge or face.
    bare = kind(mesh.points.T.copy(), np.sort(mesh.cells, axis=1).T.copy())
    boundaries = {
        name: find_rows(bare.facets.T, rows).astype(np.int32) for name, rows in mesh.boundaries.items()
    }
    regions = {name: cells.astype(np.int32) for name, cells in mesh.regions.items()}
    return replace(bare, _boundaries=boundaries or None, _subdomains=regions or None)


def to_pyvista(mesh: MeshArrays) -> Any:
    """Return an unstructured grid of the cells, with a mask for each region."""
    import pyvista

    kind = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)[mesh.dim - 1]
    grid = pyvista.UnstructuredGrid({kind: mesh.cells.copy()}, in_3d(mesh.points))
    for name, cells in mesh.regions.items():
        mask = np.zeros(len(mesh.cells), dtype=np.uint8)
        mask[cells] = 1
        grid.cell_data[f"region:{name}"] = mask
    grid.set_active_scalars(None)
    return grid
