"""Solve with a sparse matrix that has a few dense rows and columns around it.

Dense rows would ruin the ordering, so the border is eliminated by blocks. One step of iterative refinement
makes that stable even where the sparse matrix is singular (Govaerts and Pryce 1990).
"""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .direct import Factors, SingularError
from .krylov import krylov_solve


class Bordered:
    """[[matrix, columns], [rows, corner]]. If ``matrix`` is only applied, ``factors`` are approximate."""

    def __init__(
        self, matrix: sparse.csr_array | LinearOperator, factors: Factors, columns: NDArray, rows: NDArray,
        corner: NDArray | None = None,
    ) -> None:  # fmt: skip
        self._matrix, self._factors, self._columns, self._rows = matrix, factors, columns, rows
        self._corner = np.zeros((len(rows), len(rows))) if corner is None else corner
        self._images = factors.solve(columns) if len(rows) else columns
        complement = self._corner - rows @ self._images
        self._sizes = np.abs(complement).max(axis=1, initial=0)
        if not np.isfinite(self._sizes).all() or not self._sizes.all():
            raise SingularError
        self._complement = complement / self._sizes[:, None]
        if np.linalg.slogdet(self._complement).sign == 0:
            raise SingularError

    def solve(self, right: NDArray, below: NDArray) -> tuple[NDArray, NDArray]:
        """Return x and z with matrix x + columns z = right and rows x + corner z = below."""
        whole = np.concatenate([right, below])
        if isinstance(self._matrix, LinearOperator):
            whole = whole.astype(np.result_type(whole, self._matrix.dtype, self._complement))
            solution = krylov_solve(self._product, self._eliminate, whole, *self._scales())
        else:
            solution = self._eliminate(whole)
            if len(below):
                solution += self._eliminate(whole - self._product(solution))
        return solution[: len(right)], solution[len(right) :]

    def solve_transposed(self, right: NDArray, below: NDArray) -> tuple[NDArray, NDArray]:
        """Solve with the transpose of the whole, not conjugated, and with the same factors."""
        return self._transposed.solve(right, below)

    @cached_property
    def _transposed(self) -> "Bordered":
        own = self._factors
        factors: Any = SimpleNamespace(solve=own.solve_transposed, row_scales=own.units, units=own.row_scales)
        return Bordered(self._matrix.T, factors, self._rows.T, self._columns.T, self._corner.T)

    def _product(self, whole: NDArray) -> NDArray:
        x, z = whole[: len(self._columns)], whole[len(self._columns) :]
        return np.concatenate([self._matrix @ x + self._columns @ z, self._rows @ x + self._corner @ z])

    def _eliminate(self, whole: NDArray) -> NDArray:
        x = self._factors.solve(whole[: len(self._columns)])
        # Beside a singular matrix the Schur complement is ill-conditioned, and its inverse would not do.
        z = np.linalg.solve(self._complement, ((whole[len(x) :] - self._rows @ x).T / self._sizes).T)
        return np.concatenate([x - self._images @ z, z])

    def _scales(self) -> tuple[NDArray, NDArray]:
        """Extend to the border the scales that bring the rows and the columns to order one."""
        rows, units = self._factors.row_scales, self._factors.units
        largest = np.abs(self._columns.T * rows).max(axis=1, initial=0)
        units = np.append(units, 1 / np.where(largest > 0, largest, 1.0))
        return np.append(rows, 1 / (np.abs(np.hstack([self._rows, self._corner])) @ units)), units
