"""Checks on what users pass to a `Model`."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from femtaxis.support.errors import FemtaxisError, unknown

from .names import resolved
from .parameters import checked_name, is_finite


def lookup(role: str, name: object, known: Mapping[str, Any]) -> str:
    found = resolved(str(name), known)
    if found is None:
        raise unknown(role, name, known)
    return found


def listed(items: Any) -> tuple[Any, ...]:
    """Return several items, a single one or None as a tuple."""
    if isinstance(items, Iterable) and not isinstance(items, str):
        return tuple(items)
    return () if items is None else (items,)


def mapping(value: Any, role: str) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise FemtaxisError(f"{role} must be a dict by name, not {value!r:.60}.")
    return value or {}


def checked_equations(equations: Any) -> dict[str, str]:
    if not mapping(equations, "The equations"):
        raise FemtaxisError('A model needs at least one equation, such as {"u": "lap(u)"}.')
    for field, text in equations.items():
        if not isinstance(text, str | Real):
            raise FemtaxisError(f"The equation of {field} must be a text, not {text!r:.60}.")
    return {field: str(text) for field, text in named(equations, "field").items()}


def named(values: Mapping[str, Any], role: str) -> dict[str, Any]:
    """Return the values under checked names, each in its one spelling."""
    result = {}
    for key, value in values.items():
        if (name := checked_name(key, role)) in result:
            raise FemtaxisError(f"The {role} {name!r} is given twice, in two spellings. Keep one of them.")
        result[name] = value
    return result


def checked_bounds(field: str, pair: Any) -> tuple[Any, Any]:
    """Return the lower and upper bound, each a finite number, a text or None."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise FemtaxisError(f"The bounds of {field} must be a pair such as (0, None), not {pair!r}.")
    lower, upper = (
        None if isinstance(bound, Real) and bound == absent else bound
        for bound, absent in zip(pair, (-math.inf, math.inf), strict=True)
    )
    for bound in (lower, upper):
        if not (bound is None or isinstance(bound, str) or (isinstance(bound, Real) and is_finite(bound))):
            raise FemtaxisError(f"A bound of {field} is {bound!r:.60}. Give a number, a parameter or None.")
    return lower, upper


def checked_user_form(field: str, form: Any) -> Any:
    import skfem

    if not isinstance(form, skfem.LinearForm | skfem.BilinearForm) or form.form is None:
        raise FemtaxisError(
            f"The form of {field} must be a function (phi, w) with the decorator @skfem.LinearForm, not "
            f"{form!r:.60}. A term in the model's own language belongs in the equation."
        )
    return form


def form_name(form: Any) -> str:
    return str(getattr(form.form, "__name__", "form"))
