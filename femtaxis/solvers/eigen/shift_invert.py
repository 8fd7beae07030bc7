"""The pair (J, M) of M y' = J y, reduced to the unknowns that evolve and inverted about a shift."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from femtaxis.support.errors import FemtaxisError

from ..linear.direct import SingularError
from ..linear.linearization import Linearization

_RADIUS_MARGIN = 4  # Gershgorin's discs take the diagonal of M, whose inverse is smaller than that of M
_POWER_STEPS = 8  # they give a norm within a factor that the margin above covers
_INFINITE = 1e-14  # a θ below this share of the largest is round-off, and stands for λ = ∞
_BALANCING_SWEEPS = 20  # each halves the imbalance, in digits
_LEAST_COUPLING = 1e-8  # of the diagonal. Without it a one-way coupling would be scaled away for ever.


class ReducedPencil:
    """J x = λ M x, with the conserved ``totals`` at zero. Unknowns with zero rows in M follow the rest.

    Its vectors hold the unknowns that evolve, in balanced units; `inward` and `outward` convert them.
    """

    def __init__(self, linear: Linearization, totals: Any) -> None:
        jacobian, mass = linear.sparse_part, linear.mass
        if not np.isfinite(jacobian.data).all():
            raise FemtaxisError(
                "The equations cannot be linearised at this state: a derivative is NaN or infinite. "
                "Look for a division by zero, or a root or logarithm of zero."
            )
        self._linear, self._scales = linear, _balance(jacobian, mass)
        self._moving = moving = np.flatnonzero(abs(mass).sum(axis=1))
        self._load = sparse.csr_array(mass @ sparse.diags_array(self._scales))[:, moving]
        self.size = len(moving)
        rows = sparse.csr_array((0, mass.shape[0]) if totals is None else totals).toarray()
        #: Orthonormal rows, to which every eigenvector is orthogonal.
        self.fixed = np.linalg.qr((rows * self._scales)[:, moving].T)[0].T
        weights = np.zeros(mass.shape[0])
        weights[moving] = 1 / (mass.diagonal() * self._scales)[moving]
        rates = (weights * (abs(jacobian) @ self._scales))[moving]
        if linear.applied_part is not None:
            rates += _norm(linear.applied_part, weights, self._scales)
        #: A generous estimate of the largest |λ|.
        self.radius = _RADIUS_MARGIN * float(rates.max(initial=0)) or 1.0
        #: The size of the fastest rates in a typical row.
        self.typical = float(np.median(rates[rates > 0])) if rates.any() else 1.0

    def inverse(self, shift: complex) -> "ShiftInvert":
        try:
            factors = self._linear.factor(shift, self._scales)
        except SingularError:
            raise FemtaxisError(
                "The linearised equations are singular: an elliptic field is not determined by the others. "
                "Give it a decay term or a Dirichlet condition."
            ) from None
        return ShiftInvert(shift, lambda x: (factors.solve(self._load @ x).T / self._scales).T, self._moving)

    def free_rows(self) -> NDArray:
        """Return an orthonormal basis of all vectors that keep the totals."""
        return linalg.null_space(self.fixed).T if len(self.fixed) else np.eye(self.size)

    def inward(self, vectors: NDArray) -> NDArray:
        return (vectors / self._scales[:, None])[self._moving]

    def outward(self, vectors: NDArray) -> NDArray:
        """Return whole vectors in the caller's units, each with the largest entry 1."""
        vectors = vectors * self._scales[:, None]
        return vectors / vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]


class ShiftInvert:
    """S = (J − σ M)⁻¹ M, whose eigenvalues are θ = 1/(λ − σ)."""

    def __init__(self, shift: complex, whole: Callable[[NDArray], NDArray], moving: NDArray) -> None:
        self.shift, self.whole, self._moving = shift, whole, moving

    def __call__(self, vectors: NDArray) -> NDArray:
        return self.whole(vectors)[self._moving]

    def eigenpairs(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the λ of an invariant basis, and two factors whose product is their whole eigenvectors."""
        images = self.whole(rows.T)
        thetas, mixtures = np.linalg.eig(rows @ images[self._moving])
        finite = np.abs(thetas) > _INFINITE * np.abs(thetas).max(initial=0)
        return self.shift + 1 / thetas[finite].astype(complex), images, mixtures[:, finite].astype(complex)


def _norm(operator: LinearOperator, left: NDArray, right: NDArray) -> float:
    """Estimate the 2-norm of diag(left) · operator · diag(right) by the power method."""
    vector, size = np.random.default_rng(0).uniform(0, 1, len(right)), 0.0
    for _ in range(_POWER_STEPS):
        image = left * operator.matvec(right * vector / (np.linalg.norm(vector) or 1.0))
        vector, size = right * operator.rmatvec(left * image), float(np.linalg.norm(image))
    return size


def _balance(jacobian: sparse.csr_array, mass: sparse.csr_array) -> NDArray:
    """Return scales that even out each row and its column (Osborne 1960), whatever the fields' units."""
    sizes, scales = abs(jacobian), np.ones(jacobian.shape[0])
    floor = (
        _LEAST_COUPLING * (sizes.diagonal() + mass.diagonal() * sizes.diagonal().sum() / (mass.trace() or 1))
        + 1e-300
    )
    for _ in range(_BALANCING_SWEEPS):
        ratio = (sizes @ scales / scales + floor) / (sizes.T @ (1 / scales) * scales + floor)
        scales *= ratio**0.25
    return 2.0 ** np.round(np.log2(scales))
