"""Evaluate SymPy expressions on NumPy arrays by walking them, with no generated source."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from .symbols import Less, LessEqual, Magnitude, Maximum, Minimum, Sided, Where

OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
    sympy.tanh: np.tanh,
    sympy.Abs: np.abs,
    Magnitude: np.abs,
    Maximum: np.maximum,
    Minimum: np.minimum,
    Less: lambda a, b: np.less(a, b) * 1.0,
    LessEqual: lambda a, b: np.less_equal(a, b) * 1.0,
    Where: np.where,
    Sided: lambda unknown, *_: unknown,
}


def real_value(number: sympy.Expr) -> float:
    """Return a constant as a float, NaN if it is complex or undefined."""
    return float(number) if number.is_extended_real else math.nan


def compute(
    expression: sympy.Expr,
    values: Mapping[sympy.Symbol, Any],
    operations: Mapping[type, Callable[..., Any]] = OPERATIONS,
) -> Any:
    """Return ``expression`` with floats or arrays for its symbols. Undefined results are NaN, silently."""
    known: dict[sympy.Expr, Any] = {}

    def value(part: sympy.Expr) -> Any:
        if part.is_Symbol:
            return values[part]
        if part.is_Atom:
            return real_value(part)
        if part not in known:
            known[part] = operations[part.func](*map(value, part.args))
        return known[part]

    with np.errstate(all="ignore"):
        return value(expression)
