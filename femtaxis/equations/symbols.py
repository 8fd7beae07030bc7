"""The SymPy symbols and switching functions that equations are made of.

SymPy's own Piecewise, Max and Abs try to prove things about their arguments, which takes seconds on a
flux limiter. These only differentiate. A condition is a number, 1 or 0.
"""

import math
from functools import lru_cache

import sympy

from .categories import CLASS_PREFIX

X, Y, Z, T = sympy.symbols("x y z t")
COORDINATES = (X, Y, Z)
NORMAL = tuple(sympy.Symbol(f"normal.{axis}") for axis in "xyz")  # of a surface
WALL_NORMAL = tuple(sympy.Symbol(f"wall normal.{axis}") for axis in "xyz")  # outward, and along a surface
# The part of a gradient that sits on a jump of a coefficient. It is 0 at any one point.
JUMP = tuple(sympy.Symbol(f"jump.{axis}") for axis in "xyz")
ZERO, ONE = sympy.S.Zero, sympy.S.One
_ROUND_OFF = sympy.Float(1e-14)  # some tens of ulps: what interpolating between equal values can lose


def real_value(number: sympy.Expr) -> float:
    """Return a constant as a float, NaN if it is complex or undefined."""
    return float(number) if number.is_extended_real else math.nan


def slope(symbol: sympy.Symbol, axis: int) -> sympy.Symbol:
    """Return the symbol for a partial derivative. No user's name can be spelt like it."""
    return sympy.Symbol(f"∂{'xyz'[axis]} {symbol.name}")


@lru_cache(maxsize=50_000)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Differentiate. SymPy's ``diff`` is far slower, and turns u**k into k*u**k/u, undefined at u = 0."""
    parts = expression.args
    if not parts:
        return ONE if expression == symbol else ZERO
    slopes = [derivative(part, symbol) for part in parts]
    if all(inner is ZERO for inner in slopes):
        return ZERO
    if expression.is_Add:
        return sympy.Add(*slopes)
    if expression.is_Mul:
        varying = [k for k, inner in enumerate(slopes) if inner is not ZERO]
        return sympy.Add(*(_product(*parts[:k], slopes[k], *parts[k + 1 :]) for k in varying))
    if expression.is_Pow:
        base, exponent = parts
        through_base = ZERO if slopes[0] is ZERO else exponent * base ** (exponent - 1) * slopes[0]
        if slopes[1] is ZERO:
            share = _logistic_slope(base, symbol) if exponent.is_negative else None
            return through_base if share is None else exponent * expression * share
        return through_base + Where(Less(ZERO, base), expression * sympy.log(base), ZERO) * slopes[1]
    if isinstance(expression, Comparison | Where | Maximum | Minimum | Magnitude | Sided):
        return expression._eval_derivative(symbol)
    return expression.fdiff() * slopes[0]


def _logistic_slope(base: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr | None:
    """Return the slope of log(c + a exp(z)) as z′/(1 + c exp(−z)/a), which has no ∞/∞ where z is large."""
    constant, rest = base.as_coeff_Add()
    factor, growth = rest.as_coeff_Mul()
    if constant == 0 or growth.func is not sympy.exp:
        return None
    return derivative(growth.args[0], symbol) / (1 + constant / factor / growth)


def _product(*factors: sympy.Expr) -> sympy.Expr:
    """Multiply, and join u·u**(k − 1), which SymPy leaves as 0·∞ at u = 0."""
    product = sympy.Mul(*factors)
    if all(factor.exp.is_Number for factor in sympy.Mul.make_args(product) if factor.is_Pow):
        return product
    exponents: dict[sympy.Expr, sympy.Expr] = {}
    for factor in sympy.Mul.make_args(product):
        base, exponent = factor.args if factor.is_Pow else (factor, ONE)
        exponents[base] = exponents.get(base, ZERO) + exponent
    return sympy.Mul(*(base**exponent for base, exponent in exponents.items()))


class Comparison(sympy.Function):
    """A function of two numbers that is constant but for its jumps."""

    @property
    def gap(self) -> sympy.Expr:
        """An expression that passes through 0 at each jump."""
        return self.args[0] - self.args[1]

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return ZERO


class Less(Comparison):
    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(float(a) < float(b)) if a.is_Number and b.is_Number else None


class LessEqual(Comparison):
    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(float(a) <= float(b)) if a.is_Number and b.is_Number else None


class Floor(Comparison):
    """⌊a/b⌋, which compares a with every multiple of b. It divides, since 49 · (1/49) is less than 1."""

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return sympy.floor(a / b) if a.is_Number and b.is_Number else None

    @property
    def gap(self) -> sympy.Expr:
        a, b = self.args
        return a - b * Floor(a + b / 2, b)


def equal(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """Return 1 where a = b to within round-off, else 0. Only 0 equals 0."""
    slack = _ROUND_OFF * Magnitude(b)
    return LessEqual(a, b + slack) * LessEqual(b - slack, a)


class Where(sympy.Function):
    """``a`` where the condition is not 0, else ``b``. The branch not taken may be undefined."""

    @classmethod
    def eval(cls, condition: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if condition.is_Number:
            return b if condition.is_zero else a
        return a if a == b else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, a, b = self.args
        return Where(condition, derivative(a, symbol), derivative(b, symbol))


class Maximum(sympy.Function):
    """The larger of two values. At a tie it has the slope of the first."""

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return max(a, b, key=float) if a.is_Number and b.is_Number else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return Where(Less(a, b), derivative(b, symbol), derivative(a, symbol))


class Minimum(sympy.Function):
    """The smaller of two values. At a tie it has the slope of the first."""

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return min(a, b, key=float) if a.is_Number and b.is_Number else None

    def as_real_imag(self, deep: bool = True, **hints: object) -> tuple[sympy.Expr, sympy.Expr]:
        return self, ZERO

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        a, b = self.args
        return Where(Less(b, a), derivative(b, symbol), derivative(a, symbol))


class Magnitude(sympy.Function):
    """The absolute value of a real number."""

    @classmethod
    def eval(cls, a: sympy.Expr) -> sympy.Expr | None:
        return abs(a) if a.is_Number else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        (a,) = self.args
        return Where(Less(a, ZERO), -ONE, ONE) * derivative(a, symbol)


class Sided(sympy.Function):
    """Sided(u, upper, field) is u. At a kink, slopes are taken as u rises, or as it falls if it is at upper.

    If u is a gradient, ``field`` is the `Sided` of its field: that moves too, and so leaves its own kinks.
    """

    @classmethod
    def eval(cls, unknown: sympy.Expr, upper: sympy.Expr, field: sympy.Expr) -> sympy.Expr | None:
        return unknown if unknown.is_Number else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return derivative(self.args[0], symbol)


def class_symbol(parameter: sympy.Symbol) -> sympy.Symbol:
    """Return the symbol for a parameter's value at the nearest pixel, sample or vertex."""
    return sympy.Symbol(CLASS_PREFIX + parameter.name)
