"""Natural-parameter continuation: follow one steady state, without jumping to another."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

_FIRST_STEP = 1e3  # times the shortest: it has no secant to predict it
_SHORTEST_SECANT = 1e-8  # of the step: a secant through closer points would magnify their round-off
_MISS, _RIPPLE_MISS = 0.1, 0.2  # of a field and of its variation: so far a step may land from its prediction
# By whether a step leaves the origin, where whatever starts from zero has no size to be measured against:
_LEAST_SIZE = {False: 1e-6, True: 0.1}  # of the magnitude
_LEAST_RIPPLE = {False: 1e-6, True: 0.01}  # of the field


class BranchEndError(FemtaxisError):
    """The state could be followed up to ``last`` and no further."""

    def __init__(self, parameter: str, last: float) -> None:
        super().__init__(parameter, last)
        self.parameter, self.last = parameter, last

    def __str__(self) -> str:
        return (
            f"The steady state ends, or leaves its bounds, at {self.parameter} = {self.last:.8g}, with no "
            "change of stability before that. Shorten between=, choose another state=, or use "
            "ft.continuation to follow it round a fold."
        )


class NaturalContinuation:
    """``solve(value, guess)`` returns the steady values, with components last, or None.

    Each step is predicted by a secant and refused if it lands far from the prediction. No step is shorter
    than ``shortest``. ``magnitude`` is the size of the largest field.
    """

    def __init__(
        self,
        solve: Callable[[float, NDArray], NDArray | None],
        parameter: str,
        origin: float,
        values: NDArray,
        magnitude: float,
        shortest: float,
    ) -> None:
        self._solve, self._magnitude, self._shortest = solve, magnitude, shortest
        self._parameter, self._origin, self._solved = parameter, origin, {origin: values}

    def at(self, target: float) -> NDArray:
        here = min(self._solved, key=lambda known: abs(known - target))
        step = target - here
        while here != target:
            is_first = here == self._origin
            length = min(abs(step), _FIRST_STEP * self._shortest) if is_first else abs(step)
            there = target if length >= abs(target - here) else here + np.sign(step) * length
            guess = self._predicted(here, there)
            values = self._solve(there, guess)
            if values is not None and self._is_close(values, guess, self._solved[here], is_first):
                self._solved[there] = values
                here, step = there, step if is_first else 2 * (there - here)
            elif abs(target - here) <= self._shortest and min(self._solved) < target < max(self._solved):
                return self._predicted(here, target)  # where a branch crosses, J is too singular for Newton
            elif abs(there - here) <= self._shortest:
                raise BranchEndError(self._parameter, here)
            else:
                step = (there - here) / 2
        return self._solved[target]

    def _predicted(self, here: float, there: float) -> NDArray:
        apart = [known for known in self._solved if abs(known - here) > _SHORTEST_SECANT * abs(there - here)]
        if not apart:
            return self._solved[here]
        other = min(apart, key=lambda known: abs(known - here))
        return self._solved[here] + (self._solved[other] - self._solved[here]) * (
            (there - here) / (other - here)
        )

    def _is_close(self, values: NDArray, guess: NDArray, before: NDArray, is_first: bool) -> bool:
        fields = np.array([np.atleast_2d(v) for v in (values - guess, values, before)])
        (miss, *sizes), (ripple_miss, *ripples) = np.abs(fields).max(axis=1), np.ptp(fields, axis=1)
        size = np.maximum(np.minimum(*sizes), _LEAST_SIZE[is_first] * self._magnitude)
        # A faint pattern is close to the constant state, yet another state.
        ripple = np.maximum(np.minimum(*ripples), _LEAST_RIPPLE[is_first] * size)
        return bool((miss <= _MISS * size).all() and (ripple_miss <= _RIPPLE_MISS * ripple).all())
