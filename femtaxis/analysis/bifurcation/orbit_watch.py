"""Give the new orbits of a branch their Floquet multipliers, and find where those cross the unit circle."""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.errors import FemtaxisError, warn
from femtaxis.limits import check_memory
from femtaxis.solvers.arclength import Arc, Point
from femtaxis.solvers.floquet import DEPTH, PeriodMap

from .crossings import root_between, turns
from .orbit_curve import OrbitCurve, derivative, even_phases, waves
from .records import Event, Leg, Sample, Spectrum

_ACCURACY = 3e-4  # of the trivial multiplier
_FEWEST_STEPS, _MOST_STEPS = 44, 2000


class OrbitWatch:
    batch = 1

    def __init__(self, curve: OrbitCurve) -> None:
        self._curve, self._steps, self._has_warned = curve, _FEWEST_STEPS, False

    def spectrum(self, x: NDArray) -> Spectrum:
        """Return the multipliers. The trivial one tells how many time steps they need."""
        curve, family = self._curve, self._curve.family
        series, period = curve.series(x), 2 * math.pi / math.exp(x[1])
        scales = np.sqrt(family.weights(curve.sizes(x)))
        # The trivial multiplier is the best defined where the orbit is fastest.
        phases = even_phases(2 * len(series))
        start = phases[
            np.linalg.norm(waves(len(series) // 2, phases) @ derivative(series) * scales, axis=1).argmax()
        ]
        while True:
            needed = 12.0 * self._steps * family.mass.nnz * family.width * 2.5 ** (family.domain.dim - 1)
            check_memory(needed, "Finding the Floquet multipliers", "Use a coarser mesh.")
            step = even_phases(self._steps)[1]
            jacobians = (
                family.jacobian(y, x[0]) for y in curve.snapshots(x, start + step + even_phases(self._steps))
            )
            period_map = PeriodMap(jacobians, family.mass, period / self._steps, scales)
            velocity = waves(len(series) // 2, start + step * np.arange(1 - DEPTH, 1)) @ derivative(series)
            trivial, error = period_map.trivial(velocity)
            if error < _ACCURACY or self._steps == _MOST_STEPS or not math.isfinite(error):
                break
            if error < 30 * _ACCURACY and self._steps > 40 * len(series):  # the orbit's own error, then
                break
            self._steps = min(_MOST_STEPS, int(self._steps * min(3, 1.25 * (error / _ACCURACY) ** 0.2)))
        others = period_map.others(velocity, family.totals) if math.isfinite(error) else None
        if others is None:
            raise FemtaxisError(
                f"The Floquet multipliers of the orbit of period {period:.6g} did not converge: too many lie "
                "near the unit circle. Use a smaller domain, or give every field some diffusion."
            )
        if error > 30 * _ACCURACY and not self._has_warned:
            self._has_warned = True
            warn(
                f"The Floquet multipliers of the orbit of period {period:.6g} are uncertain by {error:.1g}: "
                "it is very unstable or very sharp. The trivial multiplier shows the error."
            )
        # A slow mode's multiplier is far more accurate than the trivial one, but that cannot be told here.
        noise = min(abs(trivial - 1), 1e-2) + 1e-6
        return Spectrum(np.append(trivial, others), int(np.count_nonzero(np.abs(others) > 1 + noise)), noise)

    def extend(self, leg: Leg, points: list[Point]) -> None:
        for point in points:
            sample = Sample(point, self.spectrum(point.x))
            if leg.samples:
                leg.events += self._events(leg.samples[-1], sample, len(leg.samples) - 1)
            leg.samples.append(sample)

    def _events(self, first: Sample, second: Sample, after: int) -> list[Event]:
        """Locate each rank of multiplier, by size, that is outside the unit circle at one end alone."""
        arc, placed = Arc(self._curve, first.point, second.point), []
        rank, last = sorted([first.spectrum.unstable + 1, second.spectrum.unstable + 1])
        while rank < last:
            fraction, point, spectrum, exact = self._located(arc, first, second, rank)
            multiplier = spectrum.values[min(rank, len(spectrum.values) - 1)]
            angle = abs(np.angle(multiplier))
            kind = "branch" if angle < 1e-3 else "period-doubling" if angle > math.pi - 1e-3 else "torus"
            twins = max(1, np.count_nonzero(np.abs(spectrum.values[rank:last] - multiplier) < 1e-3))
            frequency = angle * math.exp(point.x[1]) / (2 * math.pi) * (kind != "branch")
            placed.append((fraction, Event(kind, point, frequency, int(twins), exact=exact, after=after)))
            rank += twins * (2 if kind == "torus" else 1)
        if turns(first, second):
            slopes = np.array([first.point.tangent[0], second.point.tangent[0]])
            turn = root_between(
                lambda at: (arc.solve(at) or arc.estimate(at)).tangent[0], slopes, 1e-3 * np.abs(slopes).max()
            )
            near = [pair for pair in placed if pair[1].kind == "branch"]
            fraction = 0.5 if turn is None else turn
            if near:
                same = min(near, key=lambda pair: abs(pair[0] - fraction))
                placed = [pair for pair in placed if pair is not same]
            vertex = arc.solve(fraction)
            exact = turn is not None and vertex is not None
            placed.append(
                (fraction, Event("fold", vertex or arc.estimate(fraction), exact=exact, after=after))
            )
        return [event for _, event in sorted(placed, key=lambda pair: pair[0])]

    def _located(
        self, arc: Arc, first: Sample, second: Sample, rank: int
    ) -> tuple[float, Point, Spectrum, bool]:
        tried = [(1.0, second.point, second.spectrum)]

        def growth(spectrum: Spectrum) -> float:
            size = abs(spectrum.values[min(rank, len(spectrum.values) - 1)])
            return math.log(max(size, 1e-3) / (1 + spectrum.noise))

        def growth_at(fraction: float) -> float:
            point = arc.solve(fraction) or arc.estimate(fraction)
            tried.append((fraction, point, self.spectrum(point.x)))
            return growth(tried[-1][2])

        ends = np.array([growth(first.spectrum), growth(second.spectrum)])
        exact = root_between(growth_at, ends, 2e-3 * min(1, np.ptp(ends)) + 1e-5, 7) is not None
        return (*tried[-1], exact)
