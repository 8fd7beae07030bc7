"""Sparse LU of a Jacobian with a few dense rows and columns around it.

Dense rows would ruin the ordering, so only J is factored and the border is eliminated by blocks. One step of
refinement makes that stable even where J itself is singular (Govaerts and Pryce 1990).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu


class SingularError(ArithmeticError):
    """A matrix has no usable factors."""


class Factors:
    """LU factors of a real or complex matrix. ``units`` are the sizes of the unknowns, for fair pivots."""

    def __init__(self, matrix: Any, units: NDArray) -> None:
        matrix = sparse.csr_array(matrix)
        self._units, self._is_complex = units, np.iscomplexobj(matrix.data)
        counts, entries = np.diff(matrix.indptr), matrix.data * units[matrix.indices]
        if not counts.all() or not np.isfinite(entries).all():
            raise SingularError
        self._rows = 1 / np.maximum(np.maximum.reduceat(np.abs(entries), matrix.indptr[:-1]), 1e-300)
        # Rows read as columns give the transpose, which SuperLU takes without a conversion.
        arrays = (entries * np.repeat(self._rows, counts), matrix.indices.copy(), matrix.indptr.copy())
        try:
            self._lu = splu(
                sparse.csc_array(arrays, shape=matrix.shape),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-3,
                relax=4,
                panel_size=8,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise SingularError from None

    def solve(self, right: NDArray) -> NDArray:
        """Solve for one right-hand side, or for each column of several."""
        if np.iscomplexobj(right) and not self._is_complex:
            return self.solve(right.real) + 1j * self.solve(right.imag)
        return (self._lu.solve((right.T * self._rows).T, "T").T * self._units).T

    def solve_transposed(self, right: NDArray) -> NDArray:
        """Solve with the transpose, for one right-hand side of the matrix's type."""
        return self._lu.solve(right * self._units) * self._rows


def fastest_rate(jacobian: sparse.csr_array, mass: sparse.csr_array) -> float:
    """Return the size of the fastest rates in a typical row of M y' = J y."""
    weights, rates = mass.diagonal(), np.abs(jacobian.diagonal())
    moving = (weights > 0) & (rates > 0)
    return float(np.median(rates[moving] / weights[moving])) if moving.any() else 1.0


class Bordered:
    """The matrix [[A, columns], [rows, corner]] with A = J − shift·M.

    Without a ``shift``, one at the level of round-off keeps the factors of a singular J finite.
    """

    def __init__(
        self, jacobian: sparse.csr_array, mass: sparse.csr_array, units: NDArray, columns: NDArray,
        rows: NDArray, corner: NDArray | None = None, shift: complex = 0.0,
    ) -> None:  # fmt: skip
        self._matrix = jacobian - (shift + 3e-14 * fastest_rate(jacobian, mass)) * mass
        self._factors = Factors(self._matrix, units)
        self._columns, self._rows = columns, rows
        self._corner = np.zeros((len(rows), len(rows))) if corner is None else corner
        if len(rows):
            self._images = self._factors.solve(columns)
            complement = self._corner - rows @ self._images
            if not np.isfinite(complement).all() or not np.abs(complement).max(axis=1).all():
                raise SingularError
            self._scales = 1 / np.abs(complement).max(axis=1)
            try:
                self._inverse = np.linalg.inv(complement * self._scales[:, None])
            except linalg.LinAlgError:
                raise SingularError from None

    def solve(self, right: NDArray, below: NDArray) -> tuple[NDArray, NDArray]:
        """Return x and z with A x + columns z = right and rows x + corner z = below."""
        if not len(below):
            return self._factors.solve(right), below
        x, z = self._eliminate(right, below)
        dx, dz = self._eliminate(
            right - self._matrix @ x - self._columns @ z, below - self._rows @ x - self._corner @ z
        )
        return x + dx, z + dz

    def _eliminate(self, right: NDArray, below: NDArray) -> tuple[NDArray, NDArray]:
        x = self._factors.solve(right)
        z = self._inverse @ (self._scales * (below - self._rows @ x))
        return x - self._images @ z, z
