"""Outlines, meshed at a size.

A file passes through ``features`` (polygons and their names), ``placing`` (kilometres, repairs), ``faces``
(no overlaps or scraps), ``simplify`` (no detail below the size) and ``triangulate``. Those modules import
shapely, so they are loaded only when an outline is meshed.
"""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from femtaxis.support.errors import require

from ..domain import Domain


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
