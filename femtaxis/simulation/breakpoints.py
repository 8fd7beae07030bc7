"""Find the breakpoints of a model: the times that a step must not jump over.

Where a condition in t changes, the equations jump and the integrator starts afresh. Where a function of t
rises or falls, a step only has to end on that flank. The error control then sees the pulse and resolves it.

Each part of an expression is sampled after its own parts, on the times that resolved those. So the narrowest
tanh(t − a) − tanh(t − b) is seen: either term differs between some two samples, and is refined there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.arguments import symbols_in
from femtaxis.discretize.forms.probes import Probe
from femtaxis.discretize.system import Discretization
from femtaxis.equations.cancellation import gross_size
from femtaxis.equations.functions import elementary
from femtaxis.equations.symbols import ZERO, Comparison, Less, Magnitude, Maximum, Minimum, T, derivative
from femtaxis.support.errors import warn

from .forcing import Forcing, forcings

_SAMPLES, _SAMPLES_AT_A_PLACE = 20_001, 2001  # to start from; fewer at a place, since there are many places
_SAMPLES_PER_PERIOD = 8  # two for each quarter, so that no rise or fall is missed
_MOST_SAMPLES = 2_000_000  # to limit the memory
_MOST_HALVINGS = 80  # more than the bits of a float
_FEW_TIMES = 24  # to represent a forcing; each costs an evaluation of the rate
_FEW_PATCHES = 8  # so few timings belong to whole patches, each of which switches at once
_ROUND_OFF = 1e-11  # of a function's terms: a smaller change is none
_LADDER = 8.0 ** -np.arange(1, 13)  # of the samples' spacing: where to look for a pulse that a jump sets off


class Breakpoint(NamedTuple):
    """A step must end at ``time``, or at most ``slack`` before it. A jump lies between it and ``resume``."""

    time: float
    resume: float
    slack: float = 0.0


def breakpoints(system: Discretization, state: NDArray, start: float, stop: float) -> list[Breakpoint]:
    """Return the breakpoints in order. ``state`` holds the (nodes, components) values at the start."""
    everywhere, places = forcings(system, state)
    with np.errstate(all="ignore"):
        shared = _Scan(everywhere, start, stop, _SAMPLES)
        local = [_Scan(place, start, stop, _SAMPLES_AT_A_PLACE) for place in places]
    if any(scan.is_too_fast for scan in (shared, *local)):
        warn(
            f"The forcing has more than {_MOST_SAMPLES // _SAMPLES_PER_PERIOD:,} periods, and short pulses "
            "in it may be missed. Simulate a shorter time, or use the forcing's mean."
        )
    stops = {each.time: each for scan in (*local, shared) for each in scan.stops}
    stops |= {time: Breakpoint(time, time) for time in _turns_of_forms(system, start, stop)}
    jumps = dict(shared.jumps)
    for condition in local[0].jumps if local else ():
        changes = [scan.jumps[condition] for scan in local]
        is_fixed = not condition.free_symbols & places[0].frozen
        if is_fixed and all(np.array_equal(changes[0], other) for other in changes):
            jumps[condition] = changes[0]
        elif is_fixed and len(places) <= _FEW_PATCHES:
            jumps[condition] = np.hstack(changes)
        else:  # a moving front: it meets each place at another time
            stops |= {after: Breakpoint(after, after) for change in changes for after in change[1].tolist()}
    stops |= {pair[0]: Breakpoint(*pair) for change in jumps.values() for pair in change.T.tolist()}
    return sorted(stops.values())


def representative_times(
    system: Discretization, stops: Sequence[Breakpoint], start: float, stop: float
) -> list[float]:
    """Return a few times, within pulses and between them, that show what a forcing can do."""
    if T not in symbols_in(system.form) and not stops:
        return [start]
    marks = np.array([start, *(each.resume for each in stops), stop])
    marks = np.union1d(marks, (marks[1:] + marks[:-1]) / 2)
    shares = np.arange(_FEW_TIMES) * (math.sqrt(5) - 1) / 2 % 1  # uneven, so never in step with a period
    chosen = marks if len(marks) <= _FEW_TIMES else marks[(shares * len(marks)).astype(int)]
    return np.unique(chosen).tolist()


def _turns_of_forms(system: Discretization, start: float, stop: float) -> list[float]:
    """Return the times at which users' forms start or cease to rise or fall. They can only be sampled."""
    if not system.forms or not (probe := Probe(system.model, system.domain)).reads_time:
        return []
    times = np.linspace(start, stop, _SAMPLES_AT_A_PLACE)
    responses = np.array([probe.response(time) for time in times])
    rises = np.diff(responses)
    ways = np.sign(rises) * (np.abs(rises) > _ROUND_OFF * np.abs(responses).max())
    return times[1:-1][np.diff(ways) != 0].tolist()


class _Scan:
    """The ``stops`` of a forcing, and for each condition in it the (2, changes) times of its ``jumps``."""

    def __init__(self, forcing: Forcing, start: float, stop: float, samples: int) -> None:
        self.stops: list[Breakpoint] = []
        self.jumps: dict[sympy.Expr, NDArray] = {}
        self.is_too_fast = False
        if not forcing.parts:
            return
        self._forcing, self._times = forcing, np.linspace(start, stop, samples)
        self._ladder = (stop - start) / samples * _LADDER
        self._look_around(self._times[:1])
        for part in forcing.parts:
            self._prepare(part)
            if isinstance(part, Comparison):
                self.jumps[part] = self._changes(part)
                self._look_around(self.jumps[part].ravel())
            elif T in derivative(part, T).free_symbols:
                self._stop_on_flanks(part)

    def _prepare(self, part: sympy.Expr) -> None:
        """Add the times at which a function may do something that its arguments' samples do not show."""
        if part.is_Add or part.is_Mul:
            return
        if (entry := elementary(part.func)) and entry.is_periodic:
            angles = self._forcing.at(part.args[0], self._times)
            needed = _SAMPLES_PER_PERIOD * np.nansum(np.abs(np.diff(angles))) / (2 * math.pi)
            self.is_too_fast |= _MOST_SAMPLES < needed < math.inf
            if len(self._times) < needed <= _MOST_SAMPLES:
                self._add(np.linspace(self._times[0], self._times[-1], int(needed)))
        # With the peak of each argument, even abs(t - 5) < 1e-6 is seen to change.
        for argument in part.args:
            if T in (slope := derivative(argument, T)).free_symbols:
                peaks = self._changes(Less(slope, ZERO))[0]
                self.stops += [Breakpoint(peak, peak) for peak in peaks.tolist()]
                self._add(peaks)
        if isinstance(part, Maximum | Minimum | Magnitude):
            self._look_around(self._changes(Less(*(*part.args, ZERO)[:2]))[0])

    def _stop_on_flanks(self, part: sympy.Expr) -> None:
        """Stop halfway up each monotone stretch, or at least a quarter of the way."""
        for _ in range(_MOST_HALVINGS):
            times = self._times
            rises = np.diff(self._forcing.at(part, times))
            is_real = np.abs(rises) > _ROUND_OFF * self._forcing.at(gross_size(part), times[1:])
            if not len(moving := np.flatnonzero(is_real & np.isfinite(rises))):
                return
            before, after, rises = times[moving], times[moving + 1], rises[moving]
            stretches = np.cumsum(np.diff(np.sign(rises), prepend=np.sign(rises[0])) != 0)
            shares = rises / np.bincount(stretches, rises)[stretches]
            is_jump = after - before <= 4 * np.spacing(after)
            coarse = (shares > 0.5) & ~is_jump
            if not coarse.any() or len(times) > _MOST_SAMPLES:
                break
            self._add(np.linspace(before[coarse], after[coarse], 5)[1:-1].ravel())
        progress = np.cumsum(np.nan_to_num(shares))  # stretch k runs from k to k + 1

        def reaching(share: float) -> tuple[NDArray, NDArray]:
            levels = np.arange(stretches[-1] + 1) + share
            k = np.searchsorted(progress, levels).clip(max=len(progress) - 1)
            return after[k] - (after[k] - before[k]) * ((progress[k] - levels) / shares[k]).clip(0, 1), k

        (early, _), (middle, k) = reaching(0.25), reaching(0.5)
        soft = ~is_jump[k] & np.isfinite(middle - early)
        self.stops += map(Breakpoint, *(each[soft].tolist() for each in (middle, middle, middle - early)))

    def _changes(self, condition: sympy.Expr) -> NDArray:
        """Return (2, changes): the neighbouring floats between which a condition changes its truth."""
        sampled = self._forcing.at(condition, self._times)
        found = np.flatnonzero(sampled[:-1] != sampled[1:])
        before, after = self._times[found], self._times[found + 1]
        for _ in range(_MOST_HALVINGS):
            middle = (before + after) / 2
            if not ((before < middle) & (middle < after)).any():
                break
            same = self._forcing.at(condition, middle) == sampled[found]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        return np.array([before, after])

    def _look_around(self, times: NDArray) -> None:
        self._add(times)
        if len(times) * len(_LADDER) < _SAMPLES:
            self._add(np.add.outer(times, np.append(self._ladder, -self._ladder)).ravel())

    def _add(self, times: NDArray) -> None:
        if len(times):
            self._times = np.union1d(self._times, times.clip(self._times[0], self._times[-1]))
