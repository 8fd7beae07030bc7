"""How much error a step may make in each unknown: atol + rtol · scale.

A pattern is a small ripple on a large constant, and an instability magnifies errors along with it. So a
component's scale is not its size but its standard deviation over the nodes, or its change in one step if
that is larger. Floors keep the scale above round-off.
"""

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.native import Width, as_width
from femtaxis.runtime.simd import block_scratch
from femtaxis.runtime.threads import Parallel, Ranges

_FAINTEST_RIPPLE = 1e-6  # of the component's size
_ROUND_OFF = 1e-13  # of the component's size, after the sums of a step
_LEAST_CHANGE = 1e-3  # of its size: a component that sets the step changes by more in each
_DEEPEST = 1e-30  # of its peak, to which a component that can recover is followed
_EDGE_FLOOR, _EDGE_SLOPE = 1e-3, 30  # a density's scale is at most this share of its spread + this times |y|
_FAR_BELOW = 1e-3  # a supply under this share of the peak sets a scale of its own
_EXPECTED_RIPPLE = 0.1  # a uniform component is assumed to take up this share of the others' relative ripple
_SHRUNK = 0.9  # of its largest spread: below it the component's own pattern has stopped growing


class Tolerance:
    """Gives the weights 1 / (allowed error).

    A component that is ``proportional``, with a rate that vanishes with it, can recover from any depth and
    is followed that far. Any other is followed down to a millionth of its past peak. For a ``density`` the
    tolerance is also tighter where it is small, since an invasion grows out of the faint edge of its front.
    ``supplies`` estimates how large each component would get from zero, or is 0. A trickle counts as a peak.
    """

    def __init__(
        self,
        rtol: float,
        atol: float,
        proportional: NDArray,
        density: NDArray,
        supplies: NDArray,
        shares: Ranges,
    ) -> None:
        self.rtol, self.atol, self._supplies = rtol, atol, supplies
        self.resolution = rtol * _FAINTEST_RIPPLE + _ROUND_OFF  # the least error allowed, relative to a size
        self._depth = np.where(proportional, _DEEPEST, _FAINTEST_RIPPLE)
        self._local_floor = np.where(density, _EDGE_FLOOR, 1.0)
        self._width = as_width(len(density))
        self._shares = shares
        self.sizes, self.peaks, self._expected, self._widest, self.changes = np.zeros((5, len(density)))

    def update(self, y: NDArray, last_change: NDArray, weights: NDArray) -> None:
        sums = _moments.summed(self._shares, 3 * len(self._width), self._width, y, last_change).reshape(3, -1)
        offset, square, change = sums / (len(y) // len(self._width))
        spreads = np.sqrt(np.maximum(square - offset**2, 0))
        self.sizes = sizes = np.hypot(y[: len(offset)] + offset, spreads)
        if not self.peaks.any():
            self._begin(sizes, spreads)
        self.peaks = np.maximum(self.peaks, sizes)
        self._expected *= spreads >= _SHRUNK * self._widest
        self._widest = np.maximum(self._widest, spreads * (spreads > _FAINTEST_RIPPLE * sizes))
        floor = np.maximum(np.maximum(_FAINTEST_RIPPLE, self._expected) * sizes, self._depth * self.peaks)
        self.changes = np.sqrt(change)
        scales = np.maximum(np.maximum(spreads, self.changes), floor)
        # An empty field must allow for what a source that sets in supplies within the round-off of t.
        absolute = self.atol + _ROUND_OFF * np.where(sizes > 0, sizes, self._supplies)
        arguments = (self.rtol, absolute, scales, self._local_floor * scales, y, weights)
        _fill_weights(self._shares, self._width, *arguments)

    def allow_extinction(self, is_stuck: bool) -> None:
        """Stop following the components that have all but vanished. Under −√u they do so in a finite time."""
        is_falling = self.changes > _LEAST_CHANGE * self.sizes  # or else the short steps have another cause
        self._depth[(is_falling | is_stuck) & (self.sizes < _FAINTEST_RIPPLE * self.peaks)] = _FAINTEST_RIPPLE

    def _begin(self, sizes: NDArray, spreads: NDArray) -> None:
        """Give a scale to the components that start without one of their own."""
        self.peaks = np.where(sizes > 0, sizes, sizes.min(where=sizes > 0, initial=1))
        # A field may settle far below its start, or have another unit than the one that it borrows from.
        scant = (self._supplies > 0) & (self._supplies < _FAR_BELOW * self.peaks)
        self._depth[scant & (sizes > 0)] *= (self._supplies / self.peaks)[scant & (sizes > 0)]
        if (scant := scant & (sizes == 0)).any():
            self.peaks[sizes == 0] = self._supplies[scant].min()
        self._depth = np.where(sizes > 0, self._depth, _FAINTEST_RIPPLE)
        # A uniform component is about to take up the others' pattern. That holds until its own shrinks.
        patterned = spreads > _FAINTEST_RIPPLE * sizes
        if patterned.any():
            self._expected = np.where(
                patterned,
                0,
                _EXPECTED_RIPPLE * min(_EXPECTED_RIPPLE, (spreads[patterned] / sizes[patterned]).min()),
            )


@Parallel
def _moments(
    start: int, stop: int, part: int, sums: NDArray, width: Width, y: NDArray, change: NDArray
) -> None:
    n = len(width)
    offset, square, moved = block_scratch(width), block_scratch(width), block_scratch(width)
    for i in range(n):
        offset[i] = square[i] = moved[i] = 0.0
    for node in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            # Measuring from the first node keeps a faint ripple from cancelling against the mean.
            value = y[np.uint32(node) * n + i] - y[i]
            offset[i] += value
            square[i] += value * value
            moved[i] += change[np.uint32(node) * n + i] ** 2
    for i in range(n):
        sums[part, i], sums[part, n + i], sums[part, 2 * n + i] = offset[i], square[i], moved[i]


@Parallel
def _fill_weights(
    start: int, stop: int, width: Width, rtol: float, absolute: NDArray, scales: NDArray, floors: NDArray,
    y: NDArray, weights: NDArray,
) -> None:  # fmt: skip
    n = len(width)
    for node in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            unknown = np.uint32(node) * n + i
            weights[unknown] = 1 / (
                absolute[i] + rtol * min(scales[i], floors[i] + _EDGE_SLOPE * abs(y[unknown]))
            )
