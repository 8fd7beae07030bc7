"""The pair (J, M) of M y' = J y, reduced to the unknowns that evolve and inverted about a shift."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from femtaxis.support.errors import FemtaxisError


class Evolution:
    """J x = λ M x, with the conserved ``totals`` at zero. Unknowns with zero rows in M follow the rest.

    The matrices are balanced and renumbered; `inward` and `outward` convert vectors.
    """

    def __init__(self, jacobian: Any, mass: Any, totals: Any) -> None:
        jacobian, mass = sparse.csr_array(jacobian), sparse.csr_array(mass, copy=True)
        if not np.isfinite(jacobian.data).all():
            raise FemtaxisError(
                "The equations cannot be linearised at this state: a derivative is NaN or infinite. "
                "Look for a division by zero, or a root or logarithm of zero."
            )
        mass.eliminate_zeros()
        order = reverse_cuthill_mckee(sparse.csr_array(abs(jacobian) + abs(mass)))
        self._order, self._scales = order, _balance(jacobian, mass)[order]
        left, right = sparse.diags_array(1 / self._scales), sparse.diags_array(self._scales)
        self._jacobian, self._mass = (
            sparse.csr_array(left @ m[order][:, order] @ right) for m in (jacobian, mass)
        )
        self._moving = np.flatnonzero(np.diff(self._mass.indptr))
        self._load = self._mass[:, self._moving]
        self.size = len(self._moving)
        rows = sparse.csr_array((0, len(order)) if totals is None else totals).toarray()
        rows = (rows[:, order] * self._scales)[:, self._moving]
        #: Orthonormal rows, to which every eigenvector is orthogonal.
        self.fixed = np.linalg.qr(rows.T)[0].T
        rates = abs(self._jacobian).sum(axis=1)[self._moving] / self._mass.diagonal()[self._moving]
        #: A generous estimate of the largest |λ|.
        self.radius = 4 * float(rates.max(initial=0)) or 1.0
        #: The size of the fastest rates in a typical row.
        self.typical = float(np.median(rates[rates > 0])) if rates.any() else 1.0

    def inverse(self, shift: complex) -> "Inverse":
        matrix = sparse.csc_array(self._jacobian - (shift if shift.imag else shift.real) * self._mass)
        # Rows and columns share one ordering. That halves the fill, if pivots may stay on the diagonal.
        probe = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
        for ordering, threshold in (("MMD_AT_PLUS_A", 1e-4), ("COLAMD", 1.0)):
            try:
                factors = splu(matrix, ordering, threshold, 4, 8, {"SymmetricMode": threshold < 1})
            except RuntimeError:
                continue
            solution = factors.solve(probe)
            if np.abs(matrix @ solution - probe).max() < 1e-11 * (abs(matrix) @ np.abs(solution)).max():
                return Inverse(shift, lambda x, lu=factors: lu.solve(self._load @ x), self._moving)  # type: ignore[misc]
        raise FemtaxisError(
            "The linearised equations are singular: an elliptic field is not determined by the others. "
            "Give it a decay term or a Dirichlet condition."
        )

    def free_rows(self) -> NDArray:
        """Return an orthonormal basis of all vectors that keep the totals."""
        return linalg.null_space(self.fixed).T if len(self.fixed) else np.eye(self.size)

    def inward(self, vectors: NDArray) -> NDArray:
        return (vectors[self._order] / self._scales[:, None])[self._moving]

    def outward(self, vectors: NDArray) -> NDArray:
        """Return whole vectors in the caller's numbering, each with the largest entry 1."""
        vectors = (vectors * self._scales[:, None])[np.argsort(self._order)]
        return vectors / vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]


class Inverse:
    """S = (J − σ M)⁻¹ M, whose eigenvalues are θ = 1/(λ − σ)."""

    def __init__(self, shift: complex, whole: Callable[[NDArray], NDArray], moving: NDArray) -> None:
        self.shift, self.whole, self._moving = shift, whole, moving

    def __call__(self, vectors: NDArray) -> NDArray:
        return self.whole(vectors)[self._moving]

    def eigenpairs(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the λ of an invariant basis, and two factors whose product is their whole eigenvectors."""
        images = self.whole(rows.T)
        thetas, mixtures = np.linalg.eig(rows @ images[self._moving])
        finite = np.abs(thetas) > 1e-14 * np.abs(thetas).max(initial=0)
        return self.shift + 1 / thetas[finite].astype(complex), images, mixtures[:, finite].astype(complex)


def _balance(jacobian: sparse.csr_array, mass: sparse.csr_array) -> NDArray:
    """Return scales that even out each row and its column (Osborne 1960), whatever the fields' units."""
    sizes, scales = abs(jacobian), np.ones(jacobian.shape[0])
    floor = (
        1e-8 * (sizes.diagonal() + mass.diagonal() * sizes.diagonal().sum() / (mass.trace() or 1)) + 1e-300
    )
    for _ in range(20):
        ratio = (sizes @ scales / scales + floor) / (sizes.T @ (1 / scales) * scales + floor)
        scales *= ratio**0.25
    return 2.0 ** np.round(np.log2(scales))
