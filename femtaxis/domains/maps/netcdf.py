"""Which variable of a NetCDF file is the map, and what GDAL does not check about its axes."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femtaxis.support.errors import FemtaxisError, require, unknown

from ..gis_files import damaged, isolated, starts_with

# A coordinate may lie this share of a step from a regular grid's. Gaussian latitudes do so by a hundredth.
_IRREGULARITY = 0.05
# The units, axis, standard name or name of a coordinate, by the CF conventions and by habit.
_LONGITUDE = r"degrees?_?e(ast)?|lon(gitude)?"
_LATITUDE = r"degrees?_?n(orth)?|lat(itude)?"
_EASTWARD = rf"{_LONGITUDE}|x|projection_x_coordinate|grid_longitude"
_NORTHWARD = rf"{_LATITUDE}|y|projection_y_coordinate|grid_latitude"


class GridVariable(NamedTuple):
    """A variable whose last two dimensions are a regular grid. If ``is_transposed``, the last runs north."""

    name: str
    is_transposed: bool
    is_in_degrees: bool


def grid_variable(path: Path, wanted: str | None) -> GridVariable:
    netcdf = require("netCDF4", "formats", "Reading a NetCDF file")
    with isolated({".nc": path}) as link:
        try:
            _check_whole(link)
            with netcdf.Dataset(link) as file:
                return _described(file, _chosen(file, wanted, path.name), path.name)
        except (OSError, ValueError, TypeError, LookupError) as error:
            cause = getattr(error, "strerror", None) or "it is cut short or damaged"
            raise damaged(path, "NetCDF file", cause) from error


def _check_whole(path: Path) -> None:
    """The NetCDF library pads a classic file with zeros if it is cut short. SciPy's reader fails on it."""
    if starts_with(path, (b"CDF\x01", b"CDF\x02")):
        from scipy.io import netcdf_file

        with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            netcdf_file(stream, mmap=True).close()


def _chosen(file: Any, wanted: str | None, source: str) -> Any:
    variables = file.variables
    # The limits of cells and the longitudes of a projected grid are tables too.
    helpers = {
        name
        for variable in variables.values()
        for key in ("bounds", "climatology", "coordinates")
        for name in str(getattr(variable, key, "")).split()
    }
    grids = [
        name for name, each in variables.items() if each.ndim >= 2 and np.dtype(each.dtype).kind in "iuf"
    ]
    known = [name for name in grids if name not in helpers]
    if wanted is not None and wanted not in grids:
        raise unknown("variable", wanted, known)
    if not known:
        raise FemtaxisError(f"{source} has no variable on a grid. Save scattered samples as a CSV file.")
    if wanted is None and len(known) > 1:
        raise FemtaxisError(f"{source} has the variables {', '.join(known)}. Choose one with variable=.")
    return variables[wanted or known[0]]


def _described(file: Any, variable: Any, source: str) -> GridVariable:
    def runs(dimension: str, pattern: str) -> bool:
        keys = ("units", "axis", "standard_name")
        words = [dimension, *(getattr(file.variables.get(dimension), key, "") for key in keys)]
        return any(re.fullmatch(pattern, str(word), re.IGNORECASE) for word in words)

    *others, rows, columns = variable.dimensions
    if any(runs(dimension, f"{_EASTWARD}|{_NORTHWARD}") for dimension in others):
        raise FemtaxisError(
            f"{variable.name} in {source} has the dimensions ({', '.join(variable.dimensions)}). Save it "
            "with those of the map last."
        )
    for dimension in {rows, columns} & file.variables.keys():
        values = np.asarray(file.variables[dimension][:], dtype=float)
        regular = np.linspace(values[0], values[-1], len(values))
        if np.abs(values - regular).max() > _IRREGULARITY * np.ptp(values) / len(values):
            raise FemtaxisError(
                f"The steps of {dimension} in {source} are uneven. Resample it to a regular grid, or save "
                "the samples as a CSV file."
            )
    is_transposed = runs(rows, _EASTWARD) and runs(columns, _NORTHWARD)
    east, north = (rows, columns) if is_transposed else (columns, rows)
    return GridVariable(variable.name, is_transposed, runs(east, _LONGITUDE) and runs(north, _LATITUDE))
