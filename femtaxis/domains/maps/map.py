"""A quantity that varies over the habitat, read from a file."""

import copy
import math
import numbers
import os
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.equations.categories import as_classes
from femtaxis.support.arrays import Floats, as_floats
from femtaxis.support.errors import FemtaxisError, unknown, warn
from femtaxis.support.textfiles import HEAD_SIZE, existing_file, rough_text

from ..crs import chosen_system, is_plain, parse
from ..domain import Domain
from ..point_tables import SUFFIXES
from .ascii_grids import read_ascii_grid
from .raster_files import read_raster
from .raster_formats import ASCII_GRID, FORMATS, GEOTIFF, NETCDF, RasterFormat, main_part, raster_format
from .rasters import PlacedRaster, Raster
from .windows import Excerpt, Window

if TYPE_CHECKING:
    from .samples import PlacedSamples, Samples

_METHODS = ("linear", "nearest")


class Map:
    """A raster, such as a GeoTIFF, or a CSV file of point samples, for use as a parameter or initial value.

    The map is reprojected to the domain. A point just beyond its data (by a pixel, or about the distance
    between samples) takes the nearest value, since no two coastlines agree. Larger gaps are refused unless
    ``fill`` is ``"nearest"`` or a number.

    ``method`` is ``"linear"``, which never leaves the range of the neighbouring values, or ``"nearest"``, for
    classes such as land cover. A raster with a palette or named categories has classes by default,
    and a test such as ``cover == 42`` reads any map in that way.
    ``variable`` picks a variable of a NetCDF file, ``band`` a band or time step, counting from 1, and
    ``column`` a column of a CSV file. ``nodata`` is a further number that marks missing data. ``crs`` is the
    map's coordinate system, if the file lacks one; ``"none"`` means that it is in the domain's coordinates.

    >>> _ = Path("depth.csv").write_text("x,depth\\n0,1\\n2,5\\n")
    >>> Map("depth.csv").sample(ft.domains.interval(2, size=1))
    array([1., 3., 5.])
    """

    _placed: "PlacedRaster | PlacedSamples | None"

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        crs: Any = None,
        fill: float | str | None = None,
        method: str | None = None,
        variable: str | None = None,
        band: int | None = None,
        column: str | None = None,
        nodata: float | None = None,
    ) -> None:
        if method is not None and method not in _METHODS:
            raise unknown("method", method, _METHODS)
        if not (fill == "nearest" if isinstance(fill, str) else fill is None or _is_number(fill)):
            raise FemtaxisError(f'fill must be "nearest" or a finite number, not {fill!r}.')
        if nodata is not None and not _is_number(nodata):
            raise FemtaxisError(f"nodata must be a finite number, not {nodata!r}.")
        self._path = existing_file(path).absolute()
        self._options: dict[str, Any] = {
            "crs": crs,
            "fill": fill,
            "variable": variable,
            "band": band,
            "column": column,
            "nodata": nodata,
            "method": method,
        }
        self._fill, self._plain = fill, is_plain(crs)
        self._open()

    @property
    def path(self) -> Path:
        """The absolute path of the file."""
        return self._path

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self._options.items() if value is not None)
        return f"Map({str(self.path)!r}{given})"

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "_classes"}
        return kept | {"_placed": None, "_stamps": None}

    @cached_property
    def _classes(self) -> "Map":
        classes = copy.copy(self)
        classes._method, classes._options = "nearest", vars(self).get("_options", {}) | {"method": "nearest"}
        return classes

    def sample(self, domain: Domain, points: ArrayLike | None = None) -> Floats:
        """Return the (n,) values at (n, dim) points in the domain's coordinates, by default its vertices.

        A third coordinate is ignored: a water column has the value of the map above it.
        """
        if not isinstance(domain, Domain):
            raise FemtaxisError("A map is sampled on a domain: sample(domain), or sample(domain, points).")
        try:
            where = as_floats(domain.points if points is None else points)
        except TypeError as error:
            raise FemtaxisError(f"A map is sampled at an (n, dim) array of numbers: {error}.") from error
        if where.ndim != 2 or where.shape[1] not in (1, 2, 3) or not np.isfinite(where).all():
            raise FemtaxisError(f"A map is sampled at finite points of shape (n, dim), not {where.shape}.")
        if min(where.shape[1], 2) != self._source.dim:
            raise FemtaxisError(
                f"{self.path.name} is a map in {self._source.dim}D, but the points have {where.shape[1]} "
                "coordinates. An interval takes a CSV file with x and a value; other domains need x and y."
            )
        if not len(where):
            return np.empty(0)
        placed = self._on(domain)
        values, covered = placed.at(where[:, :2], self._method, self._fill)
        # Filling would hide that a map is misplaced.
        if not covered.any() and not placed.overlaps:
            low, high = (", ".join(f"{value:.7g}" for value in corner) for corner in self._source.extent())
            raise FemtaxisError(
                f"{self.path.name} has no data anywhere on the domain. In its own coordinates it spans "
                f"({low}) to ({high}). Check its crs= and its values."
            )
        if (gaps := where[np.isnan(values)]).size:
            place = ", ".join(f"{value:.6g}" for value in gaps[len(gaps) // 2, :2])
            raise FemtaxisError(
                f"{self.path.name} has no data at {len(gaps):,} of {len(where):,} points of the domain, such "
                f'as ({place}). Give the map fill="nearest" or fill=a number, or use a larger map.'
            )
        return values

    def _open(self) -> None:
        choices = (self._options[key] for key in ("crs", "variable", "band", "column", "nodata"))
        self._source = _read(main_part(self.path), *choices)
        self._crs = chosen_system(self._source.crs, self._options["crs"], self.path.name)
        self._method = self._options["method"] or ("nearest" if self._source.has_classes else "linear")
        self._stamps = file_stamps(self)
        self._placed = None

    def _on(self, domain: Domain) -> "PlacedRaster | PlacedSamples":
        """Return the map as the domain sees it. That of the last domain is kept, with what it has read."""
        # The position of a file's old pixels must not be used with its new ones.
        if (stamps := file_stamps(self)) and stamps != self._stamps:
            self._open()
        placed = self._placed
        if placed is None or placed.domain is not domain:
            self._check_systems(domain)
            placed = self._placed = self._source.on(domain, self._crs)
        return placed

    def _check_systems(self, domain: Domain) -> None:
        if self._crs is not None and domain.crs is None:
            raise FemtaxisError(
                f"{self.path.name} has a coordinate system but the domain has none, so they cannot be lined "
                'up. Read the domain with crs=, or give the map crs="none" if both use the same coordinates.'
            )
        if self._crs is None and not self._plain and (domain.crs is not None or domain.scale != 1):
            own = "own kilometres" if domain.scale == 1 else "coordinates, after scaling"
            warn(
                f"{self.path.name} names no coordinate system, so it is taken to be in the domain's {own}. "
                'Give the map its crs=, such as "EPSG:4326" for degrees, or crs="none" to confirm.'
            )


# What the package needs of a map. These are functions, so that the class shows only what is promised.


@as_classes.register
def _(data: Map) -> Map:
    return data if data._method == "nearest" else data._classes


def detail_of(data: Map, domain: Domain) -> float:
    """Return the shortest side of a pixel, or a small spacing of the samples, in the domain's units.

    It is infinite if the map shows no detail there.
    """
    data.sample(domain, domain.points[:0])  # refuses a map of another dimension
    return data._on(domain).detail


def raster_on(data: Map, domain: Domain) -> PlacedRaster | None:
    """Return a raster as the domain sees it, or None for point samples."""
    return placed if isinstance(placed := data._on(domain), PlacedRaster) else None


def is_constant_on_pixels(data: Map, domain: Domain) -> bool:
    return data._method == "nearest" and raster_on(data, domain) is not None


def is_placed(data: Map) -> bool:
    """Tell whether a map has a coordinate system, and so is stretched with a domain that is scaled."""
    return getattr(data, "_crs", None) is not None


def file_stamps(data: Map) -> tuple[tuple[int, int, int], ...]:
    """Return what changes when the map's files are written again."""
    found = [file.stat() for file in data._source.files if file.exists()]
    return tuple((status.st_ino, status.st_size, status.st_mtime_ns) for status in found)


def packed(data: Map, domain: Domain, any_scale: bool) -> dict[str, Any]:
    """Return all that the map's values in a domain depend on, as numbers, texts and arrays.

    With ``any_scale`` the domain may yet be scaled, which moves it on a map without a system.
    """
    crs = data._crs if data._crs is None or isinstance(data._crs, str) else parse(data._crs).to_wkt()
    fill = data._fill if data._fill is None or isinstance(data._fill, str) else float(data._fill)
    entry: dict[str, Any] = {"crs": crs, "method": data._method, "fill": fill}
    if not isinstance(placed := data._on(domain), PlacedRaster):
        return entry | {"points": placed.samples.points, "values": placed.samples.values}
    raster, excerpt = placed.raster, placed.excerpt(data._fill, whole=any_scale and data._crs is None)
    return entry | {
        "size": list(raster.size),
        "origin": raster.origin,
        "steps": raster.steps,
        "period": excerpt.period,
        "first": excerpt.window.low.tolist(),
        "pixels": _narrowest(excerpt.window.values),
    }


def unpack_into(data: Map, name: str, entry: dict[str, Any]) -> None:
    """Undo `packed`, in place of ``__init__``. The map then needs no file."""
    if "pixels" in entry:
        (columns, rows), window = entry["size"], Window(np.array(entry["first"]), entry["pixels"])
        excerpt = Excerpt(window, entry["period"])
        data._source = Raster(name, (columns, rows), entry["origin"], entry["steps"], None, excerpt)
    else:
        from .samples import Samples  # loads scipy.interpolate, which rasters do not need

        data._source = Samples(name, entry["points"], entry["values"], None)
    data._crs, data._method, data._fill = entry["crs"], entry["method"], entry["fill"]
    data._path, data._plain, data._placed = Path(name), True, None


def _narrowest(values: NDArray) -> NDArray:
    """Return the values in the smallest type that holds them exactly."""
    for kind in (np.uint8, np.float16, np.float32):
        with np.errstate(all="ignore"):
            narrow = values.astype(kind)
        if np.array_equal(narrow, values, equal_nan=True):
            return narrow
    return np.ascontiguousarray(values)


def _read(
    path: Path, crs: Any, variable: str | None, band: int | None, column: str | None, nodata: Any
) -> "Raster | Samples":
    form = _format(path)
    if variable is not None and form is not NETCDF:
        raise FemtaxisError(f"{path.name} has no variables. Leave out variable=, which is for NetCDF files.")
    if band is not None and form in (None, ASCII_GRID):
        raise FemtaxisError(f"{path.name} has no bands. Leave out band=; column= picks from a CSV file.")
    if form is None:
        from .samples import read_samples  # loads scipy.interpolate, which rasters do not need

        return read_samples(path, crs, column, nodata)
    if column is not None:
        raise FemtaxisError(f"{path.name} has no columns. Leave out column=; band= picks from a GeoTIFF.")
    if form is ASCII_GRID:
        return read_ascii_grid(path, nodata)
    return read_raster(path, form, variable, band, nodata)


def _format(path: Path) -> RasterFormat | None:
    """Return a raster's format, or None for a table. The content decides: ArcGIS saves its grids as .txt."""
    if form := raster_format(path):
        return form
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(HEAD_SIZE)
    if suffix == ".asc" or re.search(r"(?im)^\s*ncols\b", rough_text(start)[:1000]):
        return ASCII_GRID
    if suffix in (*SUFFIXES, ".dat", ""):
        return None
    if suffix in GEOTIFF.suffixes + NETCDF.suffixes:
        return GEOTIFF if suffix in GEOTIFF.suffixes else NETCDF
    if parts := [each.parts[0] for each in FORMATS if each.parts and suffix in each.suffixes]:
        raise FemtaxisError(
            f"{path.name} is no whole raster. If it has a {parts[0]} file, keep that beside it."
        )
    names = ", ".join(dict.fromkeys(each.name for each in (ASCII_GRID, *FORMATS)))
    raise FemtaxisError(
        f"Unknown map format in {path.name}. A map is a CSV file or one of these: {names}. Convert it to a "
        "GeoTIFF, as gdal_translate does."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
