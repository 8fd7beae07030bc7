"""One run of Arnoldi's method on (J − σ M)⁻¹ M, and the region that it clears of eigenvalues."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .shift_invert import ShiftInvert

EDGE = np.logspace(-12, 0, 120)  #: points along the edges of a region, as shares of its radius
_AT_ROOT = 1e-7  # relative distance from a Ritz value, about the error of a converged double one
_ROUND_OFF = 50  # times the machine precision: what a step leaves of an invariant basis
_RECENT = 6  # vectors hold most of the next one, so that one pass over all the others is often enough:
_LITTLE_CANCELLED = 0.7  # if it leaves this share (Daniel, Gragg, Kaufman and Stewart 1976)
_ERROR_MARGIN = 10  # on the error that a solve has shown
_INDEPENDENT = 1e-4  # singular values of real and imaginary parts lie near 1, or at the error of the vectors


@dataclass(frozen=True)
class ArnoldiPolynomial:
    """The polynomials p_j that turn the first Arnoldi vector v into the later ones.

    A unit left eigenvector w with the eigenvalue θ = 1/(λ − σ) has Σ |p_j(θ)|² |w·v|² ≤ 1, by Bessel's
    inequality. For a random v, |w·v| is about n^(−1/2). So no eigenvalue lies where |p| = (Σ |p_j|²)^(1/2) is
    far above √n, whether or not the matrix is normal. 1/|p|² is the Christoffel function.
    """

    shift: complex
    hessenberg: NDArray
    thetas: NDArray  #: the roots of the last polynomial
    residuals: NDArray  #: of their Ritz pairs, relative to θ
    converged: NDArray
    resolution: float  #: the relative error of θ that the solves and the arithmetic leave

    @property
    def values(self) -> NDArray:
        """The Ritz values λ."""
        return self.shift + 1 / self.thetas

    def log_size(self, points: NDArray) -> NDArray:
        """Return log |p| at values of λ."""
        values = np.ones((len(self.hessenberg), len(points)), complex)
        with np.errstate(all="ignore"):
            thetas = 1 / (points - self.shift)
            for j, column in enumerate(self.hessenberg.T.astype(complex)):
                values[j + 1] = (thetas * values[j] - column[: j + 1] @ values[: j + 1]) / column[j + 1]
            sizes = np.log(np.linalg.norm(values, axis=0))
            # A converged Ritz value is an eigenvalue, though round-off makes |p| large there.
            at_root = np.abs(thetas[:, None] - self.thetas) <= self.resolution * np.abs(self.thetas)
        return np.where(at_root.any(axis=1), -np.inf, np.nan_to_num(sizes, nan=np.inf))


def uncleared(
    polynomials: list[ArnoldiPolynomial], line: float, radius: float, limit: float, known: Any = ()
) -> tuple[NDArray, NDArray]:
    """Return the points with Re λ ≥ line and Im λ ≥ 0 at which no log |p| reaches the limit, and the largest.

    A polynomial is least at its roots or on the edge of a region, so those are the points to try, together
    with the ``known`` eigenvalues.
    """
    roots = np.concatenate([known, *(polynomial.values for polynomial in polynomials)])
    roots = np.maximum(roots.real, line) + 1j * np.abs(roots.imag)
    points = np.unique(np.concatenate([roots, line + 1j * radius * EDGE, line + radius * EDGE, [line]]))
    points = points[np.abs(points - line) <= radius]
    sizes = np.full(len(points), -np.inf)
    for polynomial in reversed(polynomials):
        sizes = np.maximum(sizes, polynomial.log_size(points)) if len(points) else sizes
        points, sizes = points[sizes < limit], sizes[sizes < limit]
    return points, sizes


class Arnoldi:
    """A growing Krylov basis that stays orthogonal to the real rows of ``excluded``."""

    def __init__(
        self, inverse: ShiftInvert, start: NDArray, excluded: NDArray, most: int, tolerance: float,
        precision: type = np.float64,
    ) -> None:  # fmt: skip
        self._inverse, self._shift, self._first = inverse, complex(inverse.shift), len(excluded)
        self._most = min(most, len(start) - len(excluded))
        self._round_off = _ROUND_OFF * float(np.finfo(precision).eps)
        kind = np.result_type(precision, np.complex64 if self._shift.imag else np.float32)
        self._rows = np.empty((self._first + self._most + 1, len(start)), kind)
        self._rows[: self._first] = excluded
        self._hessenberg = np.zeros((self._most + 1, self._most), np.result_type(kind, float))
        self.steps, self._tolerance = 0, tolerance
        self._append(start, self._first)

    @property
    def is_full(self) -> bool:
        return self.steps == self._most

    def advance(self, steps: int) -> ArnoldiPolynomial:
        for step in range(self.steps, min(self.steps + steps, self._most)):
            row = self._first + step
            column = self._append(self._inverse(self._rows[row]), row + 1)[self._first :]
            self._hessenberg[: step + 2, step] = column
            self.steps += 1
            if abs(column[-1]) <= self._round_off * np.abs(column).max():  # the basis is invariant
                self._most = self.steps
                break
        hessenberg = self._hessenberg[: self.steps + 1, : self.steps]
        thetas, self._mixtures = np.linalg.eig(hessenberg[:-1])
        self._thetas = thetas = np.where(thetas == 0, 1e-150, thetas).astype(complex)
        residuals = np.abs(hessenberg[-1, -1] * self._mixtures[-1] / thetas)
        resolution = max(_AT_ROOT, self._round_off, _ERROR_MARGIN * self._inverse.error)
        converged = residuals < self._tolerance
        return ArnoldiPolynomial(self._shift, hessenberg, thetas, residuals, converged, resolution)

    def ritz_vector(self, value: complex) -> NDArray:
        """Return the whole vector of a Ritz value of the last step, with the unknowns that do not evolve."""
        mixture = self._mixtures[:, np.abs(self._shift + 1 / self._thetas - value).argmin()]
        rows = self._rows[self._first : self._first + self.steps]
        parts = [part.astype(rows.dtype) @ rows for part in (mixture.real, mixture.imag)]
        return self._inverse.whole(parts[0] + 1j * parts[1] if parts[1].any() else parts[0])

    def invariant_rows(self, thetas: NDArray, chosen: NDArray) -> NDArray:
        """Return a real orthonormal basis for the chosen Ritz vectors and their conjugates."""

        def is_chosen(real: complex, imaginary: float = 0.0) -> bool:
            return bool(chosen[np.abs(thetas - real - 1j * imaginary).argmin()])

        # Schur vectors stay accurate where eigenvectors are nearly parallel.
        _, vectors, count = linalg.schur(self._hessenberg[: self.steps, : self.steps], sort=is_chosen)
        rows = vectors[:, :count].T @ self._rows[self._first : self._first + self.steps]
        if not self._shift.imag:
            return rows
        # Divide and conquer can fail on so many equal singular values.
        _, sizes, rows = linalg.svd(
            np.vstack([rows.real, rows.imag]), full_matrices=False, lapack_driver="gesvd"
        )
        return rows[sizes > _INDEPENDENT]

    def _append(self, vector: NDArray, place: int) -> NDArray:
        """Orthonormalise a vector against the rows before ``place``, store it and return the factors."""
        basis, coefficients = self._rows[:place], np.zeros(place + 1, self._hessenberg.dtype)
        size = np.linalg.norm(vector) or 1.0
        vector = (vector / size).astype(basis.dtype)  # whatever the units, this fits single precision
        norm = 1.0
        for first in (max(place - _RECENT, 0), 0, 0):
            overlap = (basis[first:] @ vector.conj()).conj()
            vector -= overlap @ basis[first:]
            coefficients[first:place] += overlap
            previous, norm = norm, float(np.linalg.norm(vector))
            if first == 0 and norm > _LITTLE_CANCELLED * previous:
                break
        coefficients[place] = norm
        self._rows[place] = vector / (norm or 1.0)
        return size * coefficients
