"""Sparse direct solvers. To add one, subclass `DirectSolver` and list it in `SOLVERS`.

A solver's ordering and symbolic analysis depend on the pattern alone. They are kept for the next matrix, and
give the same digits whether they were kept or made anew.
"""

import os
import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from femtaxis.runtime.interrupts import Interruptible
from femtaxis.support.errors import FemtaxisError, unknown
from femtaxis.support.limits import check_memory

from . import pardiso
from .fill import factor_entries

CHOICE = "FEMTAXIS_SOLVER"  #: the environment variable that names the solver to try first

# A diagonal pivot is kept down to this share of the largest in its column. That keeps the ordering, which has
# half the fill of one that must allow for any exchange of rows.
_PIVOT_THRESHOLD = 1e-3
_BACKWARD_ERROR = 1e-11  # sound factors leave about 1e-15, so more than this is growth from a small pivot
_KEPT_PATTERNS = 4  # an analysis alternates between a few: with and without a shift, or on two meshes
_KEPT_HANDLES = 3  # idle ones for each pattern; a search seldom holds more factors at once
_LARGE_SIZE = 15_000  # unknowns. With fewer, the factors are made in a second or two and always fit.
_LARGE_FACTORS = 1e7  # entries, which take a second
_HUGE_FACTORS = 5e7  # with more, a new analysis costs little beside them, and an idle one holds much memory
_SUPERLU_OVERHEAD = 1.5  # its peak memory over that of the entries: indices, and copies as the arrays grow
_PIVOTING_FILL = 3  # times the entries, if any rows may be exchanged
# PARDISO gains by dense blocks, and its solves are the slower with fewer unknowns or entries in a row.
_PARDISO_SIZE, _PARDISO_ROW = 2000, 140

_Analysis = TypeVar("_Analysis")


class SingularError(ArithmeticError):
    """A matrix has no usable factors."""


class DirectSolver(ABC):
    """The LU factors of a real or complex CSR matrix with sorted rows, each with the largest entry 1."""

    entries: int  #: the number of entries in the factors

    @abstractmethod
    def __init__(self, matrix: sparse.csr_array) -> None:
        """Factorise, or raise `SingularError`."""

    @abstractmethod
    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        """Solve for a vector or for each column of an array. It is complex only if the matrix is."""

    @classmethod
    def suits(cls, matrix: sparse.csr_array) -> bool:
        """Tell whether the solver is installed, and faster on this matrix than those after it."""
        return True


def _for_each_pattern(analyse: Callable[[sparse.csr_array], _Analysis]) -> Callable[[Any], _Analysis]:
    """Remember the results of a function of a matrix's pattern. It gets the entries numbered from 1."""

    @lru_cache(_KEPT_PATTERNS)
    def remembered(*arrays: bytes) -> _Analysis:
        indices, indptr = (np.frombuffer(array, np.int32).copy() for array in arrays)
        shape = (len(indptr) - 1,) * 2
        return analyse(sparse.csr_array((np.arange(1, len(indices) + 1), indices, indptr), shape=shape))

    return lambda matrix: remembered(
        *(np.asarray(a, np.int32).tobytes() for a in (matrix.indices, matrix.indptr))
    )


def _check_fit(matrix: sparse.csr_array, needed: float, remedy: str = "") -> None:
    if matrix.shape[0] > _LARGE_SIZE:
        what = f"Factorising a matrix of {matrix.shape[0]} unknowns"
        check_memory(needed, what, f"Use a coarser mesh or a lower order.{remedy}", beside_present=True)


class Pardiso(DirectSolver):
    """PARDISO, with nested dissection."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._handle: pardiso.Handle | None = None
        if pardiso.library() is None:
            raise FemtaxisError(
                f"{CHOICE}=pardiso needs oneMKL, which exists for Linux and Windows on x86-64. "
                'Install it with pip install "femtaxis[fast]".'
            )
        analysis = _dissected(matrix)
        self.entries, self._idle = analysis.entries, analysis.idle[matrix.dtype]
        _check_fit(matrix, analysis.memory * matrix.dtype.itemsize / 8)

        def factor(idle: list[pardiso.Handle]) -> pardiso.Handle | None:
            try:
                handle = idle.pop()
            except IndexError:
                handle = pardiso.Handle(matrix, matrix.dtype, analysis.order)
            return handle if handle.factor(matrix.data) else None

        self._handle = Interruptible(partial(factor, self._idle), self.entries > _LARGE_FACTORS).result
        if self._handle is None:
            raise SingularError
        if self.entries < _HUGE_FACTORS:
            # Not in __del__: the collector of a reference cycle would close the handle as well.
            weakref.finalize(self, _keep_analysis, self._handle, self._idle).atexit = False

    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        assert self._handle
        return self._handle.solve(right, transposed)

    @classmethod
    def suits(cls, matrix: sparse.csr_array) -> bool:
        size = matrix.shape[0]
        if size < _PARDISO_SIZE or pardiso.library() is None:
            return False
        return _dissected(matrix).entries >= _PARDISO_ROW * size


def _keep_analysis(handle: pardiso.Handle, idle: list[pardiso.Handle]) -> None:
    if len(idle) < _KEPT_HANDLES:
        handle.free_factors()
        idle.append(handle)


class _Dissection(NamedTuple):
    order: NDArray
    entries: int
    memory: float  # bytes, for a real matrix
    idle: dict[np.dtype, list[pardiso.Handle]]  # analysed, and without factors


@_for_each_pattern
def _dissected(pattern: sparse.csr_array) -> _Dissection:
    analyse = partial(pardiso.Handle, pattern, np.dtype(float))
    handle = Interruptible(analyse, pattern.shape[0] > _LARGE_SIZE).result
    return _Dissection(handle.order, handle.entries, handle.memory, defaultdict(list))


class SuperLU(DirectSolver):
    """SciPy's SuperLU, with one minimum-degree order for both rows and columns."""

    _threshold, _fill = _PIVOT_THRESHOLD, 1

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._order, self._places, moved, entries = _reordered(matrix)
        advice = "" if self._threshold == 1 else ' PARDISO, from "femtaxis[fast]", needs about half as much.'
        _check_fit(matrix, _SUPERLU_OVERHEAD * self._fill * entries * matrix.dtype.itemsize, advice)
        # Rows read as columns give the transpose, which SuperLU takes without a conversion.
        transpose = sparse.csc_array((matrix.data[moved.data - 1], moved.indices, moved.indptr), matrix.shape)
        ordering = "NATURAL" if self._threshold < 1 else "COLAMD"
        factor = partial(_superlu, transpose, ordering, self._threshold)
        self._lu = Interruptible(factor, self._fill * entries > _LARGE_FACTORS)
        self.entries = self._lu.result.nnz

    def solve(self, right: NDArray, transposed: bool) -> NDArray:
        return self._lu.result.solve(right[self._order], "N" if transposed else "T")[self._places]


class PivotingSuperLU(SuperLU):
    """SuperLU with partial pivoting: slower, and stable for any matrix."""

    _threshold, _fill = 1.0, _PIVOTING_FILL


@_for_each_pattern
def _reordered(pattern: sparse.csr_array) -> tuple[NDArray, NDArray, sparse.csr_array, int]:
    """Return a minimum-degree order, its inverse, the pattern in that order and the size of large factors."""
    size = pattern.shape[0]
    # SciPy gives the order only with factors. Incomplete ones of a triangle cost next to nothing.
    triangle = sparse.csc_array(sparse.tril(pattern + pattern.T, -1).sign() + size * sparse.eye_array(size))
    options = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}

    def find() -> NDArray:
        return spilu(triangle, 1.0, 1, None, "MMD_AT_PLUS_A", 0, **options).perm_c.astype(np.intp)

    places = Interruptible(find, size > _LARGE_SIZE).result
    order = np.argsort(places)
    moved = pattern[order][:, order].sorted_indices()
    return order, places, moved, factor_entries(moved) if size > _LARGE_SIZE else 0


#: In order of preference. Where one fails or loses accuracy, the next is tried.
SOLVERS: dict[str, type[DirectSolver]] = {
    "pardiso": Pardiso,
    "superlu": SuperLU,
    "superlu-pivoting": PivotingSuperLU,
}


class Factors:
    """Solves A x = b and Aᵀ x = b, for a real or complex sparse matrix A.

    ``units`` are the typical sizes of the unknowns. With them, no choice of units changes the pivots.
    """

    def __init__(self, matrix: Any, units: NDArray | None = None) -> None:
        matrix = sparse.csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        self.units = np.ones(matrix.shape[0]) if units is None else units
        counts, entries = np.diff(matrix.indptr), matrix.data * self.units[matrix.indices]
        largest = np.maximum.reduceat(np.abs(entries), matrix.indptr[:-1]) if counts.all() else 0 * counts
        if not (largest.all() and np.isfinite(largest).all()):
            raise SingularError
        self.row_scales = 1 / np.maximum(largest, 1e-300)
        self.is_complex = np.iscomplexobj(entries)
        arrays = (entries * np.repeat(self.row_scales, counts), matrix.indices, matrix.indptr)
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
    names, chosen = list(SOLVERS), os.environ.get(CHOICE, "").strip().lower()
    if chosen and chosen not in names:
        raise unknown(CHOICE, chosen, names)
    for name in names[names.index(chosen) if chosen else 0 :]:
        if name == chosen or SOLVERS[name].suits(matrix):
            try:
                solver = SOLVERS[name](matrix)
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
        factor = partial(_superlu, sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0)
        self._lu = Interruptible(factor, matrix.shape[0] > _LARGE_SIZE)
        if not np.array_equal(self._lu.result.perm_r, self._lu.result.perm_c):  # a pivot was zero
            raise SingularError

    def solve(self, right: NDArray) -> NDArray:
        return self._lu.result.solve(right)

    @property
    def negative_eigenvalues(self) -> int:
        """Their number, which is that of the negative pivots (Sylvester's law of inertia)."""
        return int(np.count_nonzero(self._lu.result.U.diagonal() < 0))


def minimum_degree_entries(graph: sparse.csr_array) -> int:
    """Return the number of entries that L and U would have in a minimum-degree order."""
    return factor_entries(_reordered(graph)[2])


def minimum_degree(graph: sparse.csr_array) -> tuple[NDArray, sparse.csc_array]:
    """Return each node's place in a minimum-degree order, and the pattern of L in that order."""
    # No entry of the fill cancels in an M-matrix, and without relaxed supernodes none is added.
    laplacian = sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph
    lu = _superlu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4)
    return lu.perm_c, lu.L


def _superlu(
    matrix: sparse.csc_array, ordering: str, threshold: float, relax: int = 4, panel_size: int = 8
) -> Any:
    """The supernodes of a mesh are small, so ``relax`` and ``panel_size`` are below SuperLU's defaults."""
    try:
        return splu(matrix, ordering, threshold, relax, panel_size, {"SymmetricMode": threshold < 1})
    except RuntimeError:
        raise SingularError from None
