"""The one entry for files: a mesh is read, an outline is meshed."""

import os
from contextlib import nullcontext
from typing import Any

from femtaxis.support.errors import FemtaxisError, unknown
from femtaxis.support.textfiles import existing_file

from .domain import Domain
from .files import read_mesh
from .files.source import Source, is_gzipped
from .outlines import read_outline
from .recognition import outline_kind

_MESH_OPTIONS = ("weld", "boundaries")
_OUTLINE_OPTIONS = ("regions", "layer")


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
        with Source(file).on_disk() if is_gzipped(file) else nullcontext(file) as plain:
            return read_outline(plain, kind, size=size, crs=crs, **options)
    if size is not None:
        raise FemtaxisError(
            f"{file.name} is not an outline, and only an outline is meshed at a size. "
            "For a mesh file leave out size; refined() makes it finer. "
            "An outline may be GeoJSON, a shapefile, GeoPackage, KML or CSV."
        )
    return read_mesh(file, crs=crs, **options)
