"""Evaluate SymPy expressions on NumPy arrays by walking them, with no generated source."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .functions import elementary
from .symbols import Floor, Less, LessEqual, Magnitude, Maximum, Minimum, Sided, Where, real_value

_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.Abs: np.abs,
    Magnitude: np.abs,
    Maximum: np.maximum,
    Minimum: np.minimum,
    Less: lambda a, b: np.less(a, b) * 1.0,
    LessEqual: lambda a, b: np.less_equal(a, b) * 1.0,
    Floor: lambda a, b: np.floor(np.divide(a, b)),
    Where: np.where,
    Sided: lambda unknown, *_: unknown,
}


def operation(kind: type) -> Callable[..., Any]:
    """Return what the ``func`` of a SymPy expression does to arrays."""
    return entry.value if (entry := elementary(kind)) else _OPERATIONS[kind]


def compute(
    expression: sympy.Expr,
    values: Mapping[sympy.Symbol, Any],
    operation: Callable[[type], Callable[..., Any]] = operation,
) -> Any:
    """Return ``expression`` with floats or arrays for its symbols. Undefined results are NaN, silently."""
    known: dict[sympy.Expr, Any] = {}

    def value(part: sympy.Expr) -> Any:
        if part.is_Symbol:
            return values[part]
        if part.is_Atom:
            return real_value(part)
        if part not in known:
            known[part] = operation(part.func)(*map(value, part.args))
        return known[part]

    with np.errstate(all="ignore"):
        return value(expression)


@dataclass
class ArrayArithmetic:
    """The `Arithmetic` of an `Expansion` on arrays. ``values`` has a number or an array for every symbol."""

    values: Mapping[sympy.Symbol, Any]
    operation: Callable[[type], Callable[..., Any]] = operation
    where = staticmethod(np.where)

    def value(self, expression: sympy.Expr) -> Any:
        return np.asarray(compute(expression, self.values, self.operation), dtype=float)

    def applied(self, function: type, *arguments: Any) -> Any:
        return self.operation(function)(*arguments)

    def power(self, base: Any, exponent: sympy.Expr) -> Any:
        return np.power(base, self.value(exponent))
