"""GeoTIFF and ESRI ASCII grid files."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femtaxis.arrays import Floats
from femtaxis.errors import FemtaxisError, require
from femtaxis.limits import check_memory
from femtaxis.textfiles import read_text

from ..gis_files import companions, damaged, isolated, starts_with
from .missing import is_missing
from .rasters import Raster

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?)[ \t=:]+(\S+)", re.I
)


def read_geotiff(path: Path, band: int | None, nodata: float | None) -> Raster:
    with _opened(path) as file:
        if band is None and sum(colour.name != "alpha" for colour in file.colorinterp) > 1:
            raise FemtaxisError(
                f"{path.name} has {file.count} bands. Choose one with band=, counting from 1."
            )
        band = 1 if band is None else band
        if band not in file.indexes:
            raise FemtaxisError(
                f"{path.name} has no band {band!r}. Give band= a number from 1 to {file.count}."
            )
        band = int(band)
        if file.dtypes[band - 1].startswith("complex"):
            raise FemtaxisError(f"{path.name} holds complex numbers. Export their real part or magnitude.")
        if file.transform.is_identity or file.transform.is_degenerate:
            raise FemtaxisError(f"{path.name} does not say where its pixels lie. Georeference it in a GIS.")
        rows, columns = file.block_shapes[band - 1]
        check_memory(rows * columns * 8, f"Unpacking a block of {path.name}", "Save it as a tiled GeoTIFF.")
        matrix = np.reshape(file.transform, (3, 3))
        crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else _projection_file(path)
        read = partial(_read_window, path, band, nodata)
        size, has_classes = (file.width, file.height), file.colorinterp[band - 1].name == "palette"
        return Raster(path.name, size, matrix[:2, 2], matrix[:2, :2], crs, read, (path,), has_classes)


def _read_window(path: Path, band: int, nodata: float | None, rows: slice, columns: slice) -> Floats:
    with _opened(path) as file:
        stored = file.read(band, window=((rows.start, rows.stop), (columns.start, columns.stop)), masked=True)
        values = stored.data.astype(float)
        values[np.ma.getmaskarray(stored) | is_missing(stored.data, file.nodatavals[band - 1], nodata)] = (
            np.nan
        )
        values *= file.scales[band - 1]
        values += file.offsets[band - 1]
    return values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = require("rasterio", "habitat", "Reading a GeoTIFF")
    # These can hold the position, the no-data value, the scale or the mask. Overviews are never needed.
    names = {ending: ending for ending in (".tfw", ".tifw", ".wld")}
    names |= {path.suffix.lower() + ending: ".tif" + ending for ending in (".aux.xml", ".msk")}
    files = {".tif": path} | {names[ending]: file for ending, file in companions(path, names).items()}
    for ending in files.keys() & {".tif", ".tif.msk"}:
        if not starts_with(files[ending], TIFF):
            raise damaged(files[ending], "GeoTIFF", "it does not begin like one")
    with isolated(files) as link, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(link, driver="GTiff") as file:
                yield file
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError) as error:
            cause = str(error.__cause__ or error).replace(str(link), path.name).replace(link.name, path.name)
            raise damaged(path, "GeoTIFF", cause) from error


def read_ascii_grid(path: Path, nodata: float | None) -> Raster:
    """Read the grid as text. GDAL would take a word for zero and round the values to single precision."""
    check_memory(30 * path.stat().st_size, f"Reading {path.name}", "Save it as a GeoTIFF.")
    text = read_text(path).replace("−", "-")
    header: dict[str, float] = {}
    end = 0
    try:
        while line := _HEADER_LINE.match(text, end):
            key = line[1].lower().replace("centre", "center").removesuffix("_value")
            header[key], end = float(line[2].replace(",", ".")), line.end()
        size = (int(header["ncols"]), int(header["nrows"]))
        step = np.array([header["dx"], header["dy"]] if "dx" in header else [header["cellsize"]] * 2)
        west, south = (
            header[f"{axis}llcenter"] - d / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
            for axis, d in zip("xy", step, strict=True)
        )
        if not (min(size) > 0 and step.min() > 0 and np.isfinite([west, south, *step]).all()):
            raise ValueError("its counts and cell size must be positive, and its corner finite")
        # The format has no thousands separator, so a comma can only be a decimal mark.
        body = re.sub(r"(?<!\S)(?:NA|\*)(?!\S)", "nan", text[end:].replace(",", "."))
        values = np.array(body.split(), dtype=float)
    except KeyError as error:
        raise damaged(path, "ESRI ASCII grid", f"its header lacks {error}") from error
    except (ValueError, OverflowError) as error:
        raise damaged(path, "ESRI ASCII grid", error) from error
    if values.size != size[0] * size[1]:
        cause = f"it has {values.size:,} values for {size[1]:,} rows of {size[0]:,}"
        raise damaged(path, "ESRI ASCII grid", cause)
    values[is_missing(values, header.get("nodata"), nodata)] = np.nan
    origin, steps = np.array([west, south + size[1] * step[1]]), np.diag(step * [1, -1])
    read = partial(_cut, values.reshape(size[::-1]))
    return Raster(path.name, size, origin, steps, _projection_file(path), read)


def _cut(values: Floats, rows: slice, columns: slice) -> Floats:
    return values[rows, columns]


def _projection_file(path: Path) -> str | None:
    beside = companions(path, (".prj",))
    return read_text(beside[".prj"]).strip() or None if beside else None
