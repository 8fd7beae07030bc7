"""Values of a block of pixels at any points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.arrays import Floats

# Rounding must not put a point on the raster's edge outside it (pixels).
_ROUNDING = 1e-6
# So many points stay in the processor's cache through all the passes.
_POINTS_AT_ONCE = 16_384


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
        distance, index = tree.query(pixels)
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
