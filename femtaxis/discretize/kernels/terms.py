"""A term of the rate: one compiled pointwise function, summed over vertices, edges, facets or cells."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.model import Model
from femtaxis.equations.symbols import Comparison
from femtaxis.runtime.native import as_width
from femtaxis.runtime.threads import Parallel, ranges_between
from femtaxis.solvers.linear.blocks import BlockMatrix

from ..spaces.layout import Layout
from ..spaces.sampling import Sampler, Sites
from . import loops
from .compiler import LANES, Compiled

_WORTH_A_ROUND = 0.02  # of a thread's groups: fewer are not worth waking the threads again
# Costs are in the multiplications of a triangular solve, and were fitted to measured times.
_COST_PER_VALUE, _COST_PER_CORNER, _DENSE_SPEEDUP = 9.0, 1.6, 12

Quantities = dict[
    str, Callable[..., NDArray]
]  # by name, the functions that give what a program has `measured`


class RateTerm(Protocol):
    """A summand of F(t, y). The ``constants`` are t and then the model's numbers."""

    rate_cost: float
    jacobian_cost: float

    def bound_to(self, model: Model) -> "RateTerm": ...

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None: ...

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None: ...


class Batches:
    """Groups of nodes (edges, say) in batches of `LANES`, such that two threads never write to one node."""

    def __init__(self, layout: Layout, nodes: NDArray) -> None:
        self.pattern = layout.pattern
        shifts = _shifts(layout, nodes)
        nodes = layout.position[nodes]
        order = np.argsort(shifts * self.pattern.nodes + reduce(np.minimum, nodes.T), kind="stable")
        parts = len(self.pattern.parts)
        limits = np.searchsorted(shifts[order], np.arange(2 * parts + 2))
        firsts = [np.arange(start, stop, LANES) for start, stop in pairwise(limits)]
        ranges = ranges_between(np.cumsum([0, *map(len, firsts)]))
        rounds = [ranges[:parts], ranges[parts:-1], ranges[-1:]]
        self._rounds = [shares for shares in rounds if shares[0][0] < shares[-1][1]]
        self.counts = np.diff(np.concatenate([*firsts, [len(nodes)]]))
        lanes = np.minimum(np.arange(LANES), self.counts[:, None] - 1)
        self._members = order[np.concatenate(firsts)[:, None] + lanes]
        self.nodes = self.arranged(list(nodes.T), np.uint32)

    def arranged(self, rows: list[NDArray], dtype: type = float, points: int = 1) -> NDArray:
        """Return rows with ``points`` values for each group as one array (batch, row and point, lane)."""
        out: NDArray = np.empty((len(self.counts), len(rows), points, LANES), dtype)
        for k, row in enumerate(rows):
            out[:, k] = row.reshape(-1, points)[self._members].transpose(0, 2, 1)
        return out.reshape(len(self.counts), len(rows) * points, LANES)

    @cached_property
    def slots(self) -> NDArray:
        count, corners, _ = self.nodes.shape
        slots = np.empty((count, corners, corners, LANES), np.uint32)
        loops.find_slots(self.pattern.indptr, self.pattern.indices, self.nodes, slots)
        return slots

    def run(self, loop: Parallel, *arguments: Any) -> None:
        for shares in self._rounds:
            loop(shares, *arguments)


def _shifts(layout: Layout, nodes: NDArray) -> NDArray:
    """Return for each group round · parts + thread, or 2 · parts if it must run alone at the end.

    A node that slabs share is written by the first of them in round 0, and by the last in round 1.
    """
    parts = len(layout.pattern.parts)
    if parts == 1:
        return np.zeros(len(nodes), dtype=np.int64)
    owners = [layout.owners.take(corner, axis=1) for corner in nodes.T]
    least, most = reduce(np.minimum, owners), reduce(np.maximum, owners)
    early, late = least == most
    shifts = np.where(early, least[0], np.where(late, parts + least[1], 2 * parts)).astype(np.int64)
    waiting = np.bincount(shifts, minlength=2 * parts)[parts : 2 * parts]
    if waiting.max() < _WORTH_A_ROUND * len(nodes) / parts:
        return np.where(early, shifts, 2 * parts)
    share = -(-waiting.max() // LANES) * LANES  # whole batches, and as many for each thread
    for part, count in enumerate(waiting):
        shifts[np.flatnonzero(early & late & (shifts == part) & (least[1] == part))[: share - count]] += parts
    return shifts


class Term:
    """A term whose function takes the values at the nodes of each group, and gives the rates there.

    The ``quantities`` give the program's geometry for every group, and ``sites`` the points at which to
    sample its coefficients, or else it holds their values.
    """

    def __init__(
        self, code: Compiled, layout: Layout, nodes: NDArray, quantities: Quantities,
        sites: Callable[[], Sites] | Sequence[NDArray] = (),
    ) -> None:  # fmt: skip
        self.code, self.batches = code, Batches(layout, nodes)
        self.geometry = self.batches.arranged(
            [quantities[name](*key) for name, *key in code.program.geometry]
        )
        self.coefficients = self.batches.arranged([] if callable(sites) else list(sites), points=code.points)
        self._sites = sites() if callable(sites) and code.program.coefficients else None
        if self._sites and (
            code.program.form.stepped or any(c.has(Comparison) for c in code.program.coefficients)
        ):
            self._sites = self._sites.nudged()
        #: (value or slope, point, node) takes the nodal values to the inputs, and with the weights back.
        self.table, self.weights = np.eye(nodes.shape[1])[:, None], np.ones(1)
        self._width = as_width(len(code.program.form.components))
        self.rate_cost = _COST_PER_VALUE * nodes.size * len(self._width)
        self.jacobian_cost = nodes.shape[1] * len(self._width) * self.rate_cost

    def bound_to(self, model: Model) -> "Term":
        """Return the term with its coefficients sampled from this model's parameters."""
        if self._sites is None:
            return self
        term, sampler = copy.copy(self), Sampler(model, self._sites)
        rows = [sampler.expression(expression) for expression in self.code.program.coefficients]
        term.coefficients = self.batches.arranged(rows, points=self.code.points)
        return term

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        self.batches.run(loops.stencil_rates, self._width, self.code.values, *self._data(constants, y), out)

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        self._add_jacobian(loops.stencil_jacobian, self._data(constants, y), matrix)

    def _add_jacobian(self, loop: Parallel, data: tuple, matrix: BlockMatrix) -> None:
        address, pairs = self.code.derivatives
        if pairs:
            rows = len(self.code.program.inputs) // matrix.width
            entries = np.array([(*divmod(output, rows), *divmod(source, rows)) for output, source in pairs])
            self.batches.run(
                loop, self._width, address, *data, entries, self.batches.slots, matrix.blocks.ravel()
            )

    def _data(self, constants: NDArray, y: NDArray) -> tuple:
        return self.batches.nodes, self.batches.counts, self.coefficients, self.geometry, constants, y


class QuadratureTerm(Term):
    """A term whose function acts at quadrature points."""

    def __init__(self, table: NDArray, weights: NDArray, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.table, self.weights = table, weights
        kinds, points, corners = table.shape
        weighted = table * weights[:, None]
        self._trial = table.reshape(kinds * points, corners)
        self._test = np.ascontiguousarray(weighted.reshape(kinds * points, corners).T)
        self._mass = weighted[0].T @ table[0]
        self._size_row = list(self.code.program.geometry).index(("size",))
        self._by_node = tuple(
            np.ascontiguousarray(part) for part in (weighted.transpose(2, 0, 1), table.transpose(0, 2, 1))
        )
        self.rate_cost *= 1 + kinds * points / _DENSE_SPEEDUP
        self.jacobian_cost = _COST_PER_CORNER * corners * self.rate_cost

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        self.add_residual(constants, y, np.zeros(len(self._width)), y, out)

    def add_residual(
        self, constants: NDArray, y: NDArray, shifts: NDArray, base: NDArray, out: NDArray
    ) -> None:
        """Add the rate, less each component's shift times ∫ (y − base) φ."""
        data = (*self._data(constants, y), self._trial, self._test, self._size_row, self._mass, shifts, base)
        self.batches.run(loops.quadrature_rates, self._width, self.code.values, *data, out)

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        data = (*self._data(constants, y), self._trial, *self._by_node)
        self._add_jacobian(loops.quadrature_jacobian, data, matrix)
