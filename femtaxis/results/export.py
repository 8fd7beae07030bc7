"""A state for other programs: ParaView, pyvista, spreadsheets and a GIS."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains import crs
from femtaxis.domains.files.vtu import CELL_TYPES
from femtaxis.support.atomic import replacing, target_file, write_atomically
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.tables import write_table

from .frames import Frame
from .geotiff import geotiff
from .storage.series import read_index
from .vtu import VtuEncoder

_RASTERS = (".tif", ".tiff")


def write_frame(frame: Frame, path: str | os.PathLike[str], field: str | None, pixel: float | None) -> None:
    file = target_file(path, (".vtu", ".xdmf", ".csv", *_RASTERS), "A state")
    suffix, grid = file.suffix.lower(), frame.grid
    if suffix == ".xdmf" and _is_index(file):
        raise FemtaxisError(
            f"{file} is the index of a stored run, and was left as it is. Choose another name."
        )
    if suffix in _RASTERS:
        write_atomically(file, [geotiff(grid.model, grid.space, _components(frame, field), pixel)])
    elif field is not None or pixel is not None:
        raise FemtaxisError(f"field= and pixel= are for a GeoTIFF. Leave them out for {file.name}.")
    elif suffix == ".vtu":
        write_atomically(file, VtuEncoder(grid).chunks(frame.values, frame.time))
    else:
        with replacing(file) as partial:
            (_write_csv if suffix == ".csv" else _write_xdmf)(frame, partial)


def pyvista_grid(frame: Frame) -> Any:
    import pyvista

    grid = frame.grid
    mesh = pyvista.UnstructuredGrid({CELL_TYPES[grid.domain.dim]: grid.cells()}, grid.points())
    mesh.point_data.update(grid.fields(frame.values))
    mesh.cell_data.update(grid.regions())
    mesh.field_data["TimeValue"] = [frame.time]
    mesh.set_active_scalars(grid.model.fields[0], preference="point")
    return mesh


def _is_index(file: Path) -> bool:
    try:
        read_index(file)
    except FemtaxisError:
        return False
    return True


def _components(frame: Frame, field: str | None) -> dict[str, NDArray]:
    """Return the node values of each scalar field, and of w.x, w.y and w.z for a vector field w."""
    grid, labels = frame.grid, frame.grid.labels()
    return {
        labels[column]: frame.values[:, column]
        for name in grid.chosen(field)
        for column in grid.columns[name]
    }


def _write_csv(frame: Frame, file: Path) -> None:
    domain = frame.grid.domain
    columns = list(zip("xyz", domain.points.T, strict=False))
    if domain.crs is not None:
        degrees = crs.from_domain(domain, domain.points[:, :2], crs.LON_LAT)
        columns += zip(("longitude", "latitude"), degrees.T, strict=True)
    columns += [(name, values[: len(domain.points)]) for name, values in _components(frame, None).items()]
    names, values = zip(*columns, strict=True)
    write_table(file, names, (row.tolist() for row in np.column_stack(values)))


def _write_xdmf(frame: Frame, file: Path) -> None:
    import meshio

    grid = frame.grid
    mesh = meshio.Mesh(
        grid.points(),
        [(("line", "triangle", "tetra")[grid.domain.dim - 1], grid.cells())],
        point_data=grid.fields(frame.values),
        cell_data={name: [mask.astype(np.int32)] for name, mask in grid.regions().items()},
    )
    # Numbers as text keep it one file, which can be replaced in one step.
    meshio.xdmf.write(file, mesh, data_format="XML")
