"""Turn polygons as they come (crossing, overlapping, almost touching) into faces that tile the habitat."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, warn

from ..topology import component_labels

# The area of an equilateral triangle of unit side.
CELL_AREA = np.sqrt(3) / 4
# A gap or overlap between features counts as a slip of the pen below this share of the cell size.
_SLIVER_WIDTH = 1 / 50
_GRID = 1e-5  # of the size: corners are rounded far below what the mesh can show
#: A share of a perimeter, or of its square, that is only round-off.
ROUND_OFF = 1e-12
#: Borders this share of the size apart are one border.
SNAP = 1 / 500


class Piece(NamedTuple):
    """A shapely polygon and the name of the region it belongs to, if any."""

    shape: Any
    name: str | None


def repaired(shape: Any) -> list[Any]:
    """Return the valid polygons that cover what a polygon encloses, less its holes."""
    if shape.is_valid:
        return [shape]
    # "structure" counts an area inside if a ring winds round it at all, so a loop does not become a hole.
    shell, *holes = (
        shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
        for ring in shapely.get_rings(shape)
    )
    # A ring wholly outside the shell is another island, listed in the wrong place.
    islands = [hole for hole in holes if not shapely.intersection(shell, hole).area]
    return _polygons(shapely.union_all([shell.difference(shapely.union_all(holes)), *islands]))


def snapping_distance(size: float, shapes: Any) -> float:
    """Return how near two borders must be to become one. No cell is larger than the outline."""
    return SNAP * min(size, np.sqrt(shapely.area(shapes).sum()))


def snapped(pieces: Sequence[Piece], size: float) -> list[Piece]:
    """Make the borders of different pieces identical wherever they run within the `snapping_distance`."""
    if len(pieces) == 1:
        return list(pieces)
    tolerance = snapping_distance(size, [piece.shape for piece in pieces])
    rings, piece_of_ring = shapely.get_rings([piece.shape for piece in pieces], return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    owner = piece_of_ring[ring]

    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
    cluster = component_labels(pairs, len(points))
    points = points[np.unique(cluster, return_index=True)[1][cluster]]

    # A vertex beside another piece's edge joins the nearest such edge.
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    segments = shapely.linestrings(np.stack([points[starts], points[starts + 1]], axis=1))
    vertices = shapely.points(points)
    vertex, segment = shapely.STRtree(segments).query(vertices, "dwithin", tolerance)
    order = np.argsort(shapely.distance(vertices[vertex], segments[segment]), kind="stable")
    order = order[owner[vertex[order]] != owner[starts[segment[order]]]]
    meetings = np.column_stack([cluster[vertex[order]], ring[starts[segment[order]]]])
    nearest = order[np.unique(meetings, axis=0, return_index=True)[1]]
    vertex, start = vertex[nearest], starts[segment[nearest]]
    order = np.lexsort([np.linalg.norm(points[vertex] - points[start], axis=1), start])
    points = np.insert(points, start[order] + 1, points[vertex[order]], axis=0)
    ring = np.insert(ring, start[order] + 1, ring[start[order]])

    shapes = shapely.polygons(shapely.linearrings(points, indices=ring), indices=piece_of_ring)
    return [
        Piece(part, piece.name)
        for shape, piece in zip(shapes, pieces, strict=True)
        for part in repaired(shape)
    ]


def tiled(pieces: Sequence[Piece], size: float, unit: str) -> list[Piece]:
    """Return faces that do not overlap. Where pieces do, the smaller one names the face.

    Islands and holes smaller than a cell are left out and reported.
    """
    shapes = np.array([piece.shape for piece in pieces], dtype=object)
    borders = shapely.union_all(shapely.boundary(shapes), grid_size=rounding_grid(size, shapes))
    faces = shapely.get_parts(shapely.polygonize([borders]))
    owner = np.full(len(faces), -1)
    piece, face = shapely.STRtree(shapely.point_on_surface(faces)).query(shapes, "contains")
    for index in np.argsort(-shapely.area(shapes)[piece], kind="stable"):
        owner[face[index]] = piece[index]
    total = shapely.area(faces[owner >= 0]).sum()
    if not total:
        raise FemtaxisError("The outline is too thin to mesh. Check its coordinates.")
    dropped, filled = _drop_islands(faces, owner, size), _absorb_scraps(faces, owner, size)

    by_name: dict[str | None, list[Any]] = {piece.name: [] for piece in pieces}
    for shape, index in zip(faces[owner >= 0], owner[owner >= 0], strict=True):
        by_name[pieces[index].name].append(shape)
    for areas, change in ((dropped, "Dropped {} island"), (filled, "Filled {} hole")):
        if areas:
            warn(
                f"{change.format(len(areas))}{'s' * (len(areas) > 1)} too small for cells of size {size:g}: "
                f"{sum(areas):.3g}{unit} in all, {100 * sum(areas) / total:.2g} % of the area. "
                "A smaller size keeps more."
            )
    return [
        Piece(part, name) for name, found in by_name.items() for part in _polygons(shapely.union_all(found))
    ]


def rounding_grid(size: float, shapes: Any) -> float:
    """Return a grid that closes spikes and cracks of no width. A power of ten keeps typed corners exact."""
    return 10.0 ** np.floor(np.log10(_GRID * min(size, np.sqrt(shapely.area(shapes).sum()))))


def without_cracks(faces: list[Piece], size: float) -> list[Piece]:
    """Return unnamed faces, rounded only if some shore all but touches another."""
    shapes = shapely.multipolygons([face.shape for face in faces])
    grid = rounding_grid(size, shapes)
    if shapely.minimum_clearance(shapes) > grid / 10:
        return faces
    return [Piece(part, None) for part in _polygons(shapely.set_precision(shapes, grid))]


def enclosing(pieces: list[Piece], source: str) -> list[Piece]:
    """Return the pieces that have an area, and refuse an outline that has none."""
    if kept := [piece for piece in pieces if piece.shape.area > ROUND_OFF * piece.shape.length**2]:
        return kept
    raise FemtaxisError(f"{source} encloses no area. An outline needs three points that are not in a line.")


def _drop_islands(faces: np.ndarray, owner: np.ndarray, size: float) -> list[float]:
    """Disown the faces of each separate island smaller than a cell, unless it is the largest."""
    islands = np.array(_polygons(shapely.union_all(faces[owner >= 0])))
    areas: Floats = shapely.area(islands)
    small = areas < min(CELL_AREA * size**2, areas.max())
    owner[shapely.STRtree(shapely.point_on_surface(faces)).query(islands[small], "contains")[1]] = -1
    return areas[small].tolist()


def _absorb_scraps(faces: np.ndarray, owner: np.ndarray, size: float) -> list[float]:
    """Give tiny holes and slivers to the neighbour with the longest border. Return the areas of the holes."""
    areas = shapely.area(faces)
    scraps = (areas < CELL_AREA * size**2) | (2 * areas < _SLIVER_WIDTH * size * shapely.length(faces))
    # The largest face of each piece is no scrap, however small: somebody drew it.
    by_size = np.argsort(-areas, kind="stable")
    by_size = by_size[owner[by_size] >= 0]
    scraps[by_size[np.unique(owner[by_size], return_index=True)[1]]] = False
    tree, filled = shapely.STRtree(faces), []
    for face in np.flatnonzero(scraps):
        beside = tree.query(faces[face], "touches")
        beside = beside[~scraps[beside] & (owner[beside] >= 0)]
        shared = shapely.length(shapely.intersection(faces[face].boundary, shapely.boundary(faces[beside])))
        if shared.any():
            if owner[face] < 0:
                filled.append(areas[face])
            owner[face] = owner[beside[shared.argmax()]]
    return filled


def _polygons(shape: Any) -> list[Any]:
    return [part for part in shapely.get_parts(shape) if part.geom_type == "Polygon" and not part.is_empty]
