"""The maps from an argument to its derived field, both at the nodes in the solver's order."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class NodalOperator(Protocol):
    def __call__(self, t: float, argument: NDArray) -> NDArray:
        """Return the derived field."""

    def apply(self, change: NDArray) -> NDArray:
        """Return its change for a change of the present argument."""

    def transposed(self, weights: NDArray) -> NDArray:
        """Apply the transpose of `apply`."""


class WeightedSum:
    """A mean or an integral."""

    def __init__(self, weights: NDArray) -> None:
        self._weights = weights

    def __call__(self, t: float, argument: NDArray) -> NDArray:
        return self.apply(argument)

    def apply(self, change: NDArray) -> NDArray:
        return np.full(len(change), self._weights @ change)

    def transposed(self, weights: NDArray) -> NDArray:
        return self._weights * weights.sum()
