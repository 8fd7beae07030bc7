"""Values between scattered samples, such as the stations of a survey."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, KDTree, QhullError

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError, unknown

from ..crs import full_turn, is_plain, to_domain
from ..domain import Domain
from ..point_tables import PointTable, read_points
from .windows import is_missing

# Outside the samples, a point takes the nearest value up to this many times their mean spacing away.
_REACH = 1.5
# Columns that label the rows; R and pandas leave the heading of theirs empty.
_LABELS = {"", "id", "fid", "objectid", "index", "unnamed0"}


@dataclass(frozen=True)
class Samples:
    """``values`` at distinct (n, 1) or (n, 2) ``points``."""

    name: str
    points: Floats
    values: Floats
    crs: Any
    files = ()
    has_classes = False

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def extent(self) -> tuple[Floats, Floats]:
        return self.points.min(0), self.points.max(0)

    def on(self, domain: Domain, crs: Any) -> "PlacedSamples":
        return PlacedSamples(self, domain, crs)


class PlacedSamples:
    """Samples in the system ``crs`` as seen from one domain. It keeps their triangulation."""

    def __init__(self, samples: Samples, domain: Domain, crs: Any) -> None:
        self.samples, self.domain = samples, domain
        # Distances are true in the domain's coordinates, so the samples move there and not the reverse.
        sites = samples.points if crs is None else to_domain(domain, samples.points, crs)
        shown = np.isfinite(sites).all(1)
        sites, self._known = sites[shown], samples.values[shown]
        self._origin = sites.mean(0) if shown.any() else 0.0
        self._scale = (np.ptp(sites, axis=0).max() if shown.any() else 0.0) or 1.0
        self._sites = (sites - self._origin) / self._scale

    def at(self, points: Floats, method: str, fill: Any) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the values, NaN where there is none, and which points the data reaches without ``fill``."""
        if not len(self._known):
            return np.full(len(points), np.nan), np.zeros(len(points), dtype=bool)
        points = (points - self._origin) / self._scale
        values, spacing = self._linear(points, method)
        covered = ~np.isnan(values)
        rest = np.flatnonzero(~covered | (method == "nearest"))
        distance, nearest = self._tree.query(points[rest])
        values[rest] = self._known[nearest]
        covered[rest] |= distance <= _REACH * spacing
        if fill != "nearest":
            values[~covered] = np.nan if fill is None else fill
        return values, covered

    @cached_property
    def overlaps(self) -> bool:
        """Whether there is data at some vertex, or a sample within the domain's bounding box."""
        plane = self.domain.points[:, :2]
        low, high = ((end - self._origin) / self._scale for end in (plane.min(0), plane.max(0)))
        within = ((self._sites >= low) & (self._sites <= high)).all(1).any()
        return bool(within or self.at(plane, "nearest", None)[1].any())

    @cached_property
    def detail(self) -> float:
        """The lower quartile of the distances between nearest neighbours, in the domain's units."""
        if len(self._known) < 2:
            return np.inf
        distances = self._tree.query(self._sites, k=2)[0][:, 1]
        return float(self._scale * np.quantile(distances, 0.25))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._sites)

    @cached_property
    def _triangulated(self) -> tuple[LinearNDInterpolator, float] | None:
        try:
            spacing = np.sqrt(ConvexHull(self._sites).volume / len(self._sites))
            return LinearNDInterpolator(self._sites, self._known), spacing
        except QhullError:
            return None

    def _linear(self, points: Floats, method: str) -> tuple[Floats, float]:
        """Return the linear interpolant, NaN outside the samples' convex hull, and their mean spacing."""
        sites, known = self._sites, self._known
        if self.samples.dim == 1:
            return np.interp(points[:, 0], sites[:, 0], known, np.nan, np.nan), np.ptp(sites) / len(sites)
        if self._triangulated is None:
            if method == "nearest":
                return np.full(len(points), np.nan), np.ptp(sites, axis=0).max() / len(sites)
            raise FemtaxisError(
                f"The samples in {self.samples.name} lie on one line, so they span no area. Add samples, or "
                'give the map method="nearest" and fill="nearest".'
            )
        interpolant, spacing = self._triangulated
        # SciPy walks from one point's triangle to the next, which is quick only if they are neighbours.
        order = np.lexsort([points[:, 0], np.floor(points[:, 1] / spacing)])
        values = np.empty(len(points))
        values[order] = interpolant(points[order])
        return np.clip(values, known.min(), known.max()), spacing


def read_samples(path: Path, crs: Any, column: str | None, nodata: float | None) -> Samples:
    """Read the rows that have a value. Repeated visits to one place are averaged."""
    found = read_points(path, crs, line_allowed=True)
    values = found.table.numbers(_value_column(found, column))
    present = ~is_missing(values, nodata)
    unplaced = np.isnan(found.points[:, 0])
    if (present & unplaced).any():
        line = found.table.lines[np.argmax(present & unplaced)]
        raise FemtaxisError(f"Line {line} of {path.name} has a value but no place. Complete it or remove it.")
    if not present.any():
        raise FemtaxisError(f"Every value in {path.name} is missing. Check column= and nodata=.")
    if found.points.shape[1] == 2 and found.crs is not None and not is_plain(found.crs):
        impossible = present & (np.abs(found.points) > [360, 90]).any(1)
        if impossible.any() and full_turn(found.crs):
            raise FemtaxisError(
                f"Line {found.table.lines[impossible.argmax()]} of {path.name} is not a longitude and a "
                "latitude. Check the order of the headings, or name the real system with crs=."
            )
    points, place, visits = np.unique(found.points[present], axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(place.ravel(), values[present]) / visits
    return Samples(path.name, points, means, found.crs if crs is None else None)


def _value_column(found: PointTable, wanted: str | None) -> int:
    table = found.table
    headings = {column: table.header[column] if table.header else str(column + 1) for column in found.other}
    if wanted is not None:
        matches = [c for c, heading in headings.items() if heading == wanted]
        matches = matches or [
            c for c, heading in headings.items() if heading.casefold() == str(wanted).casefold()
        ]
        if not matches:
            raise unknown("column", wanted, headings.values())
    else:
        matches = [c for c in found.other if c not in table.find(_LABELS) and table.has_numbers(c)]
    if not matches:
        raise FemtaxisError(f"{table.name} has no column of numbers besides its coordinates. Add the values.")
    if len(matches) > 1:
        names = ", ".join(headings[column] for column in matches)
        raise FemtaxisError(f"{table.name} has several columns of numbers: {names}. Choose one with column=.")
    return matches[0]
