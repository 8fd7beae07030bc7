"""Remove detail finer than the cells without changing any face's area or what touches what.

A short edge BC on a path ABCD collapses to one point E, placed so that AED encloses the same area as ABCD.
Shapely's simplifiers only drop vertices, which shrinks every small island, and they leave short edges.
"""

import numpy as np
import shapely
from numpy.typing import NDArray

from femtaxis.support.arrays import Floats

from .planar_graph import Indices, PlanarGraph, cross, lengths

# An edge is short below this share of the cell size, or of its ring's length, so that small rings stay round.
_SHARE_OF_SIZE = 0.5
_SHARE_OF_RING = 1 / 12
# The new path keeps this share of the old one's distance from nearby shores, so that necks stay open.
_CLEARANCE = 0.5
# A tip sharper than this forces flat triangles, so even its longer edges collapse.
_NEEDLE = np.radians(15)
# While there are this many short edges and most can collapse, only those next in turn are examined.
_MANY_PATHS = 4000
_TIE = 1e-6  # of an edge: prefers its midpoint on a straight shore, where all choices are equal


def simplified(graph: PlanarGraph, size: float) -> PlanarGraph:
    """Collapse short edges, many at a time, until only those remain that narrow places need."""
    points, edges = graph.points.copy(), graph.edges()[0]
    shortest = np.full(len(points), _SHARE_OF_SIZE * size)
    for ring in graph.rings:
        perimeter = shapely.LinearRing(points[ring]).length
        shortest[ring] = np.minimum(shortest[ring], _SHARE_OF_RING * perimeter)
    kept = np.ones(len(points), dtype=bool)
    is_batched = True
    while True:
        paths = _short_paths(points, edges, shortest)
        if is_batched := is_batched and len(paths) > _MANY_PATHS:
            paths = paths[_disjoint(points, paths)]
        merged = _merged_points(points[paths])
        allowed = _unobstructed(points, edges, paths, merged)
        if is_batched and allowed.mean() < 0.5:
            is_batched = False
            continue
        if not allowed.any():
            return PlanarGraph(points, graph.faces).keeping(kept)
        paths, merged = paths[allowed], merged[allowed]
        chosen = _independent(points, paths, merged)
        _, b, c, _ = paths[chosen].T
        points[b], kept[c] = merged[chosen], False
        renamed = np.arange(len(points))
        renamed[c] = b
        edges = renamed[edges]
        edges = edges[edges[:, 0] != edges[:, 1]]


def _short_paths(points: Floats, edges: Indices, shortest: Floats) -> Indices:
    """Return the vertices A, B, C, D around each edge BC that is short and does not end at a junction."""
    degree = np.bincount(edges.ravel(), minlength=len(points))
    neighbour_sum = np.zeros(len(points), dtype=np.intp)
    np.add.at(neighbour_sum, edges, edges[:, ::-1])
    b, c = edges[(degree[edges] == 2).all(1)].T
    paths = np.column_stack([neighbour_sum[b] - c, b, c, neighbour_sum[c] - b])
    length = lengths(points, paths[:, 1:3])
    # Junctions never move, so a short edge at one is lengthened by collapsing the next.
    for end, edge in ((0, paths[:, :2]), (3, paths[:, 2:])):
        length = np.where(degree[paths[:, end]] > 2, np.minimum(length, 2 * lengths(points, edge)), length)
    steps = np.diff(points[paths], axis=1)
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    needle = ((steps[:, :-1] * steps[:, 1:]).sum(2) < -np.cos(_NEEDLE)).any(1)
    length[needle] /= 3
    short = length < np.minimum(shortest[b], shortest[c])
    return paths[short & (paths[:, 0] != paths[:, 3])]


def _merged_points(corners: Floats) -> Floats:
    """Return E for each path: of three points that keep the area, the one that moves the shore least."""
    a, b, c, d = corners.transpose(1, 0, 2)
    chord = d - a
    area = cross(b - a, c - a) + cross(c - a, chord)
    # Moving by this vector adds one unit to cross(E - A, chord).
    step = chord[:, ::-1] * [1, -1] / (chord**2).sum(1, keepdims=True)
    options = np.array([p + (area - cross(p - a, chord))[:, None] * step for p in ((b + c) / 2, b, c)])
    moved = np.array([_displacement(corners, option) for option in options])
    moved[0] -= _TIE * np.linalg.norm(c - b, axis=1)
    return options[moved.argmin(0), np.arange(len(corners))]


def _displacement(corners: Floats, merged: Floats) -> Floats:
    return shapely.hausdorff_distance(shapely.linestrings(corners), _new_paths(corners, merged))


def _new_paths(corners: Floats, merged: Floats) -> NDArray[np.object_]:
    return shapely.linestrings(np.stack([corners[:, 0], merged, corners[:, 3]], axis=1))


def _unobstructed(points: Floats, edges: Indices, paths: Indices, merged: Floats) -> NDArray[np.bool_]:
    """Tell which collapses stay near the old shore and neither approach nor jump over another."""
    corners = points[paths]
    new, segments = _new_paths(corners, merged), shapely.linestrings(points[edges])
    collapsed = lengths(points, paths[:, 1:3])
    allowed = _displacement(corners, merged) <= collapsed
    path, edge = shapely.STRtree(segments).query(new, "dwithin", collapsed)
    shared = (edges[edge][:, :, None] == paths[path][:, None, :]).any(1)
    foreign = ~shared[:, 1:3].any(1)
    path, edge, attached = path[foreign], edge[foreign], shared[foreign].any(1)
    room = np.minimum(collapsed[path], shapely.distance(shapely.linestrings(corners)[path], segments[edge]))
    blocked = np.where(
        attached,
        ~shapely.touches(new[path], segments[edge]) | shapely.intersects_xy(segments[edge], merged[path]),
        shapely.dwithin(new[path], segments[edge], _CLEARANCE * room),
    )
    swept = shapely.polygons(np.concatenate([corners, merged[:, None]], axis=1))
    blocked |= ~attached & shapely.contains_xy(swept[path], points[edges[edge, 0]])
    allowed[path[blocked]] = False
    return allowed


def _disjoint(points: Floats, paths: Indices) -> Indices:
    """Choose paths that share no vertex, the shortest edges first."""
    taken: set[int] = set()
    picks = []
    for index in np.argsort(lengths(points, paths[:, 1:3]), kind="stable"):
        a, b, c, d = paths[index].tolist()
        if taken.isdisjoint((a, b, c, d)):
            taken.update((a, b, c, d))
            picks.append(index)
    return np.array(picks)


def _independent(points: Floats, paths: Indices, merged: Floats) -> Indices:
    """Choose collapses that do not affect each other."""
    chosen = _disjoint(points, paths)
    # Opposite banks may each have room, but not both at once.
    new = _new_paths(points[paths[chosen]], merged[chosen])
    first, second = shapely.STRtree(new).query(new, "intersects")
    return np.delete(chosen, second[first < second])
