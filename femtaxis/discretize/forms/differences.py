"""One-sided derivatives of a function that acts point by point, with a step of its own at each point.

The quotients for three steps are extrapolated to a step of 0 (Richardson). Where the corrections do not
shrink from one order to the next, the step is wrong. It is too long if the quotient is smooth in the step, as
for u/(u + 1e-6) at u = 0. It is too short if the quotient is noisy, as for 1 − exp(−u/1e6) there. Quotients
at nearly equal steps tell the two apart (Moré and Wild 2011).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_FIRST_STEP = 4e-6  # of the scale: near the cube root of the round-off, which suits second order
_LONGER = (1e2, 1e4, 1e6)  # times the first step
_SHORTER = (1e-3, 1e-6, 1e-9, 1e-12, 1e-25, 1e-50, 1e-100)  # the last ones are for roots, such as u^0.1
_SHORTEST = 1e-9  # of the value itself; a shorter step is lost in its round-off
_RATIOS = 2.17, 3.71  # of the steps. With whole numbers, rounded values could pass for a straight line.
_NEARBY = 1 + 0.03 * np.log([2, 3, 5, 7, 11, 13]) / np.log(13)  # unevenly spaced, for the same reason
_SHRINKING = 1e-3  # the second correction over the first, where the step is right
_NOISY = 1  # the spread of the nearby slopes over the second correction: 0.1 if smooth, 100 for noise
_NOISE_MARGIN = 100  # the error of a noisy slope may be so many times its second correction
_NEGLIGIBLE = 1e-8  # of the slope: so small a correction needs no other step
_ROUND_OFF = 1e-15


def slopes(
    function: Callable[[NDArray], NDArray], x: NDArray, at_x: NDArray, scale: float, upper: float
) -> NDArray | None:
    """Return the derivative as x rises, or as it falls where it is at ``upper``. None means no dependence.

    ``function`` puts further axes before those of x, and ``at_x`` is its value.
    """
    step, (a, b) = _FIRST_STEP * scale, _RATIOS
    best, least = np.zeros_like(at_x), np.full(at_x.shape, np.inf)

    def quotient(length: float, ratio: float = 1.0) -> NDArray:
        moved = x + ratio * np.where(x + b * length > upper, -length, length)
        return (function(moved) - at_x) / (moved - x)

    def improve(length: float, near: NDArray, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Take this step where it is the best so far. Return where it is too long, and where too short."""
        middle, far = quotient(length, a), quotient(length, b)
        first = (near - middle) / (a - 1)
        second = a * ((far - middle) / (b - a) + first) / (b - 1)
        error = np.abs(second)
        allowed = _SHRINKING * np.abs(first) + _NEGLIGIBLE * np.abs(near) + _ROUND_OFF * np.abs(at_x) / length
        is_wrong = chosen & ~(error <= allowed)
        is_better = chosen & (~is_wrong | (error < least))
        best[is_better], least[is_better] = (near + first + second)[is_better], error[is_better]
        if not is_wrong.any():
            return is_wrong, is_wrong
        rises = [(quotient(length, ratio) - near) / (ratio - 1) for ratio in _NEARBY]
        is_noisy = np.ptp(rises, axis=0) > _NOISY * error
        return is_wrong & ~is_noisy, is_wrong & is_noisy

    if not (near := quotient(step)).any():
        return None
    too_long, too_short = improve(step, near, np.ones(at_x.shape, dtype=bool))
    for length in step * np.array(_SHORTER):
        if (too_long := too_long & (length >= _SHORTEST * np.abs(x))).any():
            too_long = improve(length, quotient(length), too_long)[0]
    for length in step * np.array(_LONGER):
        # A long step may reach other ground, so it must agree with the noisy one.
        if too_short.any():
            is_same = np.abs(
                (longer := quotient(length)) - best
            ) <= _NOISE_MARGIN * least + _SHRINKING * np.abs(best)
            too_short = improve(length, longer, too_short & is_same)[1]
    return best
