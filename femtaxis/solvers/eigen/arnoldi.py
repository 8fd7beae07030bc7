"""One run of Arnoldi's method on (J − σ M)⁻¹ M, and the region that it clears of eigenvalues."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_AT_ROOT = 1e-7  # relative distance from a Ritz value, about the error of a converged double one
_BREAKDOWN = 1e-14  # a new vector this short is round-off: the basis is invariant
_INDEPENDENT = 1e-4  # singular values of real and imaginary parts lie near 1, or at the error of the vectors


@dataclass(frozen=True)
class ArnoldiPolynomial:
    """The polynomial p(θ) = Π (θ − θ_j) / Π h_j that turns the first Arnoldi vector v into the last.

    A unit left eigenvector w with the eigenvalue θ = 1/(λ − σ) has |p(θ)| |w·v| ≤ 1. For a random v, |w·v| is
    about n^(−1/2). So no eigenvalue lies where |p| is far above √n, whether or not the matrix is normal.
    """

    shift: complex
    thetas: NDArray
    log_norms: float
    converged: NDArray

    @property
    def values(self) -> NDArray:
        """The Ritz values λ."""
        return self.shift + 1 / self.thetas

    def log_size(self, points: NDArray) -> NDArray:
        """Return log |p| at values of λ."""
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.abs(1 / (points[:, None] - self.shift) - self.thetas)
            sizes = np.log(distances).sum(axis=1) - self.log_norms
        # A converged Ritz value is an eigenvalue, though round-off keeps |p| from vanishing there.
        at_root = (distances <= _AT_ROOT * np.abs(self.thetas)).any(axis=1)
        return np.where(at_root, -np.inf, np.nan_to_num(sizes, nan=np.inf))


class Arnoldi:
    """A growing Krylov basis that stays orthogonal to the real rows of ``excluded``."""

    def __init__(
        self,
        apply: Callable[[NDArray], NDArray],
        shift: complex,
        start: NDArray,
        excluded: NDArray,
        most: int,
        tolerance: float,
    ) -> None:
        self._apply, self._shift, self._first = apply, shift, len(excluded)
        self._most = min(most, len(start) - len(excluded))
        kind = complex if shift.imag else float
        self._rows = np.empty((self._first + self._most + 1, len(start)), kind)
        self._rows[: self._first] = excluded
        self._hessenberg = np.zeros((self._most + 1, self._most), kind)
        self.steps, self._tolerance = 0, tolerance
        self._append(start.astype(kind), self._first)

    @property
    def is_full(self) -> bool:
        return self.steps == self._most

    def advance(self, steps: int) -> ArnoldiPolynomial:
        for step in range(self.steps, min(self.steps + steps, self._most)):
            row = self._first + step
            column = self._append(self._apply(self._rows[row]), row + 1)[self._first :]
            self._hessenberg[: step + 2, step] = column
            self.steps += 1
            if abs(column[-1]) <= _BREAKDOWN * np.abs(column).max():
                self._most = self.steps
                break
        square = self._hessenberg[: self.steps, : self.steps]
        norms = np.maximum(np.abs(self._hessenberg.diagonal(-1)[: self.steps]), 1e-300)
        thetas, vectors = np.linalg.eig(square)
        converged = norms[-1] * np.abs(vectors[-1]) < self._tolerance * np.abs(thetas)
        thetas = np.where(thetas == 0, 1e-150, thetas).astype(complex)
        return ArnoldiPolynomial(self._shift, thetas, float(np.log(norms).sum()), converged)

    def invariant_rows(self, thetas: NDArray, chosen: NDArray) -> NDArray:
        """Return a real orthonormal basis for the chosen Ritz vectors and their conjugates."""

        def is_chosen(real: complex, imaginary: float = 0.0) -> bool:
            return bool(chosen[np.abs(thetas - real - 1j * imaginary).argmin()])

        # Schur vectors stay accurate where eigenvectors are nearly parallel.
        _, vectors, count = linalg.schur(self._hessenberg[: self.steps, : self.steps], sort=is_chosen)
        rows = vectors[:, :count].T @ self._rows[self._first : self._first + self.steps]
        if not self._shift.imag:
            return rows
        _, sizes, rows = linalg.svd(np.vstack([rows.real, rows.imag]), full_matrices=False)
        return rows[sizes > _INDEPENDENT]

    def _append(self, vector: NDArray, place: int) -> NDArray:
        """Orthonormalise a vector against the rows before ``place``, store it and return the factors."""
        basis, coefficients = self._rows[:place], np.zeros(place + 1, vector.dtype)
        for _ in range(2):
            overlap = (basis @ vector.conj()).conj()
            vector = vector - overlap @ basis
            coefficients[:place] += overlap
        coefficients[place] = norm = np.linalg.norm(vector)
        self._rows[place] = vector / (norm or 1.0)
        return coefficients
