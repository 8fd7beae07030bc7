"""The first point of each side of a branch: from a guess, from an orbit or from a bifurcation."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from femtaxis.discretize.family import SCALE, checked_parameter
from femtaxis.results.run import Run
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.nonlinear.arclength import Point, correct_at_value, with_unit_tangent
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.stability.steady import computing, steady_from
from femtaxis.support.errors import FemtaxisError

from .branch import Branch
from .family import BranchFamily
from .normal_form import NormalForm
from .periodic import orbit_from
from .points import Bifurcation, Orbit
from .records import Leg, Options
from .steady_curve import SteadyCurve
from .switching import first_step

Starts = list[tuple[Leg, Point | None]]


def from_guess(family: BranchFamily, start: Any) -> Starts:
    if isinstance(start, Branch):
        raise FemtaxisError(
            "start is a whole branch. Give one of its states or bifurcations, or call its resume() to go on."
        )
    with computing():
        return _from_orbit(family, start) if isinstance(start, Run | Orbit) else _from_state(family, start)


def from_bifurcation(
    family: BranchFamily, start: Bifurcation, pattern: int, side: int | None, options: Options
) -> Starts:
    _check_belongs(family, start)
    if start.kind == "fold" or start._is_on_orbits:
        raise FemtaxisError(
            "No other branch leaves a fold: this one turns there. Choose a branch point or a Hopf point."
            if start.kind == "fold"
            else "Only bifurcations of steady states can be switched at. To find the orbits beyond this "
            "one, simulate there and give the run as start=."
        )
    if side not in (None, 1, -1):
        raise FemtaxisError(f"side must be 1, -1 or None for both, not {side!r:.60}.")
    event = start._event
    with computing():
        try:
            form = NormalForm(family, event)
            patterns = form.patterns()
        except SingularError:
            raise FemtaxisError(
                f"The bifurcation at {start.value:.8g} is degenerate: more modes are critical than cross. "
                "Change another parameter a little."
            ) from None
        if not isinstance(pattern, Integral) or not 0 <= pattern < max(1, len(patterns)):
            raise FemtaxisError(
                f"pattern must be from 0 to {max(1, len(patterns)) - 1} here, not {pattern!r:.60}."
            )
        # The other side of a Hopf point has the same orbits, half a period later.
        sides = [1] if event.frequency else [1, -1] if side is None else [int(side)]
        chosen, longest = patterns[pattern] if patterns else None, options.longest(bool(event.frequency))
        starts = [first_step(family, event, form, chosen, each, longest) for each in sides]
    return sorted(starts, key=lambda pair: pair[1] is None)


def _from_state(family: BranchFamily, guess: Any) -> Starts:
    value, heading = family.between[0], family.between[1] - family.between[0]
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
    grows = family.own_sizes(y + point.tangent[1:] / point.tangent[0] * 1e-2 * family.span, value) > 0
    least = np.where(
        sizes > 0, np.maximum(0.3 * sizes, np.minimum(growth, 1e3 * sizes) * 0.1), growth * grows
    )
    least = family.floored(least, y, value)
    curve = SteadyCurve(family, least, x)
    return [(Leg(least), with_unit_tangent(curve, point.x, point.tangent))]


def _from_orbit(family: BranchFamily, start: Run | Orbit) -> Starts:
    state = start.at(0.0) if isinstance(start, Orbit) else start[-1]
    if family.parameter == SCALE:
        value = state.domain.scale / family.domain.scale
    else:
        value = checked_parameter(state.model, state.domain, family.parameter)[1]
    if not min(family.between) <= value <= max(family.between):
        raise FemtaxisError(
            f"The start has {family.parameter} = {value:.8g}, outside between={family.between}. "
            "Widen the range. For a steady state, give run[-1] instead of the run."
        )
    curve, point = orbit_from(family, value, start)
    heading = math.copysign(1, family.between[1] - family.between[0])
    sides = [side for side, end in zip((1, -1), family.between[::-1], strict=True) if value != end]
    return [(Leg(curve.least_sizes, side), Point(point.x, side * heading * point.tangent)) for side in sides]


def _check_belongs(family: BranchFamily, start: Bifurcation) -> None:
    own, x = start._family, start._event.point.x
    if own.parameter != family.parameter:
        raise FemtaxisError(
            f"The bifurcation was found by varying {own.parameter}, not {family.parameter}. Switch in "
            f"{own.parameter} first, then give a state of the new branch as start=."
        )
    if not min(family.between) <= start.value <= max(family.between):
        raise FemtaxisError(f"The bifurcation at {start.value:.8g} is not within between={family.between}.")
    same_unknowns = own.order == family.order and np.array_equal(
        own.base.layout.order, family.base.layout.order
    )
    if same_unknowns and own.size == family.size:
        y = x[-own.size :] if start._is_on_orbits else x[1:]
        old, new = (each.jacobian(y, start.value) for each in (own, family))
        if abs(old - new).max() <= 1e-11 * abs(old).max() and (
            start._is_on_orbits
            or np.abs(own.rate(y, x[0]) - family.rate(y, x[0])).max() <= 1e-12 * (abs(old) @ abs(y)).max()
        ):
            return
    raise FemtaxisError(
        "The bifurcation belongs to another model, mesh or order. Pass the branch.model and branch.domain of "
        "the branch that it was found on."
    )
