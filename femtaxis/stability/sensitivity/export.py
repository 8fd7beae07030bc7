"""Maps and the shore in one file, for ParaView or a GIS."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.spaces.space import space_of
from femtaxis.domains.domain import Domain
from femtaxis.domains.files.vtu import CLOSING, opening, piece, section
from femtaxis.equations.model import Model
from femtaxis.results.geotiff import geotiff
from femtaxis.results.grid import Grid
from femtaxis.results.state import State
from femtaxis.support.atomic import target_file, write_atomically
from femtaxis.support.errors import FemtaxisError

_RASTERS = (".tif", ".tiff")


def checked_target(path: str | os.PathLike[str], domain: Domain | None, pixel: float | None) -> Path:
    file = target_file(path, (".vtu", *_RASTERS), "A sensitivity")
    if domain is None:
        raise FemtaxisError("A map and the shore need a domain. Find the threshold on one, instead of None.")
    if file.suffix.lower() not in _RASTERS and pixel is not None:
        raise FemtaxisError(f"pixel= is for a GeoTIFF. Leave it out for {file.name}.")
    if file.suffix.lower() in _RASTERS and domain.points.shape[1] != 2:
        raise FemtaxisError("A GeoTIFF needs a flat 2D domain. Write this sensitivity as .vtu instead.")
    return file


def write_sensitivity(
    file: Path, domain: Domain, maps: list[State], shore: NDArray | None, pixel: float | None
) -> None:
    """In a .vtu the shore's facets follow the cells, and in a GeoTIFF they are a line of pixels."""
    model, space = Model({"map": "0"}), space_of(domain, maps[0].order if maps else 1)
    fields = {state.fields[0]: state.values[:, 0] for state in maps}
    walls = {} if shore is None else {"shore shift" if "shore" in fields else "shore": shore}
    if file.suffix.lower() in _RASTERS:
        write_atomically(file, [geotiff(model, space, fields, pixel, walls)])
        return
    grid = Grid(model, space)
    cells, facets = grid.cells(), domain.boundary_facets if walls else None
    data = {name: np.append(np.full(len(cells), np.nan), values) for name, values in walls.items()}
    mesh = piece(grid.points(), cells, data, facets)
    write_atomically(file, [opening({}), mesh, section("PointData", fields), CLOSING])
