"""Follow functions of position along segments, and close in on their jumps and peaks by bisection."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..spaces.simplices import Simplices, placed
from .functions import SpatialFunctions

_DEEPEST, _SHALLOWEST = 26, 4  # halvings of a first interval: to 1e-8 of it, and whatever the budget
_LONGEST_CHASE = 13  # halvings that go into placing a jump once it has been seen
_FEW_SEGMENTS = 1000  # on fewer, all jumps are placed as closely as can be
_MISFIT = 2e-4  # of a row's range: how far a midpoint may lie off the chord
_RELATIVE_MISFIT = 1e-2  # of the value itself, in a row that is judged by ratios
_STEEP = 0.3  # a ramp that changes by more of its value has a reciprocal that is far from straight
_ROUND_OFF = 1e-13  # of a value
MOST_INTERVALS = 4096  # to start from on one edge, which limits the cost
FLOOR = 1e-12  # of the largest value: what stands in for a zero whose reciprocal is needed


@dataclass(frozen=True)
class Trace:
    """Stretches of the segments, in order. The rows have one of their true ``values`` on each."""

    segments: NDArray
    middles: NDArray  # from 0 to 1
    widths: NDArray
    values: NDArray  # (rows, stretches)

    def means(self, values: NDArray) -> NDArray:
        return np.bincount(self.segments, self.widths * values)

    def variations(self, values: NDArray, signed: bool) -> NDArray:
        """Return the total variation, or the total rise, along each segment."""
        steps = np.diff(values) * (np.diff(self.segments) == 0)
        return np.bincount(self.segments[1:], steps if signed else np.abs(steps), self.segments[-1] + 1)


def trace(
    functions: SpatialFunctions, segments: Simplices, counts: NDArray, budget: float, corners: bool = False
) -> Trace:
    """Start from ``counts`` equal intervals on each segment, and spend about ``budget`` further samples.

    With ``corners``, even the clipped corner of a pixel is found.
    """
    ranges, relative = functions.ranges, functions.ratios & (functions.ranges[0] >= 0)
    rows, chase = len(functions.rows), _DEEPEST if len(segments) < _FEW_SEGMENTS else _LONGEST_CHASE
    starts, steps = segments.corners[:, 0], segments.corners[:, 1] - segments.corners[:, 0]
    origins, spans = segments.points[:, 0], segments.points[:, 1] - segments.points[:, 0]

    def sample(which: NDArray, places: NDArray) -> NDArray:
        points = origins[which] + places[:, None] * spans[which]
        barycentric = starts[which] + places[:, None] * steps[which]
        sites = placed(functions.domain, segments.cells[which], barycentric, points)
        values = functions.at(sites, functions.level_sets)
        values[rows:] = values[rows:] > 0
        return np.vstack([values, *np.floor(functions.pixels(points))]) if corners else values

    def hides_something(left: NDArray, right: NDArray) -> tuple[NDArray, NDArray]:
        """Tell where a level set changes its sign, and where a pixel's column and row both change."""
        signs, pixels = np.split(left[rows:] != right[rows:], [len(functions.level_sets)])
        return np.asarray(signs.any(axis=0)), (pixels[::2] & pixels[1::2]).any(axis=0)

    def is_large(change: NDArray, left: NDArray, right: NDArray) -> NDArray:
        allowed = _MISFIT * (ranges[1] - ranges[0])[:, None]
        if relative.any():
            least = np.maximum(np.minimum(left[:rows], right[:rows]), FLOOR * ranges[1][:, None])
            allowed = np.where(relative[:, None], np.minimum(allowed, _RELATIVE_MISFIT * least), allowed)
        return (np.abs(change[:rows]) > allowed + _ROUND_OFF * np.abs(left[:rows])).any(axis=0)

    which = np.repeat(np.arange(len(segments)), counts + 1)
    firsts = np.cumsum(counts + 1) - counts - 1
    places = (np.arange(len(which)) - firsts[which]) / counts[which]
    values = sample(which, places)
    found = [(which, places, values[:rows])]
    left, right, low, high = values[:, :-1], values[:, 1:], places[:-1], places[1:]
    which, bent, ages = which[1:], np.ones(len(low), dtype=bool), np.zeros(len(low), dtype=np.int8)
    with np.errstate(invalid="ignore"):
        for depth in range(_DEEPEST):
            changing = is_large(right - left, left, right)
            (crossed, cornered), ages = hides_something(left, right), (ages + 1) * changing
            active = (low < high) & (cornered | ((crossed | (bent & changing)) & (ages <= chase)))
            budget -= np.count_nonzero(active)
            if budget < 0 and depth >= _SHALLOWEST:
                active &= cornered | (crossed & ~changing)
            if not len(active := np.flatnonzero(active)):
                break
            which, low, high = which[active], low[active], high[active]
            left, right, middle = left[:, active], right[:, active], (low + high) / 2
            values = sample(which, middle)
            found.append((which, middle, values[:rows]))
            bent = is_large(values - (left + right) / 2, left, right)
            for row in np.flatnonzero(relative):
                bent |= np.abs(right[row] - left[row]) > _STEEP * np.minimum(left[row], right[row])
            # Only a jump is given up on: where both halves change, there is more to find.
            is_jump = ~(is_large(values - left, left, values) & is_large(right - values, values, right))
            which, bent, ages = (np.tile(part, 2) for part in (which, bent, ages[active] * is_jump))
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
            left, right = np.hstack([left, values]), np.hstack([values, right])
    return _stretches(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))


def _stretches(which: NDArray, places: NDArray, values: NDArray) -> Trace:
    """Give each sample the stretch that is nearest to it, and join neighbours of equal values."""
    order = np.argsort((which << 40) + (places * 2.0**39).astype(np.int64))
    which, places, values = which[order], places[order], values[:, order]
    # An undefined sample, such as 0/0 at a single point, takes the values of the one before or after it.
    if (undefined := ~np.isfinite(values).all(axis=0)).any():
        for lone, side in ((undefined[1:] & ~undefined[:-1], 0), (undefined[:-1] & ~undefined[1:], 1)):
            pair = np.flatnonzero(lone & (np.diff(which) == 0))
            values[:, pair + 1 - side] = values[:, pair + side]
    opens = np.diff(which, prepend=-1) != 0
    firsts = np.flatnonzero(opens | np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0)))
    low = np.where(opens[firsts], 0.0, (places[firsts] + places[firsts - 1]) / 2)
    high = np.append(np.where(opens[firsts[1:]], 1.0, low[1:]), 1.0)
    return Trace(which[firsts], (low + high) / 2, high - low, values[:, firsts])
