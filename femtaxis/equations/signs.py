"""Decide from signs which fields can be zero together in a constant state, and where poles lie.

With n fields the orthant has 2ⁿ faces. On most of them some rate is a sum of terms of one sign, such as
b v − m u with u = 0 < v, and no search is needed there.
"""

import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import sympy

from .functions import elementary
from .symbols import ONE, Comparison, Floor, LessEqual, Magnitude, Maximum, Minimum, Where, real_value

Signs = frozenset[int]  # the signs that a value may have; none if it is undefined
NIL, POSITIVE, NON_NEGATIVE, ANY = frozenset([0]), frozenset([1]), frozenset([0, 1]), frozenset([-1, 0, 1])
_MOST_POLES = 32  # a numerator grows with the square of their number


def sign_of(number: float) -> Signs:
    return frozenset([int(number > 0) - int(number < 0)])


def possible_faces(
    rates: Sequence[sympy.Expr],
    fields: Sequence[sympy.Symbol],
    known: Mapping[sympy.Symbol, Signs],
    only_positive: bool,
) -> Iterator[tuple[bool, ...]]:
    """Yield, for each face on which all the rates may vanish, which fields are positive on it."""

    def extended(face: tuple[bool, ...]) -> Iterator[tuple[bool, ...]]:
        decided = {field: POSITIVE if present else NIL for field, present in zip(fields, face, strict=False)}
        signs = {**known, **dict.fromkeys(fields, NON_NEGATIVE), **decided}
        if not all(0 in possible_signs(rate, signs) for rate in rates):
            return
        if len(face) == len(fields):
            yield face
        else:
            yield from extended((*face, True))
            yield from extended((*face, False))

    return extended((True,) * len(fields) if only_positive else ())


def possible_signs(expression: sympy.Expr, known: dict[sympy.Expr, Signs]) -> Signs:
    """Return the signs that an expression may have. Those of its parts are added to ``known``."""
    if expression not in known:
        known[expression] = _combined(expression, [possible_signs(part, known) for part in expression.args])
    return known[expression]


def _combined(expression: sympy.Expr, parts: list[Signs]) -> Signs:
    if expression.is_Atom:
        return sign_of(real_value(expression))
    if isinstance(expression, Where):
        condition, a, b = parts
        return frozenset().union(*(a if truth else b for truth in condition))
    if expression.is_Add:
        return reduce(_sum, parts)
    if expression.is_Mul:
        return reduce(lambda a, b: frozenset(p * q for p in a for q in b), parts)
    if expression.is_Pow:
        return frozenset().union(*(_power(base, exponent) for base in parts[0] for exponent in parts[1]))
    if isinstance(expression, Floor):
        quotients = frozenset(p * q for p in parts[0] for q in parts[1] if q)
        return quotients | NIL if 1 in quotients else quotients
    if isinstance(expression, Comparison):
        gaps = _sum(parts[1], frozenset(-sign for sign in parts[0])) or ANY
        return frozenset(int(gap >= 0 if isinstance(expression, LessEqual) else gap > 0) for gap in gaps)
    if isinstance(expression, Maximum | Minimum):
        pick = max if isinstance(expression, Maximum) else min
        return frozenset(pick(p, q) for p in parts[0] for q in parts[1])
    if isinstance(expression, Magnitude):
        return frozenset(map(abs, parts[0]))
    entry = elementary(expression.func)
    return {"positive": POSITIVE, "same": parts[0], None: ANY}[entry.sign if entry else None]


def _sum(a: Signs, b: Signs) -> Signs:
    return frozenset().union(*(ANY if p * q < 0 else [p or q] for p in a for q in b))


def _power(base: int, exponent: int) -> Signs:
    if base > 0 or exponent == 0:
        return POSITIVE
    if base < 0:
        return frozenset([-1, 1])
    # 1/0 is infinite, and may still end as a finite value, as in exp(-1/u).
    return NIL if exponent > 0 else POSITIVE


def numerator(rate: sympy.Expr, known: Mapping[sympy.Symbol, Signs]) -> sympy.Expr:
    """Return p, where rate = p/q and q holds its poles. A rate without poles is returned as it is.

    Between two close poles lies a root that no start is likely to come near. In p it is like any other.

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
