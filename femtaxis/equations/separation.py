"""Take expressions apart into what depends on position only, and the rest."""

from collections.abc import Collection, Iterator

import sympy

from .functions import elementary_parts
from .symbols import COORDINATES, ONE, WALL_NORMAL, ZERO, Where

_MOST_TERMS = 48  # a product of sums is not multiplied out beyond this, since it grows exponentially
Terms = list[tuple[sympy.Expr, sympy.Expr]]


class Separator:
    """``places`` are the symbols that depend on position, and ``numbers`` those that never change."""

    def __init__(self, places: Collection[sympy.Symbol], numbers: Collection[sympy.Symbol]) -> None:
        self.places, self.numbers = set(places), set(numbers)
        self.positive: set[sympy.Symbol] = set()  # those whose products may be taken out of a root

    def varies(self, expression: sympy.Expr) -> bool:
        return not self.places.isdisjoint(expression.free_symbols)

    def is_fixed(self, expression: sympy.Expr) -> bool:
        """Tell whether it is free of the fields and of time."""
        return expression.free_symbols - self.places <= self.numbers

    def separated(self, expression: sympy.Expr) -> Terms:
        """Return pairs (β, g) with expression = Σ β(x) g. Position stays in a g that cannot be split."""
        by_factor: dict[sympy.Expr, sympy.Expr] = {}
        for factor, rest in self.merged(expression):
            constant, factor = self.apart(factor)
            by_factor[factor] = by_factor.get(factor, ZERO) + constant * rest
        return [(factor, rest) for factor, rest in by_factor.items() if rest != 0]

    def merged(self, expression: sympy.Expr) -> Terms:
        """Return pairs (β, g) in which β has the constants too, and no two g are alike."""
        by_rest: dict[sympy.Expr, sympy.Expr] = {}
        for factor, rest in self._terms(expression):
            by_rest[rest] = by_rest.get(rest, ZERO) + factor
        return [(factor, rest) for rest, factor in by_rest.items()]

    def apart(self, product: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the factors that are the same everywhere, and the others."""
        factors = sympy.Mul.make_args(product)
        return (
            sympy.Mul(*(f for f in factors if not self.varies(f))),
            sympy.Mul(*(f for f in factors if self.varies(f))),
        )

    def _terms(self, expression: sympy.Expr) -> Terms:
        if self.is_fixed(expression):
            return [(expression, ONE)]
        found: Terms = [(ONE, expression)]
        if expression.is_Mul:
            found = [(ONE, ONE)]
            for terms in map(self.merged, expression.args):
                found = [(a * b, f * g) for a, f in found for b, g in terms][: _MOST_TERMS + 1]
        elif not self.varies(expression):
            return found
        elif expression.is_Add:
            found = [term for part in expression.args for term in self._terms(part)]
        elif isinstance(expression, Where) and self.is_fixed(condition := expression.args[0]):
            first, second = ({g: a for a, g in self.merged(branch)} for branch in expression.args[1:])
            # The branch that is not taken may be undefined, and 0 times that is not 0.
            if not any(_can_fail(g) for g in (*first, *second)):
                found = [
                    (Where(condition, first.get(g, ZERO), second.get(g, ZERO)), g) for g in first | second
                ]
        elif expression.func is sympy.exp and expression.args[0].is_Add:
            fixed = sympy.Add(*(term for term in expression.args[0].args if self.is_fixed(term)))
            rest = sympy.Add(*(term for term in expression.args[0].args if not self.is_fixed(term)))
            if not self.varies(rest) and _is_bounded_above(fixed):
                found = [(sympy.exp(fixed), sympy.exp(rest))]
        elif expression.is_Pow and expression.exp.free_symbols <= self.numbers:
            (factor, rest), *others = self.merged(expression.base)
            powers = [part.as_base_exp() for part in sympy.Mul.make_args(factor)]
            if not others and (expression.exp.is_Integer or factor.free_symbols & self.positive):
                found = [(sympy.Mul(*(b ** (e * expression.exp) for b, e in powers)), rest**expression.exp)]
        return found if len(found) <= _MOST_TERMS else [(ONE, expression)]


def _can_fail(expression: sympy.Expr) -> bool:
    return any(entry.can_be_infinite for entry, _ in elementary_parts(expression)) or not all(
        power.exp.is_Integer and power.exp > 0 for power in expression.atoms(sympy.Pow)
    )


def _is_bounded_above(exponent: sympy.Expr) -> bool:
    """Tell whether it is minus a sum of squares, as in a bell. Another factor could overflow by itself."""
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(sympy.expand_mul(exponent, deep=False)))
    return all(number < 0 and any(p.exp == 2 for p in rest.atoms(sympy.Pow)) for number, rest in terms)


def _is_logistic(power: sympy.Expr) -> bool:
    """Tell 1/(1 + exp(z)), which is a step, while its exp(z) alone may overflow."""
    terms = power.base.args if power.base.is_Add and power.exp.is_negative else ()
    factors = (factor for term in terms for factor in sympy.Mul.make_args(term))
    return any(f.func is sympy.exp and not _is_bounded_above(f.args[0]) for f in factors)


class CoefficientNames(Separator):
    """Names each function of position with a symbol, up to constant factors, offsets and powers.

    So the mu of lap(2*mu*u) is the same symbol as that of u*grad(mu), however mu is given.
    """

    def __init__(self, places: Collection[sympy.Symbol], numbers: Collection[sympy.Symbol]) -> None:
        super().__init__(places, numbers)
        self.symbols: dict[sympy.Expr, sympy.Symbol] = {}

    def named(self, expression: sympy.Expr) -> sympy.Expr:
        if not self.varies(expression):
            return expression
        return sympy.Add(*(self._factor(a) * self._inside(g) for a, g in self.merged(expression)))

    def _inside(self, rest: sympy.Expr) -> sympy.Expr:
        return rest.func(*map(self.named, rest.args)) if self.varies(rest) else rest

    def _factor(self, factor: sympy.Expr) -> sympy.Expr:
        constant, varying = self.apart(factor)
        if varying.is_Pow and not self.varies(varying.exp) and not _is_logistic(varying):
            return constant * self._affine(varying.base) ** varying.exp
        return constant * self._affine(varying)

    def _affine(self, part: sympy.Expr) -> sympy.Expr:
        if not self.varies(part):
            return part
        if (part.is_Add or part.is_Mul) and sum(map(self.varies, part.args)) == 1:
            return part.func(*map(self._affine, part.args))
        return self.symbols.setdefault(part, sympy.Symbol(f"feature {len(self.symbols)}"))


def leaves(expression: sympy.Expr, separator: Separator) -> Iterator[sympy.Expr]:
    """Yield the functions of position that an expression is put together from by plain arithmetic.

    It can be rough only where one of them is, and they hold few of the parameters that a study varies.
    """
    if not separator.varies(expression):
        return
    plain = expression.is_Add or expression.is_Mul or isinstance(expression, Where)
    if expression.is_Pow and not separator.varies(expression.exp):
        base, exponent = expression.args
        plain = exponent in (2, 3) or isinstance(base, Where) or (base.is_Symbol and base not in COORDINATES)
    if expression.is_Mul and sum(part.has(*COORDINATES) for part in expression.args) > 1:
        # The other factors may cancel a pole, as in x/abs(x).
        plain = not any(
            p.is_Pow and p.exp.is_negative and p.base.has(*COORDINATES) and not p.has(Where)
            for p in expression.args
        )
    if plain or not separator.is_fixed(expression) or expression.has(*WALL_NORMAL):
        for part in expression.args:
            yield from leaves(part, separator)
    else:
        yield expression
