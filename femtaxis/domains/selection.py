"""Parts of a mesh: where users' formulas of position hold, and which of several regions has a cell."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError

from .crs import LON_LAT, Placed, from_domain
from .geometry import midpoints_of, per_cell, place

#: Text in x, y and z, or a function of the coordinate arrays or of lon and lat.
Formula = str | Callable[..., ArrayLike]
_ANGLES = dict.fromkeys(("lon", "lons", "long", "lng", "longitude", "longitudes"), 0)
_ANGLES |= dict.fromkeys(("lat", "lats", "latitude", "latitudes"), 1)
_AXES = {"x": 0, "y": 1, "z": 2}
_DIGITS = 11  # round-off, which depends on the numbering and the units, must not decide between equal sizes


def argument_names(function: Callable[..., Any]) -> list[str] | None:
    """Return the names of the positional arguments that a function needs, or None if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]


def geographic_arguments(function: Callable[..., Any], domain: Placed, points: Floats) -> list[Floats] | None:
    """Return the arguments of a function such as f(lon, lat), f(lat) or f(lon, lat, z), or None for others.

    They are in degrees. A domain without a coordinate system gives its own x and y.
    """
    names, dim = [name.lower() for name in argument_names(function) or ()], points.shape[1]
    axes = [(_ANGLES | _AXES).get(name, position) for position, name in enumerate(names)]
    if not _ANGLES.keys() & names or "t" in names or dim < 2 or max(axes) >= dim:
        return None
    angles = points if domain.crs is None else from_domain(domain, points[:, :2], LON_LAT)
    return [(angles if name in _ANGLES else points)[:, k].copy() for name, k in zip(names, axes, strict=True)]


def values_at(formula: Formula, domain: Placed, points: np.ndarray, *, condition: bool = False) -> np.ndarray:
    """Return a formula's value at each point: a number, or a truth value if it is a condition."""
    if isinstance(formula, str):
        # Imported late, since it loads SymPy.
        from femtaxis.equations.translate import evaluate, evaluate_condition

        return evaluate_condition(formula, points) if condition else evaluate(formula, points)
    if not callable(formula):
        raise FemtaxisError(f'Give text such as "x < 0.1" or a function of the coordinates, not {formula!r}.')
    try:
        values = np.asarray(formula(*(geographic_arguments(formula, domain, points) or points.T)))
    except (TypeError, ValueError) as error:
        raise FemtaxisError(
            f"The function failed on the arrays {', '.join('xyz'[: points.shape[1]])}: {error}. It must take "
            "one array for each coordinate, and join conditions with & and |."
        ) from error
    if values.shape not in ((), (len(points),)) or values.dtype.kind not in ("b" if condition else "iuf"):
        raise FemtaxisError(
            f"The function must return one {'truth value' if condition else 'number'} for each of the "
            f"{len(points)} points, not an array of {values.dtype.name} with shape {values.shape}."
        )
    return np.broadcast_to(values, len(points))


def select(condition: Formula, domain: Placed, simplices: np.ndarray, kind: str) -> np.ndarray:
    """Return the indices of the simplices whose midpoints meet the condition; refuse to select none."""
    if not len(simplices):
        raise FemtaxisError("The domain is a closed surface, so it has no boundary to name.")
    midpoints = per_cell(midpoints_of, domain.points, simplices)
    chosen = np.flatnonzero(values_at(condition, domain, midpoints, condition=True))
    if not len(chosen):
        raise FemtaxisError(
            f"No {kind} meets the condition {condition!r}. It is tested at their midpoints, which lie "
            f"between {place(midpoints.min(axis=0))} and {place(midpoints.max(axis=0))}."
        )
    return chosen


def smallest_region(regions: Mapping[str, NDArray], measures: NDArray) -> NDArray:
    """Return for each cell the position in ``regions`` of the smallest that holds it, or -1.

    So a region inside another keeps its cells, and the order of the regions never matters.
    """
    names, owner = list(regions), np.full(len(measures), -1)
    sizes = {name: measures[cells].sum() for name, cells in regions.items()}
    total = measures.sum()
    order = sorted(names, key=lambda name: (round(sizes[name] / total, _DIGITS), len(regions[name]), name))
    for name in reversed(order):
        owner[regions[name]] = names.index(name)
    return owner


def rivals(regions: Mapping[str, NDArray], owner: NDArray) -> Iterator[tuple[str, str, int]]:
    """Yield each region that took cells from one that it does not lie within, that one, and how many."""
    names = list(regions)
    for position, (loser, cells) in enumerate(regions.items()):
        takers = owner[cells]
        for taker, count in zip(*np.unique(takers[takers != position], return_counts=True), strict=True):
            inner = regions[names[taker]]
            if len(inner) == len(cells) or not np.isin(inner, cells).all():
                yield names[taker], loser, int(count)
