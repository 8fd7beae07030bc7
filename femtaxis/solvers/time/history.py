"""The past of a solution, for equations with delays: a polynomial in time for each step.

A step of order k is interpolated through its result and the k before it, which has the step's own accuracy
and costs one vector. Where a delay is shorter than the step, the polynomial passes through the result that is
being sought, so the step stays implicit (Guglielmi and Hairer 2001).
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_POINTS = 5  # before a step's result, at the highest order
_END = attrgetter("end")


class Interpolant(NamedTuple):
    """The polynomial through ``values`` at ``times``. It holds from the piece before it up to ``end``."""

    end: float
    times: tuple[float, ...]
    values: tuple[NDArray, ...]  #: each (columns, nodes), and shared with the neighbouring pieces


class History:
    """Keeps some ``columns`` of the values at the nodes for the time ``span``."""

    def __init__(self, columns: Sequence[int], span: float, pieces: Sequence[Interpolant]) -> None:
        self.columns, self.span, self.pieces = list(columns), span, list(pieces)
        self._times: list[float] = []  # with the next, the latest results since a restart
        self._values: list[NDArray] = []
        self._order = 1

    def restart(self, t: float, values: NDArray) -> None:
        """Begin anew at (nodes, components) values. No polynomial reaches across this time."""
        self._times, self._values, self._order = [t], [values.T[self.columns]], 1

    def append(self, t: float, values: NDArray, order: int) -> None:
        """Add the result of a step, and forget what no delay can reach from the start of that step."""
        del self.pieces[: bisect_left(self.pieces, self._times[-1] - self.span, key=_END)]
        times, kept = (*self._times[-order:], t), (*self._values[-order:], values.T[self.columns])
        self.pieces.append(Interpolant(t, times, kept))
        self._times = [*self._times[1 - _MOST_POINTS :], t]
        self._values, self._order = [*self._values[1 - _MOST_POINTS :], kept[-1]], order

    def delayed(self, column: int, t: float, lag: float) -> tuple[NDArray | float, float]:
        """Return a and b such that a column is a + b y at t − ``lag``, if it is y at t."""
        row, time = self.columns.index(column), t - lag
        if time < t and (k := bisect_left(self.pieces, time, key=_END)) < len(self.pieces):
            _, times, values = self.pieces[k]
            return _combined(lagrange_weights(times, time), values, row), 0.0
        if time == t or not self._times or t <= self._times[-1]:
            return 0.0, 1.0
        *weights, last = lagrange_weights([*self._times[-self._order :], t], time)
        return _combined(weights, self._values[-self._order :], row), last

    def after(self, time: float, count: int) -> float:
        """Return where the ``count``-th piece after a time ends, or infinity if there are fewer."""
        k = bisect_right(self.pieces, time, key=_END) + count - 1
        return self.pieces[k].end if k < len(self.pieces) else math.inf

    def until(self, time: float) -> list[Interpolant]:
        """Return the pieces that a restart at a time needs. It must lie in the last step."""
        first, last = (bisect_left(self.pieces, end, key=_END) for end in (time - self.span, time))
        pieces = self.pieces[first : last + 1]
        return pieces and [*pieces[:-1], pieces[-1]._replace(end=time)]


def lagrange_weights(times: Sequence[float], time: float) -> list[float]:
    return [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]


def as_arrays(pieces: Sequence[Interpolant]) -> dict[str, NDArray]:
    """Return the pieces as arrays, with each vector once."""
    values = {id(vector): vector for piece in pieces for vector in piece.values}
    numbers = {key: k for k, key in enumerate(values)}
    return {
        "ends": np.array([piece.end for piece in pieces]),
        "counts": np.array([len(piece.times) for piece in pieces], dtype=int),
        "times": np.array([time for piece in pieces for time in piece.times]),
        "rows": np.array([numbers[id(vector)] for piece in pieces for vector in piece.values], dtype=int),
        "vectors": np.array(list(values.values())),
    }


def from_arrays(arrays: Mapping[str, NDArray]) -> list[Interpolant]:
    vectors, cuts = [vector.copy() for vector in arrays["vectors"]], np.cumsum(arrays["counts"])
    times, rows = (np.split(arrays[name], cuts)[:-1] for name in ("times", "rows"))
    return [
        Interpolant(end, tuple(its_times.tolist()), tuple(vectors[row] for row in its_rows))
        for end, its_times, its_rows in zip(arrays["ends"].tolist(), times, rows, strict=True)
    ]


def _combined(weights: Sequence[float], values: Sequence[NDArray], row: int) -> NDArray:
    total = weights[0] * values[0][row]
    for weight, vector in zip(weights[1:], values[1:], strict=True):
        total += weight * vector[row]
    return total
