"""Sparse direct solvers. To add one, subclass `DirectSolver` and list it in `SOLVERS`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

# A diagonal pivot is kept down to this share of the largest in its column. That keeps the ordering, which has
# half the fill of one that must allow for any exchange of rows.
_PIVOT_THRESHOLD = 1e-3
_BACKWARD_ERROR = 1e-11  # sound factors leave about 1e-15, so more than this is growth from a small pivot


class SingularError(ArithmeticError):
    """A matrix has no usable factors."""


class DirectSolver(ABC):
    """The LU factors of a real or complex CSR matrix, whose rows have the largest entry 1."""

    entries: int  #: the number of entries in the factors

    @abstractmethod
    def __init__(self, matrix: sparse.csr_array) -> None:
        """Factorise, or raise `SingularError`."""

    @abstractmethod
    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        """Solve for a vector or for each column of an array. It is complex only if the matrix is."""

    @classmethod
    def suits(cls, matrix: sparse.csr_array) -> bool:
        """Tell whether the solver is installed and worth trying on this matrix."""
        return True


class SuperLU(DirectSolver):
    """SciPy's SuperLU, with one minimum-degree order for both rows and columns."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        # Rows read as columns give the transpose, which SuperLU takes without a conversion.
        self._lu = self._factor(matrix.T)
        self.entries = self._lu.nnz

    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        return self._lu.solve(right, "N" if transposed else "T")

    def _factor(self, matrix: sparse.csc_array) -> Any:
        return _superlu(matrix, _PIVOT_THRESHOLD)


class PivotingSuperLU(SuperLU):
    """SuperLU with partial pivoting: slower, and stable for any matrix."""

    def _factor(self, matrix: sparse.csc_array) -> Any:
        return _superlu(matrix, 1.0)


#: In order of preference. Where one fails or loses accuracy, the next is tried.
SOLVERS: dict[str, type[DirectSolver]] = {"superlu": SuperLU, "superlu-pivoting": PivotingSuperLU}


class Factors:
    """Solves A x = b and Aᵀ x = b, for a real or complex sparse matrix A.

    ``units`` are the typical sizes of the unknowns. With them, no choice of units changes the pivots.
    """

    def __init__(self, matrix: Any, units: NDArray | None = None) -> None:
        matrix = sparse.csr_array(matrix)
        self.units = np.ones(matrix.shape[0]) if units is None else units
        counts, entries = np.diff(matrix.indptr), matrix.data * self.units[matrix.indices]
        if not counts.all() or not np.isfinite(entries).all():
            raise SingularError
        self.row_scales = 1 / np.maximum(np.maximum.reduceat(np.abs(entries), matrix.indptr[:-1]), 1e-300)
        self.is_complex = np.iscomplexobj(entries)
        arrays = (entries * np.repeat(self.row_scales, counts), matrix.indices.copy(), matrix.indptr.copy())
        self.solver = _first_accurate(sparse.csr_array(arrays, shape=matrix.shape))

    def solve(self, right: NDArray) -> NDArray:
        """Solve A x = right, for a vector or for each column of an array."""
        return self._solve(right, self.row_scales, self.units, transposed=False)

    def solve_transposed(self, right: NDArray) -> NDArray:
        """Solve Aᵀ x = right. The transpose is not conjugated."""
        return self._solve(right, self.units, self.row_scales, transposed=True)

    def _solve(self, right: NDArray, before: NDArray, after: NDArray, transposed: bool) -> NDArray:
        if np.iscomplexobj(right) and not self.is_complex:
            real, imaginary = (self._solve(b, before, after, transposed) for b in (right.real, right.imag))
            return real + 1j * imaginary
        return (self.solver.solve((right.T * before).T, transposed).T * after).T


def _first_accurate(matrix: sparse.csr_array) -> DirectSolver:
    right = matrix @ np.sin(np.arange(1.0, matrix.shape[0] + 1) ** 2)  # as good as random, and cheaper
    for kind in SOLVERS.values():
        if kind.suits(matrix):
            try:
                solver = kind(matrix)
            except SingularError:
                continue
            x = solver.solve(right, transposed=False)
            if (
                np.abs(matrix @ x - right).max(initial=0)
                <= _BACKWARD_ERROR * np.abs(x).max(initial=0)
                < np.inf
            ):
                return solver
    raise SingularError


class SymmetricFactors:
    """L D Lᵀ of a real symmetric matrix."""

    def __init__(self, matrix: Any) -> None:
        self._lu = _superlu(sparse.csc_array(matrix), 0.0)
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):  # a pivot was zero
            raise SingularError

    def solve(self, right: NDArray) -> NDArray:
        return self._lu.solve(right)

    @property
    def negative_eigenvalues(self) -> int:
        """Their number, which is that of the negative pivots (Sylvester's law of inertia)."""
        return int(np.count_nonzero(self._lu.U.diagonal() < 0))


def minimum_degree(graph: sparse.csr_array) -> tuple[NDArray, sparse.csc_array]:
    """Return each node's place in a minimum-degree order, and the pattern of L in that order."""
    # No entry of the fill cancels in an M-matrix, and without relaxed supernodes none is added.
    laplacian = sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph
    lu = _superlu(laplacian.tocsc(), 0.0, relax=1, panel_size=4)
    return lu.perm_c, lu.L


def _superlu(matrix: sparse.csc_array, threshold: float, relax: int = 4, panel_size: int = 8) -> Any:
    """The supernodes of a mesh are small, so ``relax`` and ``panel_size`` are below SuperLU's defaults."""
    ordering = "MMD_AT_PLUS_A" if threshold < 1 else "COLAMD"
    try:
        return splu(matrix, ordering, threshold, relax, panel_size, {"SymmetricMode": threshold < 1})
    except RuntimeError:
        raise SingularError from None
