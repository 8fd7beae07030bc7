"""Checks on what users pass to a `Model`. A parameter is a number, a text, or data to be sampled."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from femtaxis.support.arrays import as_floats
from femtaxis.support.errors import FemtaxisError, unknown

from .functions import RESERVED
from .names import normalized, resolved
from .syntax import is_name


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


def checked_name(name: object, role: str) -> str:
    if not isinstance(name, str) or not is_name(name):
        raise FemtaxisError(
            f"{name!r} cannot name a {role}. A name has letters, digits and underscores, starts with "
            "a letter, and does not hold the operator Δ."
        )
    if normalized(name) in RESERVED:
        raise FemtaxisError(f"{name!r} is reserved by the language and cannot name a {role}. Choose another.")
    return normalized(name)


def is_finite(number: Any) -> bool:
    """Whether a float can hold this real number. A Python integer may be too large."""
    return abs(number) < 1e308 if isinstance(number, int) else math.isfinite(number)


def checked_value(value: Any, label: str) -> Any:
    """Return a float, a text, a dict by region, a read-only array, a function or a map."""
    if type(value) is np.ndarray and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real):
        if not is_finite(value):
            raise FemtaxisError(f"{label} is not a finite number (NaN or infinite).")
        return float(value)
    if isinstance(value, str) or callable(value) or (hasattr(value, "sample") and not _is_table(value)):
        return value
    if isinstance(value, Mapping):
        return {str(name): checked_value(part, f"{label} in {name!r}") for name, part in value.items()}
    try:
        array = as_floats(value)
    except TypeError:
        raise FemtaxisError(
            f"{label} is {value!r:.60}. Give a number, an expression, a function of the coordinates, "
            "an array of vertex values, a dict by region name or a Map."
        ) from None
    if array.ndim == 0:
        return checked_value(float(array), label)
    if len(gaps := np.argwhere(~np.isfinite(array))):
        raise FemtaxisError(f"{label} is masked, NaN or infinite at entry {gaps[0][0]}. Fill that gap.")
    array.flags.writeable = False
    return array


def _is_table(value: Any) -> bool:
    # A pandas Series has a sample method too, but it is an array of vertex values. A loaded map is both.
    return hasattr(value, "__array__") and not hasattr(type(value), "path")


def parameter_kind(value: Any) -> tuple[str, str]:
    """Return all that the equations need to know of a checked value: its kind, and its text if it is one."""
    if isinstance(value, str):
        return "text", value
    if isinstance(value, float):
        return "number", ""
    return "stepped" if isinstance(value, dict) else "sampled", ""
