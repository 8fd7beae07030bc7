"""The conserved totals of a model's kinetics, with the mean density that ``mass`` gives each of them."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from numbers import Real
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from .conservation import conserved_weights
from .form import Form
from .numeric import compute


def conserved_totals(
    form: Form, rates: Mapping[sympy.Symbol, sympy.Expr], numbers: Mapping[sympy.Symbol, float], mass: Any
) -> tuple[NDArray, list[float]]:
    """Return the weights (totals, fields) of the fields in ``rates``, and the value of each total."""
    fields = list(rates)
    elliptic = np.array([field.name in form.structure.elliptic for field in fields], dtype=bool)
    # An elliptic equation may help to cancel the rates, but its field is no part of the total.
    order = np.argsort(elliptic, kind="stable")
    weights = conserved_weights([[rates[fields[k]] for k in order]], [True] * len(fields), numbers)
    weights = weights[:, np.argsort(order)] * ~elliptic
    weights = _without_differences(weights[weights.any(axis=1)])
    if not isinstance(mass, Mapping):
        return weights, [_checked_mass(mass)] * len(weights)
    named = np.array([_weights_in(str(text), form, fields, numbers) for text in mass])
    named = named.reshape(len(mass), len(fields))
    ranks = {
        np.linalg.matrix_rank(rows, rtol=1e-10) for rows in (named, np.vstack([named, weights])) if len(rows)
    }
    if len(named) != len(weights) or ranks - {len(weights)}:
        totals = ", ".join(repr(total_text(row, fields)) for row in weights) or "none"
        raise FemtaxisError(f"mass= must give one value for each conserved total. The totals are: {totals}.")
    return named, [_checked_mass(value) for value in mass.values()]


def total_text(weights: NDArray, fields: Sequence[sympy.Symbol]) -> str:
    terms = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.12g}*'}{field}"
        for weight, field in zip(weights, fields, strict=True)
        if weight
    )
    return " ".join(terms).removeprefix("+ ")


def _checked_mass(mass: Any) -> float:
    if not isinstance(mass, Real) or not 0 <= float(mass) < math.inf:
        raise FemtaxisError(f"mass is a mean density and must be a finite number, 0 or more, not {mass!r}.")
    return float(mass)


def _without_differences(weights: NDArray) -> NDArray:
    """Add totals to one another where that removes negative weights: S − E + P becomes S + C + P."""
    for _ in weights:
        for row, other in permutations(weights, 2):
            curable = (row < 0) & (other > 0)
            if curable.any() and (other >= 0).all():
                row += np.max(-row[curable] / other[curable]) * other
                row[np.abs(row) < 1e-14 * other] = 0
    return weights


def _weights_in(
    text: str, form: Form, fields: Sequence[sympy.Symbol], numbers: Mapping[sympy.Symbol, float]
) -> list[float]:
    total = form.expression(text, "mass=")
    weights = [total.diff(field) for field in fields]
    offset = total.xreplace(dict.fromkeys(fields, sympy.S.Zero))
    if offset != 0 or any(not weight.free_symbols <= numbers.keys() for weight in weights):
        raise FemtaxisError(f"{text!r} in mass= is no total. Write a sum of fields, such as 'u + 2*v'.")
    return [float(compute(weight, numbers)) for weight in weights]
