"""A band of a raster file, as GDAL reads it: its position, mask, scale and classes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

from ..crs import LON_LAT
from ..gis_files import damaged
from .netcdf import grid_variable
from .raster_formats import NETCDF, RasterFormat, files_of, has_classes, opened, projection
from .rasters import Raster
from .windows import is_missing


def read_raster(
    path: Path, form: RasterFormat, variable: str | None, band: int | None, nodata: float | None
) -> Raster:
    files = files_of(path, form)
    grid = grid_variable(path, variable) if form is NETCDF else None
    opener = partial(opened, files, form, grid.name if grid else None)
    with opener() as file:
        band = _band(file, band, path.name)
        if file.dtypes[band - 1].startswith("complex"):
            raise FemtaxisError(f"{path.name} holds complex numbers. Export their real part or magnitude.")
        if file.transform.is_identity or file.transform.is_degenerate:
            raise FemtaxisError(f"{path.name} does not say where its pixels lie. Georeference it in a GIS.")
        _check_whole(file, form, files)
        rows, columns = file.block_shapes[band - 1]
        check_memory(rows * columns * 8, f"Unpacking a block of {path.name}", "Save it as a tiled GeoTIFF.")
        matrix = np.reshape(file.transform, (3, 3))
        crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else projection(files)[0]
        if grid and grid.is_in_degrees:
            crs = crs or LON_LAT
        if grid and grid.is_transposed:
            matrix = matrix[[1, 0]]
        size, classes = (file.width, file.height), has_classes(file, band, files)
    read = partial(_read_window, opener, band, nodata)
    return Raster(path.name, size, matrix[:2, 2], matrix[:2, :2], crs, read, (*files.values(),), classes)


def _band(file: Any, band: int | None, name: str) -> int:
    values = sorted(set(file.indexes) - set(_alpha_bands(file)))
    if band is None and len(values) > 1:
        raise FemtaxisError(f"{name} has {file.count} bands. Choose one with band=, counting from 1.")
    band = [*values, 1][0] if band is None else band
    if band not in file.indexes:
        raise FemtaxisError(f"{name} has no band {band!r}. Give band= a number from 1 to {file.count}.")
    return int(band)


def _alpha_bands(file: Any) -> list[int]:
    return [index for index, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha"]


def _check_whole(file: Any, form: RasterFormat, files: dict[str, Path]) -> None:
    """GDAL pads some files of bare numbers with zeros if they are cut short."""
    if not form.parts:
        return
    data = files.get(".gri") or next(iter(files.values()))
    bits = int(file.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8 * np.dtype(file.dtypes[0]).itemsize))
    if 8 * data.stat().st_size < bits * file.count * file.width * file.height:
        raise damaged(data, form.name, "it is cut short")


def _read_window(opener: Any, band: int, nodata: float | None, rows: slice, columns: slice) -> Floats:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    with opener() as file:
        stored = file.read(band, window=window, masked=True)
        missing = np.ma.getmaskarray(stored) | is_missing(stored.data, file.nodatavals[band - 1], nodata)
        # GDAL itself makes a mask of an alpha band only in images of these types, with two or four bands.
        if file.dtypes[band - 1] not in ("uint8", "uint16") or file.count not in (2, 4):
            for alpha in set(_alpha_bands(file)) - {band}:
                missing |= ~(file.read(alpha, window=window) > 0)
        values = stored.data.astype(float)
        values[missing] = np.nan
        values *= file.scales[band - 1]
        values += file.offsets[band - 1]
    return values
