"""Trace one side of a curve until it ends, and say why it did."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.family import SCALE
from femtaxis.solvers.nonlinear.arclength import Arc, Point, Stepper, distance, inner, with_unit_tangent
from femtaxis.support.errors import FemtaxisError, FoldedMeshError

from ..crossings import UnresolvedStepError, may_hide_a_pair
from ..records import Options
from .locus import Locus
from .records import FIRST, FREQUENCY, HEAD, SECOND, CriticalPoint, CurveSample, CurveSide, Obstacle
from .special import lagrange_weights, with_special_points

_TURN = 0.4  # radians in a step
_SHORTEST = 1e-4  # no step is cut below this length, or below so many times the error of the mesh:
_MESH_ERRORS, _CUT = 10, 2.5
_LEAP = 3e-3  # the step across a corner, at which steps shrink without end
_CRAWL = 1e-3  # so short a step towards values that the model or the domain refuses is the last
_NEAR_END = 1e-5  # of the range: three points in a row so near to an end will never reach it
_INSET = 1e-3  # of the range: so far from an end that is singular, the curve is still solved for
_STRAIGHT = 3e-5  # a cubic that leaves its tangent by less is right to about the solver's tolerance
_LOOP_GAP, _LOOP_COSINE = 0.03, 0.8  # a step that passes the start so near, and so parallel, closes a loop
_SLOWING = 0.6  # of a frequency: the most that a step takes
# Two extrapolations to ω = 0 must agree so well: in the norm, and as a share of their reach.
_AGREED, _STOPPED = 1e-6, 1e-2
# The first parameter has run off at the first factor if the second has all but stopped, and else at the last.
_FAR, _FARTHEST, _ALL_BUT_STOPPED = 1e2, 1e6, 0.1
_SMALL, _FEWEST_SMALL = 1e-3, 4  # a share of its first size, and the points below it that show a trend
_UNBOUNDED = 1e6  # times its first size: such a state grows without limit
_BISECTIONS, _MARGIN = 10, 0.02  # of a step, in finding a last point just inside the bounds


class _Ended(Exception):
    def __init__(self, reason: str, detail: str = "") -> None:
        self.obstacle = Obstacle(reason, detail)


class Tracer:
    """``within`` limits the first parameter."""

    def __init__(self, locus: Locus, side: CurveSide, options: Options, within: tuple[float, float]) -> None:
        self._locus, self._problem, self._side = locus, locus.problem, side
        self._options, self._within = options, within
        self._path = side.samples[:1]  # the ends of the steps
        self._ends = sorted(self._problem.between)
        self._limits = [self._regular(end, other) for end, other in (self._ends, self._ends[::-1])]
        self._stepper = self._new_stepper()

    def run(self, report: Callable[[Point], bool]) -> None:
        """``report`` hears of each point, and tells whether to stop."""
        side = self._side
        try:
            while not report(self._path[-1].point):
                self._check_end()
                self._advance()
        except _Ended as end:
            side.reason, side.detail = end.obstacle
        except FemtaxisError as error:  # what has been found so far still stands
            side.reason, side.detail = "no convergence", str(error)
        for sample in side.samples[1:]:
            sample.spectrum.vectors = None

    def _new_stepper(self) -> Stepper:
        longest = self._options.longest(periodic=False)
        return Stepper(self._locus, (self._limits[0], self._limits[1]), longest / 2, longest, _TURN)

    def _regular(self, end: float, other: float) -> float:
        x = self._problem.start.copy()
        x[SECOND] = end
        try:
            is_singular = self._locus.is_degenerate(x)
        except FemtaxisError:
            return end
        return end + is_singular * min(
            _INSET, 0.5 * abs((self._problem.start[SECOND] - end) / (other - end))
        ) * (other - end)

    def _advance(self) -> None:
        """Take a step that is short enough to tell what happens in it."""
        locus, last = self._locus, self._path[-1]
        before, limit = self._path[-2].point if len(self._path) > 1 else None, self._limit(last.point)
        shortest = max(_SHORTEST, _MESH_ERRORS * last.mesh_error)
        while True:
            locus.anchor, locus.refusal = last.point, None
            point = self._stepper.advance(last.point, before, limit)
            length = 0.0 if point is None else distance(locus, last.point.x, point.x)
            if locus.refusal and length < _CRAWL:
                raise self._failure()
            is_leap = length < _SHORTEST and limit > _LEAP and (leap := self._leap(last)) is not None
            if (point := leap if is_leap else point) is None:
                raise self._failure()
            assert isinstance(point, CriticalPoint)
            point, end = self._cut(last.point, point)
            sample, length = locus.examined(point, last), distance(locus, last.point.x, point.x)
            if not locus.is_perfect(sample, self._path[0]):
                raise _Ended("imperfect", self._imperfection())
            try:
                if (is_long := length > shortest and not is_leap) and self._may_hide_a_pair(sample):
                    raise UnresolvedStepError
                new = with_special_points(locus, last, sample, lenient=not is_long)
                break
            except UnresolvedStepError:
                limit = length / _CUT
        if point.copies < last.point.copies:
            self._path[0].special = "double-hopf" if point.x[FREQUENCY] else "double-branch"
        for old in [*new[:-1], *self._path[1:-1][-1:]]:
            if old.spectrum is not last.spectrum and old.spectrum is not sample.spectrum:
                old.spectrum = replace(old.spectrum, vectors=None)
        self._side.samples += new
        self._path.append(sample)
        if end:
            raise _Ended(*end)

    def _leap(self, last: CurveSample) -> CriticalPoint | None:
        """Cross a corner, such as the curve has where the edge of a patch passes a node of the mesh."""
        locus, (x, tangent) = self._locus, (last.point.x, last.point.tangent)
        point = locus.correct(x + _LEAP * tangent, locus.weights(x) * tangent)
        if point is None or not self._limits[0] < point.value < self._limits[1]:
            return None
        chord, length = with_unit_tangent(locus, x, point.x - x).tangent, distance(locus, x, point.x)
        if length > _CUT * _LEAP or inner(locus, x, chord, point.tangent) < math.cos(_TURN):
            return None
        last.point, self._stepper = replace(last.point, tangent=chord), self._new_stepper()
        return point

    def _limit(self, point: Point) -> float:
        """A step through ω = 0 would retrace the curve, with the conjugate mode."""
        frequency, slope = point.x[FREQUENCY], point.tangent[FREQUENCY]
        return _SLOWING * frequency / -slope if slope < 0 else math.inf

    def _may_hide_a_pair(self, sample: CurveSample) -> bool:
        samples = [*self._path[-2:], sample]
        if len(samples) < 3:
            return False
        return may_hide_a_pair(
            self._locus, samples, [self._locus.partners(*two) for two in pairwise(samples)], 1
        )

    def _cut(self, last: CriticalPoint, point: CriticalPoint) -> tuple[CriticalPoint, Obstacle | None]:
        """Return the point at which the curve ends within a step, and why; or else the step's own end."""
        locus, home, end = self._locus, self._path[0].point, None
        arc = Arc(locus, last, point)
        if len(self._path) > 3 and distance(locus, home.x, last.x) < 1.5 * arc.length:
            fraction, gap = arc.nearest(home.x)
            is_parallel = inner(locus, home.x, home.tangent, point.tangent) > _LOOP_COSINE
            if 0 < fraction < 1 and gap < _LOOP_GAP * arc.length and is_parallel:
                closed = self._solved(home.x, locus.weights(home.x) * home.tangent)
                return replace(closed, x=home.x), Obstacle("loop", "")
        if (value := float(np.clip(point.x[FIRST], *self._within))) != point.x[FIRST]:
            end = Obstacle("range", f"That is the limit of {self._problem.parameters[0]}.")
            if last.x[FIRST] == value:
                raise _Ended(*end)
            side = math.copysign(1, point.x[FIRST] - value)
            guess = arc.estimate(_last_inside(arc, lambda x: side * (x[FIRST] - value) > 0)).x
            guess[FIRST] = value
            point = self._solved(guess, side * np.eye(1, len(guess), FIRST)[0])
            point.x[FIRST], arc = value, Arc(locus, last, point)
        if obstacle := locus.obstacle(point.x):
            inside = _last_inside(arc, lambda x: locus.obstacle(x) is not None)
            found = arc.solve((1 - _MARGIN) * inside) if inside > _MARGIN else None
            if not isinstance(found, CriticalPoint) or locus.obstacle(found.x):
                raise _Ended(*obstacle)
            return found, obstacle
        return point, end

    def _solved(self, guess: NDArray, normal: NDArray) -> CriticalPoint:
        if (point := self._locus.correct(guess, normal)) is None:
            raise self._failure()
        return point

    def _check_end(self) -> None:
        problem, last = self._problem, self._path[-1].point
        ahead = int(last.tangent[SECOND] > 0)
        end, near = self._ends[ahead], _NEAR_END * min(problem.span, abs(self._ends[ahead]) or math.inf)
        if last.value == self._limits[ahead]:
            is_there = last.value == end or self._extrapolate(end)
            raise _Ended(
                "range", "" if is_there else "It stops just short: at that end the model conserves a total."
            )
        if len(self._path) > 8 and all(abs(each.point.value - end) <= near for each in self._path[-3:]):
            raise _Ended("range", "It nears that end as an asymptote.")
        self._check_frequency()
        self._check_first_parameter(abs(end - last.value))
        sizes = [np.abs(each.point.x[HEAD:]).max() for each in (self._path[-1], self._path[0])]
        if sizes[0] > _UNBOUNDED * max(sizes[1], problem.least_sizes.max()):
            raise _Ended("asymptote", "The state or its wavenumber grows without limit.")
        if len(self._path) > self._options.max_points:
            raise _Ended("max_points", "Raise max_points or step to go further.")

    def _check_first_parameter(self, remaining: float) -> None:
        """End where it tends to infinity, or to zero without ever passing it."""
        last, name = self._path[-1].point, self._problem.parameters[0]
        value, slope = last.x[FIRST], last.tangent[FIRST]
        has_stopped = abs(last.tangent[SECOND] * value) < _ALL_BUT_STOPPED * remaining * abs(slope)
        is_huge = abs(value) > (_FAR if has_stopped else _FARTHEST) * self._problem.reference
        if is_huge and value * slope > 0 and math.isinf(self._within[int(value > 0)]):
            raise _Ended("asymptote", f"{name} grows without limit. To go further, set within=.")
        is_tiny = (_FAR if name == SCALE else _FARTHEST) * abs(value) < self._problem.reference
        if is_tiny and value * slope < 0 and has_stopped and (name == SCALE or self._decays()):
            raise _Ended("asymptote", f"{name} tends to zero.")

    def _decays(self) -> bool:
        """Tell whether the first parameter falls about exponentially, and so is not about to reach zero."""
        points = [sample.point for sample in self._path]
        large = [
            k for k, point in enumerate(points) if abs(point.x[FIRST]) > _SMALL * self._problem.reference
        ]
        if not large or len(tail := points[large[-1] + 1 :]) < _FEWEST_SMALL:
            return False
        first, last = (abs(p.tangent[SECOND] * p.x[FIRST] / p.tangent[FIRST]) for p in (tail[0], tail[-1]))
        return bool(first < _FEWEST_SMALL * last)

    def _check_frequency(self) -> None:
        """End at ω = 0. There the curve is even in ω, so the last points extrapolate to it in ω²."""
        last, points = self._path[-1], np.array([sample.point.x for sample in self._path[-4:]])
        squares = points[:, FREQUENCY] ** 2
        if len(points) < 4 or not (np.diff(squares) < 0).all() or squares[-1] > _SLOWING * squares[-2]:
            return
        fine, rough = (lagrange_weights(squares[k:], 0.0) @ points[k:] for k in (0, 1))
        fine[FREQUENCY] = rough[FREQUENCY] = points[-1, FREQUENCY]
        if distance(self._locus, fine, rough) > min(
            _AGREED, _STOPPED * distance(self._locus, fine, points[-1])
        ):
            return
        end = min(self._ends, key=lambda end: abs(end - fine[SECOND]))
        is_at_end = abs(fine[SECOND] - end) < _AGREED * self._problem.span
        if not (is_at_end or self._ends[0] < fine[SECOND] < self._ends[1]):
            return
        fine[[SECOND, FREQUENCY]] = end if is_at_end else fine[SECOND], 0
        tangent = with_unit_tangent(self._locus, fine, -np.eye(1, len(fine), FREQUENCY)[0]).tangent
        special = None if is_at_end else "bogdanov-takens"
        self._side.samples.append(
            CurveSample(replace(last.point, x=fine, tangent=tangent), last.spectrum, special=special)
        )
        raise _Ended(special or "range")

    def _extrapolate(self, end: float) -> bool:
        """Add the point at an end that is singular, if the last step's cubic is all but straight there."""
        if len(self._path) < 2:
            return False
        before, last = self._path[-2:]
        arc, fraction = Arc(self._locus, before.point, last.point), 1.0
        for _ in range(3):
            near = arc.estimate(fraction)
            fraction += (end - near.value) / (near.tangent[SECOND] * arc.length)
        near = with_unit_tangent(self._locus, np.append(end, near.x[1:]), near.tangent)
        straight = last.point.x + last.point.tangent * (end - last.point.value) / last.point.tangent[SECOND]
        if not distance(self._locus, near.x, straight) < _STRAIGHT:
            return False
        self._side.samples.append(replace(last, point=replace(last.point, x=near.x, tangent=near.tangent)))
        return True

    def _failure(self) -> _Ended:
        refusal = self._locus.refusal
        if isinstance(refusal, FoldedMeshError):
            return _Ended("folded mesh", str(refusal))
        return _Ended(
            "no convergence",
            str(refusal or "The state may be too steep for the mesh, or the equations not smooth."),
        )

    def _imperfection(self) -> str:
        return (
            f"A change of {self._problem.parameters[1]} breaks the symmetry or the trivial state that the "
            "branch point needs, and leaves a fold in its place. Follow a branch at another value of "
            f"{self._problem.parameters[1]}, and start from its fold. If it keeps them, refine the mesh."
        )


def _last_inside(arc: Arc, is_outside: Callable[[NDArray], bool]) -> float:
    inside, beyond = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (inside + beyond) / 2
        inside, beyond = (inside, middle) if is_outside(arc.estimate(middle).x) else (middle, beyond)
    return inside
