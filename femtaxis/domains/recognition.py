"""Tell an outline from a mesh file, and one format of outlines from another."""

import gzip
import re
import zlib
from pathlib import Path

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.textfiles import HEAD_SIZE, rough_text

from .files.formats import begins_like_a_mesh
from .files.source import is_gzipped
from .point_tables import SUFFIXES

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
