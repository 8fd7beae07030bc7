"""Checks on the arguments that analyses share: a model that does not depend on time, a parameter, a range."""

import math
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from itertools import islice
from numbers import Real
from typing import Any

import sympy

from femtaxis.domains.domain import Domain
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, form_of, numbers_of, parameter_named
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import NORMAL, T
from femtaxis.support.errors import FemtaxisError, unknown

from .spaces.sampling import form_on
from .spaces.space import space_of

SCALE = "scale"


def checked_form(model: Model, domain: Domain | None) -> Form:
    """Return the form of a model, after refusing what is not a model or not a domain."""
    if domain is not None:
        space_of(domain, 1)
        return form_on(model, domain)
    if not isinstance(model, Model):
        raise FemtaxisError(f"A model is needed here, not {model!r:.60}. Use ft.Model or call a preset.")
    return form_of(model)


def autonomous_form(model: Model, domain: Domain | None) -> Form:
    """Return the form of a model that does not depend on time."""
    form = checked_form(model, domain)
    if T in symbols_in(form):
        raise FemtaxisError(
            "The model depends on the time t, so it has no steady states. Replace the varying coefficient "
            "by a number with with_parameters(), or use ft.simulate."
        )
    return form


def symbols_in(form: Form) -> set[sympy.Symbol]:
    """Return all that the fluxes, the sources and the boundary conditions depend on."""
    terms = [term for c in form.components for term in (c.source, *c.flux)]
    terms += [value for condition in form.conditions for value in condition.values.values()]
    return set().union(*(term.free_symbols for term in terms))


def varies_in_space(form: Form) -> bool:
    """Tell whether any coefficient or boundary value depends on position."""
    return bool(symbols_in(form) - {T, *form.unknowns, *form.numbers, *NORMAL})


def as_number(value: Any, label: str, model: Model, form: Form) -> float | None:
    """Return a value that is a number or an expression of numbers, such as "2*pi". Otherwise None."""
    if isinstance(value, str):
        expression, numbers = form.expression(value, label, "scalar", "vector"), numbers_of(model)
        if isinstance(expression, sympy.Expr) and expression.free_symbols <= numbers.keys():
            return float(compute(expression, numbers))
    return value if isinstance(value, float) else None


def checked_parameter(model: Model, domain: Domain | None, name: Any) -> tuple[str, float]:
    """Return the own spelling and the present value of a parameter that is to be varied."""
    form = autonomous_form(model, domain)
    if isinstance(name, str) and name == SCALE:
        if domain is None:
            raise FemtaxisError('"scale" dilates a domain. Give one instead of None.')
        return SCALE, 1.0
    try:
        name = parameter_named(model, name)
    except FemtaxisError:
        raise unknown("parameter", name, [*model.parameters, SCALE]) from None
    value = as_number(model.parameters[name], f"the parameter {name}", model, form)
    if value is None:
        raise FemtaxisError(
            f"The parameter {name} is not a single number, and replacing it by one would lose its variation. "
            f'Write it with a factor, as in "c*(1 + x)", and vary that; or first make {name} a number.'
        )
    return name, value


def checked_range(parameter: str | None, between: Any) -> tuple[float, float]:
    """Return the two ends of ``between``, which may be any iterable that has an order."""
    ends = []
    if isinstance(between, Iterable) and not isinstance(between, str | bytes | Set | Mapping):
        with suppress(TypeError):  # an array without an axis
            ends = list(islice(between, 3))
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        raise FemtaxisError(f"between must be two finite numbers, such as (0, 100), not {between!r:.60}.")
    start, stop = map(float, ends)
    if abs(stop - start) <= 1e-9 * abs(start):
        raise FemtaxisError(f"between={(start, stop)} is an empty range. Give two different values.")
    if parameter == SCALE and min(start, stop) <= 0:
        raise FemtaxisError(f"A scale must be positive, so between cannot be {(start, stop)}. Try (0.1, 10).")
    return start, stop


def setting(model: Model, domain: Domain | None, parameter: str, value: float) -> tuple[Model, Domain | None]:
    """Return the model and the domain at one value of a parameter."""
    if parameter != SCALE:
        return model.with_parameters(**{parameter: value}), domain
    return model, domain if domain is None or value == 1 else domain.scaled(value)
