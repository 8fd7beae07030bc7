"""Newton's method for a bifurcation, by a minimally augmented system (Griewank and Reddien 1984).

With A = J − iωM and borders b and c from the modes of a nearby point, the solutions of

    A q + b g = 0,  c q = 1      and      Aᵀ u + cᵀ g = 0,  bᵀ u = 1

give a scalar g = −uᵀ A q that vanishes where A is singular, and whose derivative is −uᵀ A' q. The curves are

    Hopf points:     F = 0,        g = 0 (complex)
    folds:           F = 0,        g = 0
    branch points:   F + β b = 0,  g = 0,  uᵀ ∂F/∂p = 0      (Moore 1980)

and β stays zero for as long as the branch point exists. The same bordered factors eliminate the state, which
leaves three unknowns to each step: both parameters, and either ω or the amplitude of q. Copies of the mode,
modes that only turn a pattern, and conserved totals each widen the border by one (Govaerts 2000).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.solvers.linear.bordered import Bordered
from femtaxis.solvers.linear.linearization import fastest_rate

from .currents import CarriedMode, carried_mode, is_skew, substituted
from .plane import Plane
from .records import FIRST, FREQUENCY, HEAD, SECOND, Borders, CurveProblem

DIFFERENCE = 1e-4  # relative step: the fourth root of the round-off, as a second difference needs
_MOST_CHANGE = 1e-2  # of the state, within a difference in a parameter
_ROUND_OFF = 1e-12  # of the fastest rate: copies whose eigenvalues are so near cannot be told apart


class Metric:
    """The mean square of the evolving fields, each relative to its size. Adjoints have the inverse units."""

    def __init__(self, plane: Plane, x: NDArray, sizes: NDArray) -> None:
        self.units, self._mass = plane.family.per_unknown(sizes), plane.system(x).mass.tocsr()
        self._mass = self._mass / self._mass.sum()
        self._evolving = self._mass.diagonal()[:, None] > 0

    def dual(self, modes: NDArray, is_left: bool = False) -> NDArray:
        """Return the columns d for which dᵀ v is the inner product of v with each mode."""
        weights = self.units[:, None] ** (2 if is_left else -2)
        return (self._mass @ (weights * self._evolving * modes)).conj()

    def orthonormal(self, modes: NDArray, is_left: bool = False) -> NDArray:
        """The first mode keeps its direction."""
        gram = self.dual(modes, is_left).T @ modes
        return modes @ np.linalg.inv(np.linalg.cholesky(gram).conj().T)


class Iterate:
    """The augmented system, linearised at one x. ``near`` must be orthonormal in the ``metric``.

    In a strong current −g is taken as λ uᵀ M q, for the λ that continues the mode ``carried``.
    """

    def __init__(
        self,
        problem: CurveProblem,
        plane: Plane,
        x: NDArray,
        near: Borders,
        metric: Metric,
        carried: CarriedMode | None = None,
    ) -> None:
        self._problem, self._plane, self._x, self._metric = problem, plane, x, metric
        self._linear, self._count = plane.system(x).linearize(0.0, x[HEAD:]), near.right.shape[1]
        self._levels, totals = plane.totals(problem.start) @ problem.start[HEAD:], plane.totals(x)
        own = metric.dual(near.left, is_left=True), metric.dual(near.right)
        free = self._linear.mass @ near.neutral, metric.dual(near.neutral)
        self._is_hopf = problem.kind == "hopf"
        if self._is_hopf:
            critical = self._bordered([own, (totals.T, totals.T)], 1j * x[FREQUENCY])
            self._steady, self._first_free = self._bordered([free, (totals.T, totals.T)], 0.0), 0
        else:
            critical = self._steady = self._bordered([own, free, (totals.T, totals.T)], 0.0)
            self._first_free = self._count
        self._width = self._first_free + near.neutral.shape[1]  # of the steady border, without the totals
        width = (self._count if self._is_hopf else self._width) + len(totals)
        nothing, ones = np.zeros(near.right.shape), np.eye(width, self._count)
        (right, g), (left, multipliers) = (
            critical.solve(nothing, ones),
            critical.solve_transposed(nothing, ones),
        )
        self._growths, self._rotation = self._leading_first(g[: self._count], right[:, 0], left[:, 0])
        self._back = self._rotation.conj().T
        self._right, self._left = right @ self._rotation, left @ self._back.T
        self.mode = self._right[:, 0]
        self._adjoint = np.append(self._left[:, 0], multipliers[width - len(totals) :] @ self._back[0])
        self._correction, self._forces = self._response(self._rate(x))
        self._inertia = self._left[:, 0] @ (self._linear.mass @ self.mode)
        pencil = substituted(plane.system(x), x[HEAD:]) if self._count == 1 else None
        self.carried = carried_mode(pencil, 1j * x[FREQUENCY], carried) if pencil else None
        self._is_skew = is_skew(pencil)

    def modes(self) -> Borders:
        """Return the modes here, as borders for the next point."""
        metric, turns = self._metric, self._width - self._first_free
        neutral = np.empty((len(self.mode), 0))
        if turns:
            ones = np.eye(self._width + len(self._levels), turns, -self._first_free)
            neutral = metric.orthonormal(self._steady.solve(np.zeros((len(self.mode), turns)), ones)[0])
        return Borders(metric.orthonormal(self._right), metric.orthonormal(self._left, is_left=True), neutral)

    def reduced(self) -> tuple[NDArray, NDArray]:
        """The three directions in x that are left, as rows, and the two equations' derivatives along them."""
        directions, forces = np.zeros((3, len(self._x))), np.zeros(3)
        for place in (SECOND, FIRST):
            directions[place, place] = 1
            directions[place, HEAD:], beta = self._response(self._slope(self._rate, directions[place]))
            forces[place] = beta[:1].sum()
        slopes = [self._slope(self._growth, direction) for direction in directions[:2]]
        if self._is_hopf:
            directions[2, FREQUENCY] = 1
            slopes.append(-1j * self._inertia)
            return directions, np.array([np.real(slopes), np.imag(slopes)])
        directions[2, HEAD:], forces[2] = self.mode, self._growths[0]
        # A power of a population that is absent has no value on the negative side.
        slopes.append(np.nan_to_num(self._slope(self._growth, directions[2])))
        if self._problem.kind == "fold":
            return directions, np.array([slopes, forces])
        across = directions[place := self._across(np.array(slopes))]
        return directions, np.array(
            [slopes, [*(self._bend(across, d) for d in directions[:2]), slopes[place]]]
        )

    def step(self, reduced: tuple[NDArray, NDArray], normal: NDArray, gap: float) -> tuple[NDArray, NDArray]:
        """Return the step with normal · step = gap, and the tangent. ``reduced`` may be an earlier one."""
        directions, slopes = reduced
        first = np.append(np.zeros(HEAD), self._correction)
        growth = self._carried_growth(self._x) if self.carried else self._growths[0]
        if size := np.abs(self._correction / self._metric.units).max():
            share = 0.1 * DIFFERENCE / size
            growth += (self._growth(self._x + share * first) - self._growth(self._x)) / share
        if self._is_hopf:
            defects = [growth.real, growth.imag]
        elif self._problem.kind == "fold":
            defects = [growth, self._forces[0]]
        else:
            defects = [
                growth,
                self._adjoint @ self._slope(self._rate, np.eye(1, len(first), self._across(slopes[0]))[0]),
            ]
        matrix = np.vstack([slopes, directions @ normal])
        rights = np.array([[*np.negative(defects), gap - normal @ first], [0, 0, 1]]).T
        rows = np.abs(matrix * np.append(self._problem.magnitudes(self._x), 1)).max(axis=1, keepdims=True)
        step, tangent = np.linalg.solve(matrix / rows, rights / rows).T @ directions
        return first + step, tangent

    def shares(self, reduced: tuple[NDArray, NDArray]) -> tuple[float, NDArray]:
        """Return β, and how far each copy is from being critical, as relative changes of the parameters."""
        slopes = reduced[1][: 1 + self._is_hopf, :2] * self._problem.magnitudes(self._x)
        unit = np.linalg.norm(slopes) + 1e-300
        forces = self._forces * (self._problem.kind == "branch")
        return float(np.linalg.norm(forces) / unit), np.abs(self._growths - self._growths[0]) / unit

    def _carried_growth(self, x: NDArray) -> Any:
        mode, target = self.carried, 1j * x[FREQUENCY]
        assert mode
        if x is not self._x:
            pencil = pencil_at(self._plane.system(x), x[HEAD:])
            mode = carried_mode(pencil, mode.value, mode)
        return (mode.value - target if self._is_hopf else mode.value.real) * self._inertia

    def _bordered(self, borders: list[tuple[NDArray, NDArray]], shift: complex) -> Bordered:
        columns, rows = (np.hstack(parts) for parts in zip(*borders, strict=True))
        return self._linear.bordered(columns, rows.T, shift=shift, units=self._metric.units)

    def _leading_first(self, g: NDArray, right: NDArray, left: NDArray) -> tuple[NDArray, NDArray]:
        """Return −g for each copy, and their mixtures. Where they differ, the one that grows first leads."""
        # The borders are orthonormal and alike by symmetry, so that this matrix is normal.
        rates = -g * abs(inertia := left @ (self._linear.mass @ right)) / (inertia or 1)
        values, mixtures = np.linalg.eigh(-(rates + rates.conj().T) / 2)
        is_distinct = np.ptp(values) > _ROUND_OFF * fastest_rate(self._linear) * abs(inertia)
        if not is_distinct or self._problem.kind == "fold":
            mixtures = np.eye(len(g))
        return np.diag(mixtures.conj().T @ -g @ mixtures), mixtures

    def _response(self, residual: NDArray) -> tuple[NDArray, NDArray]:
        """Return the change of the state that cancels a residual, and the part −β that it cannot cancel."""
        size = len(self.mode)
        change, border = self._steady.solve(
            -residual[:size], np.append(np.zeros(self._width), -residual[size:])
        )
        return change, -self._back @ border[: self._count] if self._first_free else border[:0]

    def _rate(self, x: NDArray) -> NDArray:
        return np.append(
            self._plane.system(x).rate(0.0, x[HEAD:]), self._plane.totals(x) @ x[HEAD:] - self._levels
        )

    def _growth(self, x: NDArray) -> Any:
        """Return uᵀ A q at another x, which is −g there to first order."""
        if self._is_skew:
            return self._carried_growth(x)
        linear = self._linear if x is self._x else self._plane.system(x).linearize(0.0, x[HEAD:])
        image = linear.jacobian @ self.mode
        if self._is_hopf:
            image -= 1j * x[FREQUENCY] * (linear.mass @ self.mode)
        return self._adjoint @ np.append(image, self._plane.totals(x) @ self.mode)

    def _across(self, slopes: NDArray) -> int:
        """Return the parameter whose direction crosses the curve, the first unless it does so at a slant."""
        second, first = np.abs(slopes[:2]) * self._problem.magnitudes(self._x)
        return FIRST if first > 0.1 * second else SECOND

    def _slope(self, function: Callable[[NDArray], Any], direction: NDArray) -> Any:
        step = self._difference(direction)
        return self._differences(function, step * direction)[0] / step

    def _bend(self, first: NDArray, second: NDArray) -> float:
        """Return the second derivative of uᵀ F along two directions."""
        one, other = self._difference(first), self._difference(second)
        bend = partial(self._differences, lambda x: self._adjoint @ self._rate(x))
        if np.array_equal(first, second):
            return bend(one * first)[1] / one**2
        both = bend(one * first + other * second)[1]
        return (both - bend(one * first)[1] - bend(other * second)[1]) / (2 * one * other)

    def _difference(self, direction: NDArray) -> float:
        """Return a step along a direction. It points into the range, at whose ends the model may stop."""
        change = np.abs(direction[HEAD:] / self._metric.units).max() + 1e-300
        if not direction[:FREQUENCY].any():
            return DIFFERENCE / change
        step = min(
            DIFFERENCE * self._problem.magnitudes(self._x) @ direction[:FREQUENCY], _MOST_CHANGE / change
        )
        if not direction[SECOND]:
            return step
        return math.copysign(
            min(step, 0.1 * self._problem.span), np.mean(self._problem.between) - self._x[SECOND]
        )

    def _differences(self, function: Callable[[NDArray], Any], step: NDArray) -> tuple[Any, Any]:
        """Return the first and the second difference, both from one side if the other is out of range."""
        x, (low, high) = self._x, sorted(self._problem.between)
        here, ahead = function(x), function(x + step)
        if not step[SECOND] or low <= x[SECOND] - step[SECOND] <= high:
            behind = function(x - step)
            return (ahead - behind) / 2, ahead - 2 * here + behind
        beyond = function(x + 2 * step)
        return (4 * ahead - 3 * here - beyond) / 2, beyond - 2 * ahead + here
