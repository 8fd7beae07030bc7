"""Sums whose terms cancel, and so lose a faint population in their round-off or seed an absent one."""

from collections.abc import Sequence

import sympy

from .symbols import ONE, ZERO, Less, LessEqual, Magnitude, Where, derivative

_ROUND_OFF = sympy.Float(1e-15)  # of the terms that cancel: a few ulps
_SMALL = sympy.Float(1e-6)  # of the terms that cancel. A tangent may also meet its curve far from zero.


def without_cancellation(expression: sympy.Expr, fields: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Give 1 − exp(−u), 1 − h/(h + u) or log(1 + u) its tangent at u = 0, where round-off is all they add."""
    if expression.is_Atom or not (present := [u for u in fields if u in expression.free_symbols]):
        return expression
    parts = [without_cancellation(part, fields) for part in expression.args]
    whole = expression if tuple(parts) == expression.args else expression.func(*parts)
    if isinstance(expression, sympy.log):
        for u in present:
            if (_at_zero(expression.args[0], u) - 1).is_zero:
                whole = _or_tangent(whole, expression, u, ONE)
    for u in present if expression.is_Add else ():
        values = [_at_zero(term, u) for term in expression.args]
        chosen = [k for k, value in enumerate(values) if value != 0 and -value in values]
        plain = sympy.Add(*(expression.args[k] for k in chosen))
        if u in plain.free_symbols and sympy.Add(*(values[k] for k in chosen)) == 0:
            size = sympy.Add(*(Magnitude(values[k]) for k in chosen))
            joined = _or_tangent(sympy.Add(*(parts[k] for k in chosen)), plain, u, size)
            parts = [joined if k == chosen[0] else ZERO if k in chosen else p for k, p in enumerate(parts)]
            whole = sympy.Add(*parts)
    return whole


def _or_tangent(value: sympy.Expr, plain: sympy.Expr, u: sympy.Symbol, size: sympy.Expr) -> sympy.Expr:
    tangent = u * _at_zero(derivative(plain, u), u)
    if tangent == 0 or (tangent + size).has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        return value
    is_close = LessEqual(Magnitude(plain - tangent), _ROUND_OFF * size)
    return Where(is_close * Less(Magnitude(tangent), _SMALL * size), tangent, value)


def _at_zero(expression: sympy.Expr, u: sympy.Symbol) -> sympy.Expr:
    try:
        return expression.xreplace({u: ZERO})
    except TypeError:  # a comparison with 1/0
        return sympy.nan


def gross_size(expression: sympy.Expr) -> sympy.Expr:
    """Return the size that an expression would have if nothing cancelled. Its round-off scales with that."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(gross_size, expression.args))
    if isinstance(expression, Where):
        return Where(expression.args[0], *map(gross_size, expression.args[1:]))
    return Magnitude(expression)
