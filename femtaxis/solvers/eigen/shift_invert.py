"""The pair (J, M) of M y' = J y, reduced to the unknowns that evolve and inverted about a shift."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from femtaxis.support.errors import FemtaxisError

from ..linear.direct import SingularError
from ..linear.linearization import Linearization, diagonal_block
from ..linear.refinement import RefinedFactors

EXACT, ROUGH = 1e-12, 1e-4  #: relative errors of a solve: to converge eigenvalues, and to rule them out
_REUSE = 1e-3  # a tolerance that takes refinement two or three sweeps, and so shows whether it converges
# The least shift that keeps J − σ M well conditioned, as a share of the typical fast rate. The factor e keeps
# it off the round numbers that eigenvalues often are.
_LEAST_SHIFT = 1e-7 * math.e
_NOISE = 2e-15  # of the typical fast rate: the round-off in λ from the entries of J
_BALANCED = 1.2  # the ratio of a row's size to its column's that is as good as 1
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
        self._fastest_row = float(rates.max(initial=0))
        #: The size of the fastest rates in a typical row.
        self.typical = float(np.median(rates[rates > 0])) if rates.any() else 1.0
        self.least_shift, self.noise = _LEAST_SHIFT * self.typical, _NOISE * self.typical

    @cached_property
    def radius(self) -> float:
        """A generous estimate of the largest |λ|."""
        return _RADIUS_MARGIN * max(self._fastest_row, self._fastest_feedback()) or 1.0

    def _fastest_feedback(self) -> float:
        """Estimate the largest |λ| of A − B D⁻¹ C by the power method, where D is the elliptic fields' block.

        No row shows the gain through them, which has no limit as D nears a singular matrix.
        """
        jacobian, moving = self._linear.sparse_part, self._moving
        rest = np.setdiff1d(np.arange(jacobian.shape[0]), moving)
        rows, applied = jacobian[rest], self._linear.applied_part
        if not (rows[:, moving].count_nonzero() or (applied is not None and len(rest))):
            return 0.0
        try:
            return self._power_method(
                diagonal_block(self._linear, rest).factor(0.0, self._scales[rest]), rest
            )
        except SingularError:  # they are fixed by a constraint, and have no gain of their own
            return 0.0

    def _power_method(self, factors: Any, rest: NDArray) -> float:
        jacobian, moving = self._linear.jacobian, self._moving
        vector, sizes = np.random.default_rng(0).uniform(0, 1, self.size), []
        whole, masses = np.zeros(jacobian.shape[0]), self._linear.mass.diagonal()[moving]
        for _ in range(_POWER_STEPS):
            whole[moving], whole[rest] = vector * self._scales[moving], 0
            whole[rest] = -factors.solve((jacobian @ whole)[rest])
            vector = (jacobian @ whole)[moving] / (masses * self._scales[moving])
            sizes.append(float(np.linalg.norm(vector)) or 1e-300)
            vector /= sizes[-1]
        # The size may swing from step to step, as that of an oscillator does.
        return float(np.exp(np.log(sizes[2:]).mean()))

    def inverse(self, shift: complex, tolerance: float = EXACT) -> "ShiftInvert":
        """Return (J − shift·M)⁻¹ M, whose solves have about this relative error."""
        with _singular_explained():
            return ShiftInvert(shift, RefinedFactors(self._linear, shift, self._scales), self, tolerance)

    def reused(self, other: "ShiftInvert", vector: NDArray, tolerance: float) -> "ShiftInvert | None":
        """Return the inverse at the shift of another pencil's, if its factors can solve for this vector."""
        factors = RefinedFactors(self._linear, other.shift, self._scales, other.factors.factors)
        is_near = factors.refined(self.load(vector), _REUSE) is not None
        return ShiftInvert(other.shift, factors, self, tolerance) if is_near else None

    def load(self, vectors: NDArray) -> NDArray:
        """Return M x, in the caller's units."""
        if np.iscomplexobj(vectors):  # SciPy would copy the matrix
            return self._load @ vectors.real + 1j * (self._load @ vectors.imag)
        return self._load @ vectors

    def reaction_rates(self, width: int) -> NDArray:
        """Return for each unknown the rate at which uniform fields change it, which diffusion does not."""
        units = np.exp(np.log(self._scales).reshape(-1, width).mean(axis=0))
        uniform = np.tile(np.diag(units), (len(self._scales) // width, 1))
        rates = np.abs(self._linear.jacobian @ uniform).sum(axis=1) / uniform.sum(axis=1)
        return rates[self._moving] / self._linear.mass.diagonal()[self._moving]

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

    def __init__(
        self, shift: complex, factors: RefinedFactors, pencil: ReducedPencil, tolerance: float
    ) -> None:
        self.shift, self.factors, self._pencil, self.tolerance = shift, factors, pencil, tolerance
        self._moving = pencil._moving

    @property
    def is_rough(self) -> bool:
        """Whether the solves are cheaper for being inexact."""
        return self.tolerance == ROUGH and not self.factors.is_exact

    def with_tolerance(self, tolerance: float) -> "ShiftInvert":
        return ShiftInvert(self.shift, self.factors, self._pencil, tolerance)

    @property
    def error(self) -> float:
        """The relative error of a solve."""
        return min(self.factors.error, self.tolerance)

    def __call__(self, vectors: NDArray) -> NDArray:
        return self.whole(vectors)[self._moving]

    def whole(self, vectors: NDArray) -> NDArray:
        """Return the images with the unknowns that do not evolve."""
        with _singular_explained():
            images = self.factors.solve(self._pencil.load(vectors), self.tolerance)
        return (images.T / self._pencil._scales).T

    def eigenpairs(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the λ of an invariant basis, and two factors whose product is their whole eigenvectors."""
        images = self.whole(rows.T)
        thetas, mixtures = np.linalg.eig(rows @ images[self._moving])
        finite = np.abs(thetas) > _INFINITE * np.abs(thetas).max(initial=0)
        return self.shift + 1 / thetas[finite].astype(complex), images, mixtures[:, finite].astype(complex)


@contextmanager
def _singular_explained() -> Iterator[None]:
    try:
        yield
    except SingularError:
        raise FemtaxisError(
            "The linearised equations are singular: an elliptic field is not determined by the others. "
            "Give it a decay term or a Dirichlet condition."
        ) from None


def _norm(operator: LinearOperator, left: NDArray, right: NDArray) -> float:
    """Estimate the 2-norm of diag(left) · operator · diag(right) by the power method."""
    vector, size = np.random.default_rng(0).uniform(0, 1, len(right)), 0.0
    for _ in range(_POWER_STEPS):
        image = left * operator.matvec(right * vector / (np.linalg.norm(vector) or 1.0))
        vector, size = right * operator.rmatvec(left * image), float(np.linalg.norm(image))
    return size


def _balance(jacobian: sparse.csr_array, mass: sparse.csr_array) -> NDArray:
    """Return scales that even out each row and its column (Osborne 1960), whatever the fields' units."""
    sizes, scales = abs(jacobian).copy(), np.ones(jacobian.shape[0])
    sizes.eliminate_zeros()
    floor = (
        _LEAST_COUPLING * (sizes.diagonal() + mass.diagonal() * sizes.diagonal().sum() / (mass.trace() or 1))
        + 1e-300
    )
    for _ in range(_BALANCING_SWEEPS):
        ratio = (sizes @ scales / scales + floor) / (sizes.T @ (1 / scales) * scales + floor)
        scales *= ratio**0.25
        if max(ratio.max(), 1 / ratio.min()) < _BALANCED:
            break
    return 2.0 ** np.round(np.log2(scales))
