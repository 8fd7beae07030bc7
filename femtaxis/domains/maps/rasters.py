"""A grid of pixels, and where it lies on a domain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.arrays import Floats
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory, memory_limit

from ..crs import from_domain, full_turn
from ..domain import Domain
from .approximation import Polynomial, approximation
from .windows import Excerpt, Window

# A point takes the value of a pixel whose centre is this near: one pixel beyond its corner.
_REACH = 1.75
# Pixels around the points that interpolation and that reach can need.
_MARGIN = 3
_BYTES_PER_PIXEL = 20  # a float, the stored value and the masks, while a window is read
# The size of a pixel is measured at so many vertices, by steps of this share of the domain.
_PROBES, _PROBE_STEP = 200, 1e-4
# From so many points on, fitting a polynomial to the reprojection takes less time than it saves.
_MANY_POINTS = 20_000
# The error that the polynomial may have, in pixels.
_REPROJECTION_ERROR = 1e-6
# Where a point goes that the map's projection cannot show.
_FAR_OUTSIDE = 1e12
# A file may round the width of a global grid by this much (pixels).
_SEAM = 0.01


@dataclass(frozen=True)
class Raster:
    """A grid of ``size`` = (columns, rows) pixels, whose corner (i, j) lies at ``origin + steps @ (i, j)``.

    ``read(rows, columns)`` returns a window of values, with NaN for no data, and may open ``files`` for it.
    """

    name: str
    size: tuple[int, int]
    origin: Floats
    steps: Floats
    crs: Any
    read: Callable[[slice, slice], Floats]
    files: tuple[Path, ...] = ()
    has_classes: bool = False
    dim = 2

    def extent(self) -> tuple[Floats, Floats]:
        corners = self.origin + (np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * self.size) @ self.steps.T
        return corners.min(0), corners.max(0)

    def on(self, domain: Domain, crs: Any) -> "PlacedRaster":
        return PlacedRaster(self, domain, crs)


class PlacedRaster:
    """A raster in the system ``crs`` as seen from one domain. It keeps the pixels that it has read."""

    def __init__(self, raster: Raster, domain: Domain, crs: Any) -> None:
        self.raster, self.domain, self.crs = raster, domain, crs
        self._kept: Window | None = None
        self._turn = None if crs is None else full_turn(crs)
        self._period = self._columns_in_a_turn()
        # Longitudes are counted within half a turn of this one, which keeps the seam far from the domain.
        self._meridian = np.mean(raster.extent(), axis=0)[0]
        if self._period:
            self._meridian = from_domain(domain, domain.points[:, :2].mean(0, keepdims=True), crs)[0, 0]

    def at(self, points: Floats, method: str, fill: Any) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the values, NaN where there is none, and which points the data reaches without ``fill``."""
        pixels = self.pixels(points)
        if isinstance(self.raster.read, Excerpt) and not self.raster.read.holds(pixels, self.raster.size):
            raise FemtaxisError(
                f"Only the part of {self.raster.name} under the stored domain was stored, and these points "
                "lie beyond it. Give the model the map itself."
            )
        window = self._window(pixels, _MARGIN)
        values = window.own(pixels) if method == "nearest" else window.bilinear(pixels)
        covered = ~np.isnan(values)
        gaps = np.flatnonzero(~covered)
        if fill not in (None, "nearest"):
            values[gaps] = fill
        elif gaps.size:
            distance, nearest = self._nearest(pixels[gaps]) if fill else window.nearest(pixels[gaps])
            covered[gaps] = distance <= _REACH
            values[gaps] = nearest if fill else np.where(covered[gaps], nearest, np.nan)
        return values, covered

    def excerpt(self, fill: Any, whole: bool) -> Excerpt:
        """Return all the pixels that the values in the domain depend on, or the ``whole`` raster."""
        if isinstance(self.raster.read, Excerpt):
            return self.raster.read
        if whole:
            return Excerpt(self._cut(max(self.raster.size) + round(np.abs(self._vertices).max())), None)
        pixels, plane = self._vertices, self.domain.points[:, :2]
        longest = bend = 0.0
        for start, end in combinations(self.domain.cells.T, 2):
            longest = max(longest, np.linalg.norm(pixels[end] - pixels[start], axis=1).max())
            if self.crs is not None:
                # A straight edge is curved on the raster.
                middles = self.pixels((plane[start] + plane[end]) / 2)
                bend = max(bend, np.abs(middles - (pixels[start] + pixels[end]) / 2).max())
        margin = _MARGIN + round(2 * bend)
        window = self._cut(margin)
        if fill == "nearest" and (np.isnan(window.values).any() or np.isnan(window.own(pixels)).any()):
            # No point is further from data than the nearest vertex is, plus its distance from that vertex.
            gaps = pixels[np.isnan(window.own(pixels))]
            window = self._cut(margin + round(longest + (self._nearest(gaps)[0].max() if len(gaps) else 0)))
        return Excerpt(window, self._period)

    @cached_property
    def overlaps(self) -> bool:
        """Whether there is data at some vertex, or the whole raster lies within the domain's bounding box."""
        pixels = self._vertices
        within = (pixels.min(0) <= 0).all() and (pixels.max(0) >= self.raster.size).all()
        return bool(within or self.at(self.domain.points[:, :2], "nearest", None)[1].any())

    @cached_property
    def detail(self) -> float:
        """The shortest side of a pixel on the domain, in the domain's units."""
        plane = self.domain.points[:, :2]
        points, step = plane[:: len(plane) // _PROBES + 1], _PROBE_STEP * np.ptp(plane, axis=0).max()
        moves = [
            self._exact_pixels(points + shift) - self._exact_pixels(points) for shift in step * np.eye(2)
        ]
        # One pixel's step along a row or column is a column of the inverse of this Jacobian.
        sides = np.linalg.norm(np.linalg.pinv(np.stack(moves, axis=2) / step), axis=1).min(1)
        # A point at a seam or outside the projection tells nothing.
        sides = sides[np.abs(moves).max((0, 2)) < max(self.raster.size) / 2 + 1]
        return float(sides[sides > 0].min(initial=np.inf))

    @cached_property
    def _vertices(self) -> Floats:
        return self.pixels(self.domain.points[:, :2])

    @cached_property
    def _polynomial(self) -> Polynomial | None:
        return approximation(self._exact_pixels, self.domain.points[:, :2], _REPROJECTION_ERROR)

    def pixels(self, points: Floats) -> Floats:
        """Return the fractional columns and rows of points of the domain."""
        # The vertices are always placed exactly, since stored results are recognised by the values there.
        are_many = len(points) > max(_MANY_POINTS, len(self.domain.points))
        quick = self._polynomial if self.crs is not None and are_many else None
        if quick is None or not quick.holds_at(points):
            return self._exact_pixels(points)
        pixels = quick(points)
        # The polynomial's error must not move a point into the next pixel.
        near = np.abs(pixels - np.rint(pixels)) < 10 * _REPROJECTION_ERROR
        if (on_edge := np.flatnonzero(near[:, 0] | near[:, 1])).size:
            pixels[on_edge] = self._exact_pixels(points[on_edge])
        return pixels

    def _exact_pixels(self, points: Floats) -> Floats:
        if self.crs is not None:
            points = from_domain(self.domain, points, self.crs)
            points[~np.isfinite(points)] = _FAR_OUTSIDE
            if self._turn:
                points[:, 0] -= self._turn * np.round((points[:, 0] - self._meridian) / self._turn)
        return (np.linalg.inv(self.raster.steps) @ (points - self.raster.origin).T).T

    def _columns_in_a_turn(self) -> int | None:
        """Return after how many columns a raster that goes round the globe repeats."""
        steps = self.raster.steps
        if not self._turn or steps[0, 1] or steps[1, 0]:
            return None
        columns = self._turn / abs(steps[0, 0])
        closes = abs(columns - round(columns)) < _SEAM and 0 < round(columns) <= self.raster.size[0]
        return round(columns) if closes else None

    def _nearest(self, pixels: Floats) -> tuple[Floats, Floats]:
        """Return the distance to the nearest pixel with data in the whole raster, and its value."""
        margin = _MARGIN
        while True:
            window = self._window(pixels, margin)
            distance, nearest = window.nearest(pixels)
            if distance.max() <= margin - 1 or (window.high - window.low >= self.raster.size).all():
                return distance, nearest
            margin *= 4

    def _bounds(self, pixels: Floats, margin: float) -> tuple[NDArray, NDArray]:
        first, last = np.zeros(2), np.array(self.raster.size, dtype=float)
        lowest, highest = (np.array([end(pixels[:, 0]), end(pixels[:, 1])]) for end in (np.min, np.max))
        if self._period:
            first[0], last[0] = np.floor(lowest[0]) - self._period, np.ceil(highest[0]) + self._period
        low = np.clip(np.floor(lowest) - margin, first, last - 1).astype(int)
        return low, np.clip(np.ceil(highest) + margin, low + 1, last).astype(int)

    def _window(self, pixels: Floats, margin: int) -> Window:
        """Read only the pixels around the points, so that a map of the world serves for one lake."""
        low, high = self._bounds(pixels, margin)
        if (kept := self._kept) is not None:
            if (kept.low <= low).all() and (high <= kept.high).all():
                return kept
            # Whoever samples twice is likely to go on over the whole domain.
            whole = self._bounds(self._vertices, _MARGIN)
            wide = np.min([low, kept.low, whole[0]], axis=0), np.max([high, kept.high, whole[1]], axis=0)
            if _BYTES_PER_PIXEL * np.prod(wide[1] - wide[0], dtype=float) < memory_limit() / 4:
                low, high = wide
        self._kept = window = Window(low, self._read(low, high))
        return window

    def _cut(self, margin: int) -> Window:
        """Return the pixels around the vertices and no more, whatever has been read before."""
        low, high = self._bounds(self._vertices, margin)
        window = self._window(self._vertices, margin)
        (left, top), (right, bottom) = low - window.low, high - window.low
        return Window(low, window.values[top:bottom, left:right])

    def _read(self, low: NDArray, high: NDArray) -> Floats:
        columns, rows = (high - low).tolist()
        what = f"Reading {columns:,} by {rows:,} pixels of {self.raster.name}"
        check_memory(_BYTES_PER_PIXEL * columns * rows, what, "Resample it to about the size of the cells.")
        if not (period := self._period):
            return self.raster.read(slice(low[1], high[1]), slice(low[0], high[0]))
        turns = range(low[0] // period * period, high[0], period)
        parts = [slice(max(low[0] - start, 0), min(high[0] - start, period)) for start in turns]
        return np.hstack([self.raster.read(slice(low[1], high[1]), part) for part in parts])
