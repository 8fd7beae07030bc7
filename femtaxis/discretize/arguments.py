"""Checks on the model that an analysis is given, and what its terms depend on."""

from typing import Any

import sympy

from femtaxis.domains.domain import Domain
from femtaxis.equations.delays import delays_of
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, form_of, lacks_forms, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import NORMAL, T, X
from femtaxis.support.errors import FemtaxisError

from .forms.probes import Probe
from .spaces.sampling import form_on
from .spaces.space import space_of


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
    has_code = model.forms and not lacks_forms(model)
    if T in symbols_in(form) or (has_code and domain and Probe(model, domain).reads_time):
        raise FemtaxisError(
            "The model depends on the time t, so it has no steady states. Replace the varying coefficient "
            "by a number with with_parameters(), or use ft.simulate. If it is periodic in t, ft.stability, "
            "ft.threshold and ft.reproduction_number take period=."
        )
    return form


def refuse_delays(model: Model, what: str) -> None:
    if isinstance(model, Model) and (delays := delays_of(form_of(model))):
        raise FemtaxisError(
            f"{what} is not available for a model with a delay, such as {delays[0].symbol}. ft.simulate, "
            "ft.stability, ft.threshold and branches of steady states work with delays."
        )


def symbols_in(form: Form) -> set[sympy.Symbol]:
    """Return all that the fluxes, the sources and the boundary conditions depend on."""
    terms = [term for c in form.components for term in (c.source, *c.flux)]
    terms += [value for condition in form.conditions for value in condition.values.values()]
    terms += [field.argument for field in form.derived]
    if form.structure.with_forms:  # which may read the position, and any parameter
        terms += [X, *(part for parts in form.form_inputs.values() for part in parts)]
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
