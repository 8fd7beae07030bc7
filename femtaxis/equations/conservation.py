"""Find the totals that a model's sources leave unchanged, such as S + I in an epidemic."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from .numeric import compute
from .symbols import ONE, Where

_MOST_TERMS = 2000
_Terms = dict[sympy.Expr, float]


def conserved_weights(
    rates: Sequence[Sequence[sympy.Expr]], allowed: Sequence[bool], numbers: Mapping[sympy.Symbol, float]
) -> NDArray:
    """Return rows c, in reduced echelon form, with Σ c_i rate_i = 0 for each list in ``rates``.

    Only the ``allowed`` components may take part. Rates are multiplied out, and unlike terms are taken to be
    independent. So a total that is found is truly conserved, which sampling the rates could not promise.
    """
    columns = np.flatnonzero(allowed).tolist()
    balances: dict[tuple[int, sympy.Expr], NDArray] = defaultdict(lambda: np.zeros(len(columns)))
    for place, rate in enumerate(rates):
        for k, column in enumerate(columns):
            for term, coefficient in _terms(rate[column], numbers).items():
                balances[place, term][k] += coefficient
    rows = [row / np.abs(row).max() for row in balances.values() if row.any()]
    basis = _null_space(np.array(rows).reshape(len(rows), len(columns)))
    weights = np.zeros((len(basis), len(allowed)))
    weights[:, columns] = basis
    return weights


def _terms(expression: sympy.Expr, numbers: Mapping[sympy.Symbol, float]) -> _Terms:
    if expression.free_symbols <= numbers.keys():
        return {ONE: float(np.nan_to_num(compute(expression, numbers)))}
    terms: _Terms = defaultdict(float)
    if expression.is_Add:
        for part in expression.args:
            for term, coefficient in _terms(part, numbers).items():
                terms[term] += coefficient
        return terms
    if isinstance(expression, Where):
        condition, *branches = expression.args
        for taken, branch in zip((condition, ONE - condition), branches, strict=True):
            for term, coefficient in _terms(branch, numbers).items():
                terms[taken * term] += coefficient
        return terms
    if expression.is_Mul:
        first, rest = (_terms(part, numbers) for part in expression.as_two_terms())
        if len(first) * len(rest) <= _MOST_TERMS:
            for a, p in first.items():
                for b, q in rest.items():
                    terms[a * b] += p * q
            return terms
    return {expression: 1.0}


def _null_space(matrix: NDArray) -> NDArray:
    """Eliminate from the last column, so that each total has weight 1 on its first field."""
    basis = list(np.eye(matrix.shape[1]))
    for row in matrix:
        # Compare each product with its own terms: a rate of 1e-20 is still a rate.
        products = [p if abs(p := row @ c) > 1e-14 * (np.abs(row) @ np.abs(c)) else 0.0 for c in basis]
        if any(products):
            last = max(k for k, product in enumerate(products) if product)
            pivot, scale = basis.pop(last), products.pop(last)
            basis = [c - product / scale * pivot for c, product in zip(basis, products, strict=True)]
    return np.array(basis).reshape(len(basis), matrix.shape[1])
