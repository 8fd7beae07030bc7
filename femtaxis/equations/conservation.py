"""The totals that a model's sources leave unchanged, such as S + I, and the values that ``mass`` sets."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import permutations
from numbers import Real
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from .form import Form
from .monomials import Monomial, Monomials
from .numeric import compute

_ROUND_OFF = 1e-14  # of the terms of a sum: some tens of ulps
_TYPED = 1e-10  # weights copied from a message, which shows 12 digits, are the same total


def conserved_weights(
    rates: Sequence[Sequence[sympy.Expr]], allowed: Sequence[bool], numbers: Mapping[sympy.Symbol, float]
) -> NDArray:
    """Return rows c, in reduced echelon form, with Σ c_i rate_i = 0 for each list in ``rates``.

    Only the ``allowed`` components may take part. Rates are multiplied out over one denominator, and unlike
    terms are taken to be independent. So a total that is found is truly conserved, which sampling the rates
    could not promise.
    """
    columns = np.flatnonzero(allowed).tolist()
    balances: dict[tuple[int, Monomial], NDArray] = defaultdict(lambda: np.zeros(len(columns)))
    for place, rate in enumerate(rates):
        monomials = Monomials(numbers)
        for k, terms in enumerate(monomials.over_one_denominator([monomials.of(rate[i]) for i in columns])):
            for term, coefficient in terms.items():
                balances[place, term][k] += coefficient
    rows = [row / np.abs(row).max() for row in balances.values() if row.any()]
    basis = _null_space(np.array(rows).reshape(len(rows), len(columns)))
    weights = np.zeros((len(basis), len(allowed)))
    weights[:, columns] = basis
    return weights


def _null_space(matrix: NDArray) -> NDArray:
    """Eliminate from the last column, so that each total has weight 1 on its first field."""
    basis = list(np.eye(matrix.shape[1]))
    for row in matrix:
        # Compare each product with its own terms: a rate of 1e-20 is still a rate.
        products = [p if abs(p := row @ c) > _ROUND_OFF * (np.abs(row) @ np.abs(c)) else 0.0 for c in basis]
        if any(products):
            last = max(k for k, product in enumerate(products) if product)
            pivot, scale = basis.pop(last), products.pop(last)
            basis = [c - product / scale * pivot for c, product in zip(basis, products, strict=True)]
    return np.array(basis).reshape(len(basis), matrix.shape[1])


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
        np.linalg.matrix_rank(rows, rtol=_TYPED) for rows in (named, np.vstack([named, weights])) if len(rows)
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
                row[np.abs(row) < _ROUND_OFF * other] = 0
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
