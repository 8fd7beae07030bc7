"""The linearised period map of an orbit, in as many steps as its accuracy needs, and its Floquet modes."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.eigen.floquet import DEPTH, PeriodMap
from femtaxis.support.limits import check_memory

from .orbit_curve import OrbitCurve, derivative, even_phases, waves

_ACCURACY = 3e-4  # of the trivial multiplier, and so of the others: about that of the orbit's own series
POOR_ACCURACY = 30 * _ACCURACY  # a user is warned of a larger error
FEWEST_STEPS, _MOST_STEPS = 44, 2000  # in a round: enough for a sine, and as many factors as are worth it
_STEPS_PER_TERM = 40  # of the series. With more, the trivial multiplier shows only the orbit's own error.
_SAFETY, _MOST_GROWTH = 1.25, 3  # in raising the number of steps for the error of a fifth-order formula
_STALLED = 0.6  # more steps should cut the error to a third at least. What they leave is the orbit's own.


class Monodromy:
    """The map over a period of the orbit x. ``trivial`` is the multiplier of y', and ``error`` the map's."""

    def __init__(self, curve: OrbitCurve, x: NDArray, steps: int) -> None:
        family, self.steps = curve.family, steps
        needed = 12.0 * steps * family.mass.nnz * family.width * 2.5 ** (family.domain.dim - 1)
        check_memory(needed, "Finding the Floquet multipliers", "Use a coarser mesh.")
        slopes, scales = derivative(curve.series(x)), np.sqrt(family.weights(curve.sizes(x)))
        # The trivial multiplier is the best defined where the orbit is fastest.
        phases, step = even_phases(2 * len(slopes)), 2 * math.pi / steps
        start = phases[np.linalg.norm(waves(len(slopes) // 2, phases) @ slopes * scales, axis=1).argmax()]
        self._phases, self._totals = start + step + even_phases(steps), family.totals_at(x[0])
        along = (family.linearize(y, x[0]) for y in curve.snapshots(x, self._phases))
        self._map = PeriodMap(along, step / math.exp(x[1]), scales)
        self._velocity = waves(len(slopes) // 2, start + step * np.arange(1 - DEPTH, 1)) @ slopes
        history = curve.snapshots(x, start + step * np.arange(1 - DEPTH, 1))
        self._slides = curve.slides(x).modes(history)
        self.trivial, self.error = self._map.trivial(self._velocity)

    def others(self) -> tuple[NDArray, NDArray] | None:
        """Return the largest multipliers but the trivial ones, and their vectors. None if they stall."""
        return (
            self._map.others(self._velocity, self._totals, self._slides)
            if math.isfinite(self.error)
            else None
        )

    def flipping_series(self, vector: NDArray, harmonics: int) -> NDArray:
        """Return the rows v₀, a₁, b₁, ... over two periods, for a vector with the multiplier −1."""
        # The vector is known only up to a shift in time, which the map keeps and so this difference removes.
        values = self._map.path(vector - self._map(vector[:, None])[:, 0])
        series = waves(harmonics, self._phases / 2).T @ values * 2 / self.steps
        series[0] = series[3::4] = series[4::4] = 0
        return series


def most_steps(curve: OrbitCurve, x: NDArray) -> int:
    return _MOST_STEPS * curve.rounds(x)


def accurate_monodromy(curve: OrbitCurve, x: NDArray, steps: int = FEWEST_STEPS) -> tuple[Monodromy, int]:
    """Take at least ``steps``, and more until the trivial multiplier is 1. Also say how many were needed."""
    most = most_steps(curve, x)
    found = Monodromy(curve, x, steps := max(steps, FEWEST_STEPS * curve.rounds(x)))
    while _ACCURACY < (error := found.error) < math.inf and steps < most:
        if error < POOR_ACCURACY and steps > _STEPS_PER_TERM * len(curve.series(x)):
            break
        more = min(most, int(steps * min(_MOST_GROWTH, _SAFETY * (error / _ACCURACY) ** 0.2)))
        del found  # its factors may fill much of the memory
        found = Monodromy(curve, x, more)
        if _STALLED * error < found.error < error / _STALLED and error < POOR_ACCURACY:
            break
        steps = more
    return found, steps
