"""The linearization of M y' = F(t, y, p) at one point: all that Newton's method and eigensolvers need."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .bordered import Bordered
from .direct import Factors
from .krylov import KrylovFactors
from .single import SingleFactors, single_factors

# Shifts, as shares of the fastest rate, that keep the factors of a singular matrix finite. The first is at
# the level of round-off. The second only enters a preconditioner, which must not magnify round-off as much.
_ROUND_OFF_SHIFT = 3e-14
_PRECONDITIONER_SHIFT = 1e-8


class Linearization:
    """M v' = J v, which a small disturbance v of M y' = F(t, y) obeys, with J = ∂F/∂y.

    J is a sparse matrix, plus an optional part that is only applied, such as that of an integral over the
    domain. Zero rows of M belong to elliptic fields and to Dirichlet conditions.

    Examples
    --------
    A step of Newton's method for F = 0, and one of inverse iteration towards the eigenvalue nearest to 2i:

        y -= system.linearize(0, y).factor().solve(system.rate(0, y))

        linear = system.linearize(0, y)
        v = linear.factor(2j).solve(linear.mass @ v)
    """

    def __init__(
        self,
        sparse_part: Any,
        mass: Any,
        applied_part: LinearOperator | None = None,
        parameter_derivative: Callable[[], NDArray] | None = None,
    ) -> None:
        self._sparse_part, self._mass = sparse_part, mass
        self.applied_part = applied_part
        """The part of J that is only applied, as a real SciPy ``LinearOperator``, or None."""
        self._parameter_derivative = parameter_derivative

    @cached_property
    def parameter_derivative(self) -> NDArray:
        """∂F/∂p, which is zero unless a parameter p is being varied."""
        return self._parameter_derivative() if self._parameter_derivative else np.zeros(self.mass.shape[0])

    @cached_property
    def sparse_part(self) -> sparse.csr_array:
        """J without the `applied_part`."""
        return sparse.csr_array(self._sparse_part.tocsr())

    @cached_property
    def mass(self) -> sparse.csr_array:
        """M."""
        return sparse.csr_array(self._mass.tocsr())

    @cached_property
    def jacobian(self) -> sparse.csr_array | LinearOperator:
        """J, for ``jacobian @ v`` and ``jacobian.T @ v``. It is sparse unless there is an `applied_part`."""
        return self._with_applied_part(self.sparse_part)

    def factor(self, shift: complex = 0.0, units: NDArray | None = None) -> Factors | KrylovFactors:
        """Prepare to solve with J − shift·M.

        Parameters
        ----------
        shift
            A real or a complex number.
        units
            The typical size of each unknown. It keeps the pivots fair where fields differ greatly in size.

        Returns
        -------
        factors
            ``factors.solve(b)`` solves (J − shift·M) x = b, and ``factors.solve_transposed(b)`` solves with
            the transpose, not conjugated. b is a vector, or an array with one right-hand side in each column.
            With an `applied_part` each solve is a GMRES iteration, preconditioned by the sparse factors.

        Raises
        ------
        ArithmeticError
            If the matrix is singular, and from a solve whose iteration stalls.
        """
        if self.applied_part is None:
            return Factors(self._shifted(shift), units)
        near = Factors(self._shifted(shift + _PRECONDITIONER_SHIFT * fastest_rate(self)), units)
        return KrylovFactors(self._with_applied_part(self._shifted(shift)), near)

    def bordered(
        self,
        columns: NDArray,
        rows: NDArray,
        corner: NDArray | None = None,
        shift: complex = 0.0,
        units: NDArray | None = None,
    ) -> Bordered:
        """Prepare to solve with [[J − shift·M, columns], [rows, corner]], where J − shift·M may be singular.

        A conserved total, a fold and a step along a branch all lead to such a matrix. The border is dense and
        narrow, and ``corner`` is zero by default. ``solve(b, c)`` of the result returns the two parts of the
        solution for the two parts of a right-hand side.
        """
        matrix = self._shifted(shift + _ROUND_OFF_SHIFT * fastest_rate(self))
        near = matrix
        if self.applied_part is not None:
            near = self._shifted(shift + _PRECONDITIONER_SHIFT * fastest_rate(self))
        return Bordered(self._with_applied_part(matrix), Factors(near, units), columns, rows, corner)

    def _shifted(self, shift: complex) -> sparse.csr_array:
        jacobian, terms = self.sparse_part, (shift if shift.imag else shift.real) * self.mass.data
        if self._mass_places is None:
            return jacobian - sparse.csr_array((terms, self.mass.indices, self.mass.indptr), jacobian.shape)
        entries = jacobian.data.astype(np.result_type(jacobian.data, terms))
        entries[self._mass_places] -= terms
        return sparse.csr_array((entries, jacobian.indices, jacobian.indptr), jacobian.shape)

    @cached_property
    def _mass_places(self) -> NDArray | None:
        """Where M's entries lie among J's, if all do. SciPy's own difference would drop J's zeros."""
        jacobian, mass = self.sparse_part, self.mass
        if not (jacobian.has_canonical_format and mass.has_canonical_format):
            return None
        starts = np.arange(mass.shape[0], dtype=np.int64) * mass.shape[1]
        own, wanted = (starts.repeat(np.diff(each.indptr)) + each.indices for each in (jacobian, mass))
        places = own.searchsorted(wanted)
        return places if len(own) and np.array_equal(own.take(places, mode="clip"), wanted) else None

    def _with_applied_part(self, matrix: sparse.csr_array) -> sparse.csr_array | LinearOperator:
        if (part := self.applied_part) is None:
            return matrix

        def by_parts(apply: Any) -> Any:  # the part need only take real vectors
            return lambda v: apply(v.real) + 1j * apply(v.imag) if np.iscomplexobj(v) else apply(v)

        forward, backward = by_parts(part.matvec), by_parts(part.rmatvec)
        products = (lambda v: matrix @ v + forward(v)), (lambda v: (matrix.T @ v.conj()).conj() + backward(v))
        return LinearOperator(matrix.shape, *products, dtype=np.result_type(matrix.dtype, float))


# The rest is for the package's own use.


def with_parameter_derivative(
    linear: Linearization, derivative: Callable[[], NDArray] | None
) -> Linearization:
    return Linearization(linear._sparse_part, linear._mass, linear.applied_part, derivative)


def embedding(places: NDArray, size: int) -> LinearOperator:
    """Return the operator that puts a short vector at some places of a long one."""
    return aslinearoperator(sparse.eye_array(size, format="csc")[:, places])


def diagonal_block(linear: Linearization, places: NDArray) -> Linearization:
    """Return the equations of some unknowns, with the others at zero."""
    if np.array_equal(places, np.arange(linear.mass.shape[0])):
        return linear
    inward = embedding(places, linear.mass.shape[0])
    applied = linear.applied_part and inward.T @ linear.applied_part @ inward
    return Linearization(linear.sparse_part[places][:, places], linear.mass[places][:, places], applied)


def approximate_factors(linear: Linearization, shift: complex = 0.0) -> SingleFactors | None:
    """Return factors in single precision, if there are any that are much faster than those of ``factor``."""
    return single_factors(linear._sparse_part, linear._mass, shift) if linear.applied_part is None else None


def fastest_rate(linear: Linearization) -> float:
    """Return the size of the fastest rates in a typical row of M v' = J v: the median of |J_ii| / M_ii."""
    weights, rates = linear.mass.diagonal(), np.abs(linear.sparse_part.diagonal())
    moving = (weights > 0) & (rates > 0)
    return float(np.median(rates[moving] / weights[moving])) if moving.any() else 1.0
