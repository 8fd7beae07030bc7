"""One-sided derivatives of a function that acts point by point, with a step of its own at each point.

The quotients for the steps h, 2h and 4h are extrapolated to h = 0 (Richardson). Where their corrections do
not shrink from one order to the next, as for u/(u + 1e-6) near u = 0, the step is too long and is cut.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_FIRST_STEP = 2.0**-18  # of the scale: near the cube root of the round-off, which suits second order
_CUT, _MOST_CUTS = 2.0**-10, 4  # so half-saturation at 1e-12 of the scale is still resolved
_SHORTEST = 1e-9  # of the value itself; a shorter step is lost in its round-off
_SHRINKING = 1e-3  # the second correction over the first, where the step is short enough
_NEGLIGIBLE = 1e-8  # of the slope: so small a correction needs no shorter step
_ROUND_OFF = 1e-15


def slopes(
    function: Callable[[NDArray], NDArray], x: NDArray, at_x: NDArray, scale: float, upper: float
) -> NDArray | None:
    """Return the derivative as x rises, or as it falls where it is at ``upper``. None means no dependence.

    ``function`` puts further axes before those of x, and ``at_x`` is its value.
    """

    def quotient(steps: NDArray) -> NDArray:
        return (function(x + steps) - at_x) / ((x + steps) - x)

    step, is_open = _FIRST_STEP * scale, np.ones(at_x.shape, dtype=bool)
    best, least = np.zeros_like(at_x), np.full(at_x.shape, np.inf)
    for cuts in range(_MOST_CUTS + 1):
        steps = np.where(x + 4 * step > upper, -step, step)
        near = quotient(steps)
        if not cuts and not near.any():
            return None
        middle, far = quotient(2 * steps), quotient(4 * steps)
        first, second = near - middle, (2 * near - 3 * middle + far) / 3
        allowed = _SHRINKING * np.abs(first) + _NEGLIGIBLE * np.abs(near) + _ROUND_OFF * np.abs(at_x) / step
        is_resolved = np.abs(second) <= allowed
        is_better = is_open & (is_resolved | (np.abs(second) < least))
        best, least = (
            np.where(is_better, near + first + second, best),
            np.where(is_better, np.abs(second), least),
        )
        step *= _CUT
        is_open &= ~is_resolved & (step >= _SHORTEST * np.abs(x))
        if not is_open.any():
            break
    return best
