"""Follow a curve G(x) = 0 by pseudo-arclength steps (Keller 1977). The parameter is x[0].

Vectors along one curve may differ in length, as Fourier series do. Missing entries are zero.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

NO_DISTANCE = 1e-12  # two points so near differ by round-off, and have no arc between them
_SMALLEST_STEP = 1e-7  # in the curve's norm, near the corrector's own error
_MOST_STRAY = 0.1  # of an arc's length. A solution farther from the cubic lies on another curve.
_STEEP = 0.2  # where the parameter's part of the tangent is smaller, a fold is near
_END = 1e-9  # a fraction this near to 0 or 1 is the end itself
_MOST_STRETCH = 1.5  # of a step, by the corrector. With more it has jumped.
_END_STRETCH = 1.1  # of a step, rather than leave a sliver before the end of the range
_TARGET_TURN = 0.6  # of the most allowed, so that few steps fail
_MOST_GROWTH, _CUT = 2.0, 2.5  # of a step after a success and a failure; unequal, so that they do not cycle


@dataclass(frozen=True)
class Point:
    x: NDArray
    tangent: NDArray  # of length 1 in the curve's weights

    @property
    def value(self) -> float:
        return float(self.x[0])


class Curve(Protocol):
    def weights(self, x: NDArray) -> NDArray:
        """Return w for the norm √(Σ w_i dx_i²) near x. It makes lengths free of units."""

    def correct(self, guess: NDArray, normal: NDArray) -> Point | None:
        """Return the solution with normal · (x − guess) = 0 and normal · tangent > 0, if one is near."""


def aligned(*vectors: NDArray) -> list[NDArray]:
    longest = max(map(len, vectors))
    return [v if len(v) == longest else np.pad(v, (0, longest - len(v))) for v in vectors]


def inner(curve: Curve, at: NDArray, first: NDArray, second: NDArray) -> float:
    at, first, second = aligned(at, first, second)
    return float(curve.weights(at) @ (first * second))


def distance(curve: Curve, first: NDArray, second: NDArray) -> float:
    first, second = aligned(first, second)
    return math.sqrt(inner(curve, first, second - first, second - first))


def with_unit_tangent(curve: Curve, x: NDArray, direction: NDArray) -> Point:
    return Point(x, direction / math.sqrt(inner(curve, x, direction, direction)))


def correct_at_value(curve: Curve, guess: NDArray, value: float, heading: float) -> Point | None:
    """Solve at exactly this value. The sign of ``heading`` orients the tangent."""
    normal = np.zeros(len(guess))
    normal[0] = math.copysign(1.0, heading)
    point = curve.correct(np.append(value, guess[1:]), normal)
    if point is not None:
        point.x[0] = value
    return point


class Arc:
    """The cubic through two neighbouring points and their tangents, for fractions from 0 to 1."""

    def __init__(self, curve: Curve, start: Point, end: Point) -> None:
        self.curve, self.start, self.end = curve, start, end
        self.length = distance(curve, start.x, end.x)
        first, last, *slopes = aligned(start.x, end.x, start.tangent, end.tangent)
        before, after = (with_unit_tangent(curve, first, slope).tangent * self.length for slope in slopes)
        chord = last - first
        self._powers = np.array([first, before, 3 * chord - 2 * before - after, before + after - 2 * chord])

    def estimate(self, fraction: float) -> Point:
        x = fraction ** np.arange(4) @ self._powers
        return with_unit_tangent(
            self.curve, x, np.array([1, 2 * fraction, 3 * fraction**2]) @ self._powers[1:]
        )

    def solve(self, fraction: float) -> Point | None:
        """Return the point of the curve beside the cubic, unless the iteration strays to another curve."""
        guess = self.estimate(fraction)
        point = self.curve.correct(guess.x, self.curve.weights(guess.x) * guess.tangent)
        return self._if_near(point, guess, _MOST_STRAY)

    def fractions_at(self, value: float) -> list[float]:
        """Return where the cubic passes a value of the parameter, leaving out its ends."""
        roots = np.roots((self._powers[:, 0] - [value, 0, 0, 0])[::-1])
        return sorted(float(r.real) for r in roots if abs(r.imag) < 1e-12 and _END < r.real < 1 - _END)

    def solve_at_value(self, value: float, fraction: float) -> Point | None:
        """Solve at a value that lies near ``fraction``. Next to a turn, Newton at a fixed value strays."""
        near = self.estimate(fraction)
        if abs(near.tangent[0]) * math.sqrt(self.curve.weights(near.x)[0]) < _STEEP:
            ends = {0.0: self.start, 1.0: self.end}

            def excess(at: float) -> float:
                return (ends.get(at) or self.solve(at) or self.estimate(at)).value - value

            if excess(0.0) * excess(1.0) < 0:
                near = self.solve(brentq(excess, 0.0, 1.0, xtol=1e-6)) or near
        point = correct_at_value(self.curve, near.x, value, near.tangent[0])
        return self._if_near(point, near, 2 * _MOST_STRAY)

    def nearest(self, x: NDArray) -> tuple[float, float]:
        """Return the fraction that is nearest to x, and how far from x it is."""
        first, last, x = aligned(self.start.x, self.end.x, x)
        fraction = inner(self.curve, first, x - first, last - first) / self.length**2
        fraction = min(max(fraction, 0.0), 1.0)
        return fraction, distance(self.curve, self.estimate(fraction).x, x)

    def _if_near(self, point: Point | None, guess: Point, share: float) -> Point | None:
        limit = share * self.length + _SMALLEST_STEP
        return point if point and distance(self.curve, guess.x, point.x) < limit else None


class Stepper:
    """Steps that are as long as the curve's bend allows, and that land on the ends of the range."""

    def __init__(
        self, curve: Curve, limits: tuple[float, float], first: float, longest: float, turn: float
    ) -> None:
        self._curve, self._low, self._high = curve, min(limits), max(limits)
        self._step, self._longest = first, longest
        self._turn = turn  # the most radians between one tangent and the next

    def advance(self, point: Point, before: Point | None, limit: float = math.inf) -> Point | None:
        """Return the next point, no farther than ``limit``, or None if no step converges."""
        curve, slope = self._curve, abs(point.tangent[0]) + 1e-300
        # In a range such as (1, 0.001), the small values are as eventful as the large.
        relative = 4 * abs(point.value) if self._low * self._high > 0 else math.inf
        limit = min(limit, 2 * self._longest, self._longest * min(self._high - self._low, relative) / slope)
        x, tangent, bend = point.x, point.tangent, np.zeros(1)
        if before is not None:
            x, tangent, earlier = aligned(x, tangent, before.tangent)
            bend = (tangent - earlier) / distance(curve, x, before.x)
        x, tangent, bend = aligned(x, tangent, bend)
        while (step := min(self._step, limit)) > _SMALLEST_STEP:
            guess = x + step * tangent + step**2 / 2 * bend
            found = self._within_range(point, guess)
            if found is not None:
                moved = distance(curve, x, found.x)
                chord = np.subtract(*aligned(found.x, x))
                turn = max(_angle(curve, x, tangent, found.tangent), 2 * _angle(curve, x, tangent, chord))
                if turn < self._turn and moved < _MOST_STRETCH * step:
                    self._step = step * min(_MOST_GROWTH, _TARGET_TURN * self._turn / (turn + 1e-9))
                    return found
            self._step, bend = step / _CUT, bend * (found is not None)
        return None

    def _within_range(self, point: Point, guess: NDArray) -> Point | None:
        curve, x = self._curve, aligned(point.x, guess)[0]
        end = self._high if guess[0] > x[0] else self._low
        if 0 < abs(end - x[0]) <= _END_STRETCH * abs(guess[0] - x[0]):
            return correct_at_value(
                curve, x + (guess - x) * (end - x[0]) / (guess[0] - x[0]), end, end - x[0]
            )
        found = curve.correct(guess, curve.weights(x) * (guess - x))
        if found is None or self._low <= found.value <= self._high:
            return found
        arc, end = Arc(curve, point, found), min(max(found.value, self._low), self._high)
        return next((arc.solve_at_value(end, fraction) for fraction in arc.fractions_at(end)), None)


def _angle(curve: Curve, at: NDArray, first: NDArray, second: NDArray) -> float:
    sizes = math.sqrt(inner(curve, at, first, first) * inner(curve, at, second, second))
    return math.acos(max(-1.0, min(1.0, inner(curve, at, first, second) / sizes))) if sizes else math.pi
