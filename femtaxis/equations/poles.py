"""Multiply a rate by the denominators that can change sign, so that the search can cross its poles.

Between two close poles lies a root that no start is likely to come near. In the numerator it is a root like
any other.
"""

import operator
from collections import Counter
from collections.abc import Mapping
from functools import reduce

import sympy

from .signs import Signs, possible_signs
from .symbols import ONE

_MOST_POLES = 32  # a numerator grows with the square of their number


def numerator(rate: sympy.Expr, known: Mapping[sympy.Symbol, Signs]) -> sympy.Expr:
    """Return p, where rate = p/q and q holds its poles. A rate without poles is returned as it is.

    >>> u, v = sympy.symbols("u v")
    >>> numerator(1 / (u - 1) - v, dict.fromkeys([u, v], frozenset([0, 1])))
    -v*(u - 1) + 1
    """
    signs = dict(known)

    def fraction(part: sympy.Expr) -> tuple[sympy.Expr, Counter[sympy.Expr]]:
        """Return the numerator, and the power of each factor of the denominator."""
        if part.is_Pow and part.exp.is_Integer and part.exp < 0:
            crosses = {-1, 1} <= possible_signs(part.base, signs)
            return (ONE, Counter({part.base: -int(part.exp)})) if crosses else (part, Counter())
        if not (part.is_Add or part.is_Mul):
            return part, Counter()
        tops, bottoms = zip(*map(fraction, part.args), strict=True)
        common = reduce(operator.add if part.is_Mul else operator.or_, bottoms)
        if not 0 < len(common) <= _MOST_POLES:
            return part, Counter()
        if part.is_Mul:
            return sympy.Mul(*tops), common
        lacking = ([base**power for base, power in (common - bottom).items()] for bottom in bottoms)
        return sympy.Add(*(sympy.Mul(top, *more) for top, more in zip(tops, lacking, strict=True))), common

    return fraction(rate)[0]
