"""Iterative refinement: solve with J − shift·M by factors in single precision, or of a nearby matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .krylov import KrylovFactors
from .linearization import Linearization, approximate_factors

_SLOWEST = 0.05  # the share of the error that a sweep may leave. With more, new factors are cheaper.
_RESIDUAL = 0.01  # of the error allowed: that of an iterative solve, whose own error may be larger
_PROBES = 3  # the first solves show the error of the factors; by the third, a Krylov vector is smooth


class RefinedFactors:
    """Repeats x += A⁻¹ (b − (J − shift·M) x), where A is the matrix of some approximate ``factors``.

    Without them it starts from `approximate_factors`. If they converge too slowly, exact ones
    take over. Errors are measured in the ``units`` of the unknowns.
    """

    def __init__(self, linear: Linearization, shift: complex, units: NDArray, factors: Any = None) -> None:
        self._linear, self._shift, self._units = linear, shift if shift.imag else shift.real, units
        self.factors: Any = factors or approximate_factors(linear, shift)
        self.is_exact, self._solves = False, 0
        self.error = 0.0  #: the largest relative error that a solve without refinement has shown
        if self.factors is None:
            self._factor_exactly()

    def solve(self, right: NDArray, tolerance: float) -> NDArray:
        """Solve for a vector or for each column of an array, with about this relative error."""
        if isinstance(self.factors, KrylovFactors) and self.is_exact:
            self.error = max(self.error, _RESIDUAL * tolerance)
            return self.factors.solve(right, _RESIDUAL * tolerance)
        if self.is_exact or (self._solves >= _PROBES and self.error <= tolerance):
            return self.factors.solve(right)
        if (x := self.refined(right, tolerance)) is not None:
            return x
        self._factor_exactly()
        return self.factors.solve(right)

    def refined(self, right: NDArray, tolerance: float) -> NDArray | None:
        """Return the solution, or None if the present factors are too poor for it."""
        with np.errstate(all="ignore"):
            x, previous = self.factors.solve(right), 1.0
            size = self._norm(x)
            while True:
                product = _times(self._linear.jacobian, x) - self._shift * _times(self._linear.mass, x)
                correction = self.factors.solve(right - product)
                x, change = x + correction, float(np.max(self._norm(correction) / size, initial=0))
                if not change <= max(_SLOWEST * previous, tolerance):
                    return None
                self.error = max(self.error, change)
                if change * min(1.0, change / previous) <= tolerance:
                    self._solves += 1
                    return x
                previous = change

    def _factor_exactly(self) -> None:
        self.factors = None  # free them first
        self.factors, self.is_exact, self.error = self._linear.factor(self._shift, self._units), True, 0.0

    def _norm(self, x: NDArray) -> NDArray:
        return np.linalg.norm(x.T / self._units, axis=-1) + 1e-300


def _times(matrix: Any, x: NDArray) -> NDArray:
    """SciPy would copy a real matrix to multiply it by a complex vector."""
    return matrix @ x.real + 1j * (matrix @ x.imag) if np.iscomplexobj(x) else matrix @ x
