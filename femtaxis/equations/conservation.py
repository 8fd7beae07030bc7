"""Find the totals that a model's sources leave unchanged, such as S + I in an epidemic."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from .monomials import Monomial, Monomials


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
        products = [p if abs(p := row @ c) > 1e-14 * (np.abs(row) @ np.abs(c)) else 0.0 for c in basis]
        if any(products):
            last = max(k for k, product in enumerate(products) if product)
            pivot, scale = basis.pop(last), products.pop(last)
            basis = [c - product / scale * pivot for c, product in zip(basis, products, strict=True)]
    return np.array(basis).reshape(len(basis), matrix.shape[1])
