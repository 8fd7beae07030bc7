"""Outlines, meshed at a size.

A file passes through ``features`` (polygons and their names), ``placing`` (kilometres, repairs), ``faces``
(no overlaps or scraps), ``simplify`` (no detail below the size) and ``triangulate``. Those modules import
shapely, so they are loaded only when an outline is meshed.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ...errors import require, unknown
from ...textfiles import existing_file
from ..point_tables import SUFFIXES

if TYPE_CHECKING:
    from ..domain import Domain

__all__ = ["is_outline", "polygon", "read_outline"]

OUTLINE_SUFFIXES = (".geojson", ".json", ".shp", ".zip", ".gpkg", ".kml", ".kmz", *SUFFIXES)


def polygon(outline: ArrayLike, holes: Sequence[ArrayLike] = (), *, size: float) -> "Domain":
    """Mesh a polygon with edges about ``size`` long.

    ``outline`` and each of ``holes`` is an (n, 2) list of corners, in either direction. The boundaries are
    "outer", "holes", and "hole_1", "hole_2", ... in the order given. Every corner is kept, unless there are
    over a hundred and they average under a third of ``size`` apart: then the rings are simplified, keeping
    their areas.

    >>> round(polygon([(0, 0), (2, 0), (0, 1)], size=0.2).measure, 12)
    1.0
    """
    require("shapely", "habitat", "Meshing a polygon")
    from .meshing import mesh_polygon

    return mesh_polygon(outline, holes, size)


def is_outline(path: str | Path) -> bool:
    """Tell by its suffix whether a file is an outline rather than a mesh."""
    return Path(path).suffix.lower() in OUTLINE_SUFFIXES


def read_outline(
    path: str | Path,
    *,
    size: float | None,
    crs: Any = None,
    regions: str | None = None,
    layer: str | None = None,
) -> "Domain":
    """Mesh the polygons in a GIS or CSV file with edges about ``size`` long.

    With a coordinate system, the file's own or ``crs``, the domain and ``size`` are in kilometres;
    ``crs="none"`` keeps the file's numbers. ``regions`` is the attribute that names the regions, by default
    "name" or else the first that holds text. ``layer`` picks from a GeoPackage or an archive with several.
    The boundaries are "outer" and "holes".
    """
    file = existing_file(path)
    if not is_outline(file):
        raise unknown("outline format", file.suffix, OUTLINE_SUFFIXES)
    require("shapely", "habitat", "Reading an outline")
    from .meshing import mesh_file

    return mesh_file(file, size, crs, regions, layer)
