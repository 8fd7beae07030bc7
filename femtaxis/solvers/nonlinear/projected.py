"""Newton's method for a point of a curve F(y, p) = 0, projected onto the span of its neighbours.

The points of a smooth curve all but span the next one. So the small bordered system

    Vᵀ(J V z + ∂F/∂p δp) = −VᵀF,    n · (δp, V z) = the defect of the step's own condition

is solved first, and each iteration then adds K⁻¹F to V. K is J − σM at some earlier point: one set of factors
serves many points, and it does not matter that J is singular at a fold. This is a Newton–Krylov method with a
recycled subspace (Parks and others 2006).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..linear.linearization import fastest_rate
from ..linear.subspace import Subspace, preconditioner

_SHIFT = 1e-6  # σ, as a share of the fastest rate: the least that keeps single precision regular
_MOST_ITERATIONS = 20  # beyond them, new factors and the plain method are cheaper
_MANY_ITERATIONS = 9  # the factors have aged if a point needs more
_LONGEST_STEP = 0.3  # in the curve's norm. A guess that is so far out needs new Jacobians on the way.
_POOR_GUESS = 0.01  # steps that grow from less are the projection's fault, which the plain method may mend
_BEST_CONTRACTION = 0.1  # no more is assumed of the next step, however well the last one did


class ProjectedNewton:
    """Keeps its factors from one point to the next."""

    def __init__(self) -> None:
        self._factors: Any = None
        self._is_aged = True
        self.is_fresh = False  #: whether the factors were made for the present point
        self.has_diverged = False  #: whether the steps grew, as those of the plain method would

    def prepare(self, space: Subspace, normal: NDArray, weights: NDArray) -> None:
        """Take the subspace at a guess, the normal n, and the weights of the norm."""
        self._space, self._normal, self._weights = space, normal, weights
        self._border = space.linear.parameter_derivative, normal[1:] * space.units**2
        self.is_fresh, self.has_diverged = self._is_aged, False
        if self._is_aged:
            self._factors = None  # free them first
            self._factors = preconditioner(space.linear, _SHIFT * fastest_rate(space.linear), space.units)
            self._is_aged = False

    def solve(
        self, residual: Callable[[NDArray], NDArray], x: NDArray, level: float, tolerance: float
    ) -> NDArray | None:
        """Return the zero of ``residual`` near x = (p, y) with n · x = level, or None if it is not found."""
        factors, previous, shortest = self._factors, math.inf, math.inf
        x = x + self._step(residual(x), level - self._normal @ x)
        for number in range(_MOST_ITERATIONS):
            correction = factors.solve(rate := residual(x))
            self._space.extend(correction[:, None])
            x += (step := self._step(rate, level - self._normal @ x))
            # The step alone may stall, and the correction alone misses what σ hides.
            length = math.sqrt(max(self._weights @ step**2, self._weights[1:] @ correction**2))
            if not length < _LONGEST_STEP:
                self.has_diverged = shortest > _POOR_GUESS and previous < length < math.inf
                break
            if length * (max(length / previous, _BEST_CONTRACTION) if number else 1) < tolerance:
                self._is_aged |= number >= _MANY_ITERATIONS and not self.is_fresh
                return x
            previous, shortest = length or math.inf, min(shortest, length)
        self._is_aged = True
        return None

    def _step(self, rate: NDArray, defect: float) -> NDArray:
        space = self._space
        column, row, right = (space.project(vector) for vector in (*self._border, -rate))
        matrix = np.block([[self._normal[0], row], [column[:, None], space.projected[0]]])
        solution = np.linalg.solve(matrix, np.append(defect, right))
        return np.append(solution[0], space.expand(solution[1:]))
