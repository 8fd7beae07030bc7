"""Measure an expression before SymPy works on it, so that no text can exhaust time, memory or the stack."""

import math
from functools import lru_cache
from typing import NamedTuple

import sympy

from .functions import LARGEST_EXACT
from .symbols import real_value
from .syntax import Span

# Far beyond any published model, and still a matter of seconds and within Python's limit of recursion.
MAX_SIZE = 20_000
MAX_DERIVATIVE_SIZE = 50_000
MAX_DEPTH = 64


class Complexity(NamedTuple):
    """Counts of numbers, names and operations, with each shared part counted every time it occurs."""

    size: int
    derivative_size: int  # an estimate, by the sum, product and chain rules
    depth: int


@lru_cache(maxsize=50_000)
def complexity(expression: sympy.Expr) -> Complexity:
    if not expression.args:
        return Complexity(1, 0, 0)
    sizes, derivative_sizes, depths = zip(*map(complexity, expression.args), strict=True)
    size = 1 + sum(sizes)
    copies = 0 if expression.is_Add else len(sizes) - 1 if expression.is_Mul else 1
    return Complexity(size, sum(derivative_sizes) + copies * size, 1 + max(depths))


def check_complexity(expression: sympy.Expr, span: Span) -> None:
    size, derivative_size, depth = complexity(expression)
    if size > MAX_SIZE:
        raise too_complex(span, f"{MAX_SIZE} terms")
    if derivative_size > MAX_DERIVATIVE_SIZE:
        raise too_complex(span, f"{MAX_DERIVATIVE_SIZE} terms in its derivative")
    if depth > MAX_DEPTH:
        raise too_complex(span, f"{MAX_DEPTH} nested operations")


def too_complex(span: Span, limit: str) -> Exception:
    return span.error(
        f"with its parameters and derivatives written out, this passes the limit of {limit}. Simplify it, "
        "or give a part that depends only on position as a function or an array."
    )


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
