"""Where an expression may have no plain derivative, and from which side its slope is then taken."""

from collections.abc import Iterator
from functools import lru_cache

import sympy

from .form import Form
from .functions import elementary, uncapped_arguments
from .symbols import ZERO, Comparison, Magnitude, Maximum, Minimum, Sided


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
    if isinstance(part, Comparison | Maximum | Minimum):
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
    terms = list(sympy.Add.make_args(expression))
    if not kinks(expression, form):
        return expression
    for k, term in enumerate(terms):
        marks = {}
        for c in form.components if kinks(term, form) else ():
            marks[c.symbol] = Sided(c.symbol, sympy.oo if c.upper is None else c.upper, ZERO)
            field = marks[c.symbol] if c.symbol in term.free_symbols else ZERO
            marks |= {slope: Sided(slope, sympy.oo, field) for slope in c.gradient}
        terms[k] = term.xreplace(marks)
    return sympy.Add(*terms)
