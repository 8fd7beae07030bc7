"""Delays in a model's equations.

The translator takes a delay inside whatever it is applied to: delayed(g(u, t), τ) is g(delayed(u, τ), t − τ).
So each delayed field is one of the model's own components, at a fixed lag.
"""

from collections.abc import Mapping

import sympy

from femtaxis.support.errors import FemtaxisError

from .derived import Derived
from .form import Form
from .numeric import compute
from .symbols import slope


def delays_of(form: Form) -> list[Derived]:
    return [field for field in form.derived if field.kind == "delayed"]


def lag_of(field: Derived, numbers: Mapping[sympy.Symbol, float]) -> float:
    lag = float(compute(field.option, numbers))
    if not 0 <= lag < float("inf"):
        raise FemtaxisError(f"The delay in {field.symbol} is {lag:g}. It must be a number from 0 up.")
    return lag


def without_delays(expression: sympy.Expr, form: Form) -> sympy.Expr:
    """Return what an expression is in a state that does not change."""
    present = {field.symbol: field.argument for field in delays_of(form)}
    slopes = {slope(a, axis): slope(b, axis) for a, b in present.items() for axis in range(form.dim)}
    return expression.xreplace(present | slopes) if present else expression
