"""The mean of a diffusivity along an edge, over the values that the fields take between its ends.

Then mean(D) (u_b − u_a) = Φ(u_b) − Φ(u_a) for the Kirchhoff potential Φ = ∫ D du. The value of D at the
middle would stall a front whose diffusion starts above a threshold, and be infinite beside an empty vertex
for u^0.7.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy

from femtaxis.equations.calculus import linear_power, power_integral
from femtaxis.equations.form import Form
from femtaxis.equations.kinks import kinks
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import ONE, ZERO, Less, Magnitude, Maximum, Minimum, Where, derivative

from ..kernels.program import Program

Ends = Mapping[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]

_MOST_KINKS, _STRETCHES = 4, 8  # sorting more kinks would swell the code, so equal stretches stand in
_DEGREE, _HIGHEST_DEGREE = 7, 15  # for what is no polynomial, and at most: 4 and 8 Gauss points
_GENERIC = np.float64(1.37)  # a value at which no usual formula vanishes
_NEAR_ZERO, _LEVEL = np.array([1e-20, 1e-40]), 0.01  # a D that differs by more between these has no limit > 0
_CLOSE = sympy.Float(1e-5)  # ends that differ by less, relatively, lose too many digits in a difference
_EMPTY = sympy.Float(1e-30)  # where a diffusivity that blows up at zero stops growing


def edge_mean(
    program: Program, factor: sympy.Expr, symbol: sympy.Symbol, ends: Ends, is_own: bool = True
) -> sympy.Expr:
    """Return the mean of the factor of ∇(symbol). ``ends`` has the two values of all that varies.

    Where the middle will do, the model's own symbols are left in the result, and stand for their values
    there.
    """
    form = program.form
    if not factor.has(symbol) or (
        derivative(derivative(factor, symbol), symbol) == 0 and not _gaps(factor, symbol, form)
    ):
        return program.prepared(factor)
    if factor.is_Add:
        return sympy.Add(*(edge_mean(program, term, symbol, ends, is_own) for term in factor.args))
    parts = sympy.Mul.make_args(factor)
    for part in parts:
        if part.is_Pow and not part.exp.is_Integer and (power := linear_power(part, symbol)):
            # The slope of max(L, 0) is 0 or 1, and the power's mean knows by itself where it is 0.
            inside = {c: _truth(c, power[0]) for c in factor.atoms(Less) if _truth(c, power[0]) is not None}
            rest = sympy.Mul(*(p for p in parts if p is not part)).xreplace(inside)
            if not _gaps(rest, symbol, form):
                return program.prepared(rest) * _power_mean(program, symbol, ends, power[0], power[2])
    if is_own or _gaps(factor, symbol, form):
        return path_mean(program, factor, ends)
    return program.prepared(factor)


def path_mean(program: Program, factor: sympy.Expr, ends: Ends) -> sympy.Expr:
    """Return the mean by Gauss's rule on each stretch between the kinks."""
    let, prepared = program.let, program.prepared(factor)
    ends = {symbol: pair for symbol, pair in ends.items() if prepared.has(symbol)}
    if not ends:
        return prepared
    rises = {symbol: let(b - a) for symbol, (a, b) in ends.items()}
    gaps = {g if str(g) < str(-g) else -g: None for g in kinks(factor, program.form) if g.has(*ends)}
    cuts = [sympy.Rational(k, _STRETCHES) for k in range(1, _STRETCHES)] if len(gaps) > _MOST_KINKS else []
    for gap in () if cuts else gaps:
        a, b = (let(program.prepared(gap).xreplace({s: pair[k] for s, pair in ends.items()})) for k in (0, 1))
        cut = let(Where(Less(a * b, ZERO), a / (a - b), ZERO))
        for k, other in enumerate(cuts):  # an insertion sort
            cuts[k], cut = let(Minimum(other, cut)), let(Maximum(other, cut))
        cuts.append(cut)
    points, weights = np.polynomial.legendre.leggauss(_points(factor, ends))
    total = ZERO
    for low, high in pairwise([ZERO, *cuts, ONE]):
        width, mean = let(high - low), ZERO
        for point, weight in zip(points, weights, strict=True):
            share = let(low + width * sympy.Float((1 + point) / 2))
            there = {symbol: let(a + share * rises[symbol]) for symbol, (a, _) in ends.items()}
            mean += sympy.Float(weight / 2) * let(prepared.xreplace(there))
        total += width * mean if width.is_Number else let(Where(Less(ZERO, width), width * mean, ZERO))
    return let(total)


@lru_cache(maxsize=128)
def has_fronts(form: Form) -> bool:
    """Tell whether a field's diffusion is bound to make fronts or cusps, which polynomials hold back.

    It is if it has a threshold, or if it degenerates at 0 and a wall holds the field there.
    """
    for i, component in enumerate(form.components):
        symbol, own = component.symbol, derivative(component.flux[0], component.gradient[0])
        gaps = [gap for gap in _switches(own, symbol, form) if gap.free_symbols.isdisjoint(form.slopes)]
        if any(gap not in (symbol, -symbol) for gap in gaps) or (component.lower is None and gaps):
            return True
        if i in degenerate(form) and any(c.dirichlet and c.values.get(i) == 0 for c in form.conditions):
            return True
    return False


@lru_cache(maxsize=128)
def degenerate(form: Form) -> tuple[int, ...]:
    """Return the components whose own diffusion vanishes or blows up where they are 0."""
    found = []
    for i, component in enumerate(form.components):
        own = derivative(component.flux[0], component.gradient[0])
        if own.has(component.symbol) and own.free_symbols.isdisjoint(form.slopes):
            values = dict.fromkeys(own.free_symbols, _GENERIC) | {component.symbol: _NEAR_ZERO}
            low, lower = np.abs(compute(own, values))
            if not (1 - _LEVEL) * low < lower < (1 + _LEVEL) * low:
                found.append(i)
    return tuple(found)


def _switches(factor: sympy.Expr, symbol: sympy.Symbol, form: Form) -> list[sympy.Expr]:
    bases = {power.base for power in factor.atoms(sympy.Pow)}
    return [gap for gap in _gaps(factor, symbol, form) if gap not in bases]


def _gaps(factor: sympy.Expr, symbol: sympy.Symbol, form: Form) -> list[sympy.Expr]:
    return [gap for gap in kinks(factor, form) if gap.has(symbol)]


def _truth(comparison: sympy.Expr, base: sympy.Expr) -> sympy.Expr | None:
    """Return the value of a comparison wherever the base is positive, if that settles it."""
    gap = comparison.args[1] - comparison.args[0]
    return ONE if gap == base else ZERO if gap == -base else None


def _points(factor: sympy.Expr, ends: Ends) -> int:
    """Return how many Gauss points integrate the factor exactly, if it is made of low powers."""

    def degree(part: sympy.Expr) -> float:
        if not part.has(*ends):
            return 0
        if part.is_Symbol or part.is_Mul:
            return sum(map(degree, part.args)) if part.args else 1
        if part.is_Pow and part.exp.is_Integer and part.exp > 0:
            return int(part.exp) * degree(part.base)
        if part.is_Add or isinstance(part, Maximum | Minimum | Magnitude | Where):
            return max(map(degree, part.args[1:] if isinstance(part, Where) else part.args))
        return _DEGREE

    return int(min(degree(factor), _HIGHEST_DEGREE)) // 2 + 1


def _power_mean(
    program: Program, symbol: sympy.Symbol, ends: Ends, base: sympy.Expr, exponent: sympy.Expr
) -> sympy.Expr:
    """Return the mean of L^p over L > 0."""
    let, base, exponent = program.let, program.prepared(base), program.prepared(exponent)
    others = {s: let((a + b) / 2) for s, (a, b) in ends.items() if s != symbol and (base * exponent).has(s)}
    exponent = exponent.xreplace(others)
    a, b = (let(base.xreplace(others | {symbol: end})) for end in ends[symbol])
    low, high = (let(Maximum(end, ZERO) + _EMPTY) for end in (a, b))
    secant = (power_integral(high, exponent) - power_integral(low, exponent)) / (b - a)
    tangent = Where(Less(a + b, ZERO), ZERO, ((low + high) / 2) ** exponent)
    return let(Where(Less(_CLOSE * (low + high), Magnitude(b - a)), secant, tangent))
