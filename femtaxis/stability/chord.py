"""The chord method: Newton's, with one set of factors for all steps, and for nearby systems too."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.solvers.linear.bordered import Bordered
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import approximate_factors, fastest_rate
from femtaxis.solvers.nonlinear.stationary import field_maxima, filled

_SHIFT = 3e-6  # of the fastest rate: it keeps the zero of a total well above single precision's round-off
_SLOWEST = 0.4  # the share of its error that a step may leave. With more, new factors are cheaper.
_CONVERGED, _ROUND_OFF = 1e-10, 1e-14  # relative steps: one that is short enough, and one that cannot shrink


class ChordMethod:
    """It has factors only where `approximate_factors` gives them."""

    def __init__(self) -> None:
        self.has_factors = False
        self._factors: tuple[Any, Any]  # a matrix and its factors

    def improved(self, system: Discretization, guess: NDArray) -> NDArray:
        """Return the steady state with the totals of the guess, or the guess if that is not found quickly."""
        with np.errstate(all="ignore"), suppress(SingularError):
            if self.has_factors and (y := self._iterate(system, guess)) is not None:
                return y
            linear = system.linearize(0.0, guess)
            shift = _SHIFT * fastest_rate(linear) * bool(system.totals.shape[0])
            if factors := approximate_factors(linear, shift):
                self._factors, self.has_factors = (linear.sparse_part - shift * linear.mass, factors), True
                return guess if (y := self._iterate(system, guess)) is None else y
        return guess

    def solve(self, right: NDArray) -> NDArray:
        """Return about J⁻¹ right, without a change in the totals."""
        return self._bordered.solve(right, self._zeros)[0]

    def _iterate(self, system: Discretization, guess: NDArray) -> NDArray | None:
        rows, y = system.totals.toarray(), guess.copy()
        self._bordered, self._zeros = Bordered(*self._factors, rows.T, rows), np.zeros(len(rows))
        system.hold(0.0, y)
        previous = np.inf
        while True:
            step = self.solve(system.rate(0.0, y))
            length = (field_maxima(step, system.width) / filled(field_maxima(y, system.width))).max()
            if not _ROUND_OFF < length < _SLOWEST * previous:
                return y if length < _CONVERGED else None
            y, previous = y - step, length
