"""Where to look for further steady states, given those that are known.

Deflation keeps Newton's method from a known state, but does not lead it to a new one. So it is started from
places at which states are likely: along the slow modes of a known one, between two, at a mirror image, and
from patchworks that are one state in a part of the habitat and another in the rest.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import limits_of
from femtaxis.solvers.nonlinear.deflation import Deflation
from femtaxis.solvers.nonlinear.stationary import Stationary, field_maxima, filled
from femtaxis.stability.laplacian import Laplacian
from femtaxis.support.errors import FemtaxisError

#: Yields zeros of F that are new at the time.
Attempt = Callable[[], Iterator[NDArray]]

_PUSH, _NUDGE = 0.4, 0.1  # along a mode, of the fields' sizes: for Newton's method, and for the flow
_MOST_OF_A_SEED = 4  # zeros; the later ones are mostly beyond the bounds, or artefacts
_MOST_PARTS = 16  # of a habitat: more are slivers of the higher modes
_CHAMBER_MODES = 5  # of the Laplacian. The first k tell k + 1 chambers with narrow passages apart.
_NODAL = 1e-3  # of a mode's peak: below it, the sign means nothing
_SAME_PART = 0.15  # of two parts' nodes: with fewer that differ, they are one
_SAME_START = 0.03  # a distance within which two starts lead to the same state
_EVEN = 1e-6  # of a field's size
_MOST_ZEROS = 2  # along a mode: a subcritical pattern has a small and a large amplitude


@dataclass
class _Starts:
    """One kind of start, which is given up when it has failed ``patience`` times in a row."""

    patience: float
    queue: deque[Iterator[Attempt]] = field(default_factory=deque)
    failures: float = 0
    turns: int = 0


class StateSearch:
    """Takes the kinds of start in turn, preferring those that have lately succeeded."""

    def __init__(self, system: Discretization, deflation: Deflation) -> None:
        self._system, self._deflation = system, deflation
        self._lower, self._upper = np.array(limits_of(system.model, system.form.dim)).T
        # Mirrors and islands cost a few steps each, and a flow as much as ten of the others.
        self._mirrors, self._islands = _Starts(20), _Starts(200)
        self._modes, self._flows, self._blends = _Starts(24), _Starts(6), _Starts(10)
        self._patchworks = [(part, _Starts(6)) for part in _chambers(system)]
        self._fronts = _Starts(6)  # flows from patchworks of two stable states
        self._kinds = [self._flows, self._fronts, self._modes, self._islands, self._mirrors, self._blends]
        self._kinds += [starts for _, starts in self._patchworks]
        self._reflections = _reflections(system)
        self._states: list[NDArray] = []
        self._plain: list[NDArray] = []  # the states that patchworks are made of
        self._stable: list[NDArray] = []  # those of them with no slow mode that grows
        self._tried: list[NDArray] = []
        self._kind: _Starts | None = None

    def attempts(self, seeds: list[NDArray]) -> Iterator[Attempt]:
        """Yield attempts until every kind has run out or failed too often."""
        yield partial(self._flow, seeds[0], True)
        yield from (partial(self._newton, start, False) for start in seeds)
        yield from (partial(self._newton, start) for start in seeds)
        yield from (partial(self._flow, start) for start in seeds)
        while kinds := [each for each in self._kinds if each.queue and each.failures < each.patience]:
            self._kind = kind = min(kinds, key=lambda each: (each.failures + each.turns / 4) / each.patience)
            if (attempt := next(kind.queue[0], None)) is None:
                kind.queue.popleft()
            else:
                kind.failures, kind.turns = kind.failures + 1, kind.turns + 1
                yield attempt

    def build_on(self, y: NDArray, rates: NDArray, modes: NDArray) -> None:
        """Take a new state, with its slow modes and their growth rates."""
        for kind in self._kinds:  # each gets a few more tries, since there are new starts
            kind.failures = 0 if kind is self._kind else min(kind.failures, 0.8 * kind.patience)
        both = [(rate, sign * mode) for rate, mode in zip(rates, modes, strict=True) for sign in (1, -1)]
        growing = [mode for rate, mode in sorted(both, key=lambda pair: -pair[0].real) if rate.real > 0]
        self._modes.queue.append(chain.from_iterable(self._along(y, mode) for _, mode in both))
        self._flows.queue.append(partial(self._flow, y + _NUDGE * mode) for mode in growing)
        self._blends.queue.append(self._fresh(((y + other) / 2 for other in list(self._states)), True))
        values = y.reshape(-1, self._system.width)
        images = [values[nodes] for nodes in self._reflections] + [2 * values.mean(axis=0) - values]
        self._mirrors.queue.append(self._fresh(map(np.ravel, images + [-values] * all(self._lower < 0))))
        self._islands.queue.append(self._exchanges(y, list(self._states)))
        pairs = [(y, plain) for plain in self._plain]
        if self._kind is None or is_uniform(y, self._system.width):
            pairs += [(other, y) for other in self._states]
            self._plain.append(y)
            if not growing:
                rivals = [(y, other) for other in self._stable]
                starts = (start for part, _ in self._patchworks for start in _patched(part, rivals))
                self._fronts.queue.append(partial(self._flow, start) for start in starts)
                self._stable.append(y)
        for part, kind in self._patchworks:
            kind.queue.append(self._fresh(_patched(part, pairs)))
        self._states.append(y)

    def _along(self, y: NDArray, mode: NDArray) -> Iterator[Attempt]:
        amplitudes = self._deflation.zeros_along(y, mode)[:_MOST_ZEROS]
        if all(not _PUSH / 2 < amplitude < 2 * _PUSH for amplitude in amplitudes):
            amplitudes.append(_PUSH)
        for amplitude in amplitudes:
            yield partial(self._newton, y + amplitude * mode)

    def _exchanges(self, y: NDArray, others: list[NDArray]) -> Iterator[Attempt]:
        """Separate islands do not feel each other, so each may have its part of any state."""
        system = self._system
        pieces = np.repeat(system.space.pieces[system.layout.order], system.width)
        for piece in range(system.domain.components) if system.domain.components > 1 else ():
            for start in _patched(pieces == piece, [p for z in others for p in ((y, z), (z, y))]):
                if not self._deflation.is_known(start):
                    yield partial(self._newton, start, False)

    def _fresh(self, starts: Iterator[NDArray], deflated: bool = False) -> Iterator[Attempt]:
        for start in starts:
            if all(self._deflation.distance(start, y) > _SAME_START for y in (*self._states, *self._tried)):
                self._tried.append(start)
                yield partial(self._newton, start, deflated)

    def _newton(self, start: NDArray, deflated: bool = True) -> Iterator[NDArray]:
        """Try plain steps first: the poles of deflation may push a good start off its course."""
        start = self._admissible(start)
        found = self._deflation.solve(start, deflated=False)
        if found is None and deflated:
            found = self._deflation.solve(start, deflated=True)
        # A seed is kept for as long as it leads to new zeros.
        for _ in range(_MOST_OF_A_SEED if deflated and self._kind is None else 0):
            if found is not None:
                yield found
                found = self._deflation.solve(start, deflated=True)
        if found is not None:
            yield found

    def _flow(self, start: NDArray, only_first: bool = False) -> Iterator[NDArray]:
        """Follow the model in pseudo-time, which ends at a stable state."""
        system, start = self._system, self._admissible(start)
        search = Stationary(system, system.totals, system.size, system.size)
        for found in search.solutions(start, self._lower, self._upper, flows=True):
            # Cutting at the bounds may have changed the totals.
            if (new := self._deflation.solve(found, deflated=False)) is not None:
                yield new
            if only_first:
                return

    def _admissible(self, y: NDArray) -> NDArray:
        y = np.clip(y.reshape(-1, len(self._lower)), self._lower, self._upper).ravel()
        self._system.hold(0.0, y)
        return y


def _patched(part: NDArray, pairs: list[tuple[NDArray, NDArray]]) -> Iterator[NDArray]:
    return (np.where(part, inner, outer) for outer, inner in pairs)


def _chambers(system: Discretization) -> list[NDArray]:
    """Return masks of unknowns: the named regions, and the nodal domains of the lowest modes."""
    space, order, parts = system.space, system.layout.order, list[NDArray]()
    masks = [np.isin(order, space.cell_nodes[cells]) for cells in system.domain.regions.values()]
    graph = sparse.csr_array(system.layout.renumbered(abs(space.mass_matrix())))
    with suppress(FemtaxisError):  # a mesh may have fewer modes
        laplacian = Laplacian(space, np.empty(0, int))
        for mode in laplacian.lowest(laplacian.zeros + _CHAMBER_MODES)[1][laplacian.zeros :, order]:
            for nodes in (np.flatnonzero(s * mode > _NODAL * np.abs(mode).max()) for s in (1, -1)):
                count, labels = connected_components(graph[nodes][:, nodes], directed=False)
                masks += [np.isin(np.arange(len(order)), nodes[labels == k]) for k in range(count)]
    for mask in masks:
        if not mask.all() and all((mask ^ p).sum() > _SAME_PART * (mask | p).sum() for p in parts):
            parts.append(mask)
    return [np.repeat(part, system.width) for part in parts[:_MOST_PARTS]]


def _reflections(system: Discretization) -> list[NDArray]:
    """Return the node nearest to each node's image, in the middle of each axis and in a diagonal."""
    nodes = system.space.nodes[system.layout.order]
    nodes = nodes - (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    images = [nodes * (1 - 2 * axis) for axis in np.eye(nodes.shape[1])]
    return [KDTree(nodes).query(image)[1] for image in images + [nodes[:, ::-1]] * (len(images) > 1)]


def is_uniform(y: NDArray, width: int) -> bool:
    return bool((np.ptp(y.reshape(-1, width), axis=0) <= _EVEN * filled(field_maxima(y, width))).all())
