"""What a parameter may be: a number, a text, or data that is sampled on the domain."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from femtaxis.support.arrays import as_floats
from femtaxis.support.errors import FemtaxisError

from .functions import RESERVED
from .names import normalized
from .tokens import is_name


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


def kind_of(value: Any) -> tuple[str, str]:
    """Return all that the equations need to know of a checked value: its kind, and its text if it is one."""
    if isinstance(value, str):
        return "text", value
    if isinstance(value, float):
        return "number", ""
    return "stepped" if isinstance(value, dict) else "sampled", ""
