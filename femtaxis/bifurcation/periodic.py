"""Find the periodic orbit that a simulation has come near."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from femtaxis.discretize.arguments import refuse_delays
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model
from femtaxis.results.run import Run
from femtaxis.simulation.initial import initial_values
from femtaxis.simulation.trajectory import Trajectory
from femtaxis.solvers.linear.linearization import fastest_rate
from femtaxis.solvers.nonlinear.arclength import Point, correct_at_value
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.stability.steady import computing
from femtaxis.support.errors import FemtaxisError

from .family import BranchFamily
from .orbit_curve import OrbitCurve, even_phases, period_of, waves
from .orbit_detection import OrbitDetector
from .points import Orbit
from .records import Sample
from .tracing import field_outside, warn_if_steep

_MOST_STEPS = 20_000  # of the simulation: hundreds of periods
_STEPS_BETWEEN_CHECKS = 50  # for a return: about one period
_FOREVER = 1e12  # of the fastest time scale. Only a run at rest takes steps that reach so far.
_FIRST_GAP, _LAST_GAP = (
    0.2,
    1e-4,
)  # of a loop's size, for Newton's method to close it; less after each failure
_AT_REST = 1e-6  # a smaller loop is the integrator's error
_SAMPLES, _MOST_HARMONICS = 512, 80  # of a loop, and of the guess made from them
_GUESS_TAIL, _PRESENT = (
    2e-3,
    1e-4,
)  # shares of the largest harmonic: to be in the guess, and to be there at all


def periodic_orbit(
    model: Model, domain: Domain, guess: Any, *, order: int = 2, assembly: str | None = None
) -> Orbit:
    """Return the periodic orbit that a simulation from ``guess`` nears, with its Floquet multipliers.

    ``guess`` is a `Run`, whose last state is taken, or anything that ``initial`` may be in `simulate`. The
    simulation goes on until it nearly repeats itself, and Newton's method then closes the orbit.
    """
    family = BranchFamily(model, domain, None, (0, 1), order, assembly)
    with computing():
        curve, point = orbit_from(family, 0.0, guess)
        spectrum = OrbitDetector(curve).spectrum(point.x)
        warn_if_steep(curve, [Sample(point, spectrum)], [])
        return Orbit(family, point.x, spectrum)


def orbit_from(family: BranchFamily, value: float, guess: Any) -> tuple[OrbitCurve, Point]:
    """Return the orbit at a value of the parameter, with its tangent towards larger values."""
    refuse_delays(family.model, "A periodic orbit")
    system = family.system(value)
    start = guess.at(0.0) if isinstance(guess, Orbit) else guess[-1] if isinstance(guess, Run) else guess
    values = initial_values(system.model, system.space, start)
    if isinstance(guess, Orbit):  # a simulation would leave an unstable one
        states = [initial_values(system.model, system.space, state) for state in guess.states[:-1]]
        found = _closed(family, value, np.array([system.pack(state) for state in states]), guess.period)
        if found:
            return found
    horizon = _FOREVER / fastest_rate(system.linearize(0.0, system.pack(values)))
    trajectory, closeness = Trajectory(system, values, 0.0, horizon), _FIRST_GAP
    history: deque[tuple[float, NDArray]] = deque(maxlen=max(400, min(4000, 50_000_000 // family.size)))
    for step in range(1, _MOST_STEPS):
        if (time := trajectory.current()[0]) >= horizon:
            break
        trajectory.advance_to(math.nextafter(time, math.inf))
        time, values = trajectory.current()
        history.append((time, system.pack(values)))
        if step % _STEPS_BETWEEN_CHECKS == 0 and (cycle := _last_cycle(family, value, history, closeness)):
            if found := _closed(family, value, *cycle):
                return found
            if (closeness := closeness / 3) < _LAST_GAP:
                break
    cause = "settles to a steady state" if time >= horizon else f"does not repeat itself by t = {time:.4g}"
    raise FemtaxisError(
        f"No periodic orbit was found: the simulation from the guess {cause}. Start from a later "
        "state, or reach the orbit from its Hopf point with ft.continuation, which finds unstable ones too."
    )


def _last_cycle(
    family: BranchFamily, value: float, history: deque[tuple[float, NDArray]], closeness: float
) -> tuple[NDArray, float] | None:
    """Return even samples and the duration of the last loop whose gap is within ``closeness`` of its size."""
    times, states = (np.array(column) for column in zip(*history, strict=True))
    sizes = family.floored(field_maxima(states, family.width), states[-1], value)
    offsets = (states - states[-1]) / family.per_unknown(sizes)
    ahead, gaps = offsets @ -offsets[-2], np.linalg.norm(offsets, axis=1)
    for k in np.flatnonzero((ahead[:-3] < 0) & (ahead[1:-2] >= 0))[::-1]:
        share, size = ahead[k] / (ahead[k] - ahead[k + 1]), gaps[k:].max()
        gap = np.linalg.norm(offsets[k] + share * (offsets[k + 1] - offsets[k]))
        if gap < closeness * size and size > _AT_REST * math.sqrt(family.size):
            begin = times[k] + share * (times[k + 1] - times[k])
            samples = CubicSpline(times[k:], states[k:])(np.linspace(begin, times[-1], _SAMPLES + 1))
            # Spread the gap over the loop, since a jump would spoil the Fourier series.
            samples -= np.outer(np.linspace(-0.5, 0.5, _SAMPLES + 1), samples[-1] - samples[0])
            return samples[:-1], times[-1] - begin
    return None


def _closed(
    family: BranchFamily, value: float, samples: NDArray, period: float
) -> tuple[OrbitCurve, Point] | None:
    basis = waves(min(_MOST_HARMONICS, len(samples) // 2 - 1), even_phases(len(samples)))
    series = basis.T @ samples / np.square(basis).sum(axis=0)[:, None]
    least = family.floored(0.1 * field_maxima(samples, family.width), samples[0], value)
    curve = OrbitCurve(family, least, np.append(value, series[0]))
    sizes = np.abs(series[1:] / family.per_unknown(curve.least_sizes)).max(axis=1)
    harmonics = max(4, np.flatnonzero(sizes >= _GUESS_TAIL * sizes.max())[-1] // 2 + 1)
    guess = np.concatenate([[value, math.log(2 * math.pi / period)], series[: 2 * harmonics + 1].ravel()])
    point = correct_at_value(curve, guess, value, 1.0)
    if point is None or field_outside(curve, point.x):
        return None
    # A loop that went round several times has only every m-th harmonic.
    series = curve.series(point.x)
    sizes = (
        np.abs(series[1:] / family.per_unknown(curve.least_sizes)).reshape(-1, 2 * family.size).max(axis=1)
    )
    rounds = int(np.gcd.reduce(np.flatnonzero(sizes > _PRESENT * sizes.max()) + 1))
    if rounds > 1:
        once = curve.snapshots(point.x, even_phases(_SAMPLES) / rounds)
        return _closed(family, value, once, period_of(point.x) / rounds)
    return curve, point
