"""Choose the reader for an outline file, and read the binary formats: shapefile, GeoPackage and zip."""

import shutil
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import shapely

from femtaxis.support.errors import FemtaxisError, require, unknown, warn
from femtaxis.support.limits import check_disk, check_memory

from ..gis_files import companions, damaged, isolated, starts_with
from .csv_rings import read_csv
from .features import Features
from .text_formats import read_geojson, read_kml

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_MEMORY_PER_BYTE = 10  # at the peak, for each byte of a file
_ARCHIVED = (".shp", ".gpkg", ".geojson", ".kml")


def read_features(path: Path, kind: str, *, crs: Any, attribute: str | None, layer: str | None) -> Features:
    """Read a file in the format whose usual suffix is ``kind``."""
    if kind == ".zip":
        return _read_archive(path, layer)
    if kind == ".gpkg":
        if not starts_with(path, (b"SQLite format 3\0",)):
            raise damaged(path, "GeoPackage", "it does not begin like one")
        return _read_with_gdal(path, "GeoPackage", {".gpkg": path}, layer)
    if layer is not None:
        raise FemtaxisError(f"{path.name} has no layers to choose from. Leave out layer=.")
    if kind == ".shp":
        return _read_shapefile(path)
    if kind == ".kml":
        return read_kml(path)
    return read_geojson(path) if kind == ".geojson" else read_csv(path, crs, attribute)


def _read_shapefile(path: Path) -> Features:
    with path.open("rb") as file:
        header = file.read(28)
    if not header.startswith(b"\0\0\x27\x0a"):
        raise damaged(path, "shapefile", "it does not begin like one")
    # GDAL reads the records of a cut file as features without a geometry.
    if 2 * int.from_bytes(header[24:], "big") > path.stat().st_size:
        raise damaged(path, "shapefile", "it is cut short")
    parts = companions(path, _SHAPEFILE_PARTS)
    if ".shx" not in parts:
        raise FemtaxisError(f"{path.stem}.shx is missing. Keep a shapefile's .shx, .dbf and .prj beside it.")
    return _read_with_gdal(path, "shapefile", {".shp": path, **parts}, None)


def _read_with_gdal(path: Path, kind: str, files: dict[str, Path], layer: str | None) -> Features:
    pyogrio = require("pyogrio", "habitat", f"Reading a {kind}")
    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError)
    with isolated(files) as file, warnings.catch_warnings():
        # GDAL remarks on winding order and measured coordinates, neither of which matters here.
        warnings.simplefilter("ignore")
        try:
            layers = {name: str(geometry) for name, geometry in pyogrio.list_layers(file) if geometry}
            areas = [name for name, geometry in layers.items() if "Polygon" in geometry]
            chosen = _choose(layer, list(layers) if layer else areas or list(layers), path)
            if kind == "shapefile" or len(layers) == 1:
                needed = _MEMORY_PER_BYTE * path.stat().st_size
                check_memory(needed, f"Reading {path.name}", "Export only the habitat.")
            meta, _, geometries, columns = pyogrio.raw.read(file, layer=chosen, force_2d=True)
            shapes = shapely.from_wkb(geometries, on_invalid="fix")
        except (*failures, pyogrio.errors.CRSError, UnicodeDecodeError) as error:
            raise damaged(path, kind, str(error).replace(str(file), path.name)) from error
    lines = [name for name, geometry in layers.items() if name != chosen and "Point" not in geometry]
    if lines and layer is None:
        warn(
            f"The layers {', '.join(map(repr, lines))} of {path.name} were left out: only the polygons of "
            f"{chosen!r} are meshed. Give layer={chosen!r} to confirm."
        )
    attributes = [dict(zip(meta["fields"], (c[i] for c in columns), strict=True)) for i in range(len(shapes))]
    return Features(path.name, list(shapes), attributes, meta["crs"], is_from_gis=True)


def _read_archive(path: Path, layer: str | None) -> Features:
    """Unpack one outline and its companions. Folders in the archive are ignored, so nothing can escape."""
    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory(prefix="femtaxis") as folder:
            members = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
            # macOS adds a hidden twin of every file.
            outlines = [m for m in members if m.suffix.lower() in _ARCHIVED and not m.name.startswith(".")]
            stems = [member.stem for member in outlines]
            named = {m.stem if stems.count(m.stem) == 1 else str(m): m for m in outlines}
            inner_layer = layer if len(outlines) == 1 and outlines[0].suffix.lower() == ".gpkg" else None
            main = named[_choose(None if inner_layer else layer, list(named), path)]
            wanted = {main.suffix.lower(): members[main]} | {
                name.suffix.lower(): member
                for name, member in members.items()
                if name.suffix.lower() in _SHAPEFILE_PARTS
                and str(name.with_suffix("")).casefold() == str(main.with_suffix("")).casefold()
            }
            # zipfile never returns more than the size that a member declares.
            size = sum(member.file_size for member in wanted.values())
            what, remedy = f"Unpacking {path.name}", "Export only the habitat from a GIS."
            check_memory(_MEMORY_PER_BYTE * size, what, remedy)
            check_disk(size, Path(folder), what, remedy)
            stem = "".join(c if c.isalnum() or c in " -" else "_" for c in main.stem)
            for suffix, member in wanted.items():
                with archive.open(member) as packed, Path(folder, stem + suffix).open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
            file = Path(folder, stem + main.suffix.lower())
            return read_features(file, file.suffix, crs=None, attribute=None, layer=inner_layer)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise damaged(path, "zip archive", error) from error


def _choose(layer: str | None, layers: list[str], path: Path) -> str:
    if layer is not None and layer not in layers:
        raise unknown("layer", layer, layers)
    if not layers:
        raise FemtaxisError(f"{path.name} holds no outline. Export the habitat as polygons.")
    if layer is None and len(layers) > 1:
        raise FemtaxisError(f"{path.name} has several layers: {', '.join(layers)}. Choose one with layer=.")
    return layers[0] if layer is None else layer
