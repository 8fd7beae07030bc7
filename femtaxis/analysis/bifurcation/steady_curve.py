"""The curve of steady states: F(y, p) = 0 with the totals L y fixed, for x = (p, y)."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.errors import FemtaxisError
from femtaxis.solvers.arclength import Point, with_unit_tangent
from femtaxis.solvers.bordered import Bordered, SingularError
from femtaxis.solvers.stationary import field_maxima, is_round_off

from .family import Family

_TOLERANCE = 1e-9
_MOST_ITERATIONS = 16
_MOST_FACTORISATIONS = 4


class SteadyCurve:
    """``least_sizes`` keep the norm from dwelling on a field that dies out. ``through`` gives the totals."""

    head = 1  # the entries of x before the fields

    def __init__(self, family: Family, least_sizes: NDArray, through: NDArray) -> None:
        self.family, self.least_sizes = family, least_sizes
        self._held_totals = family.totals @ through[1:]

    def sizes(self, x: NDArray) -> NDArray:
        return np.maximum(self.least_sizes, field_maxima(x[1:], self.family.width))

    def weights(self, x: NDArray) -> NDArray:
        return np.append(self.family.span**-2, self.family.weights(self.sizes(x)))

    def snapshots(self, x: NDArray) -> NDArray:
        return x[None, 1:]

    def jacobian(self, x: NDArray) -> sparse.csr_array:
        return self.family.jacobian(x[1:], x[0])

    def correct(self, guess: NDArray, normal: NDArray) -> Point | None:
        try:
            return self._newton(guess, normal)
        except (SingularError, FemtaxisError):  # the latter for a parameter beyond what the model allows
            return None

    def _newton(self, guess: NDArray, normal: NDArray) -> Point | None:
        """Keep the factors for as long as they shrink the step quickly."""
        family, x, weights = self.family, guess.copy(), self.weights(guess)
        jacobian = self.jacobian(x)
        matrix, factorisations, previous = self._factored(jacobian, x, normal), 1, math.inf
        for _ in range(_MOST_ITERATIONS):
            rate = family.rate(x[1:], x[0])
            # At a branch point, a step would only magnify the round-off.
            if is_round_off(rate, jacobian, x[1:], family.held, family.width):
                break
            below = np.append(normal @ (guess - x), self._held_totals - family.totals @ x[1:])
            step = _solved(matrix, -rate, below)
            length = math.sqrt(weights @ step**2)
            if not length < min(1.0, 2 * previous):
                return None
            x += step
            if length < _TOLERANCE:
                break
            if length > 0.2 * previous:
                if factorisations == _MOST_FACTORISATIONS:
                    return None
                jacobian = self.jacobian(x)
                matrix, factorisations = self._factored(jacobian, x, normal), factorisations + 1
            previous = length
        else:
            return None
        return self._with_tangent(x, normal, matrix, weights)

    def _with_tangent(self, x: NDArray, normal: NDArray, matrix: Bordered, weights: NDArray) -> Point | None:
        """Solve J t + F_p t_p = 0 with normal · t = 1, by refinement with the factors at hand."""
        family, tangent = self.family, np.zeros(len(x))
        jacobian, slope = self.jacobian(x), family.slope(x[1:], x[0])
        for attempt in range(8):
            if attempt == 6:
                matrix, tangent = self._factored(jacobian, x, normal), np.zeros(len(x))
            below = np.append(1 - normal @ tangent, -family.totals @ tangent[1:])
            step = _solved(matrix, -(jacobian @ tangent[1:] + slope * tangent[0]), below)
            tangent += step
            if weights @ step**2 < 1e-10 * (weights @ tangent**2):
                break
        return with_unit_tangent(self, x, tangent) if np.isfinite(tangent).all() else None

    def _factored(self, jacobian: sparse.csr_array, x: NDArray, normal: NDArray) -> Bordered:
        family = self.family
        corner = np.zeros((1 + len(family.totals),) * 2)
        corner[0, 0] = normal[0]
        columns = np.column_stack([family.slope(x[1:], x[0]), family.totals.T])
        rows = np.vstack([normal[1:], family.totals])
        return Bordered(jacobian, family.mass, family.per_unknown(self.sizes(x)), columns, rows, corner)


def _solved(matrix: Bordered, right: NDArray, below: NDArray) -> NDArray:
    fields, border = matrix.solve(right, below)
    return np.append(border[0], fields)
