"""Newton's method for F(y) = 0 with the totals L y held, and with the known zeros deflated.

It is applied to m(y) F(y), where m = Π (1 + ρ²/|y − r|²) over the known zeros r. That has the other zeros of
F, but not those (Farrell, Birkisson and Funke 2015). Its step is the plain step δ over 1 − δ·∇log m, so it
needs no other factors.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..eigen.block_krylov import ritz_pairs
from ..linear.bordered import Bordered
from ..linear.direct import SingularError
from ..linear.linearization import Linearization, fastest_rate
from ..problem import Problem
from .stationary import field_maxima, filled, is_round_off

# Lengths are relative to the size of each field.
_RADIUS = 0.5  # ρ. With more, many known zeros together would bend every step.
_TOLERANCE, _STALLED_TOLERANCE = 1e-10, 1e-7  # the latter is enough where round-off stops all progress
_SAME, _ZERO = 1e-4, 1e-9  # of the states' own sizes, and of the usual ones: two zeros so near are one
_FAINT = 1e-3  # of its usual size: the least that a field is measured against, so that it may die out
_LONGEST, _SMALL = 0.7, 0.3  # a step, and the least size of a field for that: longer ones overshoot wildly
_PLAIN_STEPS, _DEFLATED_STEPS = 12, 25  # after which a search goes on only while its steps shrink
_SHRINKING, _MOST_STEPS = 0.8, 100  # at a double zero each step is half of the last, and at a triple one 2/3
_HALVINGS = 8  # of a step that ends where F is not finite
_RUNAWAY = 1e6  # times a field's usual size
_AMPLITUDES = np.geomspace(1e-2, 1e4, 53)  # each 1.3 times the last, which is near enough for Newton's method
_PRODUCTS = 6  # of the block of modes; they serve only as directions, so they need not converge


class Deflation:
    """``totals`` are the rows L, and ``through`` has their values. ``sizes`` are the fields' usual ones."""

    def __init__(self, problem: Problem, totals: NDArray, through: NDArray, sizes: NDArray) -> None:
        self._problem, self._totals, self._held_totals = problem, totals, totals @ through
        self.sizes, self._zeros = sizes, list[tuple[NDArray, NDArray]]()
        shares = problem.mass.scalar.diagonal()
        self._shares = shares / shares.sum() / problem.width

    def deflate(self, y: NDArray) -> None:
        self._zeros.append((y, self._weights(y)))

    def is_known(self, y: NDArray) -> bool:
        width, floor = self._problem.width, _ZERO * filled(self.sizes)
        allowed = _SAME * field_maxima(y, width) + floor
        return any((field_maxima(y - zero, width) <= allowed).all() for zero, _ in self._zeros)

    def distance(self, y: NDArray, other: NDArray) -> float:
        """Return the root mean square of a difference, relative to the sizes of the fields of y."""
        return math.sqrt(self._weights(y) @ (y - other) ** 2)

    def largest_change(self, y: NDArray, other: NDArray) -> float:
        return self._length(other - y, y, _SMALL)

    def keeps_totals(self, y: NDArray) -> bool:
        return bool(
            (np.abs(self._totals @ y - self._held_totals) <= _ZERO * (abs(self._totals) @ abs(y))).all()
        )

    def cleaned(self, y: NDArray) -> NDArray:
        """Return y with 0 for the fields that have died out."""
        alive = field_maxima(y, self._problem.width) > _TOLERANCE * _FAINT * self.sizes
        return (y.reshape(-1, len(alive)) * alive).ravel()

    def solve(self, y: NDArray, deflated: bool) -> NDArray | None:
        """Return a zero that is not yet known, if the iteration from y ends at one."""
        problem, previous, rate = self._problem, math.inf, self._rate(y)
        for number in range(_MOST_STEPS):
            if not np.isfinite(rate).all() or self.is_known(y):
                return None
            linear = problem.linearize(0.0, y)
            if is_round_off(rate, linear.sparse_part, y, problem.held, problem.width) and self.keeps_totals(
                y
            ):
                return y
            try:
                step = self._factors(linear, y).solve(-rate, self._held_totals - self._totals @ y)[0]
            except SingularError:
                return None
            length = self._length(step, y, _FAINT)
            is_shrinking = length < _SHRINKING * previous
            if length < _TOLERANCE or (length < _STALLED_TOLERANCE and not is_shrinking):
                return None if self.is_known(y + step) else y + step
            if number >= (_DEFLATED_STEPS if deflated else _PLAIN_STEPS) and not is_shrinking:
                return None
            if deflated:
                step = step / (1 - self._slope(y, step))
            step, previous = step * min(1, _LONGEST / self._length(step, y, _SMALL)), length
            for _ in range(_HALVINGS):
                if np.isfinite(rate := self._rate(y + step)).all():
                    break
                step = step / 2
            if self._length(y := y + step, 0 * y, 1) > _RUNAWAY:
                return None
        return None

    def slow_modes(self, y: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """Return about the eigenvalues nearest to 0, in units of the fastest rate, and their real modes.

        The modes are rows that keep the totals, and whose largest entry is the size of its field.
        """
        linear, units = self._problem.linearize(0.0, y), self._units(y, _SMALL)
        try:
            factors = self._factors(linear, y)
        except SingularError:
            return np.zeros(1), np.empty((0, len(y)))

        def inverse(vectors: NDArray) -> NDArray:
            below = np.zeros((len(self._totals), vectors.shape[1]))
            return factors.solve(linear.mass @ (units[:, None] * vectors), below)[0] / units[:, None]

        noise = np.random.default_rng(0).standard_normal((len(y), min(count, len(y))))
        ritz = next(ritz_pairs(inverse, inverse(noise), _PRODUCTS, _PRODUCTS))
        order = np.argsort(-np.abs(ritz.values), kind="stable")
        # Elliptic fields and held values have infinite eigenvalues.
        is_finite = np.abs(ritz.values[order]) * fastest_rate(linear) > _FAINT
        order = order[is_finite & (ritz.values[order].imag >= 0)][:count]
        modes = [(mode / mode[np.abs(mode).argmax()]).real * units for mode in ritz.vectors(order).T]
        return 1 / ritz.values[order] / fastest_rate(linear), np.reshape(modes, (-1, len(y)))

    def zeros_along(self, y: NDArray, mode: NDArray) -> list[float]:
        """Return about the s > 0 at which Newton's step from y + s·mode, with J at y, has none of the mode.

        They are the amplitudes of the states that this mode alone would give.
        """
        try:
            factors = self._factors(self._problem.linearize(0.0, y), y)
            rates = np.array([self._rate(y + s * mode) for s in _AMPLITUDES])
            count = int(np.cumprod(np.isfinite(rates).all(axis=1)).sum())
            weights = factors.solve_transposed(self._weights(y) * mode, np.zeros(len(self._totals)))[0]
        except SingularError:
            return []
        parts = rates[:count] @ weights
        return [math.sqrt(_AMPLITUDES[k] * _AMPLITUDES[k + 1]) for k in np.flatnonzero(np.diff(parts > 0))]

    def _slope(self, y: NDArray, step: NDArray) -> float:
        """Return δ·∇log m."""
        slope = 0.0
        for zero, weights in self._zeros:
            square = weights @ (y - zero) ** 2
            slope -= 2 * (weights @ ((y - zero) * step)) / (square * (1 + square / _RADIUS**2))
        return slope

    def _factors(self, linear: Linearization, y: NDArray) -> Bordered:
        return linear.bordered(self._totals.T, self._totals, units=self._units(y, _FAINT))

    def _rate(self, y: NDArray) -> NDArray:
        out = np.zeros(len(y))
        self._problem.add_rate(0.0, y, out)
        return out

    def _units(self, y: NDArray, least: float) -> NDArray:
        """Return the size of the field of each unknown, which is at least a share of its usual one."""
        sizes = np.maximum(field_maxima(y, self._problem.width), least * filled(self.sizes))
        return np.tile(sizes, len(self._shares))

    def _length(self, step: NDArray, y: NDArray, least: float) -> float:
        return float(np.abs(step / self._units(y, least)).max())

    def _weights(self, y: NDArray) -> NDArray:
        return np.repeat(self._shares, self._problem.width) / self._units(y, _SMALL) ** 2
