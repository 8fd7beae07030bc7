"""Solve F(y) = 0 with the totals L y held, by damped Newton steps and, failing that, by pseudo-time.

Every test compares a step with the size of its own field, so no choice of units changes the outcome.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..linear.direct import SingularError
from ..linear.linearization import Linearization, fastest_rate
from ..linear.preconditioner import Preconditioner
from ..problem import Problem
from .algebraic import make_consistent

Solve = Callable[[NDArray], NDArray]

# Lengths of steps are relative to the size of each field.
_TOLERANCE = 1e-10
_STALLED_TOLERANCE = 1e-7  # enough where round-off stops all progress
_ROUND_OFF = 20 * np.finfo(float).eps  # a row has about as many terms
_LEAST_OF_GUESS, _LEAST_OF_TERMS = 1e-6, 1e-4  # floors on a field's size, so that one that dies out converges
_MOST_NEWTON_STEPS, _LEAST_DAMPING = 60, 1e-3  # beyond either, pseudo-time is the surer way
_FALLEN = 1e-3  # of the first residual. A state that runs away makes its own round-off large, but not this.

_MOST_PSEUDO_STEPS = 250  # the step can double in each, so this spans any range of time scales
_MOST_ERROR, _SMALL_ERROR = 0.3, 0.1  # of a pseudo-time step: its second Newton correction against its first
_MOST_OVERSHOOT = 0.02  # of a bound, in one step
_SHORT_STEP, _NEGLIGIBLE_STEP = 0.03, 1e-3  # below the first the step grows fast; the second has no direction
_GROWTHS, _CUT = (1.2, 2, 5), 4  # of the time step: with an error, as a rule, if it is short; after a failure
_FIRST_REST, _NEXT_REST = 1e-2, 30  # Newton is tried at a step this short, and at one so many times shorter
_SHIFT_RANGE = 1e-16, 1e12  # times the fastest rate: beyond it either M or J is lost in round-off
_OVERFLOW = 1e100  # the cube of a larger value is not finite

_KINETIC_MARGIN, _LEAST_SHIFT = (
    1.5,
    1e-5,
)  # the preconditioner's shift, over the kinetics' and the fastest rate
_GMRES = {"rtol": 1e-6, "restart": 80, "maxiter": 4}  # with more iterations, factors are cheaper


def field_maxima(vector: NDArray, width: int) -> NDArray:
    return np.abs(vector.reshape(-1, width).T, order="C").max(axis=1)  # along rows is ten times as fast


def induced_sizes(jacobian: sparse.csr_array, y: NDArray, width: int) -> NDArray:
    """Return the size that the terms of its equation would give each field. Round-off scales with it."""
    terms, own = field_maxima(abs(jacobian) @ np.abs(y), width), field_maxima(jacobian.diagonal(), width)
    return np.divide(terms, own, out=np.zeros(width), where=own > 0)


def is_round_off(
    residual: NDArray, jacobian: sparse.csr_array, y: NDArray, held: NDArray, width: int
) -> bool:
    """Tell whether F is no larger than the error of adding up its terms, in every field."""
    terms = abs(jacobian) @ np.abs(y)
    return all(
        (field_maxima(residual * rows, width) <= _ROUND_OFF * field_maxima(terms * rows, width)).all()
        for rows in (held, ~held)
    )


def filled(sizes: NDArray) -> NDArray:
    """Give a field that is exactly zero a size as well, for use as a divisor."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Stationary:
    """The search for a zero of F. Up to ``direct_size`` unknowns it factors J, and above that it iterates.

    With a ``phase`` condition (columns, rows), F need only vanish up to the columns, and rows · y is held.
    """

    def __init__(
        self, problem: Problem, totals: sparse.csr_array, direct_size: int, fallback_size: int,
        phase: tuple[NDArray, NDArray] | None = None,
    ) -> None:  # fmt: skip
        self._phase = phase or (np.empty((problem.size, 0)), np.empty((0, problem.size)))
        direct_size = fallback_size if phase else direct_size
        self._problem, self._mass, self._totals = problem, problem.mass.tocsr(), totals
        self._direct, self._may_factor = problem.size <= direct_size, problem.size <= fallback_size
        self._preconditioner: Preconditioner | None = None
        self._floor = np.zeros(problem.width)
        self.guess = self.last = np.empty(0)  #: ``last`` is where the search ended

    def sizes(self, y: NDArray) -> NDArray:
        """Return the size of each field. One that dies out is measured against what it was."""
        return np.maximum(field_maxima(y, self._problem.width), self._floor)

    def solutions(self, guess: NDArray, lower: NDArray, upper: NDArray, flows: bool) -> Iterator[NDArray]:
        """Yield the zero that Newton finds, and then, if it ``flows``, those that pseudo-time nears."""
        self.guess = self.last = guess
        self._floor = _LEAST_OF_GUESS * field_maxima(guess, self._problem.width)
        first = float(np.abs(self._rate(guess)).max())
        if (found := self._newton(guess, first)) is not None:
            yield found
        for y in self._flow(guess, lower, upper) if flows else ():
            if (found := self._newton(y, first)) is not None:
                yield found

    def _newton(self, y: NDArray, first: float) -> NDArray | None:
        """Damp by the natural monotonicity test (Deuflhard 2004): the next step must be shorter."""
        width, damping = self._problem.width, 1.0
        try:
            for number in range(_MOST_NEWTON_STEPS):
                rate, linear = self._rate(y), self._problem.linearize(0.0, y)
                if not rate.any():
                    return y
                has_fallen = y is self.guess or np.abs(rate).max() < _FALLEN * first
                at_floor = has_fallen and is_round_off(rate, linear.sparse_part, y, self._problem.held, width)
                if at_floor and number == 0:
                    return y
                if y is self.guess:
                    induced = induced_sizes(linear.sparse_part, y, width)
                    self._floor = np.maximum(self._floor, _LEAST_OF_TERMS * induced)
                solve = self._solver(linear, y, 0.0)
                step = solve(-rate)
                units = filled(np.maximum(self.sizes(y), field_maxima(y + step, width)))
                length = self._length(step, units)
                if length <= _TOLERANCE:
                    return y + step
                damping = min(1.0, 4 * damping)
                while (
                    not self._length(solve(-self._rate(y + damping * step)), units)
                    <= (1 - damping / 2) * length
                ):
                    if at_floor or (length < _STALLED_TOLERANCE and has_fallen):
                        return y
                    if (damping := damping / 2) < _LEAST_DAMPING:
                        return None
                y = y + damping * step
        except SingularError:
            pass
        return None

    def _flow(self, y: NDArray, lower: NDArray, upper: NDArray) -> Iterator[NDArray]:
        """Pseudo-transient continuation (Kelley and Keyes 1998) within the bounds. Yield near rest."""
        problem, width, y = self._problem, self._problem.width, y.copy()
        if not (problem.mass.evolving.ravel() | problem.held).all():
            make_consistent(self._iterative(), 0.0, y)
        shift, rest = fastest_rate(problem.linearize(0.0, y)), _FIRST_REST
        fastest, previous = shift, 0.0
        for _ in range(_MOST_PSEUDO_STEPS):
            try:
                solve = self._solver(problem.linearize(0.0, y), y, shift)
                step = solve(-self._rate(y))
                correction = solve(shift * (self._mass @ step) - self._rate(y + step))
            except SingularError:
                step = correction = np.full(len(y), np.nan)
            ahead = y + step + correction
            units = filled(np.maximum(self.sizes(y), field_maxima(ahead, width)))
            length, error = self._length(step, units), self._length(correction, units)
            outside = self._length(_excess(ahead, lower, upper), units)
            allowed = self._length(_excess(y, lower, upper), units) + _MOST_OVERSHOOT
            # A step that is long against a growing mode turns that mode round, and so heads for a saddle.
            moving = np.tile(units**-2.0, len(y) // width) * (self._mass.diagonal() > 0)
            is_sudden = length > _NEGLIGIBLE_STEP and previous < _MOST_ERROR * length
            against = is_sudden and (step * moving) @ self._rate(y) < 0
            if not (error <= _MOST_ERROR * length + _TOLERANCE and outside <= allowed) or against:
                if (shift := _CUT * shift) > _SHIFT_RANGE[1] * fastest:
                    return
                previous = max(previous, _SMALL_ERROR * length) if against else previous
                continue
            self.last = y = ahead
            if length < rest and length <= previous:
                rest = length / _NEXT_REST
                yield y
                if length <= _TOLERANCE:
                    return
            if np.abs(y).max() > _OVERFLOW or shift < _SHIFT_RANGE[0] * fastest:
                break
            previous = length
            shift /= _GROWTHS[0 if error > _SMALL_ERROR * length else 1 if length > _SHORT_STEP else 2]
        yield y

    def _rate(self, y: NDArray) -> NDArray:
        out = np.zeros(len(y))
        self._problem.add_rate(0.0, y, out)
        return out

    def _length(self, step: NDArray, units: NDArray) -> float:
        return float((field_maxima(step, len(units)) / units).max())

    def _iterative(self) -> Preconditioner:
        self._preconditioner = self._preconditioner or Preconditioner(self._problem)
        return self._preconditioner

    def _solver(self, linear: Linearization, y: NDArray, shift: float) -> Solve:
        """Return r ↦ x with (J − shift·M) x = r and L x = 0."""
        units = np.tile(filled(self.sizes(y)), len(y) // self._problem.width)
        if self._direct:
            totals = self._totals.toarray()
            columns, rows = np.hstack([totals.T, self._phase[0]]), np.vstack([totals, self._phase[1]])
            bordered = linear.bordered(columns, rows, shift=shift, units=units)
            return lambda right: bordered.solve(right, np.zeros(len(rows)))[0]
        iterate = self._krylov(linear, y, shift, units)

        def solve(right: NDArray) -> NDArray:
            try:
                return iterate(right)
            except SingularError:
                if not self._may_factor:
                    raise
                self._direct = True
                return self._solver(linear, y, shift)(right)

        return solve

    def _krylov(self, linear: Linearization, y: NDArray, shift: float, units: NDArray) -> Solve:
        """Precondition with a shift beyond the kinetics' rates, where multigrid sees a definite problem."""
        preconditioner, size, width = self._iterative(), len(y), self._problem.width
        free, kinetics = ~self._problem.held, np.zeros((width, width))
        for field in range(width):
            uniform = (np.arange(size) % width == field) * 1.0
            kinetics[:, field] = ((linear.sparse_part @ uniform) * free).reshape(-1, width).sum(axis=0)
        rates = np.abs(np.linalg.eigvals(kinetics / self._problem.mass.scalar.sum()))
        preconditioner.retest()
        preconditioner.update(
            0.0, y, max(shift, _KINETIC_MARGIN * rates.max(), _LEAST_SHIFT * fastest_rate(linear))
        )
        totals = sparse.vstack([self._totals, sparse.csr_array(self._phase[1])]) @ sparse.diags_array(units)
        gram = np.linalg.inv((totals @ totals.T).toarray())

        def preconditioned(vector: NDArray) -> NDArray:
            out = np.empty(size)
            preconditioner.solve(vector, out)
            out /= units
            return out - totals.T @ (gram @ (totals @ out))

        def product(x: NDArray) -> NDArray:
            return preconditioned(linear.jacobian @ (units * x) - shift * (self._mass @ (units * x)))

        operator = LinearOperator((size, size), product, dtype=float)

        def solve(right: NDArray) -> NDArray:
            if not np.isfinite(right := preconditioned(right)).all():
                return right
            x, failed = gmres(operator, right, atol=1e-15 * size**0.5, **_GMRES)
            if failed:
                raise SingularError
            return units * x

        return solve


def _excess(y: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    values = y.reshape(-1, len(lower))
    return (values - np.clip(values, lower, upper)).ravel()
