"""Outlines, meshed at a size.

A file passes through ``features`` (polygons and their names), ``placing`` (kilometres, repairs), ``faces``
(no overlaps or scraps), ``simplify`` (no detail below the size) and ``triangulate``. Those modules import
shapely, so they are loaded only when an outline is meshed.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from femtaxis.support.errors import require

from ..domain import Domain

__all__ = ["polygon", "read_outline"]


def polygon(outline: ArrayLike, holes: Sequence[ArrayLike] = (), *, size: float) -> Domain:
    """Mesh a polygon with edges about ``size`` long.

    ``outline`` and each of ``holes`` is an (n, 2) list of corners, in either direction, or a shapely
    polygon. The boundaries are "outer", "holes", and "hole_1", "hole_2", ... in the order given, after the
    outline's own. Every corner is kept, unless there are over a hundred and they average under a third of
    ``size`` apart: then the rings are simplified, keeping their areas.

    >>> round(polygon([(0, 0), (2, 0), (0, 1)], size=0.2).measure, 12)
    1.0
    """
    require("shapely", "habitat", "Meshing a polygon")
    from .meshing import mesh_polygon

    return mesh_polygon(outline, holes, size)


def read_outline(
    path: Path,
    kind: str,
    *,
    size: float | None,
    crs: Any,
    regions: str | None = None,
    layer: str | None = None,
) -> Domain:
    """Mesh the polygons in a file of the format whose usual suffix is ``kind``."""
    require("shapely", "habitat", "Reading an outline")
    from .formats import read_features
    from .meshing import mesh_features

    return mesh_features(
        read_features(path, kind, crs=crs, attribute=regions, layer=layer), size, crs, regions
    )
