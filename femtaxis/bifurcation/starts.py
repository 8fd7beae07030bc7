"""The first point of each side of a branch, from a guess of a steady state or from an orbit."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from femtaxis.discretize.family import SCALE, checked_parameter
from femtaxis.results.run import Run
from femtaxis.results.state import State
from femtaxis.solvers.nonlinear.arclength import Point, correct_at_value, with_unit_tangent
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.stability.steady import computing, steady_from
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily
from .periodic import orbit_from
from .points import Orbit
from .records import Side, Starts
from .steady_curve import SteadyCurve

# The least size of a field in the norm is a share of its first value, or of its growth over the range. That
# growth is capped, in units of the first value, since the slope is unbounded next to a fold.
_OF_VALUE, _OF_GROWTH, _MOST_GROWTH = 0.3, 0.1, 1e3
_PROBE = 1e-2  # of the range: far enough for a field that sets out from zero to rise above round-off


class SteadyState(State):
    """A state of `steady_states`. Its branch may miss the ends of a range, so it starts at its own value."""

    def __reduce__(self) -> tuple[Any, ...]:
        return SteadyState, super().__reduce__()[1]


def from_guess(family: BranchFamily, start: Any) -> Starts:
    with computing():
        return _from_orbit(family, start) if isinstance(start, Run | Orbit) else _from_state(family, start)


def _from_state(family: BranchFamily, guess: Any) -> Starts:
    value, heading = family.between[0], family.between[1] - family.between[0]
    with suppress(FemtaxisError):  # another model's state is a guess like any other
        if isinstance(guess, SteadyState):
            own = _value_of(family, guess)
            value = own if min(family.between) <= own <= max(family.between) else value
    if value in family.folds:  # such as a width of 0: go there from the domain as it is
        value = sorted([*family.between, family.domain.parameters[str(family.parameter)]])[1]
    system = family.system(value)
    try:
        y = steady_from(system, guess)
    except FemtaxisError as error:
        raise FemtaxisError(f"The branch cannot start at {family.parameter} = {value:g}. {error}") from None
    x, sizes = np.append(value, y), family.own_sizes(y, value)
    point = correct_at_value(SteadyCurve(family, family.floored(sizes, y, value), x), x, value, heading)
    if point is None or (system.totals.shape[0] > len(family.totals)):
        raise FemtaxisError(
            f"The branch cannot start at {family.parameter} = {value:g}: the state there is singular, or "
            "the equations have no derivative at it. Start the range at a slightly different value."
        )
    # A field that starts at zero takes its size from how fast it grows.
    growth = field_maxima(point.tangent[1:] / point.tangent[0], family.width) * family.span
    grows = family.own_sizes(y + point.tangent[1:] / point.tangent[0] * _PROBE * family.span, value) > 0
    least = np.where(
        sizes > 0,
        np.maximum(_OF_VALUE * sizes, np.minimum(growth, _MOST_GROWTH * sizes) * _OF_GROWTH),
        growth * grows,
    )
    least = family.floored(least, y, value)
    curve = SteadyCurve(family, least, x)
    point = with_unit_tangent(curve, point.x, point.tangent)
    return [(Side(least, side), Point(point.x, side * point.tangent)) for side in _sides_at(family, value)]


def _sides_at(family: BranchFamily, value: float) -> list[int]:
    return [side for side, end in zip((1, -1), family.between[::-1], strict=True) if value != end]


def _value_of(family: BranchFamily, state: State) -> float:
    if family.parameter == SCALE:
        return state.domain.scale / family.domain.scale
    if family.is_deforming:  # a run on the domain before it was deformed has no such parameter
        return (family.domain.parameters | state.domain.parameters)[str(family.parameter)]
    return checked_parameter(state.model, state.domain, family.parameter)[1]


def _from_orbit(family: BranchFamily, start: Run | Orbit) -> Starts:
    value = _value_of(family, start.at(0.0) if isinstance(start, Orbit) else start[-1])
    if not min(family.between) <= value <= max(family.between):
        raise FemtaxisError(
            f"The start has {family.parameter} = {value:.8g}, outside between={family.between}. "
            "Widen the range. For a steady state, give run[-1] instead of the run."
        )
    curve, point = orbit_from(family, value, start)
    heading = math.copysign(1, family.between[1] - family.between[0])
    sides = _sides_at(family, value)
    return [(Side(curve.least_sizes, side), Point(point.x, side * heading * point.tangent)) for side in sides]
