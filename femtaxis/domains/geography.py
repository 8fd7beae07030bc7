"""Points that users give in another coordinate system, and the way from one domain's to another's."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, warn

from .arguments import as_points
from .crs import LON_LAT, from_domain, is_plain, to_domain
from .domain import Domain
from .geometry import place

# Short against the globe, and long against the rounding of a projection.
_STEP_KM = 0.1


def located(domain: Domain, points: ArrayLike, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return `Domain.locate` of a user's points in the system ``crs``. A third coordinate is the domain's."""
    places = np.array(as_points(points, domain.points.shape[1]))
    if crs is None or is_plain(crs):
        if crs is None and _are_degrees(domain, places):
            advice = 'For longitude then latitude, give crs="EPSG:4326"'
            if not _are_inside(domain, places):
                raise FemtaxisError(
                    f"Points such as {place(places[0])} lie outside the domain, whose coordinates are "
                    f"kilometres. {advice}."
                )
            warn(
                f"Points such as {place(places[0])} are taken in the domain's kilometres, but as degrees "
                f'they lie in the domain too. {advice}, or crs="none" to confirm.'
            )
        return domain.locate(places)
    moved = _moved(domain, places, crs)
    if not _are_inside(domain, moved):
        first = next(
            given for given, own in zip(places, moved, strict=True) if not _are_inside(domain, own[None])
        )
        corners = from_domain(domain, domain.points[:, :2], crs)
        raise FemtaxisError(
            f"The point {place(first)} lies outside the domain, which in that system is between "
            f"{place(corners.min(0))} and {place(corners.max(0))}. Longitude or easting comes first."
        )
    return domain.locate(moved)


def carried(points: Floats, source: Domain, target: Domain) -> Floats:
    """Return where points of one domain lie in another, if each has a projection of its own.

    Domains in the same projection, or without one, share their coordinates.
    """
    if source.crs is None or target.crs is None or source.crs == target.crs:
        return points
    plane = from_domain(source, points[:, :2], target.crs)
    return np.column_stack([plane, points[:, 2:] / source.scale]) * target.scale


def turned(vectors: Floats, points: Floats, source: Domain, target: Domain) -> Floats:
    """Return vectors at points of one domain along another's axes: each projection has its own north."""
    step = np.zeros(points.shape[1])
    step[0] = _STEP_KM * source.scale
    if (start := carried(points, source, target)) is points:
        return vectors
    x_axis = (carried(points + step, source, target) - start)[:, :2] @ [1, 1j]
    plane = vectors[:, :2] @ [1, 1j] * x_axis / np.abs(x_axis)
    return np.column_stack([plane.real, plane.imag, vectors[:, 2:]])


def _are_degrees(domain: Domain, places: Floats) -> bool:
    """Tell whether all points lie in the domain when they are read as degrees, in either order."""
    if domain.crs is None or not len(places):
        return False
    swapped = np.column_stack([places[:, 1::-1], places[:, 2:]])
    return any(
        (np.abs(angles[:, :2]) <= [360, 90]).all() and _are_inside(domain, _moved(domain, angles, LON_LAT))
        for angles in (places, swapped)
    )


def _moved(domain: Domain, places: Floats, crs: Any) -> Floats:
    return np.column_stack([to_domain(domain, places, crs), places[:, 2:]])


def _are_inside(domain: Domain, places: Floats) -> bool:
    return bool(np.isfinite(places).all() and (domain.locate(places, outside="mark")[0] >= 0).all())
