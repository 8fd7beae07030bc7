"""The functions of the language. To add one, add its entry to `FUNCTIONS`; no other file needs to know.

A smooth function of one argument is an `Elementary`::

    Elementary("asinh", value=np.arcsinh, library="asinh", derivative=lambda a: (1 + a**2) ** -0.5, parity=-1)

Any other is a `Function` whose ``form`` writes it in terms of those and of the switches in `symbols`. The
switches are how every analysis finds a kink (`Maximum`, `Minimum`, `Magnitude`) or a jump (`Comparison`)::

    Function("ceil", lambda a: -Floor(-a, ONE), latex=lambda a: f"⌈{a}⌉")

A new function is built in only where it is called, so a field or a parameter may still have its name.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
import sympy

from .symbols import ONE, ZERO, Floor, Less, Magnitude, Maximum, Minimum, Where, real_value
from .syntax import MAX_NESTING

#: SymPy computes with exact integers of any size, so 9**9**9 would never return. Larger ones are floats.
LARGEST_EXACT = 1000
_CAP = sympy.Integer(LARGEST_EXACT)
_CUT = sympy.Float(-math.pi), sympy.Float(math.pi)  # an angle on either side of the negative x axis
_TINY = sympy.Float(1e-150)  # it changes no sum but 0, and its square is still a float
LARGEST_SPLIT = 100  # with a larger a, exp(b) can overflow where exp(a + b) is still moderate


@dataclass(frozen=True)
class Function:
    name: str
    #: From scalars to SymPy. None for the operators on vectors and conditions, which `Translator` works out.
    form: Callable[..., sympy.Expr] | None = None
    arity: tuple[int, int] = (1, 1)  #: the least and the greatest number of arguments
    latex: Callable[..., str] | None = None  #: from that of the arguments; by default the name and brackets

    def __call__(self, *scalars: sympy.Expr) -> sympy.Expr:
        assert self.form is not None
        return self.form(*scalars)


@dataclass(frozen=True, kw_only=True)
class Elementary(Function):
    """A function that stays a node of the expression. The facts after ``derivative`` guide the searches."""

    value: Callable[[Any], Any]  #: on NumPy arrays
    library: str  #: the function of C's math.h that compiled code calls
    #: In SymPy, by arithmetic and functions that have an entry. None for SymPy's own function of this name.
    derivative: Callable[[sympy.Expr], sympy.Expr] | None = None
    slope: Callable[[Any], Any] | None = None  #: the derivative on arrays, if its formula is not to be used
    pole: Callable[[sympy.Expr], sympy.Expr] | None = None  #: of the argument, and 0 where it is infinite
    parity: Literal[-1, 0, 1] = 0  #: f(−a) = parity · f(a), unless it is 0
    sign: Literal["positive", "same", None] = None  #: "same" as the argument's
    is_periodic: bool = False  #: it repeats after 2π
    is_exponential: bool = False  #: it grows, or nears its limits, faster than any power
    constant_from: float = math.inf  #: from this argument on, its float no longer changes

    def __call__(self, *scalars: sympy.Expr) -> sympy.Expr:
        return self.form(*scalars) if self.form else self.applied(*scalars)

    def applied(self, argument: sympy.Expr) -> sympy.Expr:
        return _folded(self.value, argument) if argument.is_Number else self._node(argument)

    @property
    def can_be_infinite(self) -> bool:
        """Whether a float can lie on its pole. None does on a multiple of π/2."""
        return self.pole is not None and not self.is_periodic

    @cached_property
    def _node(self) -> type:
        """Unlike SymPy's own classes, this one never turns into a function that has no entry."""
        if (derivative := self.derivative) is None:
            return getattr(sympy, self.name)
        methods = {
            "eval": classmethod(lambda _, a: self.applied(a) if a.is_Number else None),
            "fdiff": lambda node, _=1: derivative(*node.args),
        }
        return type(self.name, (sympy.Function,), methods)


def elementary(kind: type) -> Elementary | None:
    """Return the entry for the ``func`` of a SymPy expression. Arithmetic and the switches have none."""
    entry = FUNCTIONS.get(kind.__name__)
    return entry if isinstance(entry, Elementary) else None


def elementary_parts(expression: sympy.Expr) -> list[tuple[Elementary, sympy.Expr]]:
    """Return the entry and the argument of each elementary function in an expression."""
    calls = expression.atoms(sympy.Function)
    return [(entry, call.args[0]) for call in calls if (entry := elementary(call.func))]


def uncapped_arguments(part: sympy.Expr) -> tuple[sympy.Expr, ...]:
    """Return the arguments, without a cap that changes no value and so is no kink, as in tanh(min(a, 20))."""
    if (entry := elementary(part.func)) and isinstance(inner := part.args[0], Minimum):
        argument, cap = inner.args
        if cap.is_Number and cap >= entry.constant_from:
            return (argument,)
    return part.args


def literal(number: float) -> sympy.Expr:
    whole = number.is_integer() and abs(number) <= LARGEST_EXACT
    return sympy.Integer(int(number)) if whole else sympy.Float(number)


def raised(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number:
        return _folded(np.power, base, exponent)
    power = sympy.Pow(base, literal(float(exponent)) if exponent.is_Float else exponent)
    # SymPy turns sqrt(a**2) into its own Abs wherever it can tell that a is real.
    return power.replace(sympy.Abs, Magnitude) if power.has(sympy.Abs) else power


def _folded(operation: Callable[..., Any], *numbers: sympy.Expr) -> sympy.Expr:
    with np.errstate(all="ignore"):
        return literal(float(operation(*map(real_value, numbers))))


def _exp(exponent: sympy.Expr) -> sympy.Expr:
    """A cap keeps SymPy from splitting exp(1000.0 − 20 t) into two factors that overflow."""
    would_split = exponent.is_Add and abs(real_value(exponent.as_coeff_Add()[0])) > LARGEST_SPLIT
    return _EXP.applied(Minimum(exponent, _CAP) if would_split else exponent)


def _tanh(argument: sympy.Expr) -> sympy.Expr:
    """A cap keeps SymPy from splitting the argument into real and imaginary parts, which can take hours."""
    return _TANH.applied(Minimum(argument, _CAP))


def _erf(argument: Any) -> Any:
    from scipy.special import erf

    return erf(argument)


def _sign(a: sympy.Expr) -> sympy.Expr:
    return Where(Less(ZERO, a), ONE, Where(Less(a, ZERO), -ONE, ZERO))


def _heaviside(a: sympy.Expr, at_zero: sympy.Expr = ONE) -> sympy.Expr:
    return Where(Less(a, ZERO), ZERO, Where(Less(ZERO, a), ONE, at_zero))


def _mod(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """The remainder has the sign of b, as in Python. Its magnitude keeps that true through round-off."""
    return Where(Less(b, ZERO), -ONE, ONE) * Magnitude(a - b * Floor(a, b))


def _atan2(y: sympy.Expr, x: sympy.Expr) -> sympy.Expr:
    """By the tangent of half the angle to the x axis, which has no pole."""
    angle = 2 * _ATAN(y / (raised(x**2 + y**2, sympy.S.Half) + Magnitude(x) + _TINY))
    return Where(Less(x, ZERO), Where(Less(y, ZERO), *_CUT) - angle, angle)


def is_angle(part: sympy.Expr) -> bool:
    """Tell whether it is what `atan2` gave. Its last argument then has no switch of its own."""
    terms = sympy.Add.make_args(part.args[1]) if isinstance(part, Where) else ()
    return any(isinstance(term, Where) and term.args[1:] == _CUT for term in terms)


def _matrix(*rows: str) -> str:
    return r"\begin{pmatrix} " + r" \\ ".join(rows) + r" \end{pmatrix}"


def _cases(condition: str, a: str, b: str) -> str:
    cases = rf"{a} & \text{{if }} {condition} \\ {b} & \text{{otherwise}}"
    return rf"\left(\begin{{cases}} {cases} \end{{cases}}\right)"


_EXP = Elementary(
    "exp", _exp, value=np.exp, library="exp", sign="positive", is_exponential=True, constant_from=710
)
_TANH = Elementary(
    "tanh", _tanh, value=np.tanh, library="tanh", slope=lambda a: 1 / np.cosh(a) ** 2,  # 1 − tanh² cancels
    parity=-1, sign="same", is_exponential=True, constant_from=20,
)  # fmt: skip
_LOG = Elementary("log", value=np.log, library="log", pole=lambda a: a)
_SINH: Elementary = Elementary(
    "sinh", value=np.sinh, library="sinh", derivative=lambda a: _COSH(a),
    parity=-1, sign="same", is_exponential=True,
)  # fmt: skip
_COSH: Elementary = Elementary(
    "cosh", value=np.cosh, library="cosh", parity=1, sign="positive", is_exponential=True,
    derivative=lambda a: _COSH(a) * _TANH(a),  # so that the slope of 1/cosh is 0 far out, and not ∞/∞
)  # fmt: skip
_ERF = Elementary(
    "erf", value=_erf, library="erf", derivative=lambda a: 2 / math.sqrt(math.pi) * _EXP(-(a**2)),
    parity=-1, sign="same", is_exponential=True,
)  # fmt: skip
_ATAN = Elementary(
    "atan", value=np.arctan, library="atan", derivative=lambda a: 1 / (1 + a**2), parity=-1, sign="same"
)
FUNCTIONS: dict[str, Function] = {
    entry.name: entry
    for entry in (
        _EXP,
        _TANH,
        _LOG,
        _SINH,
        _COSH,
        _ERF,
        _ATAN,
        Function("ln", _LOG),
        Function("atan2", _atan2, (2, 2)),
        Function("floor", lambda a: Floor(a, ONE), latex=lambda a: rf"\left\lfloor {a} \right\rfloor"),
        Function("mod", _mod, (2, 2)),
        Function("sign", _sign),
        Function("heaviside", _heaviside, (1, 2), lambda *parts: rf"H\left({', '.join(parts)}\right)"),
        Elementary("sin", value=np.sin, library="sin", parity=-1, is_periodic=True),
        Elementary("cos", value=np.cos, library="cos", parity=1, is_periodic=True),
        Elementary("tan", value=np.tan, library="tan", parity=-1, is_periodic=True, pole=sympy.cos),
        Function("sqrt", lambda a: raised(a, sympy.S.Half), latex=lambda a: rf"\sqrt{{{a}}}"),
        Function("min", lambda *values: reduce(Minimum, values), (2, MAX_NESTING)),
        Function("max", lambda *values: reduce(Maximum, values), (2, MAX_NESTING)),
        Function("volume_filling", lambda density, capacity: 1 - density / capacity, (2, 2)),
        Function("abs", latex=lambda a: rf"\left|{a}\right|"),
        Function("where", arity=(3, 3), latex=_cases),
        Function("vector", arity=(1, 3), latex=lambda *parts: rf"\left({', '.join(parts)}\right)"),
        Function("tensor", arity=(1, 3), latex=_matrix),
        Function("normal", arity=(0, 0), latex=lambda: r"\mathbf{n}"),
        Function("dot", arity=(2, 2)),
        Function("grad"),
        Function("div"),
        Function("lap"),
        Function("mean", latex=lambda a: rf"\overline{{{a}}}"),
        Function("integral", latex=lambda a: rf"\int_\Omega \left({a}\right) dx"),
        Function("convolve", arity=(2, 2), latex=lambda k, a: rf"\left({k} \ast \left({a}\right)\right)"),
        Function(
            "delayed", arity=(2, 2), latex=lambda a, lag: rf"\left.\left({a}\right)\right|_{{t - ({lag})}}"
        ),
    )
}
#: The names that no field or parameter may have. Users' models rely on this list never growing.
RESERVED = frozenset(
    "abs cos div dot exp grad lap log max min sin sqrt tan tanh vector volume_filling where "  # noqa: SIM905
    "and not or pi π scale t x y z".split()
)
