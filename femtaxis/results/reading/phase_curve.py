"""A stretch of a run as a curve in a few coordinates, and the time after which that curve repeats.

The coordinates are the frames' principal components. The equations give their exact rates as well, which
makes the curve between the frames accurate, and shows when the frames are too far apart to follow it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import minimize_scalar

from .frames import ScaledFrames, spaced

_SAMPLES = 16  # frames from which the principal components are found
_FAINTEST = 3e-3  # of the first: fainter components are rough, and their rates are mostly time steps' errors
_GAIN = 10  # in accuracy when the gaps are halved; a cubic gains 16 at best
_RESOLVED = 0.03  # the largest error of a curve that can be said to follow the motion
_ALIASED = 0.2  # frames that move this much more slowly than their rates have skipped whole periods
_LAGS = 100, 1500  # the fewest and most that are tried, at two for each frame
_LONGEST_PERIOD = 0.52  # of the stretch: two periods, and a margin to find the minimum
_RETURN = 0.7  # a larger mismatch is no return; unrelated states have about √2
_LAG_TOLERANCE = 1e-8  # relative: as well as a minimum can be located in double precision


def _rms(rows: NDArray) -> float:
    return float(np.sqrt(np.square(rows).sum(axis=1).mean()))


class PhaseCurve:
    """``error`` and ``mismatch`` are shares of the ``amplitude``, the typical distance from the mean."""

    def __init__(self, frames: ScaledFrames, numbers: range) -> None:
        self.numbers, self.times = numbers, frames.times[numbers.start : numbers.stop]
        times, last = self.times, frames[numbers[-1]]
        has_rates = frames.has_rates and bool(frames.evolving.any())
        samples = np.array([(frames[n] - last).ravel() for n in spaced(numbers, _SAMPLES)])
        if has_rates:
            samples *= frames.evolving.ravel()
        _, sizes, shapes = np.linalg.svd(samples, full_matrices=False)
        shapes = shapes[sizes >= _FAINTEST * sizes[0]]
        self.points = points = np.array([shapes @ frames.weighted(frames[n] - last).ravel() for n in numbers])
        if has_rates:
            rates = np.array([shapes @ frames.rate(frames.times[n], frames[n]).ravel() for n in numbers])
        if not (has_rates and np.isfinite(rates).all()):
            rates = CubicSpline(times, points)(times, 1)
        self.amplitude = max(_rms(points - points.mean(axis=0)), 1e-300)
        self._curve = CubicHermiteSpline(times, points, rates)
        # Predict every other frame from the rest.
        coarse = CubicHermiteSpline(times[::2], points[::2], rates[::2])
        self.error = _rms(coarse(times[1:-1:2]) - points[1:-1:2]) / self.amplitude / _GAIN
        steps = np.diff(points, axis=0)
        trapezoids = np.diff(times)[:, None] * (rates[1:] + rates[:-1]) / 2
        self.is_resolved = self.error < _RESOLVED and _rms(steps - trapezoids) < 0.5 * _rms(steps)
        self.is_aliased = _rms(np.diff(steps, axis=0)) < _rms(steps) < _ALIASED * _rms(trapezoids)
        self.length = float(times[-1] - times[0])
        #: about the number of oscillations: the length of the path over that of a circle
        self.turns = float(np.linalg.norm(steps, axis=1).sum() / (2 * np.pi * self.amplitude))

    def mismatch(self, lag: float) -> float:
        """Return how much the frames differ from the curve a time ``lag`` earlier."""
        later = self.times >= self.times[0] + lag
        return _rms(self.points[later] - self._curve(self.times[later] - lag)) / self.amplitude

    def returns(self) -> Iterator[tuple[float, float]]:
        """Yield each lag at which the curve comes back near itself, twice at least, with its mismatch."""
        lags = np.linspace(0, _LONGEST_PERIOD * self.length, np.clip(2 * len(self.times), *_LAGS))
        gaps = np.array([self.mismatch(lag) for lag in lags])
        has_left = np.maximum.accumulate(gaps) > 1
        dips = (gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]) & has_left[1:-1] & (gaps[1:-1] < _RETURN)
        for k in np.flatnonzero(dips) + 1:
            yield self.nearest_return(lags[k], lags[1])

    def nearest_return(self, lag: float, reach: float) -> tuple[float, float]:
        bounds = (lag - reach, min(lag + reach, 0.999 * self.length))
        options = {"xatol": _LAG_TOLERANCE * lag}
        best = minimize_scalar(
            lambda x: self.mismatch(x) ** 2, bounds=bounds, method="bounded", options=options
        )
        return float(best.x), float(np.sqrt(best.fun))

    def swings(self, parts: int) -> NDArray:
        """Return the amplitude within each of some consecutive parts of the stretch."""
        return np.array([_rms(part - part.mean(axis=0)) for part in np.array_split(self.points, parts)])

    def drift(self) -> float:
        """Return how far the centre moves from the first half to the second, as a share of the amplitude."""
        early, late = np.array_split(self.points, 2)
        return float(np.linalg.norm(late.mean(axis=0) - early.mean(axis=0)) / self.amplitude)
