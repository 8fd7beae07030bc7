"""Changes of stability of a state whose modes do not decouple, from the whole linearised operator."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.diagnostics.resolution import warn_if_coarse
from femtaxis.discretize.eigenproblem import Eigenproblem, pencil_at
from femtaxis.discretize.family import Family
from femtaxis.results.state import State
from femtaxis.solvers.eigen.rightmost import Rightmost
from femtaxis.support.errors import FemtaxisError

from .base_state import BaseState
from .natural_continuation import NaturalContinuation
from .operator import (
    check_conditioning,
    check_well_posed,
    growth_at_other_order,
    leading_eigenpairs,
    leading_eigenvalue,
)
from .scan import first_crossing, samples
from .search import StabilityChange, ThresholdSearch
from .steady import solve_steady

_WATCHED = 4  # eigenvalues whose rise and fall between two samples is noticed
_TOLERANCE = 1e-8
_SHORTEST_STEP = 1e-6  # of the range, in following the state


class OperatorSearch(ThresholdSearch):
    """``base`` is the state where the parameter is ``origin``."""

    def __init__(self, family: Family, origin: float, base: BaseState) -> None:
        assert family.parameter
        super().__init__(family.parameter, family.span)
        self._family, self._origin = family, origin
        self._states = NaturalContinuation(
            self._solve, self.parameter, origin, base.values, base.magnitude, _SHORTEST_STEP * self.span
        )
        self._leading: dict[float, Rightmost] = {}
        self._searched: list[float] = []  # the values at which the whole plane of λ was searched
        self._count = _WATCHED

    def is_stable(self, value: float) -> bool:
        check_well_posed(
            self._family.system(value), self._state(value), f"at {self.parameter} = {value:.6g}, "
        )
        return bool(self._rates(value)[0] <= 0)

    def error(self, change: StabilityChange) -> float:
        """Return how far the parameter must move to give the growth rate that another order gives."""
        value = change.value
        step = 1e-3 * (min(self.span, abs(value)) or self.span)
        if not change.is_end:
            others = [known for known in self._leading if known != value]
            neighbour = min(others, key=lambda known: abs(math.log(abs(known - value) / step)))
            with suppress(FemtaxisError):
                return self._shift(value, neighbour) + _TOLERANCE * abs(value)
        # At a fold the growth rate has no slope, and the other order may have no state. So keep a distance.
        for distance in math.copysign(step, self._origin - value) * 3.0 ** np.arange(7):
            with suppress(FemtaxisError):
                if (shift := self._shift(value + distance, value + 1.05 * distance)) < 0.3 * abs(distance):
                    return shift + _SHORTEST_STEP * self.span
        return math.inf

    def check_resolution(self, value: float) -> bool:
        return warn_if_coarse(self._state(value))

    def check_slopes(self, value: float) -> None:
        check_slopes(self._state(value), self._family.base.form)

    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        is_stable = self._rates(start)[0] <= 0
        self._count = _WATCHED if is_stable else 1

        def rates(value: float) -> NDArray:
            return self._rates(value) if is_stable else -self._rates(value)[:1]

        points = samples(start, stop, 24 if self._family.size < 3000 else 12, 3, 2)
        value = first_crossing(rates, points, _TOLERANCE, thorough=False)
        if value is None:
            if not is_stable:  # round-off can feign growth, but hardly decay
                self._check_conditioning(start)
                self._check_conditioning(stop)
            return None
        self.is_stable(value)
        self._check_conditioning(value)
        return self._slowest(value)

    def _check_conditioning(self, value: float) -> None:
        self._rates(value)
        where = f" at {self.parameter} = {value:.6g}"
        check_conditioning(self._pencil(value), self._leading[value], where)

    def _slowest(self, value: float) -> StabilityChange:
        self._rates(value)
        return StabilityChange(value, leading_eigenvalue(self._leading[value]))

    def _rates(self, value: float) -> NDArray:
        if value not in self._leading:
            nearest = min(self._leading, key=lambda known: abs(known - value), default=None)
            # Next to a whole search, it is enough to follow the eigenvalues that it found.
            quick = any(abs(known - value) < 0.01 * min(self.span, abs(value)) for known in self._searched)
            previous = None if nearest is None else self._leading[nearest]
            self._leading[value] = leading_eigenpairs(self._pencil(value), self._count, previous, quick)
            self._searched += [] if quick else [value]
        found = self._leading[value]
        return np.append(found.values.real - found.noise, [-np.inf] * _WATCHED)[:_WATCHED]

    def _shift(self, value: float, neighbour: float) -> float:
        """Return how far the parameter must move to give the growth rate of another order."""
        slope = (self._rates(neighbour)[0] - self._rates(value)[0]) / (neighbour - value)
        growth = growth_at_other_order(self._family.system(value), self._state(value), self._leading[value])
        return float(abs((growth - self._leading[value].values[0].real) / slope)) if slope else math.inf

    def _pencil(self, value: float) -> Eigenproblem:
        system = self._family.system(value)
        return pencil_at(system, system.pack(self._states.at(value)))

    def _state(self, value: float) -> State:
        system = self._family.system(value)
        return State(system.model, system.space, self._states.at(value))

    def _solve(self, value: float, guess: NDArray) -> NDArray | None:
        system = self._family.system(value)
        try:
            return system.unpack(solve_steady(system, system.pack(guess), flows=False))
        except FemtaxisError:
            return None
