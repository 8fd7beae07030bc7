"""Solve with a matrix that is only applied, by GMRES with the factors of a sparse matrix near it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from .direct import Factors, SingularError

Map = Callable[[NDArray], NDArray]

_BACKWARD_ERROR = 1e-14  # as direct factors leave, so that no caller need know the difference
_WORST_BACKWARD_ERROR = 1e-11  # accepted where round-off in the products keeps it from the above
_CYCLE_TOLERANCE = 1e-8  # two cycles then reach round-off
_CYCLE_LENGTH = 100  # a smoothing kernel leaves far fewer outlying eigenvalues than this
_MOST_CYCLES = 20  # each must halve the error


def krylov_solve(product: Map, precondition: Map, right: NDArray, rows: NDArray, units: NDArray) -> NDArray:
    """Solve A x = right by GMRES, preconditioned from the right and restarted from the true residual.

    ``right`` must be complex if A is. The entries of diag(rows) A diag(units) should be of order one.
    """
    if right.ndim == 2:
        return np.column_stack([krylov_solve(product, precondition, b, rows, units) for b in right.T])
    if not np.isfinite(right).all():
        return np.full_like(right, np.nan)
    shape, x, residual = (len(right),) * 2, np.zeros_like(right), rows * right
    operator = LinearOperator(shape, lambda z: rows * product(precondition(z / rows)), dtype=right.dtype)
    error = np.inf
    for _ in range(_MOST_CYCLES):
        z = gmres(operator, residual, rtol=_CYCLE_TOLERANCE, restart=_CYCLE_LENGTH, maxiter=1)[0]
        x = x + precondition(z / rows)
        residual = rows * (right - product(x))
        size = np.abs(x / units).max() + np.abs(rows * right).max()
        before, error = error, np.abs(residual).max() / (size or 1.0)
        if not _BACKWARD_ERROR < error <= before / 2:
            break
    if not error <= _WORST_BACKWARD_ERROR:
        raise SingularError
    return x


class KrylovFactors:
    """Solves with an ``operator`` as `Factors` do with a matrix."""

    def __init__(self, operator: LinearOperator, near: Factors) -> None:
        self._operator, self._near = operator, near

    def solve(self, right: NDArray) -> NDArray:
        near, right = self._near, right.astype(np.result_type(right, self._operator.dtype))
        return krylov_solve(self._operator.dot, near.solve, right, near.row_scales, near.units)

    def solve_transposed(self, right: NDArray) -> NDArray:
        near, right = self._near, right.astype(np.result_type(right, self._operator.dtype))
        return krylov_solve(self._operator.T.dot, near.solve_transposed, right, near.units, near.row_scales)
