"""What a model with delays starts from: its fields before t = 0, or the last stretch of a stored run."""

import heapq
from collections.abc import Callable, Mapping
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.arguments import symbols_in
from femtaxis.discretize.system import Discretization
from femtaxis.equations.delays import delays_of, lag_of, without_delays
from femtaxis.equations.model import numbers_of
from femtaxis.equations.symbols import T
from femtaxis.solvers.linear.preconditioner import Preconditioner
from femtaxis.solvers.nonlinear.algebraic import make_consistent
from femtaxis.solvers.time.history import Interpolant, as_arrays, from_arrays, lagrange_weights
from femtaxis.support.errors import FemtaxisError, warn
from femtaxis.support.limits import check_memory

from .breakpoints import Breakpoint, breakpoints
from .initial import EarlierValues

_PLACES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2  # Chebyshev's points, for a polynomial of degree 8
_CHECKS = 0.23, 0.59  # places between them, and unevenly so, where it is compared with the function
# Of a field's size. The first suits a faint ripple; a solve or a local mean leaves the second.
_TOLERANCE, _SOLVED_TOLERANCE = 1e-10, 1e-7
_FAINT = 1e-6  # of a field's largest size: where it is smaller, its error is measured against this
_MOST_CUTS, _FEW_CUTS = 400, 15  # enough for a dozen kinks; and for a front, whose values are costly
_POOR = 1e-3  # a larger mean error that is left gets a warning


class Past(NamedTuple):
    """``pieces`` hold the `delayed_columns`, in the solver's order of the nodes."""

    pieces: list[Interpolant]
    jumps: NDArray  #: (count, 2): the times between which the fields or their equations have jumped

    def stored(self, system: Discretization) -> dict[str, NDArray]:
        """Return arrays in the space's order of the nodes, since the solver's depends on the threads."""
        arrays = as_arrays(self.pieces)
        vectors = (
            arrays["vectors"][..., system.layout.position]
            if self.pieces
            else np.empty((0, 0, system.space.size))
        )
        return arrays | {"vectors": vectors, "jumps": self.jumps}

    @classmethod
    def restored(cls, system: Discretization, arrays: Mapping[str, NDArray]) -> "Past":
        return cls(
            from_arrays({**arrays, "vectors": arrays["vectors"][..., system.layout.order]}), arrays["jumps"]
        )


def delayed_columns(system: Discretization) -> list[int]:
    return sorted({system.form.symbols.index(field.argument) for field in delays_of(system.form)})


def lags_of(system: Discretization) -> list[float]:
    """Return those that are positive, in ascending order."""
    return sorted({lag_of(field, numbers_of(system.model)) for field in delays_of(system.form)} - {0.0})


def initial_past(system: Discretization, values: NDArray, earlier: EarlierValues) -> Past:
    """Return the fields over the longest delay before t = 0. Elliptic ones not given are solved for."""
    columns, components, span = (
        delayed_columns(system),
        system.form.components,
        max(lags_of(system), default=0),
    )
    if not span:
        return Past([], np.zeros((1, 2)))
    solved = [i for i in columns if components[i].elliptic and components[i].field not in earlier.given]
    stops = breakpoints(system, values, -span, 0.0, earlier.expressions) if earlier.expressions else []
    varies = bool(earlier.expressions or (solved and T in symbols_in(system.form)))
    if solved and varies:
        _refuse_endless_past(system, components[solved[0]].field)
        stops = sorted(stops + breakpoints(system, values, -span, 0.0))
    preconditioner = Preconditioner(system) if solved else None

    def at(t: float) -> NDArray:
        y = system.pack(earlier.at(t, values)).astype(float)
        kept = y.reshape(-1, system.width).T[columns]
        if preconditioner and not make_consistent(preconditioner, t, y):
            raise FemtaxisError(
                f"At t = {t:.6g} no solution was found for the elliptic field {components[solved[0]].field}, "
                "whose past a delay needs. Give that past in initial=."
            )
        kept[np.isin(columns, solved)] = y.reshape(-1, system.width).T[solved]
        return kept

    jumps = np.array([*((stop.time, stop.resume) for stop in stops if stop.resume > stop.time), (0.0, 0.0)])
    if not varies:
        return Past([Interpolant(0.0, (0.0,), (at(0.0),))], jumps)
    ends = [Breakpoint(-span, -span), *stops, Breakpoint(0.0, 0.0)]
    stretches = [(a.resume, b.time) for a, b in pairwise(ends) if b.time - a.resume > _TOLERANCE * span]
    tolerances = np.where(np.isin(columns, solved + earlier.rough), _SOLVED_TOLERANCE, _TOLERANCE)
    *pieces, last = _interpolated(at, stretches, tolerances, _FEW_CUTS if earlier.rough else _MOST_CUTS)
    return Past([*pieces, last._replace(end=0.0)], jumps)


def _refuse_endless_past(system: Discretization, field: str) -> None:
    form = system.form
    parts = [part for c in form.components if c.elliptic for part in (c.source, *c.flux)]
    if any(without_delays(part, form) != part for part in parts):
        raise FemtaxisError(
            f"The past of the elliptic field {field} cannot be solved for, since that needs a still earlier "
            "past. Give it in initial=."
        )


def _interpolated(
    function: Callable[[float], NDArray], stretches: list[tuple[float, float]], tolerances: NDArray, cuts: int
) -> list[Interpolant]:
    """Return polynomials for a function with (columns, nodes) values. The worst is halved until all fit."""
    heap: list[Any] = []
    numbers, peaks, length = count(), np.zeros(len(tolerances)), stretches[-1][1] - stretches[0][0]

    def add(start: float, end: float) -> None:
        times = (*(start + (end - start) * _PLACES[:-1]).tolist(), end)
        values = np.array([function(time) for time in times])
        check_memory(values.nbytes * len(heap), "The past in initial=", "Let it vary more slowly in t.")
        sizes, errors = np.abs(values).max(axis=(0, 2)), np.zeros(len(peaks))
        np.maximum(peaks, sizes, out=peaks)
        for time in (start + (end - start) * share for share in _CHECKS):
            misfit = np.tensordot(lagrange_weights(times, time), values, 1) - function(time)
            errors = np.maximum(errors, np.abs(misfit).max(axis=1) / (sizes + _FAINT * peaks + 1e-300))
        excess = (errors / tolerances).max() * (end - start > _TOLERANCE * length)
        heapq.heappush(heap, (-excess, next(numbers), errors.max(), Interpolant(end, times, tuple(values))))

    for stretch in stretches:
        add(*stretch)
    for _ in range(cuts):
        if -heap[0][0] <= 1:
            break
        start, *_, end = heapq.heappop(heap)[-1].times
        add(start, (start + end) / 2)
        add((start + end) / 2, end)
    if (error := sum(miss * (piece.end - piece.times[0]) for *_, miss, piece in heap) / length) > _POOR:
        warn(
            f"The past in initial= is followed only to about {error:.0e} of its size, because it jumps or "
            "turns at too many times. Smooth it, with tanh for example."
        )
    return sorted((entry[-1] for entry in heap), key=lambda piece: piece.end)
