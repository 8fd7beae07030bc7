"""Galerkin projection of a linearization onto a few vectors, such as the solutions at nearby parameters."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .direct import SingularError
from .krylov import KrylovFactors
from .linearization import Linearization, approximate_factors

_DEPENDENT = 1e-13  # of a squared length: what is left of a vector beyond the others is then round-off
_DIRECTION = 1e-7  # the residual of an iterative solve: as good as factors in single precision
_WELL_APART = 1e-4  # with more left, one pass of orthogonalisation is accurate to 12 digits


class Subspace:
    """A real basis V on which the ``totals`` vanish, and the matrices that are ``projected`` onto it.

    The inner product divides by ``units``. If those are constant in each field, then the projection is a
    Galerkin method like the mesh's own, and diffusion stays dissipative in it. If J keeps the totals only
    nearly, it ``leaks``, and that part of a residual is dropped, since no vector of V can mend it.
    """

    def __init__(
        self,
        linear: Linearization,
        units: NDArray,
        totals: NDArray,
        has_mass: bool = True,
        leaks: bool = False,
    ) -> None:
        self.linear, self.units, self._leaks = linear, units, leaks
        self._fixed = len(totals)
        self._rows = np.linalg.qr((totals * units).T)[0].T if len(totals) else totals  # then V, over units
        self._matrices = [linear.jacobian, linear.mass] if has_mass else [linear.jacobian]
        self._images = np.empty((len(self._matrices), 0, len(units)))  # J V and M V, over units
        self.projected = [np.empty((0, 0))] * len(self._matrices)  #: VᵀJV, and VᵀMV if it ``has_mass``
        self.size = 0

    def extend(self, vectors: NDArray) -> None:
        """Add what is new in the real and imaginary parts of these columns (Stathopoulos and Wu 2002)."""
        old, rows = self.size, np.divide(vectors.T, self.units, order="C")
        lengths = np.array([np.linalg.norm(row) for row in rows])
        if not np.isfinite(lengths).all():
            raise SingularError
        rows /= np.maximum(lengths, 1e-300)[:, None]
        if np.iscomplexobj(rows):
            rows = np.vstack([rows.real, rows.imag[rows.imag.any(axis=1)]])
        known = self._rows[: self._fixed + old]
        for _ in range(2):
            rows -= np.dot(rows @ known.T, known)
            squares, mixtures = np.linalg.eigh(rows @ rows.T)
            is_new = squares > _DEPENDENT
            rows = np.dot((mixtures[:, is_new] / np.sqrt(squares[is_new])).T, rows)
            if (squares > _WELL_APART).all():
                break
        self.size = new = old + len(rows)
        if new > self._images.shape[1]:
            room = 2 * new + 16
            self._rows, images = np.empty((self._fixed + room, len(self.units))), self._images[:, :old]
            self._images = np.empty((len(images), room, len(self.units)))
            self._rows[: len(known)], self._images[:, :old] = known, images
        self._basis[old:] = rows
        rows *= self.units
        for matrix, images in zip(self._matrices, self._images, strict=True):
            for row, image in zip(rows, images[old:], strict=False):
                np.divide(matrix @ row, self.units, out=image)
        self.projected = list(map(self._grown, self.projected, self._images))

    def project(self, vectors: NDArray) -> NDArray:
        """Return Vᵀ times a vector or each column of an array. For those within V, that is their mixture."""
        return _times(np.divide(vectors.T, self.units), self._basis.T).T

    def expand(self, mixtures: NDArray) -> NDArray:
        """Return V times a vector or each column of an array."""
        return (_times(mixtures.T, self._basis) * self.units).T

    def residuals(self, values: NDArray, mixtures: NDArray) -> NDArray:
        """Return the columns (J − λM) V z for eigenvalues λ and their mixtures z."""
        jacobian, mass = self._images[:, : self.size]
        rows = _times(mixtures.T, jacobian) - _times((mixtures * values).T, mass)
        if self._leaks:
            rows -= rows @ self._rows[: self._fixed].T @ self._rows[: self._fixed]
        return (rows * self.units).T

    @property
    def _basis(self) -> NDArray:
        return self._rows[self._fixed : self._fixed + self.size]

    def _grown(self, projected: NDArray, images: NDArray) -> NDArray:
        old, grown = len(projected), np.empty((self.size, self.size))
        grown[:old, :old] = projected
        grown[:, old:] = self._basis @ images[old : self.size].T
        grown[old:, :old] = self._basis[old:] @ images[:old].T
        return grown


def preconditioner(linear: Linearization, shift: complex, units: NDArray) -> Any:
    """Return the cheapest factors of J − shift·M. They need only give a `Subspace` a good direction."""
    factors = approximate_factors(linear, shift) or linear.factor(shift, units)
    if isinstance(factors, KrylovFactors):
        factors.tolerance = _DIRECTION
    return factors


def _times(left: NDArray, right: NDArray) -> NDArray:
    """Multiply by a real matrix, of which NumPy would make a complex copy."""
    if not np.iscomplexobj(left):
        return left @ right
    product = np.ascontiguousarray(left.real) @ right
    return product + 1j * (np.ascontiguousarray(left.imag) @ right) if left.imag.any() else product
