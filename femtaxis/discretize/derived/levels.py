"""Fix the level of an elliptic field whose equation leaves it free, as 0 = Δv + u − mean(u) does.

The equation gets the term −c mean(v). All its other terms integrate to zero, so every solution has
mean(v) = 0, whatever c is. The sparse part of J gets −c v, which makes it regular, and the applied part
takes that back.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from femtaxis.domains.domain import Domain
from femtaxis.solvers.linear.blocks import BlockMatrix


class ZeroMeans:
    """For the components ``floating``. c is about their slowest rate of diffusion in the ``jacobian``."""

    def __init__(
        self, floating: list[int], width: int, mass: sparse.csr_array, domain: Domain, jacobian: BlockMatrix
    ) -> None:
        self._floating, self._width, self._weights = floating, width, mass.sum(axis=1)
        self._shares = self._weights / self._weights.sum()
        self._diagonal = mass.diagonal() * self._weights.sum() / mass.trace()  # positive at every order
        extent = np.linalg.norm(np.ptp(domain.points, axis=0))
        spacing = (domain.measure / len(self._weights)) ** (1 / domain.dim)
        diagonals = jacobian.blocks[jacobian.pattern.diagonal][:, floating, floating]
        diffusivities = -diagonals.sum(axis=0) / domain.measure * spacing**2 / (2 * domain.dim)
        self._rates = (
            np.where(np.isfinite(diffusivities) & (diffusivities != 0), diffusivities, 1) / extent**2
        )

    def add_rate(self, y: NDArray, out: NDArray) -> None:
        for i, rate in zip(self._floating, self._rates, strict=True):
            out[i :: self._width] -= rate * (self._shares @ y[i :: self._width]) * self._weights

    def add_jacobian(self, matrix: BlockMatrix) -> None:
        for i, rate in zip(self._floating, self._rates, strict=True):
            matrix.blocks[matrix.pattern.diagonal, i, i] -= rate * self._diagonal

    def operator(self) -> LinearOperator:
        def product(v: NDArray) -> NDArray:
            v, out = v.ravel(), np.zeros(v.size, np.result_type(v, float))
            for i, rate in zip(self._floating, self._rates, strict=True):
                out[i :: self._width] = rate * self._diagonal * v[i :: self._width]
            self.add_rate(v, out)
            return out

        return LinearOperator((len(self._weights) * self._width,) * 2, product, product, dtype=float)
