"""The `Kernel` of a nonlocal term."""

import math
from numbers import Real
from typing import Any

from femtaxis.support.arguments import check_flags
from femtaxis.support.errors import FemtaxisError

from .arguments import is_finite
from .syntax import parse


class Kernel:
    """The K of ``convolve(K, u)``, which is the integral over the domain of K(|x − x'|) u(x').

    Distance is as the crow flies, also across water, and the kernel wraps around periodic walls.

    Parameters
    ----------
    formula
        An expression of ``distance`` and of the model's numbers.
    reach
        K is zero beyond it. A number, or an expression of the model's numbers. By default there is no limit.
    normalized
        Divide by ``convolve(K, 1)`` at each point, so that a constant stays as it is up to a wall.

    Examples
    --------
    >>> Kernel("exp(-distance/s)", reach="8*s", normalized=True)
    Kernel('exp(-distance/s)', reach='8*s', normalized=True)
    """

    def __init__(self, formula: str, *, reach: str | float | None = None, normalized: bool = False) -> None:
        if not (isinstance(formula, str) or (isinstance(formula, Real) and is_finite(formula))):
            raise FemtaxisError(f'A kernel is a text such as "exp(-distance^2)", not {formula!r:.60}.')
        given: Any = None if isinstance(reach, float) and reach == math.inf else reach
        is_length = (
            isinstance(given, Real) and not isinstance(given, bool) and is_finite(given) and float(given) > 0
        )
        if not (given is None or isinstance(given, str) or is_length):
            raise FemtaxisError(
                f'The reach of a kernel is a positive number or a text such as "3*R", not {reach!r:.60}.'
            )
        check_flags(normalized=normalized)
        parse(str(formula), "the kernel")
        self._formula, self._normalized = str(formula), bool(normalized)
        self._reach: str | float | None = float(given) if is_length else given

    @property
    def formula(self) -> str:
        """K, as it was typed."""
        return self._formula

    @property
    def reach(self) -> str | float | None:
        """The distance beyond which K is zero."""
        return self._reach

    @property
    def normalized(self) -> bool:
        """Whether the result is divided by that for the constant 1."""
        return self._normalized

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        reach = "" if self._reach is None else f", reach={self._reach!r}"
        return f"Kernel({self._formula!r}{reach}{', normalized=True' * self._normalized})"
