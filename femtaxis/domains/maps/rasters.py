"""Values of a grid of pixels at any points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.arrays import Floats
from femtaxis.limits import check_memory

from ..crs import from_domain, full_turn
from ..domain import Domain

# A point takes the value of a pixel whose centre is this near: one pixel beyond its corner.
_REACH = 1.75
# Rounding must not put a point on the raster's edge outside it (pixels).
_ROUNDING = 1e-6
_BYTES_PER_PIXEL = 20
_POINTS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Raster:
    """A grid of ``size`` = (columns, rows) pixels, whose corner (i, j) lies at ``origin + steps @ (i, j)``.

    ``read(rows, columns)`` returns a window of values, with NaN for no data.
    """

    name: str
    size: tuple[int, int]
    origin: Floats
    steps: Floats
    crs: Any
    read: Callable[[slice, slice], Floats]
    dim = 2

    def extent(self) -> tuple[Floats, Floats]:
        corners = self.origin + (np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * self.size) @ self.steps.T
        return corners.min(0), corners.max(0)

    def lies_within(self, domain: Domain, crs: Any) -> bool:
        """Tell whether the whole raster lies within the bounding box of the domain."""
        pixels = self._pixels(domain, domain.points[:, :2], crs)
        return bool((pixels.min(0) <= 0).all() and (pixels.max(0) >= self.size).all())

    def at(
        self, domain: Domain, points: Floats, crs: Any, method: str, fill: Any
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the values, NaN where there is none, and which points the data reaches without ``fill``."""
        pixels = self._pixels(domain, points, crs)
        corner, window = self._window(pixels, 3)
        batches = np.array_split(pixels - corner, len(pixels) // _POINTS_AT_ONCE + 1)
        values = np.concatenate([_interpolate(window, batch, method) for batch in batches])
        covered = ~np.isnan(values)
        gaps = np.flatnonzero(~covered)
        if fill not in (None, "nearest"):
            values[gaps] = fill
        elif gaps.size:
            distance, nearest = _nearest(window, pixels[gaps] - corner)
            covered[gaps] = distance <= _REACH
            margin = 3
            # A nearer pixel may lie outside the window.
            while fill and distance.max() > margin - 1 and window.shape != self.size[::-1]:
                margin *= 4
                corner, window = self._window(pixels, margin)
                distance, nearest = _nearest(window, pixels[gaps] - corner)
            values[gaps] = nearest if fill else np.where(covered[gaps], nearest, np.nan)
        return values, covered

    def _pixels(self, domain: Domain, points: Floats, crs: Any) -> Floats:
        if crs is not None:
            # A point that the map's projection cannot show is far outside the map.
            points = np.nan_to_num(from_domain(domain, points, crs), nan=1e12, posinf=1e12, neginf=1e12)
            if turn := full_turn(crs):
                middle = np.mean(self.extent(), axis=0)[0]
                points[:, 0] -= turn * np.round((points[:, 0] - middle) / turn)
        return (points - self.origin) @ np.linalg.inv(self.steps).T

    def _window(self, pixels: Floats, margin: int) -> tuple[Floats, Floats]:
        """Read only the pixels around the points, so that a map of the world serves for one lake."""
        size = np.array(self.size)
        low = np.clip(np.floor(pixels.min(0)) - margin, 0, size - 1).astype(int)
        high = np.clip(np.ceil(pixels.max(0)) + margin, low + 1, size).astype(int)
        columns, rows = (high - low).tolist()
        what = f"Reading {columns:,} by {rows:,} pixels of {self.name}"
        check_memory(_BYTES_PER_PIXEL * columns * rows, what, "Resample it to about the size of the cells.")
        return low, self.read(slice(low[1], high[1]), slice(low[0], high[0]))


def _interpolate(window: Floats, pixels: Floats, method: str) -> Floats:
    """Return the value of each point's own pixel, or a weighted mean of those around it with data."""
    last = np.array(window.shape[::-1]) - 1

    def value(index: Floats) -> Floats:
        column, row = np.clip(index, 0, last).astype(int).T
        return window[row, column]

    inside = ((pixels >= -_ROUNDING) & (pixels <= last + 1 + _ROUNDING)).all(1)
    own = np.where(inside, value(np.floor(pixels)), np.nan)
    if method == "nearest":
        return own
    first = np.floor(pixels - 0.5)
    offsets = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    around = np.array([value(first + offset) for offset in offsets])
    weights = np.array([(1 - np.abs(pixels - 0.5 - first - offset)).prod(1) for offset in offsets])
    weights[np.isnan(around)] = 0
    # A point's own pixel weighs a quarter or more, so the floor only spares those without data a warning.
    mean = np.nansum(weights * around, axis=0) / np.maximum(weights.sum(0), 0.1)
    # Rounding alone would leave the range, and a bound is often exactly the largest value.
    return np.where(np.isnan(own), np.nan, np.clip(mean, np.fmin.reduce(around), np.fmax.reduce(around)))


def _nearest(window: Floats, pixels: Floats) -> tuple[Floats, Floats]:
    """Return the distance from points in gaps to the nearest pixel with data, and its value."""
    from scipy.spatial import KDTree  # slow to load, and only gaps need it

    known = np.pad(~np.isnan(window), 1)
    surrounded = known[:-2, 1:-1] & known[2:, 1:-1] & known[1:-1, :-2] & known[1:-1, 2:]
    rows, columns = np.nonzero(known[1:-1, 1:-1] & ~surrounded)
    if not rows.size:
        return np.full(len(pixels), np.inf), np.full(len(pixels), np.nan)
    distance, index = KDTree(np.column_stack([columns, rows]) + 0.5).query(pixels)
    return distance, window[rows[index], columns[index]]
