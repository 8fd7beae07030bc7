"""Check the arguments that all searches along a parameter share, and set up the state to follow."""

import math
from numbers import Real
from typing import Any

import sympy

from femtaxis.discretize.space import space_of
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.equations.numeric import compute
from femtaxis.errors import FemtaxisError
from femtaxis.results.state import State

from .base_state import BaseState, Guess, base_state
from .coefficients import checked_form
from .decoupled import DecoupledFamily
from .family import SCALE, Family, setting
from .following import Lost


def checked_parameter(model: Model, domain: Domain | None, name: Any) -> tuple[str, float]:
    """Return a parameter's own spelling and its present value."""
    if domain is not None:
        space_of(domain, 1)
    form = checked_form(model, domain)
    if isinstance(name, str) and name == SCALE:
        if domain is None:
            raise FemtaxisError('"scale" dilates a domain. Give one instead of None.')
        return SCALE, 1.0
    name = model._parameter(name)
    value, numbers = model.parameters[name], model._numbers()
    if isinstance(value, str):
        expression = form.expression(value, f"the parameter {name}", "scalar", "vector")
        if isinstance(expression, sympy.Expr) and expression.free_symbols <= numbers.keys():
            value = float(compute(expression, numbers))
    if not isinstance(value, float):
        raise FemtaxisError(
            f"The parameter {name} is not a single number, and replacing it by one would lose its variation. "
            f'Write it with a factor, as in "c*(1 + x)", and vary that; or first make {name} a number.'
        )
    return name, value


def checked_range(parameter: str, between: Any) -> tuple[float, float]:
    ends = list(between) if hasattr(between, "__iter__") and not isinstance(between, str) else []
    if (
        len(ends) != 2
        or not all(isinstance(end, Real) and math.isfinite(end) for end in ends)
        or ends[0] == ends[1]
    ):
        raise FemtaxisError(
            f"between must be two different finite numbers such as (0, 100), not {between!r:.60}."
        )
    if parameter == SCALE and min(ends) <= 0:
        raise FemtaxisError(f"A scale must be positive, so between cannot be {between!r}. Try (0.1, 10).")
    return float(ends[0]), float(ends[1])


def family_along(
    model: Model, domain: Domain | None, parameter: Any, between: Any, state: Guess, order: int
) -> tuple[Family, float, float]:
    """Return the state as a function of the parameter, and the ends of the range."""
    parameter, own = checked_parameter(model, domain, parameter)
    start, stop = checked_range(parameter, between)
    if isinstance(state, State) and isinstance(state.model.parameters.get(parameter), float):
        own = state.model.parameters[parameter]

    def base_at(value: float) -> BaseState:
        return base_state(*setting(model, domain, parameter, value), state, order)

    origin, base = own, None
    if state is not None:
        # A state that is steady as it stands is carried to the start of the range, not solved for afresh.
        try:
            base = base_at(own)
        except FemtaxisError:
            base = None
    if base is None or not base.was_steady:
        try:
            origin, base = start, base_at(start)
        except FemtaxisError as error:
            # A range often starts where a rate is 0, and the equilibrium is positive only just inside it.
            try:
                origin = start + 1e-7 * (stop - start)
                start, base = origin, base_at(origin)
            except FemtaxisError:
                raise FemtaxisError(
                    f"At {parameter} = {start:.8g}, where between= starts: {error}"
                ) from error

    span = abs(stop - start)
    family: Family
    if base.is_decoupled:
        numeric = model if parameter == SCALE else model.with_parameters(**{parameter: origin})
        family = DecoupledFamily(numeric, domain, order, parameter, span, origin, base, state is None)
    else:
        from .coupled import CoupledFamily

        assert domain is not None
        family = CoupledFamily(model, domain, order, parameter, span, origin, base)
    try:
        family.is_stable(start)
    except Lost as lost:
        raise FemtaxisError(
            f"The state is steady at {parameter} = {origin:.8g}, but ends at {lost.last:.8g} and does "
            f"not reach {start:.8g}. Let between= start at {origin:.8g}."
        ) from None
    return family, start, stop
