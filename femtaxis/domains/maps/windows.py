"""A block of pixels: which of its numbers stand for no data, and its values at any points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.arrays import Floats

# Rounding must not put a point on the raster's edge outside it (pixels).
_ROUNDING = 1e-6
# So many points stay in the processor's cache through all the passes.
_POINTS_AT_ONCE = 16_384
# Files often use these marks without declaring them, like the largest number that a float can hold.
_USUAL_MARKS = (-9999, -99999, -32768)
_HUGE = 1e30  # no quantity on a map is so large


@dataclass(frozen=True)
class Window:
    """The (rows, columns) ``values`` of a raster from the (column, row) ``low`` on, with NaN for no data.

    Points are (n, 2) fractional columns and rows of the whole raster.
    """

    low: NDArray
    values: Floats

    @property
    def high(self) -> NDArray:
        return self.low + self.values.shape[::-1]

    def own(self, pixels: Floats) -> Floats:
        """Return the value of the pixel that each point lies in."""
        return np.concatenate([self._own(x, y) for x, y in self._batches(pixels)])

    def bilinear(self, pixels: Floats) -> Floats:
        """Return a weighted mean of the pixels with data around each point whose own pixel has data."""
        return np.concatenate([self._bilinear(x, y) for x, y in self._batches(pixels)])

    def nearest(self, pixels: Floats) -> tuple[Floats, Floats]:
        """Return the distance from points in gaps to the nearest pixel with data, and its value."""
        tree, values = self._rim
        if not len(values):
            return np.full(len(pixels), np.inf), np.full(len(pixels), np.nan)
        # Which of two equally near pixels is taken must not depend on how many have been read.
        distance, index = tree.query(pixels + _ROUNDING * np.array([1, np.pi]))
        return distance, values[index]

    @cached_property
    def _rim(self) -> tuple[Any, Floats]:
        """A search tree of the pixels with data that border on a gap, and their values."""
        from scipy.spatial import KDTree  # slow to load, and only gaps need it

        known = np.pad(~np.isnan(self.values), 1)
        surrounded = known[:-2, 1:-1] & known[2:, 1:-1] & known[1:-1, :-2] & known[1:-1, 2:]
        rows, columns = np.nonzero(known[1:-1, 1:-1] & ~surrounded)
        return KDTree(np.column_stack([columns, rows]) + self.low + 0.5), self.values[rows, columns]

    def _batches(self, pixels: Floats) -> list[tuple[Floats, Floats]]:
        parts = np.array_split(pixels, len(pixels) // _POINTS_AT_ONCE + 1)
        return [(part[:, 0], part[:, 1]) for part in parts]

    def _index(self, position: Floats, axis: int) -> NDArray:
        return np.clip(position, self.low[axis], self.high[axis] - 1).astype(np.intp) - self.low[axis]

    def _own(self, x: Floats, y: Floats) -> Floats:
        low, high = self.low - _ROUNDING, self.high + _ROUNDING
        inside = (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])
        return np.where(inside, self.values[self._index(np.floor(y), 1), self._index(np.floor(x), 0)], np.nan)

    def _bilinear(self, x: Floats, y: Floats) -> Floats:
        left, top = np.floor(x - 0.5), np.floor(y - 0.5)
        across, down = x - 0.5 - left, y - 0.5 - top
        columns, rows = (
            [self._index(first + k, axis) for k in (0, 1)] for axis, first in enumerate((left, top))
        )
        around = np.array([self.values[row, column] for row in rows for column in columns])
        weights = np.array([a * b for a in (1 - down, down) for b in (1 - across, across)])
        weights[np.isnan(around)] = 0
        # A point's own pixel weighs a quarter or more, so the floor only spares those without data a warning.
        mean = np.nansum(weights * around, axis=0) / np.maximum(weights.sum(0), 0.1)
        # Rounding alone would leave the range, and a bound is often exactly the largest value.
        mean = np.clip(mean, np.fmin.reduce(around), np.fmax.reduce(around))
        return np.where(np.isnan(self._own(x, y)), np.nan, mean)


@dataclass(frozen=True)
class Excerpt:
    """Stands in for a raster's file when only one window is left. Columns repeat after ``period``, if any."""

    window: Window
    period: int | None

    def __call__(self, rows: slice, columns: slice) -> Floats:
        """Return a block of the raster, with NaN beyond the window."""
        across, down = self._offsets(np.r_[columns], np.r_[rows])
        height, width = self.window.values.shape
        has_column, has_row = (across >= 0) & (across < width), (down >= 0) & (down < height)
        block = np.full((len(down), len(across)), np.nan)
        block[np.ix_(has_row, has_column)] = self.window.values[np.ix_(down[has_row], across[has_column])]
        return block

    def holds(self, pixels: Floats, size: tuple[int, int]) -> bool:
        """Tell whether the window has the nearest pixel to each point, in a raster of this size."""
        columns, rows = np.floor(pixels).T
        columns = columns if self.period else columns.clip(0, size[0] - 1)
        offsets = self._offsets(columns, rows.clip(0, size[1] - 1))
        return all(
            0 <= a.min() <= a.max() < n for a, n in zip(offsets, self.window.values.shape[::-1], strict=True)
        )

    def _offsets(self, columns: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        across = columns - self.window.low[0]
        return across % self.period if self.period else across, rows - self.window.low[1]


def is_missing(values: np.ndarray, *marks: float | None) -> NDArray[np.bool_]:
    """Tell which stored values are not finite, are a usual mark of no data, or are one of ``marks``."""
    missing = ~np.isfinite(values)
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f":
            missing |= np.abs(values) >= _HUGE
        for mark in (*_USUAL_MARKS, *marks):
            if mark is not None:
                # A Python float is compared in the array's own precision, as the file's writer rounded it.
                missing |= values == float(mark)
    return missing
