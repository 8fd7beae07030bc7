"""The one entry for files: a mesh is read, an outline is meshed."""

import gzip
import os
import re
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from femtaxis.support.errors import FemtaxisError, require, unknown
from femtaxis.support.textfiles import HEAD_SIZE, existing_file, rough_text

from .domain import Domain
from .files.assemble import read_mesh
from .files.formats import begins_like_a_mesh
from .files.source import Source, is_gzipped
from .point_tables import SUFFIXES

_MESH_OPTIONS = ("weld", "boundaries")
_OUTLINE_OPTIONS = ("regions", "layer")
# The usual suffix of each format of outlines -> a pattern for the start of such a file, and other suffixes.
_OUTLINES = {
    ".shp": (r"\A\0\0'\n\0{20}", ()),
    ".gpkg": (r"\ASQLite format 3\0", ()),
    ".zip": (r"\APK\x03\x04", (".kmz",)),
    ".kml": (r"\A\s*<(?s:.*)(?<=[<:])kml\b", ()),
    ".geojson": (r'\A[\s\[]*\{\s*"', (".json",)),
}
_INSTEAD = {
    **dict.fromkeys((".shx", ".dbf", ".prj", ".cpg"), "is part of a shapefile. Give the .shp file beside it"),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "is a spreadsheet. Save its sheet as CSV"),
}
# These may be a table of points, or a mesh: Tecplot uses .dat.
_VAGUE_SUFFIXES = ("", ".dat", ".xy")


def read(
    path: str | os.PathLike[str], *, size: float | None = None, crs: Any = None, **options: Any
) -> Domain:
    """Read a mesh file, or mesh an outline with edges about ``size`` long.

    A file is known by its content and may be gzipped. A mesh file keeps its own units, unless ``crs`` names
    the system of its coordinates: then they become kilometres, as an outline's do.

    Parameters
    ----------
    size
        For an outline, the length of the edges; in kilometres if there is a coordinate system.
    crs
        An EPSG code, WKT or a PROJ string that replaces the file's system. ``"none"`` keeps its numbers.

    Other Parameters
    ----------------
    weld : bool
        For a mesh file. True joins all vertices that coincide and False none. By default, pieces that share
        facets but not vertices are joined with a warning, and a slit within a piece stays open.
    boundaries : path
        For a mesh file, a second file that holds tagged facets for the same points, as FEniCS users keep.
    regions : str
        For an outline, the attribute that names the regions: by default "name", or the first with text.
    layer : str
        For an outline, the layer of a GeoPackage or an archive.
    """
    file = existing_file(path)
    kind = outline_kind(file, sized=size is not None)
    known = _OUTLINE_OPTIONS if kind else _MESH_OPTIONS
    for option in options:
        if option not in known:
            raise unknown(f"option for {file.name}:", option, ("size", "crs", *known))
    if kind:
        require("shapely", "habitat", "Reading an outline")
        from .outlines.formats import read_features
        from .outlines.meshing import mesh_features

        regions, layer = map(options.get, _OUTLINE_OPTIONS)
        with Source(file).on_disk() if is_gzipped(file) else nullcontext(file) as plain:
            features = read_features(plain, kind, crs=crs, attribute=regions, layer=layer)
        return mesh_features(features, size, crs, regions)
    if size is not None:
        raise FemtaxisError(
            f"{file.name} is not an outline, and only an outline is meshed at a size. "
            "For a mesh file leave out size; refined() makes it finer. "
            "An outline may be GeoJSON, a shapefile, GeoPackage, KML or CSV."
        )
    return read_mesh(file, crs=crs, **options)


def outline_kind(file: Path, *, sized: bool) -> str | None:
    """Return the usual suffix of an outline's format, or None for a mesh.

    The content decides, then the suffix. A table of numbers could be either, and there ``size`` tells.
    """
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix in _INSTEAD:
        raise FemtaxisError(f"{file.name} {_INSTEAD[suffix]}.")
    try:
        with (gzip.open if is_gzipped(file) else open)(file, "rb") as stream:
            head = rough_text(stream.read(HEAD_SIZE))
    except (OSError, EOFError, zlib.error):
        head = ""  # The reader will say what is wrong.
    for kind, (signature, _) in _OUTLINES.items():
        if re.search(signature, head):
            return kind
    if sized and suffix in (".csv", ".tsv"):
        return ".csv"
    if begins_like_a_mesh(head, bare_tables=not sized and suffix == ".txt"):
        return None
    for kind, (_, others) in _OUTLINES.items():
        if suffix in (kind, *others):
            return kind
    may_be_table = sized and suffix in _VAGUE_SUFFIXES and "\0" not in head
    return ".csv" if suffix in SUFFIXES or may_be_table else None
