"""The totals that stay constant on each piece of a domain, or on each part that barriers cut off."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from femtaxis.equations.averages import Averager
from femtaxis.equations.conservation import conserved_weights
from femtaxis.equations.derived import MEASURE
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.symbols import ONE, ZERO

from .spaces.sampling import form_on
from .spaces.space import Space

Balances = tuple[tuple[sympy.Expr, sympy.Expr] | None, ...]

_MOST_ENTRIES = 20_000_000  # of the totals as a dense matrix, which the solvers make of them


class Compartments:
    """``facets`` has those of each boundary condition, and ``balances`` each component's C and C · source.

    The weights of a total must also be orthogonal to the ``constraints``.
    """

    def __init__(
        self,
        model: Model,
        space: Space,
        facets: Sequence[NDArray],
        balances: Balances,
        constraints: Sequence[NDArray] = (),
    ) -> None:
        self._model, self._space, self._facets, self._balances = model, space, facets, balances
        self._constraints = [list(map(sympy.Float, row)) for row in constraints]
        self._form = form_on(model, space.domain)
        self._numbers = numbers_of(model) | {MEASURE: space.domain.measure}
        self._weights = cache(self._conserved_within)

    def conserved(self, labels: NDArray, fields: tuple[int, ...] | None = None) -> list[NDArray]:
        """Return for each label the (totals, components) weights c of a constant Σ c_i ∫C_i u_i."""
        touched = [set(labels[self._space.nodes_of(f)].flat) if len(f) else () for f in self._facets]
        parts = range(labels.max() + 1)
        walls = (tuple(k for k, met in enumerate(touched) if part in met) for part in parts)
        return [self._weights(indices, fields) for indices in walls]

    def overall(self, averager: Averager) -> NDArray:
        """Return the weights of the totals over the whole domain, which nonlocal terms may conserve."""
        return self._conserved_within(tuple(k for k, f in enumerate(self._facets) if len(f)), None, averager)

    def floating(self, averager: Averager) -> list[int]:
        """Return the elliptic components whose equation integrates to zero, whatever the fields are."""
        conditions = [c for c, facets in zip(self._form.conditions, self._facets, strict=True) if len(facets)]
        tied = {i for c in conditions for i, value in c.values.items() if c.dirichlet or value != 0}
        return [
            i
            for i, (c, balance) in enumerate(zip(self._form.components, self._balances, strict=True))
            if c.field in self._model.elliptic and i not in tied and not c.has_form
            and balance and balance[1] != 0
            and len(conserved_weights([[averager.mean(balance[1])]], [True], self._numbers))
        ]  # fmt: skip

    def fenced(self, passages: Sequence[NDArray]) -> Iterator[tuple[NDArray, list[NDArray]]]:
        """Yield labels and `conserved` for each group of fields that turn into each other.

        ``passages`` has for each component the pairs of nodes between which it can move.
        """
        shared, size = np.abs(self._weights((), None)), self._space.size
        groups = connected_components(shared.T @ shared > 0)[1]
        for group in np.unique(groups[shared.any(axis=0)]):
            fields = tuple(np.flatnonzero(groups == group).tolist())
            ends = self._space.twins[np.concatenate([passages[i] for i in fields]).T]
            graph = sparse.csr_matrix((np.ones(ends.shape[1]), ends), shape=(size, size))
            labels = connected_components(graph, directed=False)[1][self._space.twins]
            labels = np.unique(labels, return_inverse=True)[1]
            count = labels.max() + 1
            labels = labels if count * size * len(passages) < _MOST_ENTRIES else self._space.pieces
            yield labels, self.conserved(labels, fields)

    def _conserved_within(
        self, walls: tuple[int, ...], fields: tuple[int, ...] | None, averager: Averager | None = None
    ) -> NDArray:
        conditions = [self._form.conditions[k] for k in walls]
        held = {i for condition in conditions if condition.dirichlet for i in condition.values}
        capacities, sources = zip(*(balance or (ONE, ZERO) for balance in self._balances), strict=True)
        inflows = [[c * wall.values.get(i, ZERO) for i, c in enumerate(capacities)] for wall in conditions]
        allowed = [
            not c.elliptic
            and i not in held
            and self._balances[i] is not None
            and (fields is None or i in fields)
            for i, c in enumerate(self._form.components)
        ]
        rates = list(map(averager.mean, sources)) if averager else sources
        return conserved_weights([rates, *inflows, *self._constraints], allowed, self._numbers)


def total_rows(
    parts: Iterable[tuple[NDArray, list[NDArray]]], overall: Iterable[NDArray], order: NDArray, width: int
) -> sparse.csr_array:
    """Return a row for each total on each part, with its weights at that part's nodes, in their ``order``.

    An ``overall`` total gets a row too, unless it is a combination of the others.
    """
    rows = [sparse.csr_array((0, len(order) * width))]
    for labels, weights in parts:
        nodes = sparse.csr_array((np.ones(len(order)), (labels[order], np.arange(len(order)))))
        rows += [sparse.kron(nodes[[k]], c[:, :width], format="csr") for k, c in enumerate(weights) if len(c)]
    for total in overall:
        known, row = sparse.vstack(rows, format="csr"), np.tile(total, len(order))
        mixture = np.linalg.lstsq((known @ known.T).toarray(), known @ row, rcond=None)[0]
        if not np.allclose(known.T @ mixture, row):
            rows.append(sparse.csr_array(row[None]))
    return sparse.csr_array(sparse.vstack(rows, format="csr"))
