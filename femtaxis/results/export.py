"""A state for other programs: ParaView, pyvista, spreadsheets and a GIS."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains import crs
from femtaxis.equations.model import field_named
from femtaxis.support.atomic import replacing, target_file, write_atomically
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.tables import write_table

from .geotiff import geotiff
from .grid import Grid
from .storage.series import read_index
from .vtu import CELL_TYPES, VtuEncoder

if TYPE_CHECKING:
    from .state import State

_RASTERS = (".tif", ".tiff")


def write_state(state: State, path: str | os.PathLike[str], field: str | None, pixel: float | None) -> None:
    file = target_file(path, (".vtu", ".xdmf", ".csv", *_RASTERS), "A state")
    suffix, grid = file.suffix.lower(), Grid(state.model, state._grid.space)
    if suffix == ".xdmf" and _is_index(file):
        raise FemtaxisError(
            f"{file} is the index of a stored run, and was left as it is. Choose another name."
        )
    if suffix in _RASTERS:
        write_atomically(file, [geotiff(state.model, state._grid.space, _components(state, field), pixel)])
    elif field is not None or pixel is not None:
        raise FemtaxisError(f"field= and pixel= are for a GeoTIFF. Leave them out for {file.name}.")
    elif suffix == ".vtu":
        write_atomically(file, VtuEncoder(grid).chunks(state.values, state.time))
    else:
        with replacing(file) as partial:
            (_write_csv if suffix == ".csv" else _write_xdmf)(state, partial)


def pyvista_grid(state: State) -> Any:
    import pyvista

    grid = Grid(state.model, state._grid.space)
    mesh = pyvista.UnstructuredGrid({CELL_TYPES[state.domain.dim]: grid.cells()}, grid.points())
    mesh.point_data.update(grid.fields(state.values))
    mesh.cell_data.update(grid.regions())
    mesh.field_data["TimeValue"] = [state.time]
    mesh.set_active_scalars(state.fields[0], preference="point")
    return mesh


def _is_index(file: Path) -> bool:
    try:
        read_index(file)
    except FemtaxisError:
        return False
    return True


def _components(state: State, field: str | None) -> dict[str, NDArray]:
    """Return the node values of each scalar field, and of w.x, w.y and w.z for a vector field w."""
    labels = Grid(state.model, state._grid.space).labels()
    fields = state.fields if field is None else [field_named(state.model, field)]
    return {
        labels[column]: state.values[:, column] for name in fields for column in state._grid.columns[name]
    }


def _write_csv(state: State, file: Path) -> None:
    domain = state.domain
    columns = list(zip("xyz", domain.points.T, strict=False))
    if domain.crs is not None:
        degrees = crs.from_domain(domain, domain.points[:, :2], crs.LON_LAT)
        columns += zip(("longitude", "latitude"), degrees.T, strict=True)
    columns += [(name, values[: len(domain.points)]) for name, values in _components(state, None).items()]
    names, values = zip(*columns, strict=True)
    write_table(file, names, (row.tolist() for row in np.column_stack(values)))


def _write_xdmf(state: State, file: Path) -> None:
    import meshio

    grid = Grid(state.model, state._grid.space)
    mesh = meshio.Mesh(
        grid.points(),
        [(("line", "triangle", "tetra")[state.domain.dim - 1], grid.cells())],
        point_data=grid.fields(state.values),
        cell_data={name: [mask.astype(np.int32)] for name, mask in grid.regions().items()},
    )
    # Numbers as text keep it one file, which can be replaced in one step.
    meshio.xdmf.write(file, mesh, data_format="XML")
