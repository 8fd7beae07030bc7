"""Checks on the numbers, ranges and flags that users pass."""

import math
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from itertools import islice
from numbers import Integral, Real
from typing import Any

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


def two_ends(between: Any) -> tuple[float, float]:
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
    return start, stop
