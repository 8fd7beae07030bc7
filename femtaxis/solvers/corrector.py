"""Solve the equation of one implicit step, G(y) = F(t, y) − shift·M (y − base) = 0.

This is Jacobian-free Newton–Krylov in the form of Carlson and Miller (1998): each iterate minimises the
preconditioned residual over the space of all corrections so far. On a linear problem that is GMRES, with
differences of residuals for the Jacobian products. So one loop serves as both the Newton and the Krylov
iteration, and an old Jacobian weakens only the preconditioner.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from .preconditioner import Preconditioner
from .problem import Problem
from .threads import in_parallel
from .vectors import combine, take_correction

_MOST_ITERATIONS = 10
_TOLERANCE = 0.05  # of the error allowed in a step


class Corrector:
    def __init__(self, problem: Problem, stats: Counter) -> None:
        self.problem, self.stats = problem, stats
        self.preconditioner = Preconditioner(problem)
        self.ranges = [(a * problem.width, b * problem.width) for a, b in problem.pattern.shares]
        self.undefined = False  # whether the last failure met NaN or infinity
        self.residual = np.empty(problem.size)
        # Rows that no iteration reaches are never touched, and so take no memory.
        self._corrections, self._iterates = np.empty((2, _MOST_ITERATIONS, problem.size))
        self._guess = np.empty(problem.size)
        self._shift = math.nan  # that of the preconditioner
        self._contraction = 1.0
        self._steps = self._iterations = 0
        self._recent_iterations = 0.0

    @property
    def update_cost(self) -> float:
        """The cost of a new preconditioner, in iterations."""
        p, method = self.problem, self.preconditioner.method
        return (p.jacobian_cost + method.setup_cost) / (p.rate_cost + method.solve_cost)

    def solve(self, t: float, shift: float, base: NDArray, y: NDArray, weights: NDArray) -> bool:
        """Improve the guess y in place, and tell whether its error is now small in the weighted norm."""
        self._guess[:] = y
        if not self._is_stale(shift):
            if self._iterate(t, shift, base, y, weights):
                return True
            y[:] = self._guess
        self.preconditioner.update(t, y, shift)
        self.stats["jacobians"] += 1
        self._shift, self._steps, self._iterations, self._recent_iterations = shift, 0, 0, 0.0
        if self._iterate(t, shift, base, y, weights):
            return True
        self.forget()
        return False

    def forget(self) -> None:
        """Build and test the preconditioner anew for the next step."""
        self.preconditioner.distrust()
        self._shift = math.nan

    def _is_stale(self, shift: float) -> bool:
        cost = self.update_cost
        slack = min(1.1 + 0.02 * cost, 2.0)
        if not 1 / slack < shift / self._shift < slack:
            return True
        # Renewing is cheapest once a step costs more than the average since the last renewal, it included.
        return self._recent_iterations * self._steps > self._iterations + cost

    def _iterate(self, t: float, shift: float, base: NDArray, y: NDArray, weights: NDArray) -> bool:
        problem, gram = self.problem, np.empty((_MOST_ITERATIONS, _MOST_ITERATIONS))
        mismatch = abs(shift / self._shift - 1)
        # A contraction that was not measured on this step is trusted less each time.
        contraction = self._contraction = max(1.5 * self._contraction, mismatch, 1e-3)
        size = first = math.inf
        for k in range(_MOST_ITERATIONS):
            problem.mass.times_difference(-shift, y, base, self.residual)
            problem.add_rate(t, y, self.residual)
            self.preconditioner.solve(self.residual, self._corrections[k])
            self.stats["iterations"] += 1
            arguments = (self._corrections, k, weights, y, self._iterates[k])
            gram[k, : k + 1] = gram[: k + 1, k] = sum(in_parallel(take_correction, self.ranges, *arguments))
            previous, size = size, math.sqrt(gram[k, k] / problem.size)
            self.undefined = not math.isfinite(size)
            if self.undefined or size > 10 * first:
                break
            if k == 0:
                first = size
            else:
                contraction = size / previous
                self._contraction = contraction if k == 1 else self._contraction
                mix = _least_combination(gram[: k + 1, : k + 1])
                size = math.sqrt(max(mix @ gram[: k + 1, : k + 1] @ mix / problem.size, 1e-12 * size**2))
                in_parallel(combine, self.ranges, mix[None], self._iterates, y[None])
            slowest = min(max(contraction, self.preconditioner.defect), 0.9)
            if size * slowest / (1 - slowest) <= _TOLERANCE:
                self._steps += 1
                self._iterations += k + 1
                self._recent_iterations += (k + 1 - self._recent_iterations) / min(self._steps, 3)
                return True
        self._contraction = 1.0
        return False


def _least_combination(gram: NDArray) -> NDArray:
    """Return the weights with sum 1 for which the vectors with this Gram matrix add up to the shortest."""
    if len(gram) == 2:  # by far the most common case
        (a, b), (_, c) = gram.tolist()
        weight = (c - b) / (a - 2 * b + c + 1e-10 * (a + c))
        return np.array([weight, 1 - weight])
    inverse_lengths = 1 / np.sqrt(gram.diagonal() + 1e-300)
    scaled = gram * inverse_lengths * inverse_lengths[:, None] + 1e-10 * np.eye(len(gram))
    weights = inverse_lengths * np.linalg.solve(scaled, inverse_lengths / inverse_lengths.max())
    return weights / weights.sum()
