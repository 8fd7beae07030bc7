"""Give the new orbits of a branch their Floquet multipliers, and find where those cross the unit circle."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.nonlinear.arclength import Arc, Point
from femtaxis.support.errors import FemtaxisError, warn

from .crossings import root_between, turns
from .kinds import DOUBLING, OF_ORBITS, REAL_ANGLE, classified
from .monodromy import FEWEST_STEPS, POOR_ACCURACY, Monodromy, accurate_monodromy, most_steps
from .orbit_curve import OrbitCurve, period_of
from .records import Event, PointSpectrum, Sample, Side

_REFINEMENT = 2.2  # of the steps, to decide a multiplier on the circle: it cuts the error 50 times
_NOISE_RANGE = 1e-7, 1e-2  # the least and the most by which a multiplier must pass 1 to count as unstable
_SAME_MULTIPLIER = 1e-3  # a gap within the accuracy
_SECANT_GAP = 3e-3  # between two multipliers that give a slope: ten times their error
_TOLERANCE, _MOST_TRIALS = 2e-3, 7  # of a bifurcation's place within its step. Each trial costs an orbit.


class OrbitDetector:
    pending = ()  # each orbit joins its side at once

    def __init__(self, curve: OrbitCurve, side: Side | None = None) -> None:
        self._curve, self._side, self._steps, self._has_warned = curve, side, FEWEST_STEPS, False

    def spectrum(self, x: NDArray, *, decide: bool = True) -> PointSpectrum:
        """Return the multipliers. With ``decide``, work harder if one is all but on the unit circle."""
        monodromy, self._steps = accurate_monodromy(self._curve, x, self._steps)
        spectrum = self._multipliers(x, monodromy)
        del monodromy
        return (self._refined(x) if decide and _is_undecided(spectrum) else None) or spectrum

    def add(self, point: Point) -> None:
        side, sample = self._side, Sample(point, self.spectrum(point.x))
        assert side
        # Next to a Hopf point a second multiplier is all but 1. It was on the side where it emerges.
        if side.origin is not None and all(_is_undecided(known.spectrum) for known in side.samples):
            for known in side.samples:
                known.spectrum.unstable += sample.spectrum.unstable == known.spectrum.unstable + 1
        if side.samples:
            for event in self._events(side.samples[-1], sample, len(side.samples) - 1):
                event.least_sizes = side.least_sizes
                side.events.append(event)
        side.samples.append(sample)

    def flush(self) -> None:
        """Nothing is pending."""

    def _refined(self, x: NDArray) -> PointSpectrum | None:
        if 2 * self._steps >= most_steps(self._curve, x):
            return None
        return self._multipliers(x, Monodromy(self._curve, x, int(_REFINEMENT * self._steps)))

    def _multipliers(self, x: NDArray, monodromy: Monodromy) -> PointSpectrum:
        found, error = monodromy.others(), monodromy.error
        subject = f"The Floquet multipliers of the orbit of period {period_of(x):.6g}"
        if found is None:
            raise FemtaxisError(
                f"{subject} did not converge: too many lie near the unit circle. Use a smaller domain, or "
                "give every field some diffusion."
            )
        if error > POOR_ACCURACY and not self._has_warned:
            self._has_warned = True
            warn(f"{subject} are uncertain by {error:.1g}: it is very unstable or very sharp.")
        noise, others = _NOISE_RANGE[0] + min(error, _NOISE_RANGE[1]), found[0]
        return PointSpectrum(
            np.append(monodromy.trivial, others), int(np.count_nonzero(np.abs(others) > 1 + noise)), noise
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
        tried = [(0.0, first.point, first.spectrum), (1.0, second.point, second.spectrum)]

        def multiplier(spectrum: PointSpectrum) -> complex:
            return spectrum.values[min(rank, len(spectrum.values) - 1)]

        def growth(spectrum: PointSpectrum) -> float:
            return math.log(max(abs(multiplier(spectrum)), 1e-3) / (1 + spectrum.noise))

        def growth_at(fraction: float) -> float:
            point = arc.solve(fraction) or arc.estimate(fraction)
            tried.append((fraction, point, self.spectrum(point.x, decide=False)))
            return growth(tried[-1][2])

        ends = np.array([growth(first.spectrum), growth(second.spectrum)])
        exact = (
            root_between(growth_at, ends, _TOLERANCE * min(1, np.ptp(ends)) + 1e-5, _MOST_TRIALS) is not None
        )
        fraction, point, spectrum = tried[-1]
        # A branch starts at a doubling, so that gets a last secant step with a sharper multiplier.
        if exact and classified(OF_ORBITS, multiplier(spectrum)) == DOUBLING:
            apart = [each for each in tried if abs(growth(each[2]) - growth(spectrum)) > _SECANT_GAP]
            if apart and (sharp := self._refined(point.x)):
                other, _, known = min(apart, key=lambda each: abs(each[0] - fraction))
                slope = (abs(multiplier(known)) - abs(multiplier(spectrum))) / (other - fraction)
                better = fraction + (1 - abs(multiplier(sharp))) / slope
                if 0 < better < 1 and (solved := arc.solve(better)):
                    fraction, point = better, solved
        return fraction, point, spectrum, exact


def _is_undecided(spectrum: PointSpectrum) -> bool:
    return bool((np.abs(np.abs(spectrum.values[1:]) - 1) < 2 * spectrum.noise).any())
