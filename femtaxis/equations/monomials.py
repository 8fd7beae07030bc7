"""Multiply expressions out into monomials, so that two spellings of one rate have the same terms.

SymPy's ``simplify`` can take minutes and knows nothing of round-off in the parameters. Every step here is an
identity, so terms that cancel here truly do.
"""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import sympy

from .functions import LARGEST_SPLIT, elementary, uncapped_arguments
from .numeric import compute
from .symbols import Less, LessEqual, Magnitude, Maximum, Minimum, Where

Monomial = tuple[tuple[int, float], ...]  # the numbers of its factors, with their exponents
Polynomial = dict[Monomial, float]

_MOST_TERMS = 2000  # a larger expansion is left as one factor, to bound the time
_HIGHEST_POWER = 8  # that is multiplied out
_ROUND_OFF = 1e-14  # of two coefficients: a smaller sum is zero
_DIGITS = 13  # to which coefficients within a factor must agree
_ONE: Polynomial = {(): 1.0}


class _TooLargeError(Exception):
    pass


class Monomials:
    """Symbols in ``numbers`` count as their values. Polynomials of one `Monomials` can be compared."""

    def __init__(self, numbers: Mapping[sympy.Symbol, float]) -> None:
        self._numbers = numbers
        self._factors: dict[Hashable, int] = {}
        self._sums: dict[int, Polynomial] = {}  # the factors that are sums, such as a denominator
        self._conditions: set[int] = set()  # the factors that are 0 or 1

    def of(self, expression: sympy.Expr) -> Polynomial:
        if expression.free_symbols <= self._numbers.keys():
            return _times(float(np.nan_to_num(compute(expression, self._numbers))), _ONE)
        try:
            return self._factor(expression) if expression.is_Atom else self._applied(expression)
        except (_TooLargeError, OverflowError):
            return self._factor(expression)

    def over_one_denominator(self, polynomials: list[Polynomial]) -> list[Polynomial]:
        """Multiply all by the same sums, until none has a sum left to divide by or to multiply out."""
        for number in sorted(self._sums, reverse=True):  # a sum holds only earlier ones
            wholes = {math.floor(dict(m).get(number, 0)) for p in polynomials for m in p}
            try:
                if len(wholes) > 1:
                    polynomials = [self._cleared(p, number, min(wholes)) for p in polynomials]
            except _TooLargeError:
                continue
        return polynomials

    def _cleared(self, polynomial: Polynomial, number: int, lowest: int) -> Polynomial:
        groups: dict[int, Polynomial] = {}
        for monomial, coefficient in polynomial.items():
            whole = math.floor(dict(monomial).get(number, 0))
            groups.setdefault(whole - lowest, {})[self._joined(monomial, ((number, -whole),))] = coefficient
        base = self._sums[number]
        return _sum(*(self._product(group, *[base] * _checked(count)) for count, group in groups.items()))

    def _applied(self, expression: sympy.Expr) -> Polynomial:
        parts = [self.of(part) for part in uncapped_arguments(expression)]
        if expression.is_Add:
            return _sum(*parts)
        if expression.is_Mul:
            return self._product(*parts)
        if expression.is_Pow and parts[1].keys() <= {()}:
            return self._power(parts[0], parts[1].get((), 0.0))
        if isinstance(expression, sympy.exp):
            terms = (
                self._factor(("exp", m), c) if m else _times(math.exp(c), _ONE) for m, c in parts[0].items()
            )
            can_split = abs(parts[0].get((), 0)) < LARGEST_SPLIT
            return self._product(*terms) if can_split else self._factor(expression)
        if isinstance(expression, Where):
            condition, a, b = parts
            return _sum(self._product(condition, a), self._product(_difference(_ONE, condition), b))
        if isinstance(expression, Less):
            return self._is_positive(_difference(parts[1], parts[0]))
        if isinstance(expression, LessEqual):
            return _difference(_ONE, self._is_positive(_difference(*parts)))
        if isinstance(expression, Magnitude):
            return self._magnitude(parts[0])
        if isinstance(expression, Maximum | Minimum):
            gap = _times(1 if isinstance(expression, Maximum) else -1, self._magnitude(_difference(*parts)))
            return _times(0.5, _sum(*parts, gap))
        if (entry := elementary(expression.func)) and entry.parity and _lead(parts[0]) < 0:
            return _times(entry.parity, self._factor((expression.func, _key(_times(-1, parts[0])))))
        return self._factor((expression.func, *map(_key, parts)))

    def _power(self, base: Polynomial, exponent: float) -> Polynomial:
        is_whole, lead = exponent.is_integer(), _lead(base)
        if is_whole and 0 <= exponent <= _HIGHEST_POWER:
            return self._product(*[base] * int(exponent))
        if not base:
            return {} if exponent > 0 else self._factor("undefined")
        monomial, scale = min(base), lead if is_whole else abs(lead)
        # The root of u² is not u.
        if len(base) == 1 and (is_whole or (lead > 0 and all(power % 2 for _, power in monomial))):
            return {self._joined((), tuple((k, power * exponent) for k, power in monomial)): lead**exponent}
        unit = _times(1 / scale, base)
        self._sums.setdefault(self._number(("sum", _key(unit))), unit)
        return _times(scale**exponent, self._factor(("sum", _key(unit)), exponent))

    def _is_positive(self, value: Polynomial) -> Polynomial:
        key = "is positive", _key(_times(1 / abs(_lead(value)), value))
        self._conditions.add(self._number(key))
        return self._factor(key)

    def _magnitude(self, value: Polynomial) -> Polynomial:
        """|a| is a (2 [a > 0] − 1), and also with −a for a."""
        value = _times(math.copysign(1, _lead(value)), value)
        return self._product(value, _difference(_times(2, self._is_positive(value)), _ONE))

    def _product(self, *polynomials: Polynomial) -> Polynomial:
        result = _ONE
        for other in polynomials:
            _checked(len(result) * len(other))
            result = _sum(*({self._joined(a, b): p * q} for a, p in result.items() for b, q in other.items()))
        return result

    def _joined(self, first: Monomial, second: Monomial) -> Monomial:
        exponents = dict(first)
        for k, exponent in second:
            total = exponents.get(k, 0.0) + exponent
            exponents[k] = 1.0 if k in self._conditions and total > 0 else _rounded(total)
        return tuple(sorted(pair for pair in exponents.items() if pair[1]))

    def _factor(self, key: Hashable, exponent: float = 1.0) -> Polynomial:
        return {((self._number(key), _rounded(exponent)),): 1.0}

    def _number(self, key: Hashable) -> int:
        return self._factors.setdefault(key, len(self._factors))


def _sum(*polynomials: Polynomial) -> Polynomial:
    terms: dict[Monomial, list[float]] = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            terms.setdefault(monomial, []).append(coefficient)
    return {m: sum(c) for m, c in terms.items() if abs(sum(c)) > _ROUND_OFF * max(map(abs, c))}


def _times(number: float, polynomial: Polynomial) -> Polynomial:
    return {monomial: number * coefficient for monomial, coefficient in polynomial.items() if number}


def _difference(first: Polynomial, second: Polynomial) -> Polynomial:
    return _sum(first, _times(-1, second))


def _lead(polynomial: Polynomial) -> float:
    return polynomial[max(polynomial)] if polynomial else 1.0


def _key(polynomial: Polynomial) -> Hashable:
    return frozenset((monomial, _rounded(coefficient)) for monomial, coefficient in polynomial.items())


def _rounded(number: float) -> float:
    return number if number % 1 == 0 else float(f"{number:.{_DIGITS}g}")


def _checked(count: int) -> int:
    if count > _MOST_TERMS:
        raise _TooLargeError
    return count
