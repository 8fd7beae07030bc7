"""Take out of a time step the small errors that the semi-discrete equations do not have.

The bounded scheme keeps its bounds and both schemes keep their conserved totals, but BDF above order 1
may overshoot a bound, and an iteration that stops early loses a little mass. Both repairs move each value
in proportion to its room to the nearest bound, so an empty habitat stays exactly empty.
"""

import math

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.model import limits_of
from femtaxis.runtime.native import Width, as_width, inlined
from femtaxis.runtime.simd import block_scratch
from femtaxis.runtime.threads import Parallel

from .system import Discretization

_ROUND_OFF = 1e-14  # of a total: a smaller defect is that of its own sum
_RIDGE = 1e-13  # keeps the equations of totals that share their only field with room solvable
_STRETCH = 256  # nodes that are summed in registers, which also keeps the round-off of a long sum down


class Invariants:
    def __init__(self, system: Discretization, y: NDArray) -> None:
        self.lower, self.upper = np.array(limits_of(system.model, system.form.dim)).T.copy()
        self._width = as_width(system.width)
        self._bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.enforced = system.scheme == "bounded" and bool(self._bounded.any())
        self._shares, self._free = system.pattern.shares, ~system.held
        self._pieces = system.space.pieces[system.layout.order]
        self._stores = system.stores.ravel()
        self._weights = np.zeros((len(system.conserved), max(map(len, system.conserved)), system.width))
        for piece, rows in enumerate(system.conserved):
            self._weights[piece, : len(rows)] = rows
        self._forms = system.forms
        self._kept = self._bounded & self.enforced
        if self._weights.size:
            self._totals = np.einsum("pri,pi->pr", self._weights, self._integrals(y)[0])

    def is_outside(self, y: NDArray) -> bool:
        return bool(_count_outside.summed(self._shares, 1, self._width, y, self.lower, self.upper)[0])

    def repair_bounds(self, y: NDArray) -> None:
        """Bring y within its bounds, and leave each field's mass on each piece as it is if there is room."""
        count = len(self._weights) * len(self._width)
        excess = _clip.summed(self._shares, count, *self._data(y), self._stores)
        available = np.maximum(self._integrals(y)[1].ravel(), np.abs(excess) + 1e-300)
        _move(self._shares, *self._data(y), self._free, -excess / available)

    def restore_totals(self, y: NDArray) -> None:
        if not self._weights.size:
            return
        if self._forms:  # once a form has shown a source, nothing proves that a total with it is constant
            lost = self._weights[:, :, list(self._forms.integrand.with_source)].any(axis=2)
            self._weights[lost] = self._totals[lost] = 0
        masses, rooms = self._integrals(y)
        defects = self._totals - np.einsum("pri,pi->pr", self._weights, masses)
        if (np.abs(defects) <= _ROUND_OFF * np.abs(self._totals)).all():
            return
        gram = np.einsum("pri,pi,psi->prs", self._weights, rooms, self._weights)
        diagonal = np.arange(gram.shape[1])
        gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + _RIDGE) + 1e-200
        shares = np.einsum("pri,pr->pi", self._weights, np.linalg.solve(gram, defects[..., None])[..., 0])
        _move(self._shares, *self._data(y), self._free, shares.clip(-0.5, 0.5).ravel())

    def _integrals(self, y: NDArray) -> NDArray:
        """Return those of the values and those of their room, as (2, pieces, components)."""
        shape = (2, len(self._weights), len(self._width))
        arguments = (*self._data(y), self._free, self._stores)
        return _integrate.summed(self._shares, math.prod(shape), *arguments).reshape(shape)

    def _data(self, y: NDArray) -> tuple:
        return self._width, y, self.lower, self.upper, self._kept, self._pieces


@inlined
def _room(value: float, lower: float, upper: float, is_kept: bool) -> float:
    return min(value - lower, upper - value) if is_kept else abs(value)


@Parallel
def _count_outside(
    start: int, stop: int, part: int, sums: NDArray, width: Width, y: NDArray, lower: NDArray, upper: NDArray
) -> None:
    n, count = len(width), 0
    for node in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            value = y[np.uint32(node) * n + i]
            count += (value < lower[i]) | (value > upper[i])
    sums[part, 0] = count


@Parallel
def _clip(
    start: int, stop: int, part: int, added: NDArray, width: Width, y: NDArray, lower: NDArray,
    upper: NDArray, kept: NDArray, pieces: NDArray, stores: NDArray,
) -> None:  # fmt: skip
    n = len(width)
    for node in range(start, stop):
        for i in range(n):
            value = y[node * n + i]
            if kept[i] and (value < lower[i] or value > upper[i]):
                y[node * n + i] = lower[i] if value < lower[i] else upper[i]
                added[part, pieces[node] * n + i] += stores[node * n + i] * (y[node * n + i] - value)


@Parallel
def _integrate(
    start: int, stop: int, part: int, sums: NDArray, width: Width, y: NDArray, lower: NDArray, upper: NDArray,
    kept: NDArray, pieces: NDArray, free: NDArray, stores: NDArray,
) -> None:  # fmt: skip
    n, masses, rooms = len(width), block_scratch(width), block_scratch(width)
    while start < stop:
        piece, end = pieces[start], min(start + _STRETCH, stop)
        for i in range(n):
            masses[i] = rooms[i] = 0.0
        while start < end and pieces[np.uint32(start)] == piece:
            first = np.uint32(start) * n
            for i in range(n):
                masses[i] += stores[first + i] * y[first + i]
                room = _room(y[first + i], lower[i], upper[i], kept[i])
                rooms[i] += stores[first + i] * free[first + i] * room
            start += 1
        for i in range(n):
            sums[part, piece * n + i] += masses[i]
            sums[part, sums.shape[1] // 2 + piece * n + i] += rooms[i]


@Parallel
def _move(
    start: int, stop: int, width: Width, y: NDArray, lower: NDArray, upper: NDArray, kept: NDArray,
    pieces: NDArray, free: NDArray, shares: NDArray,
) -> None:  # fmt: skip
    """Add to each value a share of its room, which is at most all of it."""
    n = len(width)
    for node in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            k, share = np.uint32(node) * n + i, shares[np.uint32(pieces[node]) * n + i]
            if share != 0 and free[k]:
                value = y[k] + share * _room(y[k], lower[i], upper[i], kept[i])
                y[k] = min(max(value, lower[i]), upper[i]) if kept[i] else value
