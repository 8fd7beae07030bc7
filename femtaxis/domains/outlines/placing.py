"""Bring the features of a file into the plane, in kilometres if they have a coordinate system."""

from typing import Any

import numpy as np
import shapely

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, warn

from ..crs import LARGEST_DEGREES, chosen_system, full_turn, kilometre_system, transform
from ..topology import component_labels
from .faces import SNAP, Piece, enclosing, repaired, snapping_distance
from .features import Features

# An edge that is straight in longitude and latitude bends when projected, so it is cut into steps of about
# two cells, within these limits (degrees).
_DEGREES_PER_SIZE = 1 / 50
_STEP_LIMITS = (0.002, 0.2)
# Files cut at the antimeridian often stop this short of it (degrees).
_SEAM = 2e-4
# A gap is a slip of the pen below this many kilometres, or without units below this share of the outline.
_SLIP_KM, _SLIP_SHARE = 5e-4, 1e-4
_TOUCHING = 1e-9  # of the outline: round-off
_CORNER = 10  # snapping distances: pieces that run side by side for longer do not merely meet at a corner


def placed(
    features: Features, attribute: str | None, given: Any, size: float
) -> tuple[list[Piece], str | None]:
    """Return valid, named polygons and their system. A system ``given`` by the user replaces the file's."""
    pieces, source = features.pieces(attribute), features.source
    points = shapely.get_coordinates([piece.shape for piece in pieces])
    if not np.isfinite(points).all():
        raise FemtaxisError(f"{source} has coordinates that are NaN or infinite. Remove those points.")
    crs = _system(features, given, points)
    target = None if crs is None else kilometre_system(points, crs)
    shapes = np.array([piece.shape for piece in pieces])
    if turn := None if crs is None else full_turn(crs):
        step = float(np.clip(_DEGREES_PER_SIZE * size, *_STEP_LIMITS))
        shapes = np.array([_continuous(shape, turn, step) for shape in shapes])
    # A sound ring round a pole crosses itself in degrees, so it is judged only after projection.
    west, _, east, _ = shapely.bounds(shapes).T
    polar = east - west >= (0.999 * turn if turn else np.inf)
    valid = []
    for shape, piece, as_it_is in zip(shapes, pieces, polar, strict=True):
        valid += [Piece(part, piece.name) for part in ([shape] if as_it_is else repaired(shape))]
    flat = np.array([piece.shape for piece in valid])
    if crs is not None and valid:
        flat = shapely.transform(flat, lambda xy: transform(xy, crs, target))
    _report_gaps(valid, flat, crs, size)
    if crs is not None:
        valid = [
            Piece(part, p.name) for shape, p in zip(flat, valid, strict=True) for part in repaired(shape)
        ]
    valid = enclosing(valid, source)
    report_repairs(shapes[~shapely.is_valid(shapes) & ~polar], source)
    return valid, target


def report_repairs(invalid: Any, source: str) -> None:
    if len(invalid):
        cause, _, place = shapely.is_valid_reason(invalid[0]).rstrip("]").partition("[")
        others = f" and in {len(invalid) - 1} more polygons" if len(invalid) > 1 else ""
        where = ", ".join(f"{float(value):.7g}" for value in place.split()[:2])
        warn(
            f"{source} is not a valid polygon: {cause.lower()} at ({where}){others}. It was repaired by "
            "keeping all that its rings enclose. Check the result with domain.plot()."
        )


def _report_gaps(drawn: list[Piece], flat: np.ndarray, crs: Any, size: float) -> None:
    """Warn of pieces that are apart in the file but will be joined, for the gap may be a barrier."""
    if len(drawn) < 2:
        return
    reach = snapping_distance(size, flat)
    first, second = shapely.STRtree(flat).query(flat, "dwithin", reach)
    first, second = first[first < second], second[first < second]
    # Projection bends edges, so only the file's own coordinates tell whether two pieces touch.
    shapes = np.array([piece.shape for piece in drawn])
    own, gaps = (shapely.distance(each[first], each[second]) for each in (shapes, flat))
    width = np.ptp(shapely.get_coordinates(shapes), axis=0).max()
    apart = (own > _TOUCHING * width) & (gaps > (_SLIP_SHARE * width if crs is None else _SLIP_KM))
    if crs is not None and (turn := full_turn(crs)):
        apart &= own < turn / 4  # or they meet at the antimeridian
    # Corners that all but meet, of pieces that are joined by way of others, change nothing.
    group = component_labels(np.column_stack([first, second])[~apart], len(flat))
    for a, b, gap in zip(first[apart], second[apart], gaps[apart], strict=True):
        alongside = shapely.intersection(flat[a].boundary, flat[b].buffer(reach)).length
        if group[a] != group[b] or alongside > _CORNER * reach:
            names = dict.fromkeys(repr(drawn[k].name) for k in (a, b) if drawn[k].name is not None)
            warn(
                f"A gap of {f'{gap:.2g}' if crs is None else f'{1000 * gap:.2g} m'} between two polygons"
                f"{' (' + ' and '.join(names) + ')' if names else ''} was closed, like any other so narrow, "
                "and nothing is stopped there. If it is a barrier, widen it, or use a size below "
                f"{gap / SNAP:.2g}."
            )
            return


def _system(features: Features, given: Any, points: Floats) -> Any:
    crs = chosen_system(features.declared_crs, given, features.source)
    if crs is not None or given is not None:
        return crs
    if features.usual_crs is not None and not (np.abs(points) <= LARGEST_DEGREES).all():
        raise FemtaxisError(
            f"{features.source} should hold longitudes and latitudes, but they reach "
            f"{np.abs(points[:, 0]).max():g} and {np.abs(points[:, 1]).max():g}. Check their order, name the "
            'real system with crs=, or give crs="none" for plain lengths.'
        )
    is_unlike_a_drawing = np.abs(points).max() > 2 * np.ptp(points, axis=0).max() or (
        features.is_from_gis and (points != points.round()).any() and points.min(0).any()
    )
    may_be_degrees = (np.abs(points) <= 180).all() or (np.abs(points) <= [360, 90]).all()
    if features.usual_crs is None and is_unlike_a_drawing and may_be_degrees:
        warn(
            f"{features.source} names no coordinate system, so its numbers are taken as plain lengths, but "
            'they look like degrees. Give crs="EPSG:4326" for longitude then latitude, or crs="none".'
        )
    return features.usual_crs


def _continuous(shape: Any, turn: float, step: float) -> Any:
    """Return a polygon in degrees with no jump at the antimeridian and no long edge."""
    rings: list[Floats] = []
    for ring in shapely.get_rings(shape):
        lon, lat = shapely.get_coordinates(ring).T
        on_seam = (np.abs(np.abs(lon) - turn / 2) < _SEAM) & (np.abs(lon) > np.abs(lon).max() - _SEAM / 1000)
        lon = np.where(on_seam, np.sign(lon) * turn / 2, lon)
        lon = lon + turn * np.round((np.unwrap(lon, period=turn) - lon) / turn)
        if rings:
            lon += turn * np.round((rings[0][:, 0].mean() - lon.mean()) / turn)
        path = shapely.LineString(np.column_stack([lon, lat]))
        cut = shapely.get_coordinates(shapely.segmentize(path, step)) if path.length > step else []
        rings.append(np.array(cut if len(cut) > len(lon) else path.coords))
    return shapely.Polygon(rings[0], rings[1:])
