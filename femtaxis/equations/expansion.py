"""One-sided slopes, from the leading term of f(x + ε d) = a + c ε^p + ... as ε falls to 0.

At a kink the chain rule gives 0·∞, as for u (1 − u^½) or √(u²) at u = 0, or must pick a side, as for
max(0, u). Carrying (a, c, p) through an expression settles both. The slope along d is c if p = 1, 0 if p > 1
and infinite if p < 1. Away from kinks p = 1 throughout, and this is the chain rule.

The rules have no branches, so that they run on NumPy arrays and in compiled code alike.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple, Protocol

import sympy

from .functions import elementary, elementary_parts
from .symbols import Comparison, Floor, LessEqual, Magnitude, Maximum, Minimum, Sided, Where, derivative

_SAME_ORDER = 1e-12  # round-off, as in the orders θ + (1 − θ) and 1
_SLOWEST = 1e-9  # an order that stands for "more slowly than any power", as a logarithm grows
_ARGUMENT = sympy.Dummy()
_SWITCHES = (Comparison, Magnitude, Maximum, Minimum, Where, sympy.Abs)


class Arithmetic(Protocol):
    """Its numbers have + − * /, < and ==, also with floats, and the results of comparing them & and |."""

    def value(self, expression: sympy.Expr) -> Any: ...

    def applied(self, function: type, *arguments: Any) -> Any:
        """Return a SymPy function of these numbers."""

    def power(self, base: Any, exponent: sympy.Expr) -> Any: ...

    def where(self, condition: Any, yes: Any, no: Any) -> Any: ...


class Change(NamedTuple):
    """c ε^p. An infinite order means no change at all, and a coefficient of 0 or NaN one not known."""

    coefficient: Any
    order: Any


class Series(NamedTuple):
    """a + c ε^p. Without a ``change`` it is constant wherever it is evaluated."""

    limit: Any
    change: Change | None = None


class Expansion:
    """Expands expressions along a direction, which gives the rate at which each of some symbols moves.

    What does not move takes its limit from ``inward``, if that is given, and otherwise its plain value.
    """

    def __init__(
        self, arithmetic: Arithmetic, direction: Mapping[sympy.Expr, Any], inward: "Expansion | None" = None
    ) -> None:
        self._arithmetic, self._where, self._inward = arithmetic, arithmetic.where, inward
        self._direction, self._moves = direction, dict.fromkeys(direction, True)
        self._known: dict[sympy.Expr, Series] = {}

    def slope(self, expression: sympy.Expr) -> Any:
        """Return the slope along the direction. It is not finite if it is infinite or cannot be told."""
        if (change := self.series(expression).change) is None:
            return 0.0
        steep = self._where(change.order < 1 - _SAME_ORDER, change.coefficient * math.inf, change.coefficient)
        return self._where(change.order > 1 + _SAME_ORDER, 0.0, steep)

    def series(self, expression: sympy.Expr) -> Series:
        if expression not in self._known:
            self._known[expression] = self._expanded(expression)
        return self._known[expression]

    def _is_moving(self, expression: sympy.Expr) -> bool:
        if expression not in self._moves:
            self._moves[expression] = not isinstance(expression, Sided) and any(
                map(self._is_moving, expression.args)
            )
        return self._moves[expression]

    def _expanded(self, expression: sympy.Expr) -> Series:
        if expression in self._direction:
            return Series(self._arithmetic.value(expression), Change(self._direction[expression], 1.0))
        if not self._is_moving(expression):
            inward = self._inward
            return Series(
                inward._limit(inward.series(expression)) if inward else self._arithmetic.value(expression)
            )
        parts, kind = [self.series(part) for part in expression.args], expression.func
        if expression.is_Add:
            return self._sum(*self._joined(dict(zip(expression.args, parts, strict=True))))
        if expression.is_Mul:
            may_diverge = any(entry.can_be_infinite for entry, _ in elementary_parts(expression)) or not all(
                power.exp.is_Number and power.exp > 0 for power in expression.atoms(sympy.Pow)
            )
            return reduce(lambda a, b: self._product(a, b, may_diverge), parts)
        if expression.is_Pow:
            return self._power(parts[0], parts[1], expression.exp)
        if kind is Where:
            return self._chosen(parts[0].limit == 0, parts[2], parts[1])
        if kind in (Magnitude, sympy.Abs):
            return self._chosen(self._sign(parts[0]) < 0, _negative(parts[0]), parts[0])
        if kind is Floor:
            return self._floor(*parts)
        if kind in (Maximum, Minimum) or issubclass(kind, Comparison):
            return self._switch(kind, *parts)
        return self._logarithm(*parts) if kind is sympy.log else self._smooth(kind, *parts)

    def _limit(self, series: Series) -> Any:
        """Return the limit as ε falls to 0, which may be infinite."""
        if series.change is None:
            return series.limit
        return self._where(series.change.order < 0, series.change.coefficient * math.inf, series.limit)

    def _sum(self, *terms: Series) -> Series:
        limit = self._arithmetic.applied(sympy.Add, *(term.limit for term in terms))
        return Series(limit, self._leading(*(term.change for term in terms)))

    def _joined(self, terms: dict[sympy.Expr, Series]) -> list[Series]:
        """Join the terms that are a smooth g(s) of one root s. In √u − log(1 + √u), g′ = 0 and g″ decides."""
        joined = []
        powers = set().union(*(term.atoms(sympy.Pow) for term in terms))
        for root in sorted((p for p in powers if p.exp.is_Number and 0 < p.exp < 1), key=str):
            formulas = {term: term.xreplace({root: _ARGUMENT}) for term in terms}
            group = [
                term
                for term, g in formulas.items()
                if g != term and not self._is_moving(g) and not g.has(*_SWITCHES)
            ]
            if len(group) < 2 or (inner := self.series(root)).change is None:
                continue
            plain, (coefficient, order) = self._sum(*map(terms.pop, group)), inner.change
            first = derivative(sympy.Add(*(formulas[term] for term in group)), _ARGUMENT)
            slope, bend = (self._evaluated(g, inner.limit) for g in (first, derivative(first, _ARGUMENT)))
            curved = Series(plain.limit, Change(0.5 * bend * coefficient * coefficient, 2.0 * order))
            joined.append(self._chosen((inner.limit == 0) & (order > 0) & (slope == 0), curved, plain))
        return [*joined, *terms.values()]

    def _leading(self, *changes: Change | None) -> Change | None:
        def leading(a: Change, b: Change) -> Change:
            a_leads, b_leads = a.order < b.order + _SAME_ORDER, b.order < a.order + _SAME_ORDER
            return Change(
                self._where(a_leads, a.coefficient, 0.0) + self._where(b_leads, b.coefficient, 0.0),
                self._where(a_leads, a.order, b.order),
            )

        present = [change for change in changes if change]
        return reduce(leading, present) if present else None

    def _scaled(self, factor: Any, change: Change | None) -> Change | None:
        return change and Change(
            factor * change.coefficient, self._where(factor == 0, math.inf, change.order)
        )

    def _product(self, a: Series, b: Series, may_diverge: bool) -> Series:
        limit, changes = a.limit * b.limit, [self._scaled(a.limit, b.change), self._scaled(b.limit, a.change)]
        if a.change and b.change:
            coefficient, order = a.change.coefficient * b.change.coefficient, a.change.order + b.change.order
            if may_diverge:  # as in u/(u + v): the limit is known, and how it is approached is not
                level = (order < _SAME_ORDER) & (order > -_SAME_ORDER)
                limit = limit + self._where(level, coefficient, 0.0)
                coefficient = self._where(level, math.nan, coefficient)
                order = self._where(level, _SLOWEST, order)
            changes.append(Change(coefficient, order))
        return Series(limit, self._leading(*changes))

    def _power(self, base: Series, exponent: Series, written: sympy.Expr) -> Series:
        def raised(number: Any) -> Any:
            if exponent.change:
                return self._arithmetic.applied(sympy.Pow, number, k)
            return self._arithmetic.power(number, written)

        k, where = float(written) if written.is_Number else exponent.limit, self._where
        value, change = raised(base.limit), None
        if base.change:
            lower = (
                self._arithmetic.power(base.limit, written - 1) if written.is_Integer else value / base.limit
            )
            single, (coefficient, order) = _is_led_by_change(base.limit, base.change), base.change
            change = Change(
                where(single, raised(coefficient), k * lower * coefficient),
                where(k == 0, math.inf, where(single, k * order, order)),
            )
            value = where(single, where(k == 0, 1.0, 0.0), value)
        if exponent.change:
            growth = where(base.limit > 0, value * self._arithmetic.applied(sympy.log, base.limit), 0.0)
            change = self._leading(change, self._scaled(growth, exponent.change))
        return Series(value, change)

    def _logarithm(self, argument: Series) -> Series:
        value, where = self._arithmetic.applied(sympy.log, argument.limit), self._where
        if argument.change is None:
            return Series(value)
        coefficient, order = argument.change
        single = _is_led_by_change(argument.limit, argument.change)
        change = Change(where(single, -order, coefficient / argument.limit), where(single, -_SLOWEST, order))
        return Series(where(single, 0.0, value), change)

    def _smooth(self, function: type, argument: Series) -> Series:
        at = self._limit(argument)
        value = self._arithmetic.applied(function, at)
        if argument.change is None:
            return Series(value)
        coefficient, order = argument.change
        entry, first = elementary(function), derivative(function(_ARGUMENT), _ARGUMENT)
        assert entry is not None
        slope = self._evaluated(first, at)
        rise, where = slope * coefficient, self._where
        if entry.parity == 1:  # it is level at 0, which a float can hit
            half_bend = self._evaluated(derivative(first, _ARGUMENT) / 2, at)
            rise = where(slope == 0, half_bend * coefficient * coefficient, rise)
            order = where(slope == 0, 2.0 * order, order)
        if entry.is_exponential or entry.is_periodic:  # at infinity it is level, or has no limit
            return Series(value, Change(rise, where(order < 0, math.inf, order)))
        return Series(value, Change(where(order < 0, math.nan, rise), where(order < 0, _SLOWEST, order)))

    def _evaluated(self, formula: sympy.Expr, argument: Any) -> Any:
        if formula == _ARGUMENT or not formula.has(_ARGUMENT):
            return argument if formula == _ARGUMENT else self._arithmetic.value(formula)
        if formula.is_Pow:
            return self._arithmetic.power(self._evaluated(formula.base, argument), formula.exp)
        return self._arithmetic.applied(formula.func, *(self._evaluated(a, argument) for a in formula.args))

    def _switch(self, kind: type, a: Series, b: Series) -> Series:
        excess = self._sign(self._sum(a, _negative(b)))
        if kind in (Maximum, Minimum):
            return self._chosen(excess < 0 if kind is Maximum else excess > 0, b, a)
        return Series(
            self._where((excess < 0) | (excess == 0) if kind is LessEqual else excess < 0, 1.0, 0.0)
        )

    def _floor(self, a: Series, b: Series) -> Series:
        whole = self._arithmetic.applied(Floor, a.limit, b.limit)
        rest = self._sum(a, self._product(Series(-whole), b, may_diverge=False))
        is_falling = (rest.limit == 0) & (self._sign(rest) * b.limit < 0)
        return Series(whole + self._where(is_falling, -1.0, 0.0))

    def _sign(self, series: Series) -> Any:
        """Return a number with the sign that the series has for small ε."""
        if series.change is None:
            return series.limit
        return self._where(
            _is_led_by_change(series.limit, series.change), series.change.coefficient, series.limit
        )

    def _chosen(self, condition: Any, yes: Series, no: Series) -> Series:
        limit = self._where(condition, yes.limit, no.limit)
        if not (yes.change or no.change):
            return Series(limit)
        pairs = zip(*(side.change or Change(0.0, math.inf) for side in (yes, no)), strict=True)
        return Series(limit, Change(*(self._where(condition, *pair) for pair in pairs)))


def _is_led_by_change(limit: Any, change: Change) -> Any:
    return (change.order < 0) | ((limit == 0) & (change.order < math.inf))


def _negative(series: Series) -> Series:
    return Series(-series.limit, series.change and Change(-series.change.coefficient, series.change.order))
