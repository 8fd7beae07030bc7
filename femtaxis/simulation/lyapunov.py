"""`lyapunov`: the rate at which neighbouring solutions part.

A twin starts a small distance from the solution, and is drawn back along the line between them whenever
that distance has changed much (Benettin, Galgani and Strelcyn 1976). The exponent is the mean rate of growth
of the distance, and its error comes from the scatter of that rate over equal stretches of time (batch means).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.resolution import warn_if_coarse
from femtaxis.discretize.arguments import refuse_delays
from femtaxis.discretize.system import Discretization
from femtaxis.domains.domain import Domain
from femtaxis.equations.model import Model, limits_of
from femtaxis.results.state import State
from femtaxis.solvers.linear.direct import Factors
from femtaxis.support.arguments import check_flags, positive
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.progress import deferred_interrupt, time_bar
from femtaxis.support.report import Report

from .initial import initial_values
from .trajectory import Trajectory

_DISTANCE = 1e-4  # of each field's size: small enough for the twin to part linearly
_RESTART, _LOST = 10, 300  # the factors off that distance at which it is drawn back, and no longer trusted
_FIRST_INTERVAL, _SLOW = 1e-6, 0.3  # of the run, between two looks; it grows while log(distance) moves less
_LEAST_SCALE = 0.01  # of the largest field, for one that rests at zero and so has no size of its own
_LEAST_WEIGHT = 1e-12  # of a field's size, so that the total of an empty field can be restored too
_RTOL = 1e-7  # the time steps' errors must be far smaller than the distance
_BATCHES, _SAMPLES = 10, 20  # enough for a standard error; and in each, enough to see a cycle's swing
_BIAS = 1e-3  # of the exponent: the error from the finite distance and the time steps, which has no scatter
_DRIFT, _SLIGHT = 3.5, 0.02  # a run's halves may differ by so many errors, plus this share of the exponent


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Report):
    """The largest Lyapunov exponent of the discretised equations."""

    exponent: float
    error: float  #: one standard error of the mean over time; it leaves out the error of the mesh
    times: NDArray
    growth: NDArray  #: the logarithm of the factor by which a disturbance has grown at each of the ``times``

    @property
    def positive(self) -> bool:
        """Whether the exponent exceeds three errors. On a solution that keeps moving, that means chaos."""
        return self.exponent > 3 * self.error

    def _title(self) -> str:
        sign = "positive" if self.positive else "negative" if self.exponent < -3 * self.error else "zero"
        return f"Largest Lyapunov exponent: {sign}{' within its error' if sign == 'zero' else ''}"

    def _rows(self) -> list[tuple[str, object]]:
        span = f"t = {self.times[0]:g} to {self.times[-1]:g}"
        return [("exponent", f"{self.exponent:.4g}"), ("error", f"{self.error:.2g}"), ("over", span)]


def lyapunov(
    model: Model,
    domain: Domain,
    t_end: float,
    *,
    transient: float | None = None,
    initial: State | Mapping[str, Any] | None = None,
    noise: float | None = None,
    seed: int = 0,
    order: int = 1,
    scheme: str | None = None,
    assembly: str | None = None,
    progress: bool | None = None,
) -> Lyapunov:
    """Return the largest Lyapunov exponent of the solution that `simulate` gives for these arguments.

    It is measured from ``transient``, by default a fifth of ``t_end``. It is positive for chaos, zero on a
    cycle, and the rate of the slowest disturbance at a steady state. Conserved totals are not disturbed.
    """
    t_end = positive(t_end, "t_end")
    check_flags(progress=progress)
    transient = t_end / 5 if transient is None else transient
    if isinstance(transient, bool) or not isinstance(transient, Real) or not 0 < transient < t_end:
        raise FemtaxisError(
            f"transient must be a time between 0 and t_end = {t_end:g}, not {transient!r:.60}."
        )
    refuse_delays(model, "A Lyapunov exponent")
    system = Discretization(model, domain, order, scheme, assembly=assembly)
    values = initial_values(model, system.space, initial, noise, seed)
    warn_if_coarse(State(model, system.space, values))
    times = np.linspace(transient, t_end, _BATCHES * _SAMPLES + 1)
    with deferred_interrupt() as interrupt, time_bar(0, t_end, progress) as bar:

        def after_step(time: float) -> None:
            bar.update(max(min(time, t_end) - bar.n, 0))
            if interrupt.is_set():
                raise KeyboardInterrupt

        # The twin has the second half of the transient to turn into the direction of fastest growth.
        pair = _Pair(system.starting_from(values), values, transient / 2, t_end, after_step, seed)
        growth = np.array([pair.growth_until(time) for time in times])
    return _estimate(times, growth - growth[0], pair.strayed)


class _Pair:
    """A solution and its twin."""

    def __init__(
        self, system: Discretization, values: NDArray, start: float, stop: float,
        after_step: Callable[[float], None], seed: int | None,
    ) -> None:  # fmt: skip
        self._system, self._time, self._stop, self._after_step = system, start, stop, after_step
        self._solution = Trajectory(system, values, 0, stop, _RTOL)
        sizes = np.abs(values).max(axis=0)
        for time in np.linspace(0, start, _BATCHES + 1)[1:]:
            values = self._solution.advance_to(time, after_step)
            sizes = np.maximum(sizes, np.abs(values).max(axis=0))
        least = np.where(values.min(axis=0) > 0, 0, _LEAST_SCALE * (sizes.max() or 1))
        self._scales = np.maximum(sizes, least)
        self._free = system.unpack(system.mass.evolving)
        self._bounds = np.array(limits_of(system.model, system.form.dim)).T
        self._growth, self._distance, self._interval = 0.0, 0.0, _FIRST_INTERVAL * stop
        self.strayed = False  # whether the distance has left the range in which it can be trusted
        random = np.random.default_rng(seed)
        ripples = random.normal(size=values.shape)[system.space.twins]
        ripples += random.normal(size=(system.domain.components, system.width))[system.space.pieces]
        # A population that is absent stays so.
        absent = (values == self._bounds[0]).all(axis=0)
        self._restart(values, ripples * self._scales * (~absent | absent.all()))

    def growth_until(self, end: float) -> float:
        """Return the logarithm of the growth of the distance from the start to ``end``."""
        while self._time < end:
            is_whole = self._time + self._interval < end
            self._time = self._time + self._interval if is_whole else end
            values = self._solution.advance_to(self._time, self._after_step)
            gap = self._twin.advance_to(self._time) - values
            distance = max(self._length(gap), 1e-300)
            change, self._distance = math.log(distance / self._distance), distance
            self._growth += change
            self._interval *= 0.5 if abs(change) > 1 else 1.5 if is_whole and abs(change) < _SLOW else 1
            excess = abs(math.log(distance / self._wanted(values)))
            self.strayed |= excess > math.log(_LOST)
            if excess > math.log(_RESTART):
                self._restart(values, gap)
        return self._growth

    def _restart(self, values: NDArray, gap: NDArray) -> None:
        system, gap = self._system, gap * self._free
        if (totals := system.totals).shape[0]:
            # A changed total never decays, and would hide every negative exponent.
            weights = system.pack((np.abs(values) + _LEAST_WEIGHT * self._scales) * self._free)
            shapes = (totals * weights).T.tocsr()
            gap -= system.unpack(shapes @ Factors(totals @ shapes).solve(totals @ system.pack(gap)))
        if not self._length(gap) > 0:
            raise FemtaxisError(
                "No disturbance is left to follow: no field evolves freely, or the solution has met its "
                "neighbours. ft.stability gives the growth rate of a steady state."
            )
        twin = values + gap * (self._wanted(values) / self._length(gap))
        # Where a Galerkin solution has left its bounds, clipping would be a disturbance of its own.
        twin = np.where(values == values.clip(*self._bounds), twin.clip(*self._bounds), twin)
        self._twin = Trajectory(system, twin, self._time, self._stop, _RTOL, is_quiet=True)
        self._distance = max(self._length(twin - values), 1e-300)

    def _length(self, gap: NDArray) -> float:
        return float(np.sqrt(np.square(gap * self._free / self._scales).sum(axis=1).mean()))

    def _wanted(self, values: NDArray) -> float:
        return _DISTANCE * max(self._length(values), 1)


def _estimate(times: NDArray, growth: NDArray, strayed: bool) -> Lyapunov:
    duration = times[-1] - times[0]
    rates = np.diff(growth[::_SAMPLES]) * _BATCHES / duration
    exponent = float(rates.mean())
    # On a cycle the distance swells and shrinks, and the ends of the measurement catch it at any phase.
    swelling = np.ptp(growth - exponent * (times - times[0])) / duration
    error = max(rates.std(ddof=1) / math.sqrt(_BATCHES), swelling / 2)
    error += _BIAS * (abs(exponent) + 1 / duration)
    early, late = np.split(rates, 2)
    scatter = math.sqrt((early.var(ddof=1) + late.var(ddof=1)) / len(early))
    if abs(late.mean() - early.mean()) > _DRIFT * scatter + _SLIGHT * abs(exponent) + 0.5 / duration:
        warn(
            f"The exponent has not settled: it is {early.mean():.3g} in the first half of the time and "
            f"{late.mean():.3g} in the second. Use a longer transient and t_end."
        )
    elif 3 * error < exponent < 5 / duration:
        warn(
            f"A disturbance grew only by a factor of {math.exp(growth[-1]):.3g}, which may be a transient "
            "rather than chaos. Use a longer t_end."
        )
    if strayed:
        warn(
            "The distance between two solutions changed too suddenly to be followed, as it can at a jump in "
            "the equations or a very sharp spike, so the exponent may be wrong. Smooth the jump."
        )
    return Lyapunov(exponent, float(error), times, growth)
