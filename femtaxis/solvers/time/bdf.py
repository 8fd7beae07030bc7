"""Backward differentiation formulas of orders 1 to 5, with adaptive step and order.

The history is held as backward differences ∇^j y at equal steps h (Shampine and Reichelt 1997). A step of
order k solves

    M Σ_{j=1..k} ∇^j y_new / j = h F(t_new, y_new),

and its error is about ∇^{k+1} y_new / (k + 1), where ∇^{k+1} y_new = y_new − predicted.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.vectors import combine, extend_differences, squared_distance

from ..problem import Problem
from .corrector import Corrector
from .tolerance import Tolerance

_MAX_ORDER = 5  # the sixth is too little stable for oscillations
_HARMONIC = [sum(1 / j for j in range(1, order + 1)) for order in range(_MAX_ORDER + 1)]
_UPPER = np.triu(np.ones((_MAX_ORDER, _MAX_ORDER)))
_TARGET_ERROR = 0.15  # of the tolerance. Well below 1, so that one step length lasts and few steps fail.
_LARGEST_KEPT_ERROR = 0.5  # above it the next step is shorter
_LEAST_CUT, _DEEPEST_CUT = 0.9, 0.1  # factors on a step whose error was too large; the estimate is rough
_CUT_IF_UNSOLVED, _CUT_IF_REJECTED = 0.3, 0.5  # after a failure that comes with no estimate
# A longer step needs a new preconditioner, so it must gain a factor that grows with the cost of one.
_LEAST_GAIN, _GAIN_PER_COST, _SURE_GAIN = 1.15, 0.01, 1.4
_MOST_GROWTH, _MOST_EULER_GROWTH = 10.0, 100.0  # of a step. Order 1 has no history to extrapolate.
_ORDER_GAIN = 1.05  # a change of order must gain this, or the order would swing
_HIGHER_ORDER_HANDICAP = 0.95  # its error estimate is the noisiest
_STRETCH = 1.001  # of a step, rather than leave a sliver before the limit
_FIRST_CHANGE, _FIRST_SHARE = 100, 1e-4  # the first step's limits: in tolerances, and as a share of the span
_STEPS_BETWEEN_WEIGHTS = 4  # the scales change slowly, and finding them is a pass over y
_MOST_FAILURES = 1000  # enough cuts to reach the smallest number

# Called with a step's time, result and error weights. It may adjust the result, and False rejects it.
Review = Callable[[float, NDArray, NDArray], bool]


class LocalTolerance(Protocol):
    """Asks more of some unknowns than `Tolerance` does. While it ``is_active`` it must see every step."""

    is_active: bool
    longest_step: float  # to which a step of the highest order may grow

    def begin(self, t: float, y: NDArray) -> None: ...

    def update(self, t: float, y: NDArray, change: NDArray, h: float, weights: NDArray) -> None: ...

    def tighten(self, h: float, weights: NDArray) -> None: ...

    def relax(self, y: NDArray, error: NDArray, h: float) -> bool:
        """Loosen what made a step fail, if that is allowed, and tell whether to try the same step again."""


class StepTooSmallError(Exception):
    """No step that the time's precision can represent succeeds."""


class BDF:
    def __init__(
        self, problem: Problem, corrector: Corrector, tolerance: Tolerance, local: LocalTolerance,
        review: Review, stats: Counter,
    ) -> None:  # fmt: skip
        self.problem, self.corrector, self.tolerance, self._local = problem, corrector, tolerance, local
        self.review, self.stats = review, stats
        self.differences = np.zeros((_MAX_ORDER + 2, problem.size))
        self.weights = np.empty(problem.size)
        self._prediction = np.empty((2, problem.size))
        self.predicted, self._base = self._prediction
        self._predicted_order = 0  # that of a prediction which is ready for the step h, if there is one
        self.t, self.h, self.order = 0.0, 0.0, 1
        self._equal_steps, self._counted_order = 0, 1
        self._has_held_values = problem.held.any()
        self._next = (1.0, 1)  # the factor on h, and the order

    @property
    def y(self) -> NDArray:
        return self.differences[0]

    @property
    def trial(self) -> NDArray:
        return self.corrector.solution

    def prediction_error(self) -> NDArray:
        """Return how far the latest attempt ended from its prediction."""
        order = self._predicted_order
        return self.differences[order + 1] if order else self.trial - self.predicted

    def start(self, t: float, y: NDArray, span: float) -> None:
        """Forget the history and begin at a consistent y, with a step that suits its slope."""
        self.differences[0] = y
        self.differences[1:] = self._predicted_order = 0
        self.t, self.order, self._equal_steps, self._next = t, 1, 0, (1.0, 1)
        self.tolerance.update(self.y, self.differences[1], self.weights)
        rate, diagonal = np.zeros(len(y)), self.problem.mass.diagonal()
        self.problem.add_rate(t, self.y, rate)
        slope = np.divide(rate, diagonal, out=np.zeros(len(y)), where=diagonal > 0)
        speed = self._distance(slope, self.differences[1])
        self._local.begin(t, self.y)
        longest = min(_FIRST_CHANGE / (speed + 1e-300), _FIRST_SHARE * span, self._local.longest_step)
        self.h = max(longest, 1000 * math.ulp(t), 1e-200 * span)
        # A backward Euler step that is not kept gives the slope, of the algebraic unknowns too.
        if self._solve(t + self.h):
            self.differences[1] = self.trial - self.y

    def step(self, limit: float) -> None:
        """Take one step, which ends at ``limit`` or before it."""
        factor, self.order = self._next
        longest = self._local.longest_step * (self.order / _MAX_ORDER) ** 2
        factor = min(factor, max(longest / self.h, 1.0))
        for failures in range(_MOST_FAILURES):
            remaining = limit - self.t
            if factor * self.h * _STRETCH >= remaining:
                factor = remaining / self.h
            elif factor * self.h * (1 + _STRETCH) > remaining:
                factor = remaining / self.h / 2
            self._rescale(factor)
            t_new = limit if self.h * _STRETCH >= remaining else self.t + self.h
            if failures and self.h < 4 * math.ulp(self.t) + 1e-250:
                break
            if self._local.is_active:
                self._local.tighten(self.h, self.weights)
            factor = self._attempt(t_new)
            if factor == 1:
                return
            self.stats["rejected_steps"] += 1
            if self._local.is_active and self._local.relax(self.y, self.prediction_error(), self.h):
                factor = 1.0
            elif failures and self.order > 1:
                self.order -= 1
        raise StepTooSmallError

    def at(self, t: float) -> NDArray:
        """Return the interpolating polynomial at a time within the last step."""
        out = np.empty((1, self.problem.size))
        weights = _newton_weights(np.array([(t - self.t) / self.h]), self.order)
        combine(self.corrector.ranges, weights, self.differences, out)
        return out[0]

    def _solve(self, t_new: float) -> bool:
        if self._predicted_order != self.order:
            combine(self.corrector.ranges, _predictor(self.order), self.differences, self._prediction)
        self._predicted_order = 0
        guess = self.predicted
        if self._has_held_values:
            self.problem.hold(t_new, guess := guess.copy())
        shift = _HARMONIC[self.order] / self.h
        return self.corrector.solve(t_new, shift, self._base, guess, self.weights)

    def _attempt(self, t_new: float) -> float:
        """Try a step. Return 1 if it was taken, and otherwise the factor by which to shorten it."""
        if not self._solve(t_new):
            self.stats["convergence_failures"] += 1
            return _CUT_IF_UNSOLVED
        moved = self.corrector.moved
        if moved is None or self._has_held_values:
            moved = self._distance(self.trial, self.predicted)
        error = moved / (self.order + 1)
        if not error <= 1:
            return max(_DEEPEST_CUT, _step_factor(error, self.order))
        if not self.review(t_new, self.trial, self.weights):
            return _CUT_IF_REJECTED
        arguments = (self.differences, self.order, self.trial, self.weights, _predictor(self.order)[1])
        sums = extend_differences.summed(
            self.corrector.ranges, 2, *arguments, self.predicted, self._base
        ).tolist()
        self._predicted_order = self.order
        below, above = (math.sqrt(total / self.problem.size) for total in sums)
        self.t = t_new
        self._equal_steps += 1
        self.stats["steps"] += 1
        self.stats[f"steps_with_{self.corrector.preconditioner.name}"] += 1
        self._next = self._plan(below / self.order, error, above / (self.order + 2))
        if self._equal_steps % _STEPS_BETWEEN_WEIGHTS == 1 or self._local.is_active:
            self.tolerance.update(self.y, self.differences[1], self.weights)
            self._local.update(self.t, self.y, self.differences[1], self.h, self.weights)
        return 1

    def _plan(self, below: float, error: float, above: float) -> tuple[float, int]:
        """Choose the next step and order from the errors that the orders next to this one would make."""
        order = self.order
        options = [(_step_factor(error, order), order)]
        settled = self._equal_steps > order
        if order > 1 and (settled or error > _LARGEST_KEPT_ERROR):
            options.append((_step_factor(below, order - 1), order - 1))
        if order < _MAX_ORDER and settled:
            options.append((_HIGHER_ORDER_HANDICAP * _step_factor(above, order + 1), order + 1))
        factor, best = max(options)
        if error > _LARGEST_KEPT_ERROR:
            return min(factor, _LEAST_CUT), best
        if settled and factor > min(_LEAST_GAIN + _GAIN_PER_COST * self.corrector.costs()[1], _SURE_GAIN):
            return min(factor, _MOST_EULER_GROWTH if best == 1 else _MOST_GROWTH), best
        return 1.0, best if settled and factor > _ORDER_GAIN * options[0][0] else order

    def _rescale(self, factor: float) -> None:
        """Resample the history's polynomial at steps of factor · h."""
        if is_changed := not math.isclose(factor, 1, rel_tol=1e-12):
            k = self.order
            samples = _newton_weights(-factor * np.arange(k + 1), k)
            change = _differencing(k)[1:] @ samples[:, 1:] * _UPPER[:k, :k]
            combine(self.corrector.ranges, change, self.differences[1:], self.differences[1:])
            self.h *= factor
            self._predicted_order = 0
        if is_changed or self.order != self._counted_order:
            self._equal_steps, self._counted_order = 0, self.order

    def _distance(self, a: NDArray, b: NDArray) -> float:
        return math.sqrt(squared_distance.summed(self.corrector.ranges, 1, a, b, self.weights)[0] / len(a))


def _step_factor(error: float, order: int) -> float:
    return (_TARGET_ERROR / (error + 1e-30)) ** (1 / (order + 1))


def _newton_weights(steps: NDArray, order: int) -> NDArray:
    """Return c with y(t + s h) = Σ_j c[s, j] ∇^j y(t), Newton's backward formula."""
    j, weights = np.arange(order), np.ones((len(steps), order + 1))
    weights[:, 1:] = (steps[:, None] + j) / (j + 1)
    return weights.cumprod(axis=1)


@cache
def _differencing(order: int) -> NDArray:
    """Return the matrix that takes values at equal steps back to their differences. It is its own inverse."""
    return _newton_weights(-np.arange(order + 1.0), order)


@cache
def _predictor(order: int) -> NDArray:
    """Return the rows that give the prediction and the ``base`` of the step's equation."""
    return np.array([np.ones(order + 1), 1 - np.array(_HARMONIC[: order + 1]) / _HARMONIC[order]])
