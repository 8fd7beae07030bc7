"""The mean of a source over the domain, in a form in which nonlocal terms cancel: u − mean(u) has none."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from math import prod

import sympy

from .derived import AVERAGES, MEASURE, Derived
from .symbols import ONE

_MOST_TERMS = 200  # of a product that is multiplied out; a longer one is left whole


class Averager:
    """Writes means as sums of (a factor that is the same everywhere) · (a symbol for the mean of the rest).

    ``uniform`` are the symbols that are the same everywhere, and ``arguments`` those of the ``derived``
    fields. A ``symmetric`` kernel has ∫ a K∗b = ∫ b K∗a, and one with a ``gain`` has ∫ K∗u = gain · ∫ u.
    """

    def __init__(
        self, derived: Sequence[Derived], arguments: Sequence[sympy.Expr], uniform: Collection[sympy.Symbol],
        symmetric: Collection[str], gains: Mapping[str, float],
    ) -> None:  # fmt: skip
        self._uniform, self._gains = {*uniform, MEASURE}, gains
        self._averages: dict[sympy.Symbol, sympy.Expr] = {}
        self._convolved: dict[sympy.Symbol, tuple[str, sympy.Expr]] = {}
        for field, argument in zip(derived, arguments, strict=True):
            if field.kind in AVERAGES:
                self._averages[field.symbol] = field.gain * self.mean(argument)
                self._uniform.add(field.symbol)
            elif field.kind == "convolve" and field.option in {*symmetric, *gains}:
                self._convolved[field.symbol] = field.option, argument

    def mean(self, expression: sympy.Expr) -> sympy.Expr:
        return sympy.Add(*(factor * self._mean_of_product(rest) for factor, rest in self._terms(expression)))

    def _terms(self, expression: sympy.Expr) -> list[tuple[sympy.Expr, sympy.Expr]]:
        if expression.free_symbols <= self._uniform:
            return [(expression.xreplace(self._averages), ONE)]
        if expression.is_Add:
            return [term for part in expression.args for term in self._terms(part)]
        if expression.is_Mul:
            factors = [self._terms(part) for part in expression.args]
            if prod(map(len, factors)) <= _MOST_TERMS:
                return [tuple(sympy.Mul(*side) for side in zip(*c, strict=True)) for c in product(*factors)]
        return [(ONE, expression)]

    def _mean_of_product(self, part: sympy.Expr) -> sympy.Expr:
        factors = sympy.Mul.make_args(part)
        convolved = [factor for factor in factors if factor in self._convolved]
        if len(convolved) != 1:
            return ONE if part == 1 else sympy.Symbol(f"mean of {part}")
        (name, argument), other = self._convolved[convolved[0]], part / convolved[0]
        return sympy.Add(
            *(factor * self._pairing(name, other, rest) for factor, rest in self._terms(argument))
        )

    def _pairing(self, name: str, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
        if name in self._gains and ONE in (a, b):
            return self._gains[name] * self._mean_of_product(a * b)
        return sympy.Symbol(f"mean of {name} between {sorted([str(a), str(b)])}")
