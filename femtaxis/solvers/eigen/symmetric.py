"""Eigenvalues of K x = μ M x, for sparse symmetric K ≥ 0 and M > 0."""

import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg

from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

from ..linear.direct import SingularError, SymmetricFactors

_DENSE_SIZE = 400  # up to which LAPACK is faster than Lanczos
_SAME = 1e-7  # eigenvalues this close, relatively, are copies of one
_WIDEST_CHEAP_FRONT = 900  # beyond this bandwidth, multigrid finds the first modes faster than factors do
_MOST_WITHOUT_FACTORS = 60  # modes; LOBPCG's dense work grows with the square of their number
_BYTES_PER_MODE_ENTRY = 40.0  # the modes, the Lanczos basis and their copies
_BYTES_PER_FRONT_ENTRY = 100.0  # of the factors, measured against the square of the bandwidth
_NUDGES = (0, 1e-10, 1e-8)  # relative moves of a shift that is an eigenvalue; all are below `_SAME`
_MANY = 30  # modes, from which on a shift among them saves a third of the Lanczos steps
_MOST_BELOW = 0.55  # with a larger share of the modes below the shift, the lowest might not be the nearest
_ARPACK = {"tol": 1e-8, "maxiter": 300}  # the Rayleigh quotients have the square of the vectors' error
_LOBPCG = {"tol": 1e-5, "maxiter": 15, "largest": False}  # one round, after which the errors are estimated
_LOBPCG_ROUNDS, _LOBPCG_ERROR = 12, 1e-10  # three rounds usually reach this relative error of the eigenvalues


class SymmetricPencil:
    """The pair (K, M). Eigenvectors are the M-orthonormal columns of an array.

    ``null`` holds the known null vectors of K as sparse M-orthogonal columns, and ``unit`` is the rough size
    of the first positive eigenvalue. Everything is computed in that unit, so no tolerance is absolute.
    """

    def __init__(self, stiffness: Any, mass: Any, null: Any, unit: float) -> None:
        self.size, self.zeros = null.shape
        self._unit, self._weight = unit, mass.diagonal().mean()
        # Minimum degree is quick and gives little fill only if it starts from a banded numbering.
        self._order = reverse_cuthill_mckee(sparse.csr_array(mass), symmetric_mode=True)
        self._stiffness = sparse.csr_array(stiffness)[self._order][:, self._order] / (unit * self._weight)
        self._mass = sparse.csr_array(mass)[self._order][:, self._order] / self._weight
        null = sparse.csr_array(null)[self._order].toarray()
        self._null = null / np.sqrt(np.einsum("ik,ik->k", null, self._mass @ null))

    def lowest(self, count: int, last: float) -> tuple[NDArray, NDArray]:
        """Return at least the first ``count`` eigenpairs, with every copy of a repeated eigenvalue.

        ``last`` is a guess at the last of them. A poor one only costs time.
        """
        wanted = count - self.zeros
        check_memory(
            _BYTES_PER_MODE_ENTRY * self.size * count,
            f"Finding {count} modes of {self.size} unknowns",
            "Ask for fewer.",
        )
        if wanted <= 0:
            values, vectors = np.empty(0), self._null[:, :0]
        elif self.size <= max(_DENSE_SIZE, 5 * count):
            values, vectors = self._dense()
        else:
            found = self._by_multigrid(wanted) if self.prefers_lowest(count) else None
            values, vectors = found or self._by_lanczos(wanted, last / self._unit)
        return self._restored(np.append(np.zeros(self.zeros), values), np.hstack([self._null, vectors]))

    def nearest(self, value: float, count: int) -> tuple[NDArray, NDArray]:
        """Return the ``count`` positive eigenpairs nearest to ``value``. Copies may be missing."""
        shift, factors = self._factored(value / self._unit)
        return self._restored(*self._lanczos(shift, factors, count, self._null))

    def count_below(self, value: float) -> int:
        """Count the eigenvalues below ``value``: the negative pivots of K − value M (Sylvester)."""
        return self._count_below(value / self._unit)

    def prefers_lowest(self, count: float) -> bool:
        """Tell whether the first ``count`` eigenpairs cost less than a factorisation, as in a solid."""
        return self._front > _WIDEST_CHEAP_FRONT and count <= _MOST_WITHOUT_FACTORS

    @cached_property
    def _front(self) -> float:
        """The mean bandwidth, which is about the size of the dense block that elimination ends with."""
        first = np.minimum.reduceat(self._mass.indices, self._mass.indptr[:-1])
        return float(np.mean(np.arange(self.size) - first))

    def _factored(self, shift: float) -> tuple[float, SymmetricFactors]:
        check_memory(
            _BYTES_PER_FRONT_ENTRY * self._front**2,
            f"Factorising the Laplacian with {self.size} unknowns",
            "Use a coarser mesh or a lower order.",
        )
        for nudge in _NUDGES:
            moved = shift * (1 - nudge)
            with suppress(SingularError):  # the shift is an eigenvalue
                return moved, SymmetricFactors(self._stiffness - moved * self._mass)
        raise FemtaxisError("The Laplacian could not be factorised. Look for flat cells in domain.quality.")

    def _count_below(self, shift: float) -> int:
        return self._factored(shift)[1].negative_eigenvalues

    def _dense(self) -> tuple[NDArray, NDArray]:
        # Inverted, so that the small eigenvalues keep their accuracy beside the huge ones of tiny cells.
        mass = self._mass.toarray()
        vectors = linalg.eigh(mass, self._stiffness.toarray() + mass)[1][:, ::-1]
        return self._rayleigh(vectors[:, self.zeros :])

    def _by_lanczos(self, wanted: int, last: float) -> tuple[NDArray, NDArray]:
        """Lanczos can lose copies of a repeated eigenvalue: count them, and search beside those found."""
        shift, factors = self._factored(last / 3 if wanted >= _MANY else -1.0)
        if shift > 0 and factors.negative_eigenvalues - self.zeros > _MOST_BELOW * wanted:
            shift, factors = self._factored(-1.0)
        values, vectors = self._lanczos(shift, factors, wanted, self._null)
        limit = values[-1] * (1 + _SAME)
        expected = self._count_below(limit) - self.zeros
        while (missing := expected - np.count_nonzero(values < limit)) > 0:
            if shift > 0:
                shift, factors = self._factored(-1.0)
            more = self._lanczos(shift, factors, min(missing, wanted), np.hstack([self._null, vectors]))
            if more[0][0] >= limit:
                raise self._unconverged()
            values, vectors = self._rayleigh(np.hstack([vectors, more[1]]))
        return values[:expected], vectors[:, :expected]

    def _lanczos(
        self, shift: float, factors: SymmetricFactors, count: int, known: NDArray
    ) -> tuple[NDArray, NDArray]:
        weighted = self._mass @ known

        def solve(load: NDArray) -> NDArray:
            solution = factors.solve(load - weighted @ (known.T @ load))
            return solution - known @ (weighted.T @ solution)

        try:
            vectors = eigsh(
                self._stiffness,
                count,
                self._mass,
                sigma=shift,
                OPinv=LinearOperator(self._mass.shape, solve, dtype=float),
                v0=np.random.default_rng(known.shape[1]).standard_normal(self.size),
                ncv=min(self.size, count + max(count // 2, 20)),
                **_ARPACK,
            )[1]
        except ArpackError as error:
            raise self._unconverged() from error
        return self._rayleigh(vectors)

    def _by_multigrid(self, wanted: int) -> tuple[NDArray, NDArray] | None:
        """Run LOBPCG (Knyazev 2001), whose block keeps repeated eigenvalues. Return None if it stalls."""
        import pyamg

        shifted = sparse.csr_matrix(self._stiffness + self._mass)
        # The default weights need a spectral radius, for which pyamg draws on NumPy's global generator.
        # Gershgorin's bound overestimates it, so ω is above the usual 4/3.
        smooth = ("jacobi", {"weighting": "local", "omega": 1.8})
        cycle = pyamg.smoothed_aggregation_solver(shifted, smooth=smooth, max_coarse=500).aspreconditioner()
        vectors = np.random.default_rng(0).standard_normal((self.size, wanted + max(4, wanted // 4)))
        null = self._null if self.zeros else None
        for _ in range(_LOBPCG_ROUNDS):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # convergence is judged below, without the spare vectors
                vectors = lobpcg(self._stiffness, vectors, self._mass, cycle, null, **_LOBPCG)[1]
            values, vectors = self._rayleigh(vectors)
            residuals = (self._stiffness @ vectors - self._mass @ vectors * values)[:, :wanted]
            # rᵀ K⁻¹ r is about the error of the eigenvalue.
            if (np.einsum("ik,ik->k", residuals, cycle @ residuals) < _LOBPCG_ERROR * values[:wanted]).all():
                return values[:wanted], vectors[:, :wanted]
        return None

    def _rayleigh(self, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """Return the Rayleigh quotients, whose error is the square of the vectors', in ascending order."""
        vectors = np.ascontiguousarray(vectors)
        vectors = vectors / np.sqrt(np.einsum("ik,ik->k", vectors, self._mass @ vectors))
        values = np.einsum("ik,ik->k", vectors, self._stiffness @ vectors)
        ascending = np.argsort(values)
        return values[ascending], vectors.take(ascending, axis=1)

    def _restored(self, values: NDArray, vectors: NDArray) -> tuple[NDArray, NDArray]:
        return values * self._unit, vectors[np.argsort(self._order)] / np.sqrt(self._weight)

    def _unconverged(self) -> FemtaxisError:
        return FemtaxisError(
            f"The eigenvalues of the Laplacian with {self.size} unknowns did not converge. "
            "Look for nearly flat cells in domain.quality, or ask for fewer modes."
        )
