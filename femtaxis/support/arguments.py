"""Checks on the flags, sizes and counts that users pass."""

import math
from numbers import Integral, Real

import numpy as np

from .errors import FemtaxisError


def check_flags(**flags: object) -> None:
    """Refuse an option such as ``overwrite="no"``, which would count as true. None leaves it unset."""
    for name, value in flags.items():
        if not isinstance(value, Real | np.bool_ | None) or value not in (True, False, None):
            raise FemtaxisError(f"{name} must be True or False, not {value!r:.60}.")


def positive(value: object, name: str) -> float:
    """Return a finite number above zero, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise FemtaxisError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole(value: object, name: str, minimum: int) -> int:
    """Return an integer of at least ``minimum``, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise FemtaxisError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
