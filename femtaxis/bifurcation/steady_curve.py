"""The curve of steady states: F(y, p) = 0 with the totals L y fixed, for x = (p, y)."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.rotations import Rotations
from femtaxis.discretize.translations import Slides
from femtaxis.solvers.linear.direct import SingularError
from femtaxis.solvers.linear.linearization import Linearization, fastest_rate
from femtaxis.solvers.linear.subspace import Subspace
from femtaxis.solvers.nonlinear.arclength import Point, with_unit_tangent
from femtaxis.solvers.nonlinear.projected import ProjectedNewton
from femtaxis.solvers.nonlinear.stationary import field_maxima, is_round_off
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import TooLargeError

from .family import BranchFamily

_TOLERANCE = 1e-9  # of a step, in the norm of the curve: eigenvalues then keep six digits at a crossing
_MOST_ITERATIONS, _MOST_FACTORISATIONS = 16, 4  # beyond them, a shorter step along the curve is cheaper
_SLOW = 0.2  # a step that is not below this share of the last calls for new factors
_TANGENT_TOLERANCE = 1e-5  # the cubic between two points is no better than that
_MOST_REFINEMENTS = 6  # of a tangent with the factors at hand
_MOST_FREE_DIRECTIONS = 3  # the rotations of a ball
_FREE = 1e-8  # of the fastest rate: a disturbance that returns more slowly is neutral
_LEAST_PROJECTED = 1000  # unknowns. With fewer, or on a line, new factors at each point cost next to nothing.
_REMEMBERED, _NEIGHBOURS = 14, 10  # points: more than a batch, and as many as still improve their span
_LINEAR = 1e-3  # of the last Newton step: the error that is allowed in taking F as linear in p
TRAVELS = (
    "Beyond this point the pattern travels, so it is not steady. To follow the waves, simulate there and "
    "give the run as start=."
)


class SteadyCurve:
    """``least_sizes`` keep the norm from dwelling on a field that dies out. ``through`` gives the totals."""

    def __init__(self, family: BranchFamily, least_sizes: NDArray, through: NDArray) -> None:
        self.family, self.least_sizes = family, least_sizes
        self._through = through.copy()
        self._recent: deque[Point] = deque(maxlen=_REMEMBERED)
        self._projected, self._failures, self._pause = ProjectedNewton(), 0, 0
        self._last: tuple[NDArray, Linearization] | None = None
        self.velocity: NDArray | None = None  #: of the last solution that was refused because it travels

    @cached_property
    def _levels(self) -> NDArray:
        """On demand, since a stored branch is drawn without the forms that its totals need."""
        return self.family.totals_at(self._through[0]) @ self._through[1:]

    @cached_property
    def rotations(self) -> Rotations:
        return Rotations(self.family)

    def sizes(self, x: NDArray) -> NDArray:
        return np.maximum(self.least_sizes, field_maxima(x[1:], self.family.width))

    def weights(self, x: NDArray) -> NDArray:
        return np.append(self.family.span**-2, self.family.weights(self.sizes(x)))

    def snapshots(self, x: NDArray) -> NDArray:
        return x[None, 1:]

    def slides(self, x: NDArray) -> Slides:
        return Slides(self.family.system(x[0]), x[1:])

    def linearize(self, x: NDArray) -> Linearization:
        """The tangent and the eigenvalues at a point share one linearization."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.family.linearize(x[1:], x[0])
        return self._last[1]

    def correct(self, guess: NDArray, normal: NDArray) -> Point | None:
        """Solve within the span of the neighbours if that works, and otherwise with new factors."""
        point, self._pause = None, self._pause - 1
        is_large = self.family.size >= _LEAST_PROJECTED and self.family.domain.dim > 1
        # The span of the neighbours keeps L y only while L stays the same.
        is_large &= not (self.family.is_deforming and len(self._levels))
        # A FemtaxisError means a parameter beyond what the model allows.
        if is_large and self._recent and self._pause < 0 and not self.rotations.count:
            with suppress(SingularError, np.linalg.LinAlgError, FemtaxisError):
                point = None if self.slides(guess) else self._recycled(guess, normal)
            if point is not None:
                self._failures = 0
            elif self._projected.has_diverged:
                return None
            elif self._projected.is_fresh:  # each further failure doubles the pause
                self._failures, self._pause = self._failures + 1, 2**self._failures - 1
        try:
            point = point or self._newton(guess, normal)
        except TooLargeError:
            raise
        except (SingularError, FemtaxisError):
            return None
        if point is not None:
            self._recent.append(point)
        return point

    def _recycled(self, guess: NDArray, normal: NDArray) -> Point | None:
        family, weights, newton = self.family, self.weights(guess), self._projected
        nearest = sorted(self._recent, key=lambda point: weights @ (point.x - guess) ** 2)[:_NEIGHBOURS]
        units = family.per_unknown(self.sizes(guess))
        space = Subspace(self.linearize(guess), units, family.totals, has_mass=False)
        space.extend(np.array([nearest[0].tangent, *(point.x - guess for point in nearest)]).T[1:])
        newton.prepare(space, normal, weights)
        x = newton.solve(self._rate_near(guess, space.linear, weights), guess, normal @ guess, _TOLERANCE)
        if x is None:
            return None
        linear, unit = self.linearize(x), math.sqrt(normal**2 @ (1 / weights))
        tangent = newton.solve(partial(_change, linear), np.zeros(len(x)), unit, _TANGENT_TOLERANCE)
        return None if tangent is None else with_unit_tangent(self, x, tangent)

    def _rate_near(
        self, guess: NDArray, linear: Linearization, weights: NDArray
    ) -> Callable[[NDArray], NDArray]:
        """Return F for successive iterates. Small changes of p are extrapolated: each needs a new system."""
        value, last, unit = guess[0], guess, min(self.family.span, self.family.magnitude(guess[0]))

        def rate(x: NDArray) -> NDArray:
            nonlocal value, last
            error = abs(x[0] - value) / unit * math.sqrt(weights @ (x - guess) ** 2)
            value, last = x[0] if error > _LINEAR * math.sqrt(weights @ (x - last) ** 2) else value, x.copy()
            return self.family.rate(x[1:], value) + (x[0] - value) * linear.parameter_derivative

        return rate

    def _newton(self, guess: NDArray, normal: NDArray) -> Point | None:
        """Keep the factors for as long as they shrink the step quickly."""
        family, x, weights = self.family, guess.copy(), self.weights(guess)
        linear = self.linearize(x)
        matrix, factorisations, previous = _NewtonMatrix(self, linear, x, normal), 1, math.inf
        for _ in range(_MOST_ITERATIONS):
            rate = family.rate(x[1:], x[0])
            # At a branch point, a step would only magnify the round-off.
            if is_round_off(rate, linear.sparse_part, x[1:], family.held, family.width):
                break
            below = np.append(normal @ (guess - x), self._levels - family.totals_at(x[0]) @ x[1:])
            step = matrix.solve(-rate, below)
            length = math.sqrt(weights @ step**2)
            if not length < min(1.0, 2 * previous):
                return None
            x += step
            if length < _TOLERANCE:
                break
            if length > _SLOW * previous:
                if factorisations == _MOST_FACTORISATIONS:
                    return None
                linear = self.linearize(x)
                matrix, factorisations = _NewtonMatrix(self, linear, x, normal), factorisations + 1
            previous = length
        else:
            return None
        if matrix.slides:
            self.velocity = matrix.slides.velocity(family.rate(x[1:], x[0]), linear)
            if self.velocity is not None:
                return None
        self._pause = max(self._pause, int(matrix.has_free_directions))
        return self._with_tangent(x, normal, matrix, weights)

    def _with_tangent(
        self, x: NDArray, normal: NDArray, matrix: "_NewtonMatrix", weights: NDArray
    ) -> Point | None:
        """Solve J t + F_p t_p = 0 with normal · t = 1, by refinement with the factors at hand."""
        family, tangent = self.family, np.zeros(len(x))
        linear = self.linearize(x)
        difference = float(np.ptp(family.neighbours(x[0])))
        totals = np.column_stack([family.totals_slope(x[1:], x[0]), family.totals_at(x[0])])
        for attempt in range(_MOST_REFINEMENTS + 2):
            if attempt == _MOST_REFINEMENTS:
                matrix, tangent = _NewtonMatrix(self, linear, x, normal), np.zeros(len(x))
            below = np.append(1 - normal @ tangent, -totals @ tangent)
            step = matrix.solve(-_change(linear, tangent), below, difference, tangent[0])
            tangent += step
            if weights @ step**2 < _TANGENT_TOLERANCE**2 * (weights @ tangent**2):
                break
        return with_unit_tangent(self, x, tangent) if np.isfinite(tangent).all() else None


def _change(linear: Linearization, step: NDArray) -> NDArray:
    return linear.jacobian @ step[1:] + linear.parameter_derivative * step[0]


class _NewtonMatrix:
    """The derivative of the equations, bordered by the step's normal, the totals and the phase conditions.

    A pattern that can turn or slide freely makes it all but singular. Round-off, or the mesh's error, would
    then decide how far a solution moves that way, so such a move is taken out.
    """

    def __init__(self, curve: SteadyCurve, linear: Linearization, x: NDArray, normal: NDArray) -> None:
        family, self._weights = curve.family, curve.weights(x)
        totals, self.slides = family.totals_at(x[0]), curve.slides(x)
        columns = np.column_stack([linear.parameter_derivative, totals.T, self.slides.columns])
        rows, units = np.vstack([normal[1:], totals, self.slides.rows]), family.per_unknown(curve.sizes(x))
        corner = np.zeros((len(rows),) * 2)
        corner[: 1 + len(totals), 0] = normal[0], *family.totals_slope(x[1:], x[0])
        self._matrix, self._border = linear.bordered(columns, rows, corner, units=units), len(rows)
        self._fastest = fastest_rate(linear)
        self._free: list[tuple[NDArray, float]] = []  # unit directions, and the rates at which they return
        rotations = curve.rotations
        turns = rotations.turns(x[1:], curve.sizes(x)) if rotations.count else np.empty((0, 0))
        for seed in range(_MOST_FREE_DIRECTIONS):
            direction = np.append(0.0, units * np.random.default_rng(seed).standard_normal(family.size))
            for _ in range(4 if turns.size else 2):
                direction = self._solved(linear.mass @ direction[1:], np.zeros(len(rows)))
                for known, _ in self._free:
                    direction -= known * (self._weights @ (known * direction))
                direction /= (gain := math.sqrt(self._weights @ direction**2))
            if turns.size and rotations.is_turn(turns, direction[1:], curve.sizes(x)):
                self._free.append((direction, 0.0))
            elif 1 / gain < _FREE * self._fastest:
                self._free.append((direction, 1 / gain))
            else:
                break
        self.has_free_directions = bool(self._free)

    def solve(
        self, right: NDArray, below: NDArray, difference: float = math.inf, slope: float = 0.0
    ) -> NDArray:
        """For a tangent, ``right`` holds ``slope`` times a noisy quotient over a ``difference`` in p."""
        step = self._solved(right, below)
        noise = 2e-16 * self._fastest * (1 + abs(slope + step[0]) / difference)
        for direction, rate in self._free:
            if abs(move := self._weights @ (direction * step)) * rate < noise:
                step -= move * direction
        return step

    def _solved(self, right: NDArray, below: NDArray) -> NDArray:
        fields, border = self._matrix.solve(right, np.pad(below, (0, self._border - len(below))))
        return np.append(border[0], fields)
