"""The few integrals in closed form that nonlinear diffusion and taxis need."""

import sympy

from .symbols import ONE, ZERO, Maximum, Where, derivative, equal


def linear_power(
    factor: sympy.Expr, symbol: sympy.Symbol
) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr] | None:
    """Return L, dL/d(symbol) and p if the factor is L^p or max(L, 0)^p with L linear in the symbol."""
    base, exponent = factor.args if factor.is_Pow else (factor, ONE)
    if isinstance(base, Maximum) and not all(part.has(symbol) for part in base.args) and ZERO in base.args:
        base = base.args[0] + base.args[1]
    rise = derivative(base, symbol)
    return None if exponent.has(symbol) or rise == 0 or rise.has(symbol) else (base, rise, exponent)


def power_integral(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return ∫ L^p dL."""
    if exponent.is_Number:
        return sympy.log(base) if float(exponent) == -1 else base ** (exponent + 1) / (exponent + 1)
    return Where(equal(exponent, -ONE), sympy.log(base), base ** (exponent + 1) / (exponent + 1))
