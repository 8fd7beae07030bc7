"""The shape that a density takes at once across an edge of the habitat, or within detail finer than a cell.

The flux D ∇u + B ∇V vanishes where d log u = −B/(u D) dV. If that ratio depends on V alone, then u = ρ(V) w
and the flux is D ρ ∇w, with a w that is continuous however V jumps. For lap(mu*u), ρ = 1/mu (Garlick, Powell,
Hooten and McFarlane 2011), and for lap(u) − div(χ u grad(V)), ρ = exp(χ V).
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
import sympy

from .calculus import linear_power, power_integral
from .form import Form
from .numeric import compute
from .symbols import ONE, ZERO, Comparison, Magnitude, Maximum, Minimum, Where, derivative

_WHOLE = 1e-12  # round-off in an exponent
_CONSTANT = 1e-8  # relative: terms that cancel over many scales leave about half the digits


def level(feature: sympy.Symbol) -> sympy.Symbol:
    """Return the symbol for a typical value of a feature. Counting from it keeps exp(χ V) within range."""
    return sympy.Symbol(f"level of {feature.name}")


def profile(form: Form, index: int, features: Collection[sympy.Symbol]) -> tuple[sympy.Expr, frozenset]:
    """Return ρ for a component, and those of the features whose pull it accounts for."""
    factors = {f: factor for f in features if (factor := _factor(form, index, f)) is not None}
    return sympy.Mul(*factors.values()), frozenset(factors)


@lru_cache(maxsize=512)
def _factor(form: Form, index: int, feature: sympy.Symbol) -> sympy.Expr | None:
    component, transports = form.components[index], form.laws.laws[index].transports
    if not transports or component.lower not in (None, ZERO):
        return None
    diffusivity, pull = transports[0].diffusivities[index], dict(transports[0].pulls).get(feature)
    if pull is None or diffusivity == 0:
        return None
    ratio = pull / (component.symbol * diffusivity)
    if any(part.has(feature) for part in ratio.atoms(Comparison, Maximum, Minimum, Magnitude, Where)):
        return None
    others = sorted(ratio.free_symbols - {feature, *form.numbers}, key=str)
    if not _is_free_of(ratio, others):
        return None
    ratio = ratio.xreplace({symbol: sympy.Rational(3, 7 + k) for k, symbol in enumerate(others)})
    constant, varying = sympy.factor_terms(ratio).as_independent(feature, as_Add=False)
    if _is_free_of(varying, [feature]):
        return sympy.exp(-constant * varying.xreplace({feature: ONE}) * (feature - level(feature)))
    if derivative(derivative(1 / varying, feature), feature) == 0:
        varying = sympy.Pow(1 / varying, -1, evaluate=False)
    if (power := linear_power(varying, feature)) is None:
        return None
    base, rise, exponent = power
    if exponent == -1:
        return base ** _rounded(-constant / rise)
    integral = power_integral(base, exponent)
    return sympy.exp(-constant / rise * (integral - integral.xreplace({feature: level(feature)})))


def _rounded(exponent: sympy.Expr) -> sympy.Expr:
    """Let mu · mu^(−1.0) cancel."""
    is_whole = exponent.is_Float and abs(exponent - round(exponent)) < _WHOLE
    return sympy.Integer(round(exponent)) if is_whole else exponent


def _is_free_of(expression: sympy.Expr, symbols: list[sympy.Symbol]) -> bool:
    """Try it with numbers, which no spelling can mislead. They span many scales, to pass every threshold."""
    generator, everything = np.random.default_rng(0), sorted(expression.free_symbols, key=str)
    values = {symbol: generator.uniform(0.5, 1.5) for symbol in everything}
    values |= {symbol: 10.0 ** generator.uniform(-6, 6, 40) for symbol in symbols}
    found = np.atleast_1d(compute(expression, values))
    found = found[np.isfinite(found)]
    return len(found) > 0 and bool(np.ptp(found) <= _CONSTANT * np.abs(found).max())
