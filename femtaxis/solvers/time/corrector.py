"""Solve the equation of one implicit step, G(y) = F(t, y) − shift·M (y − base) = 0.

This is Jacobian-free Newton–Krylov in the form of Carlson and Miller (1998): each iterate minimises the
preconditioned residual over the space of all corrections so far. On a linear problem that is GMRES, with
differences of residuals for the Jacobian products. So one loop serves as both the Newton and the Krylov
iteration, and an old or incomplete Jacobian weakens only the preconditioner.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.vectors import combine, take_correction

from ..linear.preconditioner import Preconditioner
from ..problem import Problem

_MOST_ITERATIONS = 10  # a shorter step is cheaper than more
_TOLERANCE = 0.1  # of the error allowed in a step
_CALL_COST = 75_000  # the Python of one iteration, in multiplications
# Factors serve for shifts within a ratio that grows with their cost in iterations, up to a limit beyond which
# the iteration contracts too slowly.
_SHIFT_RATIO, _SHIFT_RATIO_PER_COST, _LARGEST_SHIFT_RATIO = 1.05, 0.12, 2.5
_HARMLESS_MISMATCH = 0.015  # of the damping, from a change of the shift: it causes no extra iteration
_CONTRACTION_GROWTH = 1.5  # at each step on which it is not measured, so that it soon is again
_BEST_CONTRACTION, _WORST_CONTRACTION = 1e-3, 0.9  # limits on the estimate, which rests on two iterates
_DIVERGENCE = 10  # times the first correction
_REGULARIZATION = 1e-10  # of the Gram matrix, whose vectors become dependent as they converge
_GRAM_ROUND_OFF = 1e-12  # of a squared length that is found from that matrix


class Corrector:
    def __init__(self, problem: Problem, stats: Counter) -> None:
        self.problem, self.stats = problem, stats
        self.preconditioner = Preconditioner(problem)
        self.ranges = problem.pattern.shares * problem.width
        self.undefined = False  # whether the last failure met NaN or infinity
        self.residual = np.empty(problem.size)
        # Rows that no iteration reaches are never touched, and so take no memory.
        self._corrections, self._iterates = np.empty((2, _MOST_ITERATIONS, problem.size))
        self._mixed = np.empty((1, problem.size))
        self.solution = self._iterates[0]  # of the last solve
        self.moved: float | None = None  # its weighted distance from the guess, if that is known
        self._shift = math.nan  # that of the preconditioner
        self._contraction = 1.0
        self._steps = self._iterations = 0  # since the last Jacobian
        self._recent_iterations = 0.0
        self._wasted = 0  # iterations after a step's first, with factors made for another shift

    def costs(self) -> tuple[float, float]:
        """Return the cost of a new Jacobian and that of new factors, in iterations."""
        p, method = self.problem, self.preconditioner.method
        iteration = p.rate_cost + method.solve_cost + 5 * p.size + _CALL_COST
        return p.jacobian_cost / iteration, method.setup_cost / iteration

    def solve(self, t: float, shift: float, base: NDArray, guess: NDArray, weights: NDArray) -> bool:
        """Find the ``solution`` from a guess, and tell whether its error is small in the weighted norm."""
        jacobian_cost, factor_cost = self.costs()
        slack = min(_SHIFT_RATIO + _SHIFT_RATIO_PER_COST * factor_cost, _LARGEST_SHIFT_RATIO)
        # Nobody knows how long a step length will last. Waiting until the waste equals the price of new
        # factors never costs much more than the best choice would have.
        shifted = not 1 / slack < shift / self._shift < slack or self._wasted > factor_cost
        # Renewing is cheapest once a step costs more than the average since the last renewal, it included.
        is_stale = self._recent_iterations * self._steps > self._iterations + jacobian_cost + factor_cost
        if not (is_stale or math.isnan(self._shift) or (shifted and self._steps > 4 * jacobian_cost)):
            if shifted:
                self.preconditioner.reshift(shift)
                self._shift, self._wasted = shift, 0
                self.stats["factorizations"] += 1
            if self._iterate(t, shift, base, guess, weights):
                return True
        self.preconditioner.update(t, guess, shift)
        self.stats.update(["jacobians", "factorizations"])
        self._shift, self._steps, self._iterations, self._recent_iterations = shift, 0, 0, 0.0
        self._wasted = 0
        if self._iterate(t, shift, base, guess, weights):
            return True
        self.preconditioner.lumping = 0.0  # it can upset the pivots where a flow converges
        self.forget()
        return False

    def forget(self) -> None:
        """Build and test the preconditioner anew for the next step."""
        self.preconditioner.retest()
        self._shift = math.nan

    def _iterate(self, t: float, shift: float, base: NDArray, guess: NDArray, weights: NDArray) -> bool:
        problem, gram = self.problem, np.empty((_MOST_ITERATIONS, _MOST_ITERATIONS))
        # Factors for another shift misjudge the mild components and not the stiff ones. Split the difference.
        damping = 2 / (1 + shift / self._shift)
        mismatch = abs(damping - 1)
        contraction = self._contraction = max(
            _CONTRACTION_GROWTH * self._contraction, mismatch, _BEST_CONTRACTION
        )
        size = first = math.inf
        # A cycle leaves a rough error, which the next predictions magnify.
        tolerance = _TOLERANCE / 2 if self.preconditioner.name == "multigrid" else _TOLERANCE
        for k in range(_MOST_ITERATIONS):
            current = self.solution if k else guess
            problem.residual(t, current, shift, base, self.residual)
            self.preconditioner.solve(self.residual, self._corrections[k])
            self.stats["iterations"] += 1
            arguments = (self._corrections, k, damping, weights, current, self._iterates[k])
            gram[k, : k + 1] = gram[: k + 1, k] = take_correction.summed(self.ranges, k + 1, *arguments)
            self.solution, self.moved = self._iterates[k], None
            previous, size = size, math.sqrt(gram[k, k] / problem.size)
            self.undefined = not math.isfinite(size)
            if self.undefined or size > _DIVERGENCE * first:
                break
            if k == 0:
                first = self.moved = size
            else:
                contraction = size / previous
                self._contraction = contraction if k == 1 else self._contraction
                mix = _least_combination(gram[: k + 1, : k + 1])
                square = mix @ gram[: k + 1, : k + 1] @ mix / problem.size
                size = math.sqrt(max(square, _GRAM_ROUND_OFF * size**2))
                combine(self.ranges, mix[None], self._iterates, self._mixed)
                self.solution = self._mixed[0]
            slowest = min(
                max(contraction, self.preconditioner.defect, self.preconditioner.neglected),
                _WORST_CONTRACTION,
            )
            if size * slowest / (1 - slowest) <= tolerance:
                self._steps += 1
                self._wasted += k * (mismatch > _HARMLESS_MISMATCH)
                self._iterations += k + 1
                self._recent_iterations += (k + 1 - self._recent_iterations) / min(self._steps, 3)
                return True
        self._contraction = 1.0
        return False


def _least_combination(gram: NDArray) -> NDArray:
    """Return the weights with sum 1 for which the vectors with this Gram matrix add up to the shortest."""
    if len(gram) == 2:  # by far the most common case
        (a, b), (_, c) = gram.tolist()
        weight = (c - b) / (a - 2 * b + c + _REGULARIZATION * (a + c))
        return np.array([weight, 1 - weight])
    inverse_lengths = 1 / np.sqrt(gram.diagonal() + 1e-300)
    scaled = gram * inverse_lengths * inverse_lengths[:, None] + _REGULARIZATION * np.eye(len(gram))
    weights = inverse_lengths * np.linalg.solve(scaled, inverse_lengths / inverse_lengths.max())
    return weights / weights.sum()
