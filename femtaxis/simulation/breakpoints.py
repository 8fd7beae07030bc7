"""Find the breakpoints of a model: the times that a step must not jump over.

Where a condition in t changes, the equations jump and the integrator starts afresh. Where a function of t
rises or falls, a step only has to end on that flank. The error control then sees the pulse and resolves it.

Each part of an expression is sampled after its own parts, on the times that resolved those. So the narrowest
tanh(t − a) − tanh(t − b) is seen: either term differs between some two samples, and is refined there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.arguments import symbols_in
from femtaxis.discretize.forms.probes import Probe
from femtaxis.discretize.habitat.medium import Medium, Rule
from femtaxis.discretize.spaces.sampling import Sampler, facet_sites, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.equations.cancellation import gross_size
from femtaxis.equations.functions import elementary
from femtaxis.equations.model import numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import (
    WALL_NORMAL,
    ZERO,
    Comparison,
    Less,
    Magnitude,
    Maximum,
    Minimum,
    T,
    Where,
    derivative,
)
from femtaxis.support.errors import warn

_SAMPLES, _SAMPLES_AT_A_PLACE = 20_001, 2001  # to start from; fewer at a place, since there are many places
_SAMPLES_PER_PERIOD = 8  # two for each quarter, so that no rise or fall is missed
_MOST_SAMPLES = 2_000_000  # to limit the memory
_MOST_HALVINGS = 80  # more than the bits of a float
_FEW_TIMES = 24  # to represent a forcing; each costs an evaluation of the rate
_FEW_PATCHES = 8  # so few timings belong to whole patches, each of which switches at once
_ROUND_OFF = 1e-11  # of a function's terms: a smaller change is none
_LADDER = 8.0 ** -np.arange(1, 13)  # of the samples' spacing: where to look for a pulse that a jump sets off
_MOST_PLACES = 12  # over the range of a smooth coefficient; each costs a scan of the whole run


class Breakpoint(NamedTuple):
    """A step must end at ``time``, or at most ``slack`` before it. A jump lies between it and ``resume``."""

    time: float
    resume: float
    slack: float = 0.0


def breakpoints(
    system: Discretization, state: NDArray, start: float, stop: float, only: Sequence[sympy.Expr] = ()
) -> list[Breakpoint]:
    """Return those of the model in order, or ``only`` those of some expressions.

    ``state`` holds the (nodes, components) values at the start.
    """
    everywhere, places = _forcings(system, state, only)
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
    uniform = {T, *everywhere.values}
    exposed = {part for each in only or _expressions(system) for part in _exposed(each, uniform)}
    jumps = {condition: times for condition, times in shared.jumps.items() if condition in exposed}
    for condition in (c for c in (local[0].jumps if local else ()) if c not in shared.jumps):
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


@dataclass(frozen=True)
class Forcing:
    """Expressions of t, each after its own ``parts``, with ``values`` for the other symbols at one place."""

    parts: list[sympy.Expr]
    values: dict[sympy.Symbol, Any]
    frozen: frozenset[sympy.Symbol] = frozenset()  # those that stand for functions of the fields

    def at(self, part: sympy.Expr, times: NDArray) -> NDArray:
        return np.broadcast_to(compute(part, self.values | {T: times}), times.shape)


def _expressions(system: Discretization) -> list[sympy.Expr]:
    form = system.form
    expressions = [part for c in form.components for part in (*c.flux, c.source)]
    expressions += [field.argument for field in form.derived]
    expressions += [part for parts in form.form_inputs.values() for part in parts]
    return expressions + [value for condition in form.conditions for value in condition.values.values()]


def _forcings(
    system: Discretization, state: NDArray, only: Sequence[sympy.Expr]
) -> tuple[Forcing, list[Forcing]]:
    """Return the parts that are the same everywhere, and at some places those whose timing varies.

    The fields are frozen at the (nodes, components) ``state``.
    """
    form, numbers = system.form, numbers_of(system.model)
    uniform = {T, *numbers}
    expressions = only or _expressions(system)
    parts = list(dict.fromkeys(part for each in expressions for part in _parts(each, uniform)))
    everywhere = Forcing([part for part in parts if part.free_symbols <= uniform], dict(numbers))
    timed = {part for part in parts if _has_local_timing(part, uniform)}
    if not timed:
        return everywhere, []
    # Sums and products of these matter too, but one with the fields would only repeat its factors.
    outer = [p for p in parts if p in timed or (p.has(*timed) and not p.free_symbols & form.unknowns)]
    local = list(dict.fromkeys(part for each in outer for part in _parts(each, uniform)))
    # Each function of place becomes a symbol, since a patch within a cell has values but no one position.
    fixed = (a for part in local for a in part.args if T not in a.free_symbols and a.free_symbols - uniform)
    names = {each: sympy.Dummy() for each in dict.fromkeys(fixed)}
    timing = {a for part in timed for inner in _parts(part, uniform) for a in inner.args}
    columns = [k for k, each in enumerate(names) if each in timing]
    at_nodes, in_patches = _at_nodes(system, state, list(names)), _in_patches(system, state, list(names))
    places = at_nodes[_distinct_places(at_nodes[:, columns])]
    if len(in_patches):
        places = np.vstack([places, in_patches[_distinct_places(in_patches[:, columns])]])
        places = places[np.unique(places[:, columns], axis=0, return_index=True)[1]]
    local = [part.xreplace(names) for part in local]
    moving = frozenset(name for each, name in names.items() if each.free_symbols & form.unknowns)
    rows = (dict(zip(names.values(), row, strict=True)) for row in places)
    return everywhere, [Forcing(local, numbers | row, moving) for row in rows]


def _at_nodes(system: Discretization, state: NDArray, formulas: list[sympy.Expr]) -> NDArray:
    """Return the values at the nodes, and if they need a wall's normal, also in the middle of its facets."""
    domain, sampler = system.domain, Sampler(system.model, node_sites(system.space))
    sampler.set_flat_fields(state.T)
    sampler.known |= dict.fromkeys(WALL_NORMAL, 0.0)
    samplers = [sampler]
    if any(each.has(*WALL_NORMAL) for each in formulas):
        sites = facet_sites(domain, domain.boundary_facets, np.full((1, domain.dim), 1 / domain.dim))
        samplers.append(Sampler(system.model, sites))
        samplers[1].set_flat_fields(system.space.interpolate(state, sites.cells, sites.barycentric).T)
    return np.vstack([np.column_stack([s.expression(each) for each in formulas]) for s in samplers])


def _in_patches(system: Discretization, state: NDArray, formulas: list[sympy.Expr]) -> NDArray:
    """Return the values in each phase of the cut cells, which the nodes may miss."""
    medium, dim = Medium(system.model, system.space, formulas), system.space.domain.dim
    if not medium.rough:
        return np.empty((0, len(formulas)))
    samples = Rule(medium, np.empty((0, dim + 1)), np.empty(0), {}).values
    sites = samples.sampler.sites
    samples.sampler.set_flat_fields(system.space.interpolate(state, sites.cells, sites.barycentric).T)
    samples.sampler.known |= dict.fromkeys(WALL_NORMAL, 0.0)
    return np.column_stack([samples(each) for each in formulas])


def _exposed(expression: sympy.Expr, uniform: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """Yield the outermost switches. In floor(t) == 5, the steps matter only where the condition changes."""
    if isinstance(expression, Comparison) and expression.free_symbols <= uniform:
        yield expression
    elif T in expression.free_symbols:
        for argument in expression.args:
            yield from _exposed(argument, uniform)


def _parts(expression: sympy.Expr, uniform: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    if expression.is_Atom or T not in expression.free_symbols:
        return
    for argument in expression.args:
        yield from _parts(argument, uniform)
    if expression.is_Add or expression.is_Mul:  # the pulse t exp(−t) within u t exp(−t)
        own = [a for a in expression.args if T in a.free_symbols and a.free_symbols <= uniform]
        if 1 < len(own) < len(expression.args):
            yield expression.func(*own)
    yield expression


def _has_local_timing(part: sympy.Expr, uniform: set[sympy.Symbol]) -> bool:
    """Tell exp(t − x) from x exp(t), which peaks everywhere at once."""
    return not (part.is_Add or part.is_Mul or isinstance(part, Where) or part.free_symbols <= uniform)


def _distinct_places(coefficients: NDArray) -> NDArray:
    """Return one of each distinct row if there are few, and else rows spread over each column's range."""
    sorted_columns = [np.unique(column, return_index=True) for column in coefficients.T]
    # A value far from the next is a patch's own, however few places have it.
    gaps = [(rows, _wide_gaps(values)) for values, rows in sorted_columns]
    apart = [rows[np.append(wide, wide + 1)] for rows, wide in gaps]
    columns = [rows for _, rows in sorted_columns if len(rows) > 1] or [np.zeros(1, dtype=int)]
    few = [rows for rows in columns if len(rows) <= 4 * _MOST_PLACES]
    many = [rows for rows in columns if len(rows) > 4 * _MOST_PLACES]
    shares = np.linspace(0, 1, max(3, _MOST_PLACES // max(len(many), 1)))
    spread = [rows[np.round(shares * (len(rows) - 1)).astype(int)] for rows in many]
    return np.unique(np.concatenate(few + spread + apart))


def _wide_gaps(ascending: NDArray) -> NDArray:
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(np.diff(ascending) > np.ptp(ascending) / _MOST_PLACES)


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
        """Return (2, changes): the neighbouring floats between which a condition or a floor changes.

        Each half of a stretch is kept if its ends differ, since a floor may take many steps within one.
        """

        def sampled(times: NDArray) -> NDArray:
            return np.array([times, np.nan_to_num(self._forcing.at(condition, times))])

        samples = sampled(self._times)
        before, after = samples[:, :-1], samples[:, 1:]
        for _ in range(_MOST_HALVINGS):
            differs = before[1] != after[1]
            before, after = before[:, differs], after[:, differs]
            if before.shape[1] > _MOST_SAMPLES:
                self.is_too_fast = True
                return np.empty((2, 0))
            middle = (before[0] + after[0]) / 2
            if not ((before[0] < middle) & (middle < after[0])).any():
                break
            between = sampled(middle)
            before, after = np.hstack([before, between]), np.hstack([between, after])
        return np.sort(np.array([before[0], after[0]])[:, before[1] != after[1]])

    def _look_around(self, times: NDArray) -> None:
        self._add(times)
        if len(times) * len(_LADDER) < _SAMPLES:
            self._add(np.add.outer(times, np.append(self._ladder, -self._ladder)).ravel())

    def _add(self, times: NDArray) -> None:
        if len(times):
            self._times = np.union1d(self._times, times.clip(self._times[0], self._times[-1]))
