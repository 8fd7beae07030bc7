"""Arithmetic on the constants in an equation.

SymPy computes with exact integers of any size, so 9**9**9 would never return. Here only small whole numbers
stay exact, and all other arithmetic on constants is done in floating point.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import sympy

from .complexity import check_complexity
from .numeric import compute, real_value
from .symbols import Magnitude, Minimum
from .tokens import Span

LARGEST_EXACT = 1000
_LARGEST_SPLIT = 100  # with a larger a, exp(b) can overflow where exp(a + b) is still moderate


def literal(number: float) -> sympy.Expr:
    whole = number.is_integer() and abs(number) <= LARGEST_EXACT
    return sympy.Integer(int(number)) if whole else sympy.Float(number)


def folded(function: Callable[..., sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
    """Return the function's expression, or its value if all the arguments are numbers."""
    if all(argument.is_Number for argument in arguments):
        return literal(float(compute(function(*arguments, evaluate=False), {})))
    return function(*arguments)


def exponential(exponent: sympy.Expr) -> sympy.Expr:
    """Keep SymPy from splitting exp(1000.0 − 20 t) into two factors that overflow.

    The minimum hides the sum, and changes no value: exp is infinite from 710 on.
    """
    if exponent.is_Add and abs(real_value(exponent.as_coeff_Add()[0])) > _LARGEST_SPLIT:
        exponent = Minimum(exponent, sympy.Integer(LARGEST_EXACT))
    return folded(sympy.exp, exponent)


def raised(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    power = folded(sympy.Pow, base, literal(float(exponent)) if exponent.is_Float else exponent)
    # SymPy turns sqrt(a**2) into its own Abs wherever it can tell that a is real.
    return power.replace(sympy.Abs, Magnitude) if power.has(sympy.Abs) else power


@lru_cache(maxsize=50_000)
def _numbers_in(scalar: sympy.Expr) -> frozenset[sympy.Expr]:
    if scalar.is_Atom:
        return frozenset([] if scalar.is_Symbol else [scalar])
    return frozenset().union(*map(_numbers_in, scalar.args))


def checked_finite(scalar: sympy.Expr, span: Span) -> sympy.Expr:
    """Refuse an expression with an undefined constant, and turn its large fractions into floats."""
    check_complexity(scalar, span)
    numbers = _numbers_in(scalar)
    if not all(math.isfinite(real_value(number)) for number in numbers):
        raise span.error("this is undefined, or too large for a floating-point number.")
    large = [n for n in numbers if n.is_Rational and max(abs(n.p), n.q) > LARGEST_EXACT]
    return scalar.xreplace({number: sympy.Float(float(number)) for number in large}) if large else scalar
