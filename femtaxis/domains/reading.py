"""The one entry for files: a mesh is read, an outline is meshed."""

import os
from pathlib import Path
from typing import Any

from ..errors import FemtaxisError, unknown
from ..textfiles import existing_file
from .domain import Domain
from .files import read_mesh
from .outlines import is_outline, read_outline

_MESH_OPTIONS = ("weld", "boundaries")
_OUTLINE_OPTIONS = ("regions", "layer")


def read(
    path: str | os.PathLike[str], *, size: float | None = None, crs: Any = None, **options: Any
) -> Domain:
    """Read a mesh file, or mesh an outline with edges about ``size`` long.

    A mesh file is known by its content and may be gzipped. It keeps its own units, unless ``crs`` names the
    system of its coordinates: then they become kilometres, as an outline's do.

    Options for a mesh file:
        weld: True joins all vertices that coincide and False none. By default, pieces that share facets but
            not vertices are joined with a warning, and a slit within a piece stays open.
        boundaries: a second file that holds tagged facets for the same points, as FEniCS users keep.

    Options for an outline:
        regions: the attribute that names the regions.
        layer: the layer of a GeoPackage or an archive.
    """
    file = existing_file(Path(path) if isinstance(path, os.PathLike) else path)
    known = _OUTLINE_OPTIONS if is_outline(file) else _MESH_OPTIONS
    for option in options:
        if option not in known:
            raise unknown(f"option for {file.name}:", option, ("size", "crs", *known))
    if is_outline(file):
        return read_outline(file, size=size, crs=crs, **options)
    if size is not None:
        raise FemtaxisError(
            f"{file.name} is not an outline, and only an outline is meshed at a size. "
            "For a mesh file leave out size; refined() makes it finer."
        )
    return read_mesh(file, crs=crs, **options)
