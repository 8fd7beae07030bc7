"""Step from a bifurcation onto the branch that leaves it."""

from collections.abc import Iterator

import numpy as np

from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.nonlinear.arclength import Point, distance, with_unit_tangent
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily
from .kinds import Prediction, kind_of
from .points import Bifurcation, event_of, family_of
from .records import Options, Side, Starts
from .steady_curve import TRAVELS, SteadyCurve
from .tracing import field_outside

# How far the corrector may move a prediction, in units of that one's distance from the bifurcation. The
# parameter has more leeway, and a share of the range besides, since the error of the mesh may shift it.
_FIELD_LEEWAY, _PARAMETER_LEEWAY, _RANGE_LEEWAY = 0.5, 3, 0.01
_SAME_JACOBIAN, _SAME_RATE = 1e-11, 1e-12  # relative differences that are only round-off


def from_bifurcation(
    family: BranchFamily, start: Bifurcation, pattern: int, sign: int | None, options: Options
) -> Starts:
    """Return the sides of the new branch, first those that have a first point."""
    _check_belongs(family, start)
    kind = kind_of(family, event_of(start))
    if kind.predictor is None:
        raise FemtaxisError(kind.refusal)
    if sign not in (None, 1, -1):
        raise FemtaxisError(f"side must be 1, -1 or None for both, not {sign!r:.60}.")
    with computing():
        try:
            sides = kind.predictor(family, event_of(start), pattern, options.longest(kind.gives_orbits))
        except SingularError:
            raise FemtaxisError(
                f"The bifurcation at {start.value:.8g} is degenerate: more modes are critical than cross. "
                "Change another parameter a little."
            ) from None
        starts = [
            _first_step(each, sides[each]) for each in ([int(sign)] if sign and sign in sides else sides)
        ]
    return sorted(starts, key=lambda pair: pair[1] is None)


def _first_step(sign: int, predictions: Iterator[Prediction]) -> tuple[Side, Point | None]:
    """Return a new side and its first point. Without a point, the side says why there is none."""
    reason, detail = "no convergence", "No solution was found near the bifurcation."
    for prediction in predictions:
        curve, origin, tangent, guess, normal = prediction
        low, high = sorted(curve.family.between)
        point = curve.correct(guess, normal) if low <= guess[0] <= high else None
        if not low <= (guess[0] if point is None else point.value) <= high:
            reason, detail = "range", "The new branch sets out beyond the range."
        elif point is not None and _is_near(prediction, point):
            if field := field_outside(curve, point.x):
                reason, detail = "bound", f"On this side the field {field} is beyond its bound."
                break
            return Side(curve.least_sizes, sign, with_unit_tangent(curve, origin, tangent)), point
        elif isinstance(curve, SteadyCurve) and curve.velocity is not None:
            detail = TRAVELS
            break
    return Side(curve.least_sizes, sign, reason=reason, detail=detail), None


def _is_near(prediction: Prediction, point: Point) -> bool:
    curve, guess = prediction.curve, prediction.guess
    reach = distance(curve, prediction.origin, guess)
    moved = distance(curve, np.append(point.value, guess[1:]), point.x)
    shifted = abs(point.value - guess[0]) / curve.family.span
    return moved < _FIELD_LEEWAY * reach and shifted < _PARAMETER_LEEWAY * reach + _RANGE_LEEWAY


def _check_belongs(family: BranchFamily, start: Bifurcation) -> None:
    own, x = family_of(start), event_of(start).point.x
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
        if own.base.assembly != family.base.assembly:  # they differ by more than round-off
            family = BranchFamily(
                family.model, family.domain, own.parameter, family.between, own.order, own.base.assembly
            )
        y = x[2 : 2 + own.size] if own.is_orbit(x) else x[1:]
        old, new = (each.linearize(y, start.value).sparse_part for each in (own, family))
        if abs(old - new).max() <= _SAME_JACOBIAN * abs(old).max() and (
            own.is_orbit(x)
            or np.abs(own.rate(y, x[0]) - family.rate(y, x[0])).max()
            <= _SAME_RATE * (abs(old) @ abs(y)).max()
        ):
            return
    raise FemtaxisError(
        "The bifurcation belongs to another model, mesh or order. Pass the branch.model and branch.domain of "
        "the branch that it was found on."
    )
