"""ESRI ASCII grid files."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from femtaxis.support.arrays import Floats
from femtaxis.support.limits import check_memory
from femtaxis.support.textfiles import read_text

from ..gis_files import damaged
from .raster_formats import ASCII_GRID, band_metadata, files_of, projection
from .rasters import Raster
from .windows import is_missing

_MEMORY_PER_BYTE = 30  # each short word of the text becomes a Python string
_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?)[ \t=:]+(\S+)", re.I
)


def read_ascii_grid(path: Path, nodata: float | None) -> Raster:
    """Read the grid as text. GDAL would take a word for zero and round the values to single precision."""
    check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path.name}", "Save it as a GeoTIFF.")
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
    files = files_of(path, ASCII_GRID)
    (crs, unit), (scale, offset, classes) = projection(files), band_metadata(files)
    read = partial(_cut, scale * values.reshape(size[::-1]) + offset)
    return Raster(path.name, size, unit * origin, unit * steps, crs, read, has_classes=classes)


def _cut(values: Floats, rows: slice, columns: slice) -> Floats:
    return values[rows, columns]
