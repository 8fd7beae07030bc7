"""The steps from an outline to a Domain."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from femtaxis.support.arguments import positive
from femtaxis.support.arrays import Floats, as_floats
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import check_memory

from ..domain import Domain, arrays_of, unchecked_domain
from .faces import CELL_AREA, ROUND_OFF, Piece, enclosing, repaired, snapped, tiled, without_cracks
from .features import Features
from .placing import placed, report_repairs
from .planar_graph import Indices, PlanarGraph
from .simplify import simplified
from .triangulate import Triangles, triangulate

_BYTES_PER_CELL = 1000  # at the peak, with gmsh's own
# An outline with more corners than this, and than this for each cell size of its length, is a traced one.
_TYPED_CORNERS, _TYPED_PER_SIZE = 100, 3
# Above this many vertices, a quicker and cruder simplification runs first. Its tolerance is the smaller of
# these shares of the size and of the shortest ring, well below the edges that the second one removes.
_MANY_VERTICES, _CRUDE_OF_SIZE, _CRUDE_OF_RING = 20_000, 1 / 15, 1 / 30


def mesh_polygon(outline: Any, holes: Sequence[ArrayLike], size: float) -> Domain:
    if not isinstance(holes, Sequence | np.ndarray):
        holes = list(holes) if hasattr(holes, "__iter__") else [holes]
    parts = _shells_and_holes(outline)
    rings = [ring for _, own in parts for ring in own]
    for hole in holes:
        rings.append(ring := _ring(hole, f"Hole {len(rings) + 1}"))
        hit = [own for shell, own in parts if _filled(ring).intersection(_filled(shell)).area]
        if not hit:
            raise FemtaxisError(
                f"Hole {len(rings)} lies outside the outline. Move it inside or leave it out."
            )
        for own in hit:
            own.append(ring)
    polygons = [shapely.Polygon(*part) for part in parts]
    shape = polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)
    valid = [part for polygon in polygons for part in repaired(polygon)]
    if len(polygons) > 1 and not shape.is_valid:
        valid = list(shapely.get_parts(shapely.union_all(valid)))
    faces = enclosing([Piece(part, None) for part in valid], "The outline, less its holes,")
    report_repairs([] if shape.is_valid else [shape], "The outline")
    size = _check_size(size, faces, "")
    faces = without_cracks(faces, size)
    # Corners that somebody typed stay where they are; a traced shoreline is simplified.
    if shapely.count_coordinates(shape) > max(_TYPED_CORNERS, _TYPED_PER_SIZE * shape.length / size):
        graph = _simplified(faces, size)
    else:
        graph = PlanarGraph.of([face.shape for face in faces])
    mesh = triangulate(graph, size)
    boundaries = _boundaries(mesh)
    if rings and "holes" in boundaries:
        facets = boundaries["holes"]
        middles = shapely.points(mesh.points[facets].mean(1))
        tree = shapely.STRtree([shapely.LinearRing(ring) for ring in rings])
        nearest = tree.query_nearest(middles, all_matches=False)[1]
        boundaries |= {f"hole_{index + 1}": facets[nearest == index] for index in np.unique(nearest)}
    return Domain(mesh.points, mesh.cells, boundaries=boundaries)


def mesh_features(features: Features, size: Any, crs: Any, regions: str | None) -> Domain:
    pieces, system = placed(features, regions, crs, np.inf if size is None else positive(size, "size"))
    unit = "" if system is None else " km"
    size = _check_size(size, pieces, unit)
    faces = tiled(snapped(pieces, size), size, unit and " km²")
    kept = {None, *(face.name for face in faces)}
    if lost := dict.fromkeys(piece.name for piece in pieces if piece.name not in kept):
        warn(
            f"No cells are left for the regions {', '.join(map(repr, lost))}: they are too small, or other "
            "features cover them."
        )
    mesh = triangulate(_simplified(faces, size), size)
    names = np.array([face.name for face in faces], dtype=object)
    cells = {
        name: np.flatnonzero((names == name)[mesh.faces]) for name in dict.fromkeys(names) if name is not None
    }
    domain = Domain(mesh.points, mesh.cells, boundaries=_boundaries(mesh), regions=cells)
    return unchecked_domain(arrays_of(domain), system)


def _shells_and_holes(outline: Any) -> list[tuple[Floats, list[Floats]]]:
    """Return the rings of each part of a list of corners, or of a shapely geometry."""
    if not isinstance(outline, shapely.Polygon | shapely.MultiPolygon) or outline.is_empty:
        return [(_ring(outline, "The outline"), [])]
    return [
        (_ring(part.exterior, "The outline"), [_ring(hole, "A hole") for hole in part.interiors])
        for part in shapely.get_parts(outline)
    ]


def _filled(ring: Floats) -> Any:
    return shapely.union_all(repaired(shapely.Polygon(ring)))


def _ring(corners: Any, what: str) -> Floats:
    if isinstance(corners, shapely.Polygon) and not corners.interiors:
        corners = corners.exterior
    if isinstance(corners, shapely.LineString):
        corners = shapely.get_coordinates(corners)
    try:
        points = as_floats(corners)
    except TypeError:
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        advice = "" if what == "The outline" else " Even a single hole goes in a list: holes=[corners]."
        raise FemtaxisError(f"{what} must be a list of finite (x, y) corners.{advice}")
    # A ring made by cos and sin returns to its start only to within rounding.
    steps = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1)
    points = points[steps > ROUND_OFF * steps.sum()]
    pieces = repaired(shapely.Polygon(points)) if len(points) >= 3 else []
    enclosing([Piece(part, None) for part in pieces], what)
    return points


def _check_size(size: Any, pieces: list[Piece], unit: str) -> float:
    area = sum(piece.shape.area for piece in pieces)
    advice = f"size={np.sqrt(area) / 100:.2g} gives about 23,000 cells."
    if size is None:
        raise FemtaxisError(
            f"An outline needs size=, the length of a cell's edge{unit and ' in km'}; {advice}"
        )
    size = positive(size, "size")
    perimeter = sum(piece.shape.length for piece in pieces)
    cells = min(float(area / CELL_AREA) / size / size + perimeter / size, 1e30)
    what = f"Meshing at size {size:g}{unit} (about {cells:.2g} cells)"
    check_memory(_BYTES_PER_CELL * cells, what, f"Use a larger size; {advice}")
    width = np.ptp(shapely.get_coordinates([piece.shape for piece in pieces]), axis=0).max()
    if unit and size > width:
        warn(f"size={size:g} is in kilometres, and the outline is only {width:.3g} km across; {advice}")
    return size


def _simplified(faces: list[Piece], size: float) -> PlanarGraph:
    shapes = [face.shape for face in faces]
    if shapely.count_coordinates(shapes) > _MANY_VERTICES:
        smallest = min(shapely.length(shapely.get_rings(shapes)))
        shapes = shapely.coverage_simplify(shapes, min(_CRUDE_OF_SIZE * size, _CRUDE_OF_RING * smallest))
    return simplified(PlanarGraph.of(shapes).with_edges_near(size), size)


def _boundaries(mesh: Triangles) -> dict[str, Indices]:
    """Name the boundary "outer" where it faces the outside and "holes" where the habitat surrounds it."""
    edges, bordering = mesh.graph.edges()
    facets = edges[bordering == 1]
    number = {point: index for index, point in enumerate(map(tuple, mesh.graph.points.tolist()))}
    on_holes: set[frozenset[int | None]] = set()
    for island in shapely.get_parts(shapely.union_all(mesh.graph.polygons())):
        for hole in island.interiors:
            ring = [number.get(point) for point in hole.coords]
            on_holes.update(map(frozenset, pairwise(ring)))
    inner = np.array([frozenset(facet) in on_holes for facet in facets.tolist()])
    return {name: part for name, part in (("outer", facets[~inner]), ("holes", facets[inner])) if len(part)}
