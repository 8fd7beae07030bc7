"""The low-order-refined mesh of a space, whose vertices are the space's nodes (Orszag 1980)."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .elements import lagrange
from .geometry import edge_weights, measures
from .simplices import Simplices, split
from .space import Space


class LowOrderMesh:
    """Each cell of order p is cut into p^dim ``simplices``, whose corners are the nodes in ``cells``."""

    def __init__(self, space: Space) -> None:
        domain = space.domain
        self.domain, self.points = domain, space.nodes
        self._parts = split(domain.dim, space.order) if space.order > 1 else np.eye(domain.dim + 1)[None]
        self.cells = space.cell_nodes[:, _local_nodes(self._parts, space.order)].reshape(-1, domain.dim + 1)
        self.simplices = Simplices.whole(domain, np.arange(len(domain.cells))).parts(self._parts)
        self.sizes = domain.cell_measures.repeat(len(self._parts)) / len(self._parts)

    @cached_property
    def node_weights(self) -> NDArray:
        """The integral of each hat function."""
        corners = self.cells.shape[1]
        return np.bincount(self.cells.ravel(), self.sizes.repeat(corners) / corners, len(self.points))

    @cached_property
    def edge_weights(self) -> NDArray:
        """(simplices, edges): −∫ ∇λ_a · ∇λ_b."""
        return np.column_stack(list(edge_weights(self.points, self.cells, self.sizes).values()))

    def within(self, cells: NDArray) -> NDArray:
        """Spread a value for each cell of the domain over its simplices."""
        return cells.repeat(len(self._parts))

    def by_cell(self, amounts: NDArray) -> NDArray:
        """Add up a value for each simplex over each cell of the domain."""
        return amounts.reshape(-1, len(self._parts)).sum(axis=1)

    def locate(self, cells: NDArray, barycentric: NDArray) -> tuple[NDArray, NDArray]:
        """Return the simplex of each point of the domain, and its barycentric coordinates there."""
        places = np.einsum("pa,kab->pkb", barycentric, np.linalg.inv(self._parts))
        best = places.min(axis=2).argmax(axis=1)
        return cells * len(self._parts) + best, places[np.arange(len(best)), best]


def low_order_facets(space: Space, facets: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return how each facet is `split`, and the nodes and the measures of all the parts."""
    parts = split(space.domain.dim - 1, space.order)
    nodes = space.nodes_of(facets)[:, _local_nodes(parts, space.order)].reshape(-1, space.domain.dim)
    return parts, nodes, measures(space.domain.points, facets).repeat(len(parts)) / len(parts)


def _local_nodes(parts: NDArray, order: int) -> NDArray:
    """Return the element's node at each corner of each part."""
    nodes = lagrange(parts.shape[1] - 1, order).barycentric
    return np.abs(parts[:, :, None] - nodes).sum(axis=3).argmin(axis=2)
