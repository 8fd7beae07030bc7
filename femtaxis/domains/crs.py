"""Coordinate systems. A domain's ``crs`` is the WKT of a projected system whose unit is the kilometre.

Points always hold the eastward coordinate first, whatever order a system's definition states. In a domain, x
points east and y north, as far as a flat map allows.
"""

import contextlib
import re
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, require, warn

LON_LAT = "OGC:CRS84"
# What a user passes as crs= to say that a file's coordinates are plain numbers.
PLAIN = "none"
LARGEST_DEGREES = (360.001, 90.001)  # of longitude and latitude, with room for a file's rounding

_KILOMETRE = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
# National grids and UTM stay below this error of area; Web Mercator passes it beyond 2 degrees of latitude.
_AREA_ERROR = 0.0075
# Albers' projection of the United States stays below this error of length, and Lambert's of Europe nearly so.
_LENGTH_ERROR = 0.015
# An azimuthal equal-area projection stretches lengths by this much some 3900 km from its centre.
_CONTINENTAL_ERROR = 0.05
# Distortion is measured on steps this long (metres): the globe is flat there, and rounding is small.
_STEP = 100
_SAMPLES = 500  # so many points, with the extremes among them, show the extent and the distortion
# No flat map of a wide domain keeps lengths, so the file's own is kept within this factor of our error.
_AS_GOOD = 1.5


class Placed(Protocol):
    """Points on a map, as a `Domain` has them: each lies at ``point / scale`` kilometres in ``crs``."""

    points: np.ndarray
    crs: str | None
    scale: float


def is_plain(crs: object) -> bool:
    """Tell whether ``crs`` is the word that switches coordinate systems off."""
    return isinstance(crs, str) and crs.lower() == PLAIN


def parse(crs: Any) -> Any:
    """Return the `pyproj.CRS` for an EPSG code, a WKT or PROJ string, or another library's CRS object."""
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise FemtaxisError(
            f"{str(crs)[:80]!r} is not a known coordinate system. Give crs= an EPSG code, such as "
            '"EPSG:4326" for longitude and latitude, or a WKT string.'
        ) from error


def on_earth(crs: Any) -> bool:
    """Tell whether a system places points on the globe, which a site grid or an undefined one does not."""
    system = parse(crs)
    return (system.is_geographic or system.is_projected) and not system.name.lower().startswith("undefined")


def chosen_system(declared: Any, given: Any, source: str) -> Any:
    """Return the system the user has ``given``, else the one ``source`` has ``declared``, or None."""
    if is_plain(given):
        return None
    if given is None:
        return declared if declared is not None and on_earth(declared) else None
    system = parse(given)
    # A declaration that cannot be read is one reason to give crs=.
    with contextlib.suppress(FemtaxisError):
        if declared and on_earth(declared) and not _alike(parse(declared), system):
            warn(f"{source} declares {parse(declared).name}, but crs= replaces it with {system.name}.")
    return system


def project(points: ArrayLike, crs: Any) -> tuple[Floats, str]:
    """Return (n, 2) or (n, 3) points in kilometres, and the WKT of the system they are then in.

    A third coordinate is a height. Its unit is that of the system's vertical axis if there is one, else
    that of a projected system's other axes, else the metre. A depth becomes a negative height.

    >>> project([[500_000, 5_200_000]], "EPSG:32616")[0]
    array([[ 500., 5200.]])
    """
    given = np.asarray(points, dtype=float)
    if given.ndim != 2 or given.shape[1] not in (2, 3):
        raise FemtaxisError("A coordinate system needs points with two or three coordinates. Leave out crs=.")
    target = kilometre_system(given, crs)
    projected = transform(given, crs, target)
    if given.shape[1] == 3:
        system = parse(crs)
        has_unit = system.is_projected or len(system.axis_info) == 3
        metres = system.axis_info[-1].unit_conversion_factor if has_unit else 1.0
        sign = -1 if system.axis_info[-1].direction == "down" else 1
        projected = np.column_stack([projected, sign * given[:, 2] * metres / 1000])
    return projected, target


def kilometre_system(points: Floats, crs: Any) -> str:
    """Choose the system for a domain around these points: their own, or a local equal-area projection."""
    system = parse(crs).to_2d()
    if not on_earth(system):
        raise FemtaxisError(
            f"The coordinate system {system.name!r} is neither geographic nor projected. Give another crs=."
        )
    plane = points[:, :2]
    sample = np.vstack([plane[:: len(plane) // _SAMPLES + 1], plane[plane.argmin(0)], plane[plane.argmax(0)]])
    degrees = transform(sample, system, _in_degrees(system))
    if not (np.abs(degrees) <= LARGEST_DEGREES).all():
        low, high = plane.min(0), plane.max(0)
        raise FemtaxisError(
            f"Coordinates from ({low[0]:g}, {low[1]:g}) to ({high[0]:g}, {high[1]:g}) do not fit "
            f"{system.name}. Check that longitude comes before latitude, or name the right system with crs=."
        )
    local = _equal_area(system, degrees)
    stretch = _distortion(local, transform(sample, system, local))[1]
    if system.is_projected:
        areas, lengths, is_mirrored = _distortion(system, sample)
        if areas > _AREA_ERROR or lengths > max(_LENGTH_ERROR, _AS_GOOD * stretch):
            what, error = ("areas", areas) if areas > _AREA_ERROR else ("lengths", lengths)
            warn(
                f"{system.name} distorts {what} here by up to {100 * error:.1f} %, so the coordinates were "
                "moved to a local equal-area projection."
            )
        elif not is_mirrored and not _counts_backwards(system):
            local, stretch = system, lengths
    if stretch > _CONTINENTAL_ERROR:
        warn(
            "The domain is so wide that its flat projection, which keeps areas, distorts lengths by up to "
            f"{100 * stretch:.0f} %. A surface mesh of the globe would not."
        )
    return _in_kilometres(local)


def system_on_wgs84(domain: Placed) -> str:
    """Return a system in kilometres for the domain that any program and any file format can hold."""
    degrees = from_domain(domain, domain.points[:, :2], LON_LAT)
    return _in_kilometres(_equal_area(parse("EPSG:4326"), degrees))


def transform(points: ArrayLike, source: Any, target: Any) -> Floats:
    """Return the first two coordinates of points in another system, infinite where it does not reach.

    For a domain's coordinates, use `from_domain` and `to_domain`, which allow for its scale.
    """
    plane = np.asarray(points, dtype=float)
    transformer = _transformer(*(crs if isinstance(crs, str) else parse(crs).srs for crs in (source, target)))
    # pyproj takes an array of one element for a scalar, which NumPy deprecates.
    x, y = (plane[:, 0], plane[:, 1]) if len(plane) != 1 else plane[0, :2]
    return np.column_stack(transformer.transform(x, y))


def from_domain(domain: Placed, points: ArrayLike, crs: Any) -> Floats:
    """Return where points of a domain lie in another system. A scaled domain keeps its place on the map."""
    return transform(np.asarray(points, dtype=float) / domain.scale, _system_of(domain), crs)


def to_domain(domain: Placed, points: ArrayLike, crs: Any) -> Floats:
    """Return the x and y in a domain of points given in another system; the inverse of `from_domain`."""
    return transform(points, crs, _system_of(domain)) * domain.scale


def full_turn(crs: Any) -> float | None:
    """Return the period of a geographic system's first coordinate, usually 360, or None if projected."""
    system = parse(crs)
    if not system.is_geographic:
        return None
    return round(2 * np.pi / system.axis_info[0].unit_conversion_factor, 6)


def _pyproj() -> Any:
    return require("pyproj", "habitat", "Working with coordinate systems")


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    pyproj = _pyproj()
    first, second = parse(source).to_2d(), parse(target).to_2d()
    for system in (first, second):
        # PROJ would fetch it if its network is on, as it is under conda.
        if re.search(r"(?i)(PARAMETERFILE\[[^]]*|(grids|file)=\S*)https?://", system.to_wkt()):
            raise FemtaxisError(
                f"The coordinate system {system.name!r} refers to a grid at a web address, and links are not "
                "followed. Give crs= an EPSG code."
            )
    try:
        return pyproj.Transformer.from_crs(first, second, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise FemtaxisError(
            f"No transformation leads from {first.name} to {second.name}. Check crs=."
        ) from error


def _system_of(domain: Placed) -> str:
    if domain.crs is None:
        raise FemtaxisError("The domain has no coordinate system. Read it with crs= to place it on a map.")
    return domain.crs


def _alike(first: Any, second: Any) -> bool:
    return bool(first.to_2d().equals(second.to_2d(), ignore_axis_order=True))


def _in_degrees(system: Any) -> Any:
    """Return longitude and latitude in degrees on the same datum; some old systems count in grads."""
    base = system.geodetic_crs
    if base.is_derived:  # such as the rotated pole of a climate model
        base = base.source_crs
    if full_turn(base) == 360:
        return base
    return parse(_pyproj().crs.GeographicCRS(name=base.name, datum=base.datum).to_wkt())


def _distortion(system: Any, points: Floats) -> tuple[float, float, bool]:
    """Return a projection's largest errors of area and of length at some points, and whether it mirrors.

    They come from the Jacobian of the way back to the ellipsoid, whose singular values are the inverse
    semi-axes of Tissot's indicatrix. PROJ's own scale factors take Web Mercator for a sphere.
    """
    step = _STEP / system.axis_info[0].unit_conversion_factor
    start, *ends = (
        transform(points + shift, system, _in_degrees(system)) for shift in ([0, 0], [step, 0], [0, step])
    )
    columns = []
    for end in ends:
        azimuth, _, distance = np.array(system.get_geod().inv(*start.T.tolist(), *end.T.tolist()))
        columns.append(distance / _STEP * [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    jacobians = np.transpose(columns)
    # A step may leave the map at its edge.
    jacobians = jacobians[np.isfinite(jacobians).all((1, 2))]
    areas, lengths = np.linalg.det(jacobians), np.linalg.svd(jacobians, compute_uv=False)
    with np.errstate(divide="ignore"):
        area_error, length_error = (np.abs(1 / np.abs(true) - 1).max(initial=0) for true in (areas, lengths))
    return float(area_error), float(length_error), bool((areas < 0).any())


def _counts_backwards(system: Any) -> bool:
    """Tell whether a grid has westings or southings. Round a pole, both axes are said to point one way."""
    directions = {axis.direction for axis in system.axis_info}
    return len(directions) == 2 and bool(directions & {"west", "south"})


def _equal_area(system: Any, degrees: Floats) -> Any:
    """Return Lambert's azimuthal projection about the middle of the points."""
    lon, lat = np.radians(degrees.T)
    # Directions in space have no seam at the antimeridian or the poles.
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = directions.min(0) + directions.max(0)
    centre_lat, centre_lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(4)
    crs = _pyproj().crs
    local = crs.ProjectedCRS(
        crs.coordinate_operation.LambertAzimuthalEqualAreaConversion(float(centre_lat), float(centre_lon)),
        name="Local equal-area",
        geodetic_crs=_in_degrees(system),
    )
    if system.is_bound:
        local = crs.BoundCRS(local, system.target_crs, system.coordinate_operation)
    return parse(local.to_wkt())


def _in_kilometres(system: Any) -> str:
    definition = system.to_json_dict()
    projected = definition.get("source_crs", definition)
    if any(axis["unit"] != _KILOMETRE for axis in projected["coordinate_system"]["axis"]):
        for axis in projected["coordinate_system"]["axis"]:
            axis["unit"] = _KILOMETRE
        # With its old name or code, other programs would take it for the system in metres.
        projected["name"] += " (km)"
        for part in (projected, projected["coordinate_system"]):
            part.pop("id", None)
            part.pop("ids", None)
    return str(_pyproj().CRS.from_json_dict(definition).to_wkt())
