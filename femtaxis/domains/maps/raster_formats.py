"""The raster formats that GDAL may open, the files beside each that it may see, and what those say.

GDAL is always told the driver. Formats that name other sources, such as VRT and WMS, are not among them, so
a map can never lead to the network.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from femtaxis.support.errors import FemtaxisError, require
from femtaxis.support.textfiles import read_text, rough_text

from ..gis_files import companions, damaged, isolated, starts_with

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ONE_PIXEL = "ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n"
# How GDAL's .aux.xml and the header of R's rasters mark classes. rasterio shows neither.
_CLASSES = re.compile(
    r'<CategoryNames>|tableType="thematic"|^categorical\s*=\s*TRUE|^ratvalues\s*=\s*\S', re.M
)


class RasterFormat(NamedTuple):
    """A format that is known by the ``signatures`` with which it may begin, or else by its ``suffixes``."""

    name: str
    driver: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    #: The suffixes of the other files that make up the raster. One of them must be there.
    parts: tuple[str, ...] = ()


GEOTIFF = RasterFormat("GeoTIFF", "GTiff", (".tif", ".tiff", ".geotiff", ".gtiff"), _TIFF)
ASCII_GRID = RasterFormat("ESRI ASCII grid", "AAIGrid", (".asc",))
NETCDF = RasterFormat("NetCDF file", "netCDF", (".nc", ".nc4"), (b"CDF\x01", b"CDF\x02", b"\x89HDF"))
_BARE = (".bil", ".bip", ".bsq", ".flt")
_ENVI = RasterFormat("ENVI raster", "ENVI", (".envi", ".dat", ".img", ".bin", ".raw", *_BARE), (), (".hdr",))
FORMATS = (
    GEOTIFF,
    NETCDF,
    RasterFormat("ERDAS image", "HFA", (".img",), (b"EHFA_HEADER_TAG",)),
    RasterFormat("GeoPackage raster", "GPKG", (".gpkg",), (b"SQLite format 3\0",)),
    RasterFormat("Surfer grid", "GSAG", (".grd",), (b"DSAA",)),
    RasterFormat("Surfer grid", "GSBG", (".grd",), (b"DSBB",)),
    RasterFormat("Surfer grid", "GS7BG", (".grd",), (b"DSRB",)),
    RasterFormat("PNG image", "PNG", (".png",), (b"\x89PNG",)),
    RasterFormat("R raster", "RRASTER", (".grd",), (), (".gri",)),
    RasterFormat("SAGA grid", "SAGA", (".sdat",), (), (".sgrd",)),
    RasterFormat("Idrisi raster", "RST", (".rst",), (), (".rdc",)),
    RasterFormat("ESRI binary grid", "EHdr", _BARE, (), (".hdr",)),
    _ENVI,
)
# The part that a user may name -> the one that GDAL opens.
_MAIN_PARTS = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}
# The system, a world file, MapInfo's position, Idrisi's system, and palettes.
_SIDECARS = (".prj", ".wld", ".tab", ".ref", ".clr", ".smp")


def main_part(path: Path) -> Path:
    """Return the file by which a raster of several files is opened."""
    suffix = _MAIN_PARTS.get(path.suffix.lower())
    return companions(path, [suffix]).get(suffix, path) if suffix else path


def raster_format(path: Path) -> RasterFormat | None:
    """Return the format that a file's content shows, or that its suffix and the files beside it show."""
    for each in FORMATS:
        if starts_with(path, each.signatures):
            return each
    for each in FORMATS:
        if each.parts and path.suffix.lower() in each.suffixes and (beside := companions(path, each.parts)):
            return _ENVI if ".hdr" in beside and starts_with(beside[".hdr"], (b"ENVI",)) else each
    return None


def files_of(path: Path, form: RasterFormat) -> dict[str, Path]:
    """Return the files that make up a raster, itself first, by the endings that GDAL looks for."""
    suffix, own = path.suffix.lower(), form.suffixes[0]
    if form.parts and suffix in form.suffixes:
        own = suffix  # ESRI's .flt means floats
    # Where two of these would get one name, the later is the one that GDAL would take.
    names = {ending: ending for ending in (*_SIDECARS, *form.parts)}
    for each in (own, suffix):
        names |= {each + "w": own + "w", f"{each[:2]}{each[-1:]}w": f"{own[:2]}{own[-1]}w"}
    names |= {suffix + ending: own + ending for ending in (".aux.xml", ".msk")}
    found = companions(path, names.keys() - {suffix})
    return {own: path} | {names[ending]: found[ending] for ending in names if ending in found}


@contextmanager
def opened(files: dict[str, Path], form: RasterFormat, variable: str | None = None) -> Iterator[Any]:
    """Open a raster, or one variable of a NetCDF file. Overviews are never needed, so none is shown."""
    rasterio = require("rasterio", "habitat", f"Reading this {form.name}")
    path = next(iter(files.values()))
    for ending, file in files.items():
        # GDAL opens a mask with whichever driver its content suggests.
        if ending.endswith(".msk") and not starts_with(file, _TIFF):
            raise damaged(file, GEOTIFF.name, "it does not begin like one")
    if form.signatures and not starts_with(path, form.signatures):
        raise damaged(path, form.name, "it does not begin like one")
    with isolated(files) as link, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        name = link if variable is None else f'NETCDF:"{link}":{variable}'
        try:
            for mask in link.parent.glob("*.msk"):
                with rasterio.open(mask, driver=GEOTIFF.driver) as file:
                    _check_no_link(file, path)
            with rasterio.open(name, driver=form.driver) as file:
                _check_no_link(file, path)
                yield file
        # rasterio passes some of GDAL's errors on as they are.
        except (
            rasterio.errors.RasterioError,
            rasterio.errors.CRSError,
            rasterio._err.CPLE_BaseError,
        ) as error:
            cause = str(error.__cause__ or error).replace(str(link), path.name).replace(link.name, path.name)
            raise damaged(path, form.name, cause) from error


def _check_no_link(file: Any, path: Path) -> None:
    """Metadata may give any address for the overviews, and GDAL opens it when it looks for a mask."""
    for key, target in file.tags(ns="OVERVIEWS").items():
        if key.upper() == "OVERVIEW_FILE" and not re.fullmatch(r":::BASE:::[\w .-]+\.ovr", target):
            raise FemtaxisError(
                f"{path.name} refers to overviews at {target[:80]!r}, and links in files are not followed. "
                "Remove the item OVERVIEW_FILE from its metadata or its .aux.xml file, or export it again."
            )


def projection(files: dict[str, Path]) -> tuple[str | None, float]:
    """Return the system in a .prj file, and the factor that takes the grid's numbers to its units."""
    text = read_text(files[".prj"]).strip() if ".prj" in files else ""
    # ArcInfo's lines of keywords, which PROJ does not read. They may put the grid in seconds of arc.
    if re.match(r"(?i)projection\s", text):
        with _one_pixel_with({".prj": files[".prj"]}) as file:
            if file.crs:
                return file.crs.to_wkt(version="WKT2_2019"), file.transform.a
    return text or None, 1.0


def band_metadata(files: dict[str, Path]) -> tuple[float, float, bool]:
    """Return the scale and offset of an ASCII grid, and whether it holds classes, from its .aux.xml file."""
    if (ending := ".asc.aux.xml") not in files:
        return 1.0, 0.0, False
    with _one_pixel_with({ending: files[ending]}) as file:
        return file.scales[0], file.offsets[0], has_classes(file, 1, files)


def has_classes(file: Any, band: int, files: dict[str, Path]) -> bool:
    """Tell whether a band has a palette or named categories, so that its numbers are no quantities."""
    tags = file.tags(band)
    if file.colorinterp[band - 1].name == "palette" or "flag_meanings" in tags:
        return True
    texts = [path for ending, path in files.items() if ending.endswith(".aux.xml")]
    texts += [files[".grd"]] if ".gri" in files else []
    is_marked = any(_CLASSES.search(rough_text(path.read_bytes())) for path in texts)
    return is_marked or tags.get("LAYER_TYPE") == "thematic"


@contextmanager
def _one_pixel_with(sidecars: dict[str, Path]) -> Iterator[Any]:
    """Let GDAL read these files beside a grid that it can read, whatever the encoding of the real one."""
    with tempfile.TemporaryDirectory(prefix="femtaxis") as folder:
        grid = Path(folder, next(iter(sidecars.values())).name)
        grid.write_text(_ONE_PIXEL)
        with opened({".asc": grid, **sidecars}, ASCII_GRID) as file:
            yield file
