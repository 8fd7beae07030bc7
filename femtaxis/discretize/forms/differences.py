"""One-sided derivatives of a function that acts point by point, with a step of its own at each point.

With the quotients d₁ and d₂ for the steps h and 2h, the slope 2 d₁ − d₂ is of second order. |d₁ − d₂| shows
where h is too long, as it is for u/(u + 1e-6) near u = 0, and there the step is cut.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_FIRST_STEP = 2.0**-18  # of the scale: near the cube root of the round-off, which suits second order
_CUT, _MOST_CUTS = 2.0**-10, 4  # so half-saturation at 1e-12 of the scale is still resolved
_SHORTEST = 1e-9  # of the value itself; a shorter step is lost in its round-off
_AGREEMENT = 1e-4  # of d₁ and d₂. The slope's error is then about the square of this.
_ROUND_OFF = 1e-15


def slopes(
    function: Callable[[NDArray], NDArray], x: NDArray, at_x: NDArray, scale: float, upper: float
) -> NDArray | None:
    """Return the derivative as x rises, or as it falls where it is at ``upper``. None means no dependence.

    ``function`` puts further axes before those of x, and ``at_x`` is its value.
    """
    step = np.full(x.shape, _FIRST_STEP * scale)
    best, least = np.zeros_like(at_x), np.full(at_x.shape, np.inf)
    for cuts in range(_MOST_CUTS + 1):
        moved = np.where(x + 2 * step > upper, -step, step)
        near = (function(x + moved) - at_x) / ((x + moved) - x)
        if not cuts and not near.any():
            return None
        far = (function(x + 2 * moved) - at_x) / ((x + 2 * moved) - x)
        gap = np.abs(near - far)
        is_better = gap < least
        best, least = np.where(is_better, 2 * near - far, best), np.where(is_better, gap, least)
        is_open = ~(least <= _AGREEMENT * np.abs(best) + _ROUND_OFF * np.abs(at_x) / step)
        is_open &= is_better | np.isinf(least)
        is_open = is_open.reshape(-1, *x.shape).any(axis=0) & (_CUT * step >= _SHORTEST * np.abs(x))
        if not is_open.any():
            break
        step = np.where(is_open, _CUT * step, step)
    return best
