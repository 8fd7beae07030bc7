"""Sums whose terms cancel, and so lose a faint population in their round-off."""

import sympy

from .symbols import ONE, Less, Magnitude, Where

_SERIES_RANGE = sympy.Float(1e-4)  # three terms, and the plain formula beyond, are both good to 1e-12


def without_cancellation(expression: sympy.Expr, fields: set[sympy.Symbol]) -> sympy.Expr:
    """Give exp(a) − 1 and log(1 + a) their series where a is small, as in Ivlev's response 1 − exp(−u)."""
    if not expression.has(sympy.exp, sympy.log) or not expression.free_symbols & fields:
        return expression
    parts = [without_cancellation(part, fields) for part in expression.args]
    if isinstance(expression, sympy.log) and (split := parts[0].as_coeff_Add())[0] - 1 == 0:
        a = split[1]
        return Where(Less(Magnitude(a), _SERIES_RANGE), a * (1 - a / 2 + a**2 / 3), sympy.log(parts[0]))
    for term in list(parts) if expression.is_Add else ():
        for factor in sympy.Mul.make_args(term):
            if not (isinstance(factor, sympy.exp) and factor.free_symbols & fields and term in parts):
                continue
            if -(rest := term.xreplace({factor: ONE})) in parts:
                a = factor.args[0]
                series = a * (1 + a / 2 + a**2 / 6)
                parts.remove(-rest)
                parts[parts.index(term)] = rest * Where(Less(Magnitude(a), _SERIES_RANGE), series, factor - 1)
    return expression if tuple(parts) == expression.args else expression.func(*parts)


def gross_size(expression: sympy.Expr) -> sympy.Expr:
    """Return the size that an expression would have if nothing cancelled. Its round-off scales with that."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(gross_size, expression.args))
    if isinstance(expression, Where):
        return Where(expression.args[0], *map(gross_size, expression.args[1:]))
    return Magnitude(expression)
