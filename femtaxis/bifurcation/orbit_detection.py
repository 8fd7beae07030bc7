"""Give the new orbits of a branch their Floquet multipliers, and find where those cross the unit circle."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.eigen.floquet import DEPTH, PeriodMap
from femtaxis.solvers.nonlinear.arclength import Arc, Point
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import check_memory

from .crossings import root_between, turns
from .kinds import OF_ORBITS, REAL_ANGLE, classified
from .orbit_curve import OrbitCurve, derivative, even_phases, period_of, waves
from .records import Event, PointSpectrum, Sample, Side

_ACCURACY = 3e-4  # of the trivial multiplier, and so of the others: about that of the orbit's own series
_POOR_ACCURACY = 30 * _ACCURACY  # a user is warned of a larger error
_FEWEST_STEPS, _MOST_STEPS = 44, 2000  # in a period: enough for a sine, and as many factors as are worth it
_STEPS_PER_TERM = 40  # of the series. With more, the trivial multiplier shows only the orbit's own error.
_SAFETY, _MOST_GROWTH = 1.25, 3  # in raising the number of steps for the error of a fifth-order formula
_REFINEMENT = 2.2  # of the steps, to decide a multiplier on the circle: it cuts the error 50 times
_NOISE_RANGE = 1e-7, 1e-2  # the least and the most by which a multiplier must pass 1 to count as unstable
_SAME_MULTIPLIER = 1e-3  # a gap within the accuracy
_TOLERANCE, _MOST_TRIALS = 2e-3, 7  # of a bifurcation's place within its step. Each trial costs an orbit.


class OrbitDetector:
    pending = ()  # each orbit joins its side at once

    def __init__(self, curve: OrbitCurve, side: Side | None = None) -> None:
        self._curve, self._side, self._steps, self._has_warned = curve, side, _FEWEST_STEPS, False

    def spectrum(self, x: NDArray, *, decide: bool = True) -> PointSpectrum:
        """Return the multipliers. With ``decide``, work harder if one is all but on the unit circle."""
        period_map, velocity, trivial, error = self._period_map(x, self._steps)
        while _ACCURACY < error < math.inf and self._steps < _MOST_STEPS:
            if error < _POOR_ACCURACY and self._steps > _STEPS_PER_TERM * len(self._curve.series(x)):
                break
            self._steps = min(
                _MOST_STEPS, int(self._steps * min(_MOST_GROWTH, _SAFETY * (error / _ACCURACY) ** 0.2))
            )
            del period_map
            period_map, velocity, trivial, error = self._period_map(x, self._steps)
        spectrum = self._multipliers(x, period_map, velocity, trivial, error)
        if decide and _is_undecided(spectrum) and 2 * self._steps < _MOST_STEPS:
            del period_map
            return self._multipliers(x, *self._period_map(x, int(_REFINEMENT * self._steps)))
        return spectrum

    def add(self, point: Point) -> None:
        side, sample = self._side, Sample(point, self.spectrum(point.x))
        assert side
        # Next to a Hopf point a second multiplier is all but 1. It was on the side where it emerges.
        if side.origin is not None and all(_is_undecided(known.spectrum) for known in side.samples):
            for known in side.samples:
                known.spectrum.unstable += sample.spectrum.unstable == known.spectrum.unstable + 1
        if side.samples:
            side.events += self._events(side.samples[-1], sample, len(side.samples) - 1)
        side.samples.append(sample)

    def flush(self) -> None:
        """Nothing is pending."""

    def _period_map(self, x: NDArray, steps: int) -> tuple[PeriodMap, NDArray, float, float]:
        """Return the map, the history of y' that it should keep, the multiplier of that, and its error."""
        curve, family = self._curve, self._curve.family
        needed = 12.0 * steps * family.mass.nnz * family.width * 2.5 ** (family.domain.dim - 1)
        check_memory(needed, "Finding the Floquet multipliers", "Use a coarser mesh.")
        slopes, scales = derivative(curve.series(x)), np.sqrt(family.weights(curve.sizes(x)))
        # The trivial multiplier is the best defined where the orbit is fastest.
        phases, step = even_phases(2 * len(slopes)), 2 * math.pi / steps
        start = phases[np.linalg.norm(waves(len(slopes) // 2, phases) @ slopes * scales, axis=1).argmax()]
        states = curve.snapshots(x, start + step + even_phases(steps))
        period_map = PeriodMap((family.linearize(y, x[0]) for y in states), step / math.exp(x[1]), scales)
        velocity = waves(len(slopes) // 2, start + step * np.arange(1 - DEPTH, 1)) @ slopes
        return period_map, velocity, *period_map.trivial(velocity)

    def _multipliers(
        self, x: NDArray, period_map: PeriodMap, velocity: NDArray, trivial: float, error: float
    ) -> PointSpectrum:
        others = (
            period_map.others(velocity, self._curve.family.totals_at(x[0])) if math.isfinite(error) else None
        )
        subject = f"The Floquet multipliers of the orbit of period {period_of(x):.6g}"
        if others is None:
            raise FemtaxisError(
                f"{subject} did not converge: too many lie near the unit circle. Use a smaller domain, or "
                "give every field some diffusion."
            )
        if error > _POOR_ACCURACY and not self._has_warned:
            self._has_warned = True
            warn(f"{subject} are uncertain by {error:.1g}: it is very unstable or very sharp.")
        noise = _NOISE_RANGE[0] + min(error, _NOISE_RANGE[1])
        return PointSpectrum(
            np.append(trivial, others), int(np.count_nonzero(np.abs(others) > 1 + noise)), noise
        )

    def _events(self, first: Sample, second: Sample, after: int) -> list[Event]:
        """Locate each rank of multiplier, by size, that is outside the unit circle at one end alone."""
        arc, placed = Arc(self._curve, first.point, second.point), []
        rank, last = sorted([first.spectrum.unstable + 1, second.spectrum.unstable + 1])
        while rank < last:
            fraction, point, spectrum, exact = self._located(arc, first, second, rank)
            multiplier = spectrum.values[min(rank, len(spectrum.values) - 1)]
            angle, kind = abs(np.angle(multiplier)), classified(OF_ORBITS, multiplier)
            twins = max(1, int((np.abs(spectrum.values[rank:last] - multiplier) < _SAME_MULTIPLIER).sum()))
            frequency = angle * math.exp(point.x[1]) / (2 * math.pi) * (angle >= REAL_ANGLE)
            placed.append((fraction, Event(kind, point, frequency, twins, exact=exact, after=after)))
            rank += twins * (2 if REAL_ANGLE <= angle <= math.pi - REAL_ANGLE else 1)
        if turns(first, second):
            slopes = np.array([first.point.tangent[0], second.point.tangent[0]])
            turn = root_between(
                lambda at: (arc.solve(at) or arc.estimate(at)).tangent[0],
                slopes,
                _TOLERANCE / 2 * np.abs(slopes).max(),
            )
            near = [pair for pair in placed if not pair[1].frequency]
            fraction = 0.5 if turn is None else turn
            if near:
                same = min(near, key=lambda pair: abs(pair[0] - fraction))
                placed = [pair for pair in placed if pair is not same]
            vertex = arc.solve(fraction)
            exact = turn is not None and vertex is not None
            kind = classified(OF_ORBITS, 1, turns=True)
            placed.append((fraction, Event(kind, vertex or arc.estimate(fraction), exact=exact, after=after)))
        return [event for _, event in sorted(placed, key=lambda pair: pair[0])]

    def _located(
        self, arc: Arc, first: Sample, second: Sample, rank: int
    ) -> tuple[float, Point, PointSpectrum, bool]:
        tried = [(1.0, second.point, second.spectrum)]

        def growth(spectrum: PointSpectrum) -> float:
            size = abs(spectrum.values[min(rank, len(spectrum.values) - 1)])
            return math.log(max(size, 1e-3) / (1 + spectrum.noise))

        def growth_at(fraction: float) -> float:
            point = arc.solve(fraction) or arc.estimate(fraction)
            tried.append((fraction, point, self.spectrum(point.x, decide=False)))
            return growth(tried[-1][2])

        ends = np.array([growth(first.spectrum), growth(second.spectrum)])
        exact = (
            root_between(growth_at, ends, _TOLERANCE * min(1, np.ptp(ends)) + 1e-5, _MOST_TRIALS) is not None
        )
        return (*tried[-1], exact)


def _is_undecided(spectrum: PointSpectrum) -> bool:
    return bool((np.abs(np.abs(spectrum.values[1:]) - 1) < 2 * spectrum.noise).any())
