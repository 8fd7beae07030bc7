"""Longitude and latitude where users give functions of position, or points to look at.

Also the way from one domain's projection to another's.
"""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, warn

from .arguments import as_points
from .crs import LON_LAT, from_domain, is_plain, to_domain
from .geometry import place

if TYPE_CHECKING:
    from .domain import Domain

_ANGLES = dict.fromkeys(("lon", "lons", "long", "lng", "longitude", "longitudes"), 0)
_ANGLES |= dict.fromkeys(("lat", "lats", "latitude", "latitudes"), 1)
_AXES = {"x": 0, "y": 1, "z": 2}
# Short against the globe, and long against the rounding of a projection.
_STEP_KM = 0.1


def argument_names(function: Callable[..., Any]) -> list[str] | None:
    """Return the names of the positional arguments that a function needs, or None if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]


def geographic_arguments(
    function: Callable[..., Any], domain: "Domain", points: Floats
) -> list[Floats] | None:
    """Return the arguments of a function such as f(lon, lat), f(lat) or f(lon, lat, z), or None for others.

    They are in degrees. A domain without a coordinate system gives its own x and y.
    """
    names, dim = [name.lower() for name in argument_names(function) or ()], points.shape[1]
    axes = [(_ANGLES | _AXES).get(name, position) for position, name in enumerate(names)]
    if not _ANGLES.keys() & names or "t" in names or dim < 2 or max(axes) >= dim:
        return None
    angles = points if domain.crs is None else from_domain(domain, points[:, :2], LON_LAT)
    return [(angles if name in _ANGLES else points)[:, k].copy() for name, k in zip(names, axes, strict=True)]


def located(domain: "Domain", points: ArrayLike, crs: Any) -> tuple[np.ndarray, np.ndarray]:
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


def carried(points: Floats, source: "Domain", target: "Domain") -> Floats:
    """Return where points of one domain lie in another, if each has a projection of its own.

    Domains in the same projection, or without one, share their coordinates.
    """
    if source.crs is None or target.crs is None or source.crs == target.crs:
        return points
    plane = from_domain(source, points[:, :2], target.crs)
    return np.column_stack([plane, points[:, 2:] / source.scale]) * target.scale


def turned(vectors: Floats, points: Floats, source: "Domain", target: "Domain") -> Floats:
    """Return vectors at points of one domain along another's axes: each projection has its own north."""
    step = np.zeros(points.shape[1])
    step[0] = _STEP_KM * source.scale
    if (start := carried(points, source, target)) is points:
        return vectors
    x_axis = (carried(points + step, source, target) - start)[:, :2] @ [1, 1j]
    plane = vectors[:, :2] @ [1, 1j] * x_axis / np.abs(x_axis)
    return np.column_stack([plane.real, plane.imag, vectors[:, 2:]])


def _are_degrees(domain: "Domain", places: Floats) -> bool:
    """Tell whether all points lie in the domain when they are read as degrees, in either order."""
    if domain.crs is None or not len(places):
        return False
    swapped = np.column_stack([places[:, 1::-1], places[:, 2:]])
    return any(
        (np.abs(angles[:, :2]) <= [360, 90]).all() and _are_inside(domain, _moved(domain, angles, LON_LAT))
        for angles in (places, swapped)
    )


def _moved(domain: "Domain", places: Floats, crs: Any) -> Floats:
    return np.column_stack([to_domain(domain, places, crs), places[:, 2:]])


def _are_inside(domain: "Domain", places: Floats) -> bool:
    return bool(np.isfinite(places).all() and (domain.locate(places, outside="mark")[0] >= 0).all())
