"""From a bifurcation or a threshold to the equations of its curve, and the first point of each side."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.discretize.family import SCALE, checked_parameter, checked_range, setting
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.solvers.nonlinear.arclength import Point, correct_at_value, distance, with_unit_tangent
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.stability.marginal import MarginalState
from femtaxis.stability.threshold import Threshold, marginal_state_of
from femtaxis.support.errors import FemtaxisError

from ..family import BranchFamily
from ..normal_form import NormalForm
from ..points import Bifurcation, event_of, family_of
from ..records import Event
from .locus import Locus
from .meshed import MeshedLocus
from .records import CURVE_KINDS, FIRST, HEAD, SECOND, CriticalPoint, CurveProblem, CurveSample, CurveSide
from .unbounded import ConstantStates, UniformLocus, WaveLocus, short_cell

_OF_VALUE, _OF_GROWTH = 0.3, 0.1  # a field's least size in the norm: of its first value, and of its growth
_NEAR_ZERO = 1e-5, 0.1  # of its range: a first parameter below the one is given the other as its size
_MOST_MOVE = 0.05  # in the norm: a solution farther from the given point is another one
_AT_END = 1e-4  # a relative distance in the parameter within which a state ends on another
_FAR, _LIMIT = 1e4, 1e7  # beyond the model's own scales: a μ that means 0 or infinity, and the one used then
_PROBE = 0.02  # of the range: far enough for a deformation to part the copies of a mode


class _Line(NamedTuple):
    """The problem in one parameter in which a point was found."""

    model: Model
    domain: Domain | None
    parameter: str
    between: tuple[float, float]


def locus_of(problem: CurveProblem) -> Locus:
    if problem.domain is not None:
        return MeshedLocus(problem)
    return UniformLocus(problem) if problem.wave == "uniform" else WaveLocus(problem)


def started(point: Any, parameter: Any, between: Any) -> tuple[Locus, CurveSample]:
    """Return the equations of the curve through a point, and that point as their solution."""
    if isinstance(point, Threshold):
        locus, first = _from_threshold(marginal_state_of(point), parameter, between)
    elif isinstance(point, Bifurcation):
        family, event = family_of(point), event_of(point)
        if family.is_orbit(event.point.x):
            raise FemtaxisError(
                "Only bifurcations of steady states can be followed, and this is one of orbits."
            )
        if event.kind not in CURVE_KINDS:
            raise FemtaxisError(
                f"Only folds, Hopf points and branch points can be followed, not a {event.kind}."
            )
        family.check_stand_ins()
        locus, first = _on_mesh(_problem_of(family, event, parameter, between), event.modes[:, 0])
    else:
        hint = " ft.threshold returns None where stability does not change." if point is None else ""
        raise FemtaxisError(
            f"A curve starts from a threshold or one of a branch's bifurcations, not {point!r:.60}.{hint}"
        )
    if first is None:
        raise FemtaxisError(
            f"The curve cannot start at {locus.problem.place(locus.problem.start)}: "
            f"{locus.refusal or 'the point is degenerate, or the equations have no derivative there.'} "
            f"Find the point again at a slightly different {locus.problem.parameters[1]}."
        )
    if isinstance(locus, MeshedLocus):
        locus.problem = replace(locus.problem, least_sizes=_least_sizes(locus, first))
        locus.anchor = first
        first = _solved(locus) or first  # for a tangent and modes of length 1 in those sizes
    return locus, locus.examined(first, None)


def _least_sizes(locus: MeshedLocus, first: CriticalPoint) -> NDArray:
    """A field that is zero takes its size from how fast it grows, or from how much the mode feels it."""
    assert first.modes
    least, sizes = locus.problem.least_sizes, locus.sizes(first.x)
    state, slope, right, left = (
        field_maxima(vector, len(sizes))
        for vector in (first.x[HEAD:], first.tangent[HEAD:], first.modes.right[:, 0], first.modes.left[:, 0])
    )
    growth = _OF_GROWTH * slope / abs(first.tangent[SECOND]) * locus.problem.span
    felt = np.minimum(_OF_VALUE * (left * sizes).max() / (left + 1e-300), sizes.max())
    is_idle = right / sizes < _OF_GROWTH * (right / sizes).max()
    return np.where(least > state, np.maximum(least, np.maximum(growth, felt * is_idle)), least)


def side_from(locus: Locus, start: CurveSample, end: float, other: float) -> CurveSide:
    """Return the side that heads for one end of the range."""
    point, heading = start.point, math.copysign(1, end - other)
    point = replace(point, tangent=heading * point.tangent)
    offset = heading * min(_PROBE * abs(end - other), abs(end - point.value))
    if point.modes and point.modes.right.shape[1] > 1 and offset:
        # If the copies of the mode part here, the tangent is that of the one which is first to grow.
        locus.anchor, guess = point, point.x + point.tangent * offset / point.tangent[SECOND]
        if probe := correct_at_value(locus, guess, point.value + offset, heading):
            tangent = 2 * (probe.x - point.x) / offset - probe.tangent / probe.tangent[SECOND]
            point = replace(point, tangent=with_unit_tangent(locus, point.x, heading * tangent).tangent)
    return CurveSide([replace(start, point=point)])


def _from_threshold(
    marginal: MarginalState, parameter: Any, between: Any
) -> tuple[Locus, CriticalPoint | None]:
    domain, frequency = marginal.domain, marginal.eigenvalue.imag
    # A field that dies out at the threshold has only the size that it had where the search set out.
    sizes = _OF_VALUE * np.abs(np.atleast_2d(marginal.start)).max(axis=0)
    if domain is None:
        line = _Line(marginal.model, None, marginal.parameter, marginal.between)
        problem = _problem(
            line, np.concatenate([[marginal.value, frequency], marginal.values]), parameter, between
        )
        relation = ConstantStates(problem.model, problem.parameters, problem.start, marginal.values).relation(
            problem.start, marginal.values
        )
        if not (marginal.is_uniform or marginal.is_end):
            mu, low, high = marginal.mu or 0.0, relation.typical_mu.min(), relation.typical_mu.max()
            wave = "peak" if low / _FAR < mu < high * _FAR else "limit"
            mu = mu if wave == "peak" else low / _LIMIT if mu < low else high * _LIMIT
            start = np.insert(problem.start, HEAD, mu)
            waves = WaveLocus(replace(problem, start=start, wave=wave, least_sizes=sizes))
            return waves, _solved(waves)
        domain, marginal = short_cell(relation), replace(marginal, order=1)
    family = BranchFamily(
        marginal.model, domain, marginal.parameter, marginal.between, marginal.order, marginal.assembly
    )
    system = family.system(marginal.value)
    x, mode = np.append(marginal.value, marginal.steady(system)), marginal.mode(system)
    mode = mode / mode[np.abs(mode).argmax()]
    modes = (mode if frequency else mode.real)[:, None]
    event = Event("hopf" if frequency else "branch", Point(x, np.eye(1, len(x))[0]), frequency, 1, modes)
    event.least_sizes = sizes
    problem = _problem_of(family, event, parameter, between, marginal.domain is not None)
    locus, first = _on_mesh(problem, modes[:, 0])
    # A state ends on another one if a branch point is right there, and otherwise at a fold.
    gap = abs(first.x[FIRST] - marginal.value) / family.span if first else math.inf
    if marginal.is_end and not (first and gap < _AT_END and first.imperfection < _AT_END):
        return _on_mesh(replace(problem, kind="fold"), modes[:, 0])
    return locus, first


def _problem_of(
    family: BranchFamily, event: Event, parameter: Any, between: Any, has_domain: bool = True
) -> CurveProblem:
    value, y = event.point.value, event.point.x[1:]
    line = _Line(family.model, family.domain if has_domain else None, str(family.parameter), family.between)
    problem = _problem(line, np.concatenate([[value, event.frequency], y]), parameter, between)
    sizes = family.own_sizes(y, value)
    sizes = sizes if sizes.all() else NormalForm(family, event).sizes
    return replace(
        problem,
        kind=event.kind,
        order=family.order,
        assembly=family.base.assembly,
        least_sizes=family.floored(np.maximum(_OF_VALUE * sizes, event.least_sizes), y, value),
        wave=None if has_domain else "uniform",
        stands_for=family.stands_for,
    )


def _problem(line: _Line, point: NDArray, parameter: Any, between: Any) -> CurveProblem:
    """``point`` is (first parameter, ω, state)."""
    (model, domain, first, ends), value = line, float(point[0])
    second, own = checked_parameter(model, domain, parameter)
    refuse_delays(model, "A bifurcation curve")
    if second == first:
        raise FemtaxisError(
            f"The point was found by varying {first}. Name a second parameter, to follow it in."
        )
    between = checked_range(second, between)
    if not min(between) <= own <= max(between):
        meaning = " A scale is relative to the domain as it was given." if second == SCALE else ""
        raise FemtaxisError(
            f"The point has {second} = {own:.8g}, outside between={between}.{meaning} Widen the range, or "
            "find the point at a value within it."
        )
    if isinstance(model.parameters.get(second), str):  # such as "2*pi"
        model = model.with_parameters(**{second: own})
    if first != SCALE:
        model, domain = setting(model, domain, first, value)
    span = abs(ends[1] - ends[0])
    size = (
        _NEAR_ZERO[1] * span if abs(value) < _NEAR_ZERO[0] * span and ends[0] * ends[1] <= 0 else abs(value)
    )
    return CurveProblem(
        model, domain, (first, second), between, "hopf" if point[1] else "branch", np.append(own, point), size
    )


def _on_mesh(problem: CurveProblem, mode: NDArray) -> tuple[Locus, CriticalPoint | None]:
    locus = locus_of(problem)
    assert isinstance(locus, MeshedLocus)
    locus.anchor = CriticalPoint(problem.start, problem.start, locus.modes_like(problem.start, mode))
    return locus, _solved(locus)


def _solved(locus: Locus) -> CriticalPoint | None:
    start = locus.problem.start
    if locus.is_degenerate(start):
        locus.refusal = FemtaxisError("the model conserves a total there, but not at other values.")
        return None
    point = correct_at_value(locus, start, start[SECOND], 1)
    return (
        point if isinstance(point, CriticalPoint) and distance(locus, start, point.x) < _MOST_MOVE else None
    )
