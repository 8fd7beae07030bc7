"""Changes of stability of a state whose modes do not decouple, from the whole linearised operator."""

import math
from contextlib import suppress

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.diagnostics.conditioning import warn_if_ill_conditioned
from femtaxis.diagnostics.differentiability import check_slopes
from femtaxis.diagnostics.resolution import warn_if_coarse
from femtaxis.discretize.eigenproblem import Eigenproblem, pencil_at
from femtaxis.discretize.family import Family
from femtaxis.equations.delays import delays_of
from femtaxis.equations.model import numbers_of
from femtaxis.results.state import State
from femtaxis.support.errors import FemtaxisError

from .base_state import BaseState
from .chord import ChordMethod
from .delayed_growth import DelayedGrowthRates, beside_zero, samples_for_switches
from .growth import WATCHED, GrowthRates
from .marginal import MarginalState
from .natural_continuation import NaturalContinuation
from .operator import (
    check_well_posed,
    growth_at_other_order,
    other_order,
)
from .scan import first_costly_crossing, samples
from .search import StabilityChange, ThresholdSearch
from .steady import solve_steady
from .two_grid import two_grid_eigenvalue

_TOLERANCE = 1e-8  # of a threshold, relative
_SHORTEST_STEP = 1e-6  # of the range, in following the state
_SAMPLES, _FEW_SAMPLES, _SMALL_SIZE = (
    24,
    12,
    3000,
)  # evenly spaced: on fewer than so many unknowns, and on more
_GEOMETRIC_SAMPLES = 3, 2  # so many to each of so many decades towards zero
_DIFFERENCE = 1e-3  # the relative step for the slope of a growth rate
_FOLD_DISTANCES = 3.0 ** np.arange(7)  # in such steps, up to most of the range
_CLOSE, _TRUSTED = (
    1.05,
    0.3,
)  # of the distance from a fold: the second point, and a shift that is still linear
_TWO_GRID_SIZE = 8000  # unknowns. With fewer, a whole search at the next order takes about a second.


class OperatorSearch(ThresholdSearch):
    """``base`` is the state where the parameter is ``origin``."""

    def __init__(self, family: Family, origin: float, base: BaseState) -> None:
        assert family.parameter
        super().__init__(family.parameter, family.span)
        self._family, self._origin, self._guess = family, origin, base.guess
        self._states = NaturalContinuation(
            self._solve, self.parameter, origin, base.values, base.magnitude, _SHORTEST_STEP * self.span
        )
        self._levels = (
            family.totals_at(origin) @ family.base.pack(base.values) if family.is_deforming else np.empty(0)
        )
        self._has_delays = bool(delays_of(family.base.form))
        self._chord = ChordMethod()
        self._growth = (DelayedGrowthRates if self._has_delays else GrowthRates)(self._problem)

    def is_stable(self, value: float) -> bool:
        self._check_well_posed(value)
        self._growth.at(value, is_sample=False)
        return bool(self._growth.rates(value)[0] <= 0)

    def error(self, change: StabilityChange) -> float:
        """Return how far the parameter must move to give the growth rate that another order gives."""
        value, growth = change.value, self._growth
        step = _DIFFERENCE * (min(self.span, abs(value)) or self.span)
        if not change.is_end:
            with suppress(FemtaxisError):
                return self._shift(value, growth.slope(value, step)) + _TOLERANCE * abs(value)
        # At a fold the growth rate has no slope, and the other order may have no state. So keep a distance.
        for distance in math.copysign(step, self._origin - value) * _FOLD_DISTANCES:
            with suppress(FemtaxisError):
                near, far = (growth.eigenvalue(value + share * distance).real for share in (1, _CLOSE))
                shift = self._shift(value + distance, (far - near) / ((_CLOSE - 1) * distance))
                if shift < _TRUSTED * abs(distance):
                    return shift + _SHORTEST_STEP * self.span
        return math.inf

    def check_resolution(self, value: float) -> bool:
        return warn_if_coarse(self._state(value))

    def check_slopes(self, value: float) -> None:
        check_slopes(self._state(value), self._family.base.form)

    def marginal(self, change: StabilityChange) -> MarginalState:
        found = change.value, self._states.at(change.value), 1j * change.frequency, None, change.is_end
        is_lumped = self._family.system(change.value).is_lumped
        return MarginalState(*self.problem, *found, self._guess, self.is_default, is_lumped)

    def _first_change(self, start: float, stop: float) -> StabilityChange | None:
        growth, is_stable = self._growth, self._growth.rates(start)[0] <= 0
        watched, sign = (WATCHED, 1) if is_stable else (1, -1)

        def rates(value: float) -> NDArray:
            self.on_value(value)
            growth.at(value, is_sample=value != stop)
            return sign * growth.rates(value)[:watched]

        count = _SAMPLES if self._family.size < _SMALL_SIZE else _FEW_SAMPLES
        if self._has_delays:
            first, (start, stop) = start, beside_zero(self._family.base.form, self.parameter, start, stop)
            if start != first and rates(start)[0] > 0:
                self._check_well_posed(start)
                return self._slowest(start)
            ends = [
                numbers_of(self._family.base.model) | {sympy.Symbol(self.parameter): end}
                for end in (start, stop)
            ]
            count = max(
                count, samples_for_switches(self._family.base.form, ends, growth.at(start).values[:WATCHED])
            )
        points = samples(start, stop, count, *_GEOMETRIC_SAMPLES)
        value = first_costly_crossing(
            rates, lambda at: growth.errors(at)[:watched], growth.zero, points, _TOLERANCE
        )
        if value is None:
            if not is_stable:  # round-off can feign growth, but hardly decay
                self._check_conditioning(start)
                self._check_conditioning(stop)
            return None
        self._check_well_posed(value)
        # A mode that factors in single precision have converged on is far from being decided by round-off.
        if not (growth.was_followed(value) and growth.follower.was_refined):
            self._check_conditioning(value)
        return self._slowest(value)

    def _check_well_posed(self, value: float) -> None:
        check_well_posed(
            self._family.system(value), self._state(value), f"at {self.parameter} = {value:.6g}, "
        )

    def _check_conditioning(self, value: float) -> None:
        problem, where = self._growth.problem(value), f" at {self.parameter} = {value:.6g}"
        # Where a pattern starts to drift, its neutral eigenvalue is double, and that is no fault.
        if problem.delays or problem.totals.shape[0] > self._family.system(value).totals.shape[0]:
            return
        warn_if_ill_conditioned(
            problem.linear, problem.width, complex(self._growth.at(value).values[0]), where
        )

    def _slowest(self, value: float) -> StabilityChange:
        return StabilityChange(value, self._growth.eigenvalue(value))

    def _shift(self, value: float, slope: float) -> float:
        """Return how far the parameter must move to give the growth rate of another order."""
        system, state, growth = self._family.system(value), self._state(value), self._growth
        other, rate = other_order(system), None
        is_nested = other.space.order > state.order and not (other.is_lumped or other.currents)
        if is_nested and system.size > _TWO_GRID_SIZE and self._chord.has_factors and growth.refollow(value):
            with np.errstate(all="ignore"):
                rate = two_grid_eigenvalue(
                    system, other, system.pack(state.values), self._chord, growth.follower
                )
        if rate is None:
            found = growth.nearest_converged(value)
            mode = system.unpack(found.vectors[:, 0]) if found and self._has_delays else None
            rate = growth_at_other_order(other, state, found, mode)
        return abs((rate - growth.eigenvalue(value)).real / slope) if slope else math.inf

    def _problem(self, value: float) -> Eigenproblem:
        values, system = self._states.at(value), self._family.system(value)
        return pencil_at(system, system.pack(values))

    def _state(self, value: float) -> State:
        values, system = self._states.at(value), self._family.system(value)
        return State(system.model, system.space, values)

    def _solve(self, value: float, guess: NDArray) -> NDArray | None:
        system = self._family.system(value)
        y = self._family.with_totals(system.pack(guess), value, self._levels)
        try:
            return system.unpack(solve_steady(system, y, flows=False, chord=self._chord))
        except FemtaxisError:
            return None
