"""Eigenpairs from a block Krylov space. It can start from known vectors, and finds double eigenvalues."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_ORTHOGONAL = 1e-12  # a larger overlap with the basis is more than round-off, and is removed again
_INDEPENDENT = 1e-8  # of the largest squared singular value: a direction below it is the vectors' own error


@dataclass(frozen=True)
class Ritz:
    values: NDArray
    residuals: NDArray  # |A v − θ v| for |v| = 1
    basis: NDArray
    mixtures: NDArray

    def vectors(self, chosen: NDArray) -> NDArray:
        return self.basis @ self.mixtures[:, chosen]


def ritz_pairs(apply: Callable[[NDArray], NDArray], seeds: NDArray, least: int, most: int) -> Iterator[Ritz]:
    """Yield the Ritz pairs of span(V, A V, A² V, ...) after ``least`` products and more, up to ``most``."""
    size, block = len(seeds), _orthonormal(seeds)
    room = min(size, most * block.shape[1])
    basis, projected, used = np.empty((size, room), block.dtype, "F"), np.zeros((room, room), block.dtype), 0
    for depth in range(1, most + 1):
        new = slice(used, used + block.shape[1])
        basis[:, new], used = block, new.stop
        known, rest = basis[:, :used], apply(block)
        projected[:used, new] = _overlaps(known, rest)
        rest = rest - known @ projected[:used, new]
        block, links = linalg.qr(rest, mode="economic", check_finite=False)
        if depth >= least or used == room:
            least = depth + 1 + depth // 4
            values, mixtures = np.linalg.eig(projected[:used, :used])
            yield Ritz(values.astype(complex), np.linalg.norm(links @ mixtures[new], axis=0), known, mixtures)
        if used == room:
            return
        # What is left of a converged vector is round-off, which is not orthogonal to the basis.
        block = _orthonormal(block - known @ _overlaps(known, block))
        if used + block.shape[1] > room:
            block = linalg.null_space(known.conj().T)[:, : room - used]
        elif np.abs(overlaps := _overlaps(known, block)).max() > _ORTHOGONAL:
            block = _orthonormal(block - known @ overlaps)
        projected[used : used + block.shape[1], new] = _overlaps(block, rest)


def real_span(vectors: NDArray) -> NDArray:
    """Return an orthonormal real basis for complex columns and their conjugates."""
    parts = np.hstack([vectors.real, vectors.imag])
    sizes, mixtures = np.linalg.eigh(parts.T @ parts)
    kept = sizes > _INDEPENDENT * sizes.max()
    return parts @ (mixtures[:, kept] / np.sqrt(sizes[kept]))


def _orthonormal(vectors: NDArray) -> NDArray:
    return linalg.qr(vectors, mode="economic", check_finite=False)[0]


def _overlaps(basis: NDArray, vectors: NDArray) -> NDArray:
    return (vectors.conj().T @ basis).conj().T
