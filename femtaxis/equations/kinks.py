"""Where a model's terms may have no plain derivative, and their one-sided slopes there, on NumPy arrays."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy

from .expansion import Expansion
from .form import Form
from .functions import elementary, uncapped_arguments
from .numeric import ArrayArithmetic, operation
from .symbols import ZERO, Comparison, Magnitude, Maximum, Minimum, Sided

ON_KINK = 1e-11  # relative: a steady state is not known more closely than this
_SAME_SLOPE = 1e-8  # relative: well above what an error of ON_KINK in the state does to a slope


@lru_cache(maxsize=4096)
def kinks(expression: sympy.Expr, form: Form) -> tuple[sympy.Expr, ...]:
    """Return the functions of the unknowns at whose zeros the chain rule may fail."""
    gaps = (gap for gap in _gaps(expression, False) if gap.free_symbols & form.unknowns)
    return tuple(dict.fromkeys(gap for gap in gaps if not _is_positive(gap)))


def _is_positive(gap: sympy.Expr) -> bool:
    """Tell a positive number plus squares, as in √(1 + |∇u|²)."""
    constant, rest = gap.as_coeff_Add()
    factors = (factor for term in sympy.Add.make_args(rest) for factor in sympy.Mul.make_args(term))
    return bool(constant.is_positive) and all(
        (factor.is_Number and factor.is_positive) or (factor.is_Pow and factor.exp.is_even and factor.exp > 0)
        for factor in factors
    )


def _gaps(part: sympy.Expr, is_nested: bool) -> Iterator[sympy.Expr]:
    arguments, entry = uncapped_arguments(part), elementary(part.func)
    if isinstance(part, Comparison):
        yield part.gap
    elif isinstance(part, Maximum | Minimum):
        yield arguments[0] - arguments[1]
    elif isinstance(part, Magnitude | sympy.Abs) or (part.is_Pow and not part.exp.is_Integer):
        yield arguments[0]
    elif is_nested and part.is_Pow and part.exp < 0:
        yield arguments[0]  # a pole that an outer function may make finite, as in 1/(1 + K/u)
    elif is_nested and entry and entry.pole and entry.can_be_infinite:
        yield entry.pole(arguments[0])
    for argument in arguments:
        yield from _gaps(argument, is_nested or not (part.is_Add or part.is_Mul))


def written_parts(form: Form) -> Iterator[tuple[int, sympy.Expr]]:
    """Yield the source and each part of the flux of every component, with that component's number."""
    for i, component in enumerate(form.components):
        yield from ((i, part) for part in (component.source, *component.flux))


def has_kinks(form: Form) -> bool:
    walls = [value for condition in form.conditions for value in condition.values.values()]
    return any(kinks(part, form) for part in (*(part for _, part in written_parts(form)), *walls))


def with_sides(expression: sympy.Expr, form: Form) -> sympy.Expr:
    """Mark the unknowns in those terms of an expression that have kinks."""
    if not kinks(expression, form):
        return expression
    terms = list(sympy.Add.make_args(expression))
    for k, term in enumerate(terms):
        marks = {}
        for c in form.components if kinks(term, form) else ():
            marks[c.symbol] = Sided(c.symbol, sympy.oo if c.upper is None else c.upper, ZERO)
            field = marks[c.symbol] if c.symbol in term.free_symbols else ZERO
            marks |= {slope: Sided(slope, sympy.oo, field) for slope in c.gradient}
        terms[k] = term.xreplace(marks)
    return sympy.Add(*terms)


def _sum(*terms: Any) -> Any:
    """Add, and take what is left of a cancellation for 0."""
    total = sum(terms)
    return np.where(np.abs(total) < ON_KINK * sum(map(np.abs, terms)), 0.0, total)


def _operation(kind: type) -> Callable[..., Any]:
    return _sum if kind is sympy.Add else operation(kind)


class Flaw(NamedTuple):
    """The points at which a term has no linearisation as ``unknown`` moves."""

    unknown: sympy.Symbol
    is_infinite: bool  # or else the slope depends on the direction
    points: Any


class Slopes:
    """At a kink a slope is taken as the unknown rises, or as it falls from its upper bound.

    The compiled Jacobian does the same. ``values`` has a number or an array for every symbol.
    """

    def __init__(self, form: Form, values: Mapping[sympy.Symbol, Any]) -> None:
        self._form, self._numbers = form, ArrayArithmetic(values, _operation)
        self._field_of = {slope: c.symbol for c in form.components for slope in c.gradient}
        # The signs of an unknown's two ways to move. On a bound both lead inwards.
        self._ways: dict[sympy.Symbol, tuple[Any, Any]] = dict.fromkeys(self._field_of, (1.0, -1.0))
        for c in form.components:
            at_lower, at_upper = (
                bound is not None and self._numbers.value(c.symbol - bound) == 0
                for bound in (c.lower, c.upper)
            )
            self._ways[c.symbol] = np.where(at_upper, -1.0, 1.0), np.where(at_lower, 1.0, -1.0)

    def on_kink(self, term: sympy.Expr) -> Any:
        """Tell at which points the chain rule may fail."""
        found = np.False_
        for gap in kinks(term, self._form):
            found = found | (self._numbers.value(gap) == 0)
        return found

    def slope(self, term: sympy.Expr, unknown: sympy.Symbol) -> Any:
        """Return the partial derivative. It is not finite where it is infinite or cannot be told."""
        side, field = self._ways[unknown][0], self._field_of.get(unknown)
        inward = None if field is None else Expansion(self._numbers, {field: self._ways[field][0]})
        with np.errstate(all="ignore"):
            return side * Expansion(self._numbers, {unknown: side}, inward).slope(term)

    def flaws(self, term: sympy.Expr) -> Iterator[Flaw]:
        """Yield where the partial slopes do not give the change of a term in every direction that is open."""
        if not (on_kink := self.on_kink(term)).any():
            return
        unknowns = sorted(term.free_symbols & self._form.unknowns, key=str)
        partials = {unknown: self.slope(term, unknown) for unknown in unknowns}
        for unknown, partial in partials.items():
            if (points := on_kink & ~np.isfinite(partial)).any():
                yield Flaw(unknown, True, points)
        for direction in self._directions(unknowns):
            with np.errstate(all="ignore"):
                expansion = Expansion(self._numbers, direction)
                slope, limit = expansion.slope(term), expansion.series(term).limit
                jumps = np.abs(_sum(limit, -self._numbers.value(term))) > 0
                linear = [partials[unknown] * rate for unknown, rate in direction.items()]
                size = np.abs(slope) + sum(map(np.abs, linear))
                # NaN compares as false: a side on which the term is undefined is not open.
                differs = np.isinf(slope) | (np.abs(slope - sum(linear)) > _SAME_SLOPE * size)
            for is_infinite, points in ((True, on_kink & jumps), (False, on_kink & differs)):
                if points.any():
                    yield Flaw(next(iter(direction)), is_infinite, points)

    def _directions(self, unknowns: list[sympy.Symbol]) -> Iterator[dict[sympy.Symbol, Any]]:
        """Yield each way along each axis, and then oblique ones: √(u v) is flat along both axes at 0."""
        for unknown in unknowns:
            yield from ({unknown: way} for way in self._ways[unknown])
        random = np.random.default_rng(0)
        for fields, gradients in product((0, 1), repeat=2) if len(unknowns) > 1 else ():
            yield {
                unknown: random.uniform(1, 2)
                * self._ways[unknown][gradients if unknown in self._field_of else fields]
                for unknown in sorted(unknowns, key=self._field_of.__contains__)
            }
