"""The one entry for files: a mesh is read, an outline is meshed."""

import gzip
import os
import re
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ..errors import FemtaxisError, unknown
from ..textfiles import HEAD_SIZE, existing_file, rough_text
from .domain import Domain
from .files import read_mesh
from .files.formats import begins_like_a_mesh, has_mesh_suffix
from .files.source import Source
from .gis_files import starts_with
from .outlines import read_outline
from .point_tables import SUFFIXES

# The usual suffix of each format of outlines -> a pattern for the start of such a file, and other suffixes.
_OUTLINES = {
    ".shp": (r"\A\0\0'\n\0{20}", ()),
    ".gpkg": (r"\ASQLite format 3\0", ()),
    ".zip": (r"\APK\x03\x04", (".kmz",)),
    ".kml": (r"\A\s*<(?s:.*)(?<=[<:])kml\b", ()),
    ".geojson": (r'\A[\s\[]*\{\s*"', (".json",)),
}
_GZIP = b"\x1f\x8b"
_MESH_OPTIONS = ("weld", "boundaries")
_OUTLINE_OPTIONS = ("regions", "layer")


def read(
    path: str | os.PathLike[str], *, size: float | None = None, crs: Any = None, **options: Any
) -> Domain:
    """Read a mesh file, or mesh an outline with edges about ``size`` long.

    A file is known by its content and may be gzipped. A mesh file keeps its own units, unless ``crs`` names
    the system of its coordinates: then they become kilometres, as an outline's do.

    Options for a mesh file:
        weld: True joins all vertices that coincide and False none. By default, pieces that share facets but
            not vertices are joined with a warning, and a slit within a piece stays open.
        boundaries: a second file that holds tagged facets for the same points, as FEniCS users keep.

    Options for an outline:
        regions: the attribute that names the regions.
        layer: the layer of a GeoPackage or an archive.
    """
    file = existing_file(path)
    kind = _outline_kind(file, sized=size is not None)
    known = _OUTLINE_OPTIONS if kind else _MESH_OPTIONS
    for option in options:
        if option not in known:
            raise unknown(f"option for {file.name}:", option, ("size", "crs", *known))
    if kind:
        with Source(file).on_disk() if starts_with(file, (_GZIP,)) else nullcontext(file) as plain:
            return read_outline(plain, kind, size=size, crs=crs, **options)
    if size is not None:
        raise FemtaxisError(
            f"{file.name} is not an outline, and only an outline is meshed at a size. "
            "For a mesh file leave out size; refined() makes it finer."
        )
    return read_mesh(file, crs=crs, **options)


def _outline_kind(file: Path, *, sized: bool) -> str | None:
    """Return the usual suffix of an outline's format, or None for a mesh.

    The content decides, then the suffix. A table of numbers could be either, and there ``size`` tells.
    """
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    try:
        with (gzip.open if starts_with(file, (_GZIP,)) else open)(file, "rb") as stream:
            head = rough_text(stream.read(HEAD_SIZE))
    except (OSError, EOFError, zlib.error):
        head = ""  # The reader will say what is wrong.
    for kind, (signature, _) in _OUTLINES.items():
        if re.search(signature, head):
            return kind
    if begins_like_a_mesh(head, bare_tables=not sized and suffix == ".txt"):
        return None
    for kind, (_, others) in _OUTLINES.items():
        if suffix in (kind, *others):
            return kind
    # Tecplot shares .dat with any table, and always has its signature.
    unclaimed = suffix == ".dat" or not (
        has_mesh_suffix(suffix) or begins_like_a_mesh(head, bare_tables=True)
    )
    return ".csv" if suffix in SUFFIXES or (sized and unclaimed and "\0" not in head) else None
