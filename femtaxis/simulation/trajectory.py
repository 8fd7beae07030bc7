"""Advance a system in time, keep its invariants, and stop with a diagnosis when it cannot go on."""

import math
from collections import Counter, deque
from collections.abc import Callable
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.invariants import Invariants
from femtaxis.discretize.system import Discretization
from femtaxis.equations.delays import without_delays
from femtaxis.equations.symbols import ZERO
from femtaxis.runtime.threads import serial_blas
from femtaxis.solvers.nonlinear.algebraic import make_consistent
from femtaxis.solvers.time.bdf import BDF, StepTooSmallError
from femtaxis.solvers.time.corrector import Corrector
from femtaxis.solvers.time.history import History
from femtaxis.solvers.time.tolerance import Tolerance
from femtaxis.support.errors import FemtaxisError

from .breakpoints import breakpoints, representative_times
from .diagnosis import Diagnosis
from .echoes import jumps_in, latest_end, with_echoes
from .low_density import LowDensityControl
from .past import Past, delayed_columns, lags_of
from .recovery import RecoveryMonitor

DEFAULT_RTOL = 1.5e-5
_COUNTS = (
    "steps",
    "rejected_steps",
    "iterations",
    "jacobians",
    "factorizations",
    "convergence_failures",
    "bound_repairs",
    "bound_rejections",
)
_STALL_WINDOW, _ROUGH = 2000, 0.7  # steps between checks; and the share of low order in a rough run
_SLOW, _HOPELESS = 5e4, 3e6  # the steps still needed at which a rough run gets a warning, and an error
_CRAWL = 100  # short steps of low order: more than a restart takes
_SHORT, _STALLED, _TINY = 1e-3, 1e-6, 1e-8  # of the time so far: a crawling step, a window, a collapsed step
_BLOW_UP = 1e100  # far beyond any meaning, and its square is still finite
_LEAST_STEP = 1000  # units in the last place of t: breakpoints that are closer have no step between them
_REPAIRS_BETWEEN_CHECKS = 10  # of their cause, since each check costs an evaluation of the rate
_UNDERSHOOT = 0.01  # of its peak: a Galerkin run may be resumed with a population so far below zero


class Trajectory:
    """The solution from (nodes, components) ``values`` at the time ``start``, up to ``stop``.

    One that ``is_quiet`` shadows another, and leaves the warnings about its values to that one.
    Delays read the ``past``. Without one they are left out, which keeps only the steady states.
    """

    def __init__(
        self, system: Discretization, values: NDArray, start: float, stop: float, rtol: float | None = None,
        atol: float | None = None, *, is_quiet: bool = False, past: Past | None = None,
    ) -> None:  # fmt: skip
        self._lags = lags_of(system) if past else []
        self._history = History(
            delayed_columns(system), max(self._lags, default=0), past.pieces if past else []
        )
        self.system = system = system.remembering(self._history) if self._lags else system
        self.start, self.stop = float(start), float(stop)
        self.rtol, self.atol = _checked_tolerances(rtol, atol)
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        y = system.pack(values).astype(float)
        self._invariants = Invariants(system, y)
        self._diagnosis = Diagnosis(system, self._invariants, y)
        self._corrector = Corrector(system, self._counts)
        proportional = [
            without_delays(c.source, system.form).xreplace({c.symbol: ZERO}) == 0
            for c in system.form.components
        ]
        for i in (i for i, c in enumerate(system.form.components) if c.has_form):
            proportional[i] &= not _supplies(system, y, np.arange(system.width) == i, [self.start], 1.0).any()
        density = self._invariants.lower == 0
        # A field that starts with one sign may be a population whose bound was not declared.
        one_signed = density | (values.min(axis=0) >= -_UNDERSHOOT * values.max(axis=0))
        can_recover = np.array(proportional) & one_signed
        stops = breakpoints(system, values, self.start, self.stop)
        times = representative_times(system, stops, self.start, self.stop)
        self._jumps = np.vstack([past.jumps, jumps_in(stops)]) if past else np.empty((0, 2))
        if self._lags:  # the past is a forcing too
            stops = with_echoes(system, stops, self._jumps, self._lags, self.start, self.stop)
            times = sorted({*times, self.stop})
        self._breakpoints = deque(stops)
        supplies = _supplies(system, y, ~can_recover | ~values.any(axis=0), times, self.stop - self.start)
        tolerance = Tolerance(self.rtol, self.atol, can_recover, density, supplies, system.pattern.shares)
        low = LowDensityControl(system, one_signed, tolerance, times)
        # A lone field under fixed conditions never turns back, and a positive atol gives up what is rare.
        can_turn = (len(times) > 1 or system.width > 1) and not (is_quiet or self.atol)
        span, resolution = self.stop - self.start, tolerance.resolution
        self._recovery = RecoveryMonitor(system, low.followed, resolution, y, span) if can_turn else None
        self._bdf = BDF(system, self._corrector, tolerance, low, self._review, self._counts)
        self._window_start, self._rough_steps, self._crawling_steps = self.start, 0, 0
        self._started, self._is_quiet = False, is_quiet
        with serial_blas():
            self._settle(self.start, y)
        if not is_quiet:
            self._diagnosis.warn_of_backward_diffusion(self.start, y)
            self._diagnosis.warn_of_tensors(times, y)

    @property
    def stats(self) -> dict[str, int]:
        return dict(self._counts)

    def current(self) -> tuple[float, NDArray]:
        """Return the time and the values of the last step."""
        return self._bdf.t, self.system.unpack(self._bdf.y)

    def past(self, time: float) -> Past:
        """Return what a restart needs at a time within the last step."""
        return Past(self._history.until(time), self._jumps[self._jumps[:, 0] <= time])

    def advance_to(self, time: float, on_step: Callable[[float], None] | None = None) -> NDArray:
        """Return the values at ``time``, which is no earlier than at the last call."""
        bdf = self._bdf
        if time > self.stop:
            raise ValueError(f"the trajectory stops at {self.stop}, before {time}")
        with serial_blas(), np.errstate(all="ignore"):
            while bdf.t < time:
                self._advance()
                if on_step:
                    on_step(bdf.t)
            y = bdf.y.copy() if time == bdf.t or not self._started else bdf.at(time)
        self.system.hold(time, y)
        if self._invariants.is_outside(y):
            if self._invariants.enforced:
                self._invariants.repair_bounds(y)
                self.system.hold(time, y)
            elif not self._is_quiet:
                self._diagnosis.warn_of_overshoot(time, y)
        self._invariants.restore_totals(y)
        if time > self.start and not self._is_quiet:
            self._diagnosis.warn_of_tensors([time], y)
            self._diagnosis.warn_of_leaks(time, y)
            self._diagnosis.warn_of_spikes(time, y)
            if time == self.stop:
                self._diagnosis.warn_of_currents(time, y)
        return self.system.unpack(y)

    def _advance(self) -> None:
        bdf = self._bdf
        # Steps that are short enough to reach a flank by themselves need not be cut.
        while self._breakpoints and self._breakpoints[0].time - bdf.t < self._breakpoints[0].slack:
            self._breakpoints.popleft()
        limit, resume, _ = self._breakpoints[0] if self._breakpoints else (self.stop, self.stop, 0.0)
        if limit - bdf.t > _LEAST_STEP * math.ulp(limit):
            if not self._started:
                self._diagnosis.check_rate(bdf.t, bdf.y)
                bdf.start(bdf.t, bdf.y.copy(), limit - bdf.t)
                self._started = True
            try:
                bdf.step(min(limit, latest_end(self._history, self._lags, bdf.t)) if self._lags else limit)
            except StepTooSmallError:
                raise self._diagnosis.failure(bdf, "the step size fell to round-off") from None
            if self._lags:
                self._history.append(bdf.t, bdf.y.reshape(-1, self.system.width), bdf.order)
            self._check_progress()
            if self._recovery:
                self._recovery.check(bdf.t, bdf.y, bdf.h)
        elif not self._breakpoints:
            bdf.t = self.stop
        elif self._breakpoints.popleft() and resume > limit:
            self._settle(max(resume, bdf.t), bdf.y.copy())

    def _settle(self, t: float, y: NDArray) -> None:
        """Make y consistent with the equations at t, and leave the history behind."""
        self._diagnosis.check_held_values(t)
        if not make_consistent(self._corrector.preconditioner, t, y):
            raise self._diagnosis.elliptic_failure(t, y)
        self._corrector.forget()
        self._rough_steps = 0  # every restart begins at a low order, which is no sign of trouble
        if self._invariants.enforced and self._invariants.is_outside(y):
            self._diagnosis.check_elliptic_bounds(t, y)
            self._invariants.repair_bounds(y)
        self._bdf.t, self._bdf.y[:], self._started, self._crawling_steps = t, y, False, 0
        self._history.restart(t, y.reshape(-1, self.system.width))

    def _review(self, t: float, y: NDArray, weights: NDArray) -> bool:
        invariants, counts = self._invariants, self._counts
        if invariants.enforced and invariants.is_outside(y):
            overshot = y.copy()
            invariants.repair_bounds(y)
            accepted = np.square((y - overshot) * weights).mean() <= 1
            counts["bound_repairs" if accepted else "bound_rejections"] += 1
            if not accepted or counts["bound_repairs"] % _REPAIRS_BETWEEN_CHECKS == 1:
                self._diagnosis.check_held_values(t)
                self._diagnosis.check_outward_push(t, y, self._bdf, self.stop - self.start)
            if not accepted:
                return False
            self.system.hold(t, y)
        invariants.restore_totals(y)
        return True

    def _check_progress(self) -> None:
        bdf, counts = self._bdf, self._counts
        if not bdf.tolerance.sizes.max() < _BLOW_UP:
            raise self._diagnosis.failure(bdf, "the values passed 1e100")
        # A restart has short steps too, but soon leaves them behind.
        is_crawling = bdf.order <= 2 and bdf.h < _SHORT * (bdf.t - self.start)
        self._crawling_steps = self._crawling_steps + 1 if is_crawling else max(self._crawling_steps - 1, 0)
        if self._crawling_steps > _CRAWL or bdf.h < _TINY * (bdf.t - self.start):
            bdf.tolerance.allow_extinction(is_stuck=self._crawling_steps > _CRAWL)
        self._rough_steps += bdf.order <= 2
        if counts["steps"] % _STALL_WINDOW == 0:
            gained, rough = bdf.t - self._window_start, self._rough_steps > _ROUGH * _STALL_WINDOW
            self._window_start, self._rough_steps = bdf.t, 0
            needed = _STALL_WINDOW * (self.stop - bdf.t) / max(gained, 1e-300)
            symptom = f"the end would take {needed:.0e} more steps"
            # Small steps alone may be a fast phase of a long run, but that is smooth and gains time.
            if needed > _HOPELESS and (rough or gained < _STALLED * (bdf.t - self.start)):
                raise self._diagnosis.failure(bdf, symptom)
            if needed > _SLOW and rough:
                self._diagnosis.warn_of_crawl(bdf, symptom)


def _supplies(
    system: Discretization, y: NDArray, chosen: NDArray, times: list[float], span: float
) -> NDArray:
    """Return how far its greatest rate would take each ``chosen`` component from zero, and 0 for the rest."""
    supplies, diagonal = np.zeros(system.width), system.mass.diagonal()
    reach = np.divide(span, diagonal, out=system.held * 1.0, where=diagonal > 0)
    for i in np.flatnonzero(chosen):
        emptied = y.copy()
        emptied[i :: system.width] = 0
        with np.errstate(all="ignore"):
            supplies[i] = max(np.abs(system.rate(t, emptied) * reach)[i :: system.width].max() for t in times)
    return supplies


def _checked_tolerances(rtol: float | None, atol: float | None) -> tuple[float, float]:
    rtol, atol = DEFAULT_RTOL if rtol is None else rtol, 0.0 if atol is None else atol
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise FemtaxisError(f"rtol must be a number between 0 and 1, such as {DEFAULT_RTOL:g}, not {rtol!r}.")
    if not isinstance(atol, Real) or not 0 <= atol < math.inf:
        raise FemtaxisError(f"atol must be a number from 0 up, not {atol!r}.")
    return float(rtol), float(atol)
