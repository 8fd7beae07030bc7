"""The continuous piecewise polynomials of one order on a domain."""

from functools import cached_property
from math import comb
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.domains.domain import Domain, seams_of
from femtaxis.domains.seams import first_twins
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import check_memory

from .elements import lagrange, quadrature
from .geometry import assembled, barycentric_gradients, edge_weights


class Space:
    """A function is its values at the ``nodes``, and the domain's vertices are the first nodes, in order.

    A node of order p is the mean of p vertices, with repeats. The nodes after the vertices are sorted by
    the ascending list of those vertices. Stored results rely on this numbering, so it must never change.

    Both sides of a periodic seam have their own nodes, which are `twins` and hold the same value. So a node
    always has its true place, and weights and matrices are those of the mesh as it is drawn, until `joining`
    or a `Layout` adds up the twins' shares.
    """

    def __init__(self, domain: Domain, order: int) -> None:
        check_order(domain, order)
        entries = len(domain.cells) * comb(order + domain.dim, order)
        check_memory(60.0 * order * entries, f"A space of order {order} on this mesh", "Use a coarser mesh.")
        self.domain: Domain = domain
        self.order: int = int(order)
        self.element = lagrange(domain.dim, self.order)
        self._prefixes: list[NDArray] = []
        vertices = np.arange(len(domain.points))
        self.node_vertices = np.repeat(vertices[:, None], order, axis=1)
        self.cell_nodes = self.nodes_of(domain.cells)
        self.size = len(self.node_vertices)

    def nodes_of(self, simplices: NDArray) -> NDArray:
        """Return the nodes of cells or facets, given by their vertices, in the element's local order."""
        corners = simplices.shape[1]
        inner = lagrange(corners - 1, self.order).node_vertices[corners:]
        if not len(inner):
            return simplices
        count = len(self.domain.points)
        vertices = np.sort(simplices[:, inner], axis=2).reshape(-1, self.order).astype(np.int64)
        numbering = not self._prefixes
        # Rank the lists one entry at a time, which keeps each key within 64 bits.
        rank = vertices[:, 0]
        for k in range(1, self.order):
            keys = rank * count + vertices[:, k]
            if numbering:
                prefixes, first, rank = np.unique(keys, return_index=True, return_inverse=True)
                self._prefixes.append(prefixes)
            else:
                rank = np.searchsorted(self._prefixes[k - 1], keys)
        if numbering:
            self.node_vertices = np.vstack([self.node_vertices, vertices[first]])
        return np.hstack([simplices, count + rank.reshape(len(simplices), len(inner))])

    @cached_property
    def nodes(self) -> NDArray:
        points = self.domain.points
        return np.vstack([points, points[self.node_vertices[len(points) :]].mean(axis=1)])

    @cached_property
    def twins(self) -> NDArray:
        """For each node, the first one that is the same point of a periodic domain."""
        pairs = [
            np.column_stack([self.nodes_of(side).ravel() for side in (seam.facets, seam.images)])
            for seam in seams_of(self.domain)
        ]
        return first_twins(np.concatenate([np.empty((0, 2), dtype=np.int64), *pairs]), self.size)

    @cached_property
    def distinct(self) -> NDArray:
        """The nodes that are the first of their `twins`."""
        return np.flatnonzero(self.twins == np.arange(self.size))

    @cached_property
    def joining(self) -> sparse.csr_array:
        """The matrix that takes values at the `distinct` nodes to all nodes."""
        columns = np.searchsorted(self.distinct, self.twins)
        return sparse.csr_array((np.ones(self.size), columns, np.arange(self.size + 1)))

    def joined(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a mass or stiffness matrix for the `distinct` nodes."""
        return sparse.csr_array(self.joining.T @ matrix @ self.joining) if seams_of(self.domain) else matrix

    def with_twins(self, amounts: NDArray) -> NDArray:
        """Return at each node the sum of the (nodes, ...) amounts of all its twins."""
        return self.joining @ (self.joining.T @ amounts) if seams_of(self.domain) else amounts

    def marked_with_twins(self, marks: NDArray) -> NDArray:
        """Return the marks on all nodes, or on all vertices, with those of their twins added."""
        twins = self.twins[: len(marks)]
        return np.isin(twins, twins[marks]) if seams_of(self.domain) else marks

    @cached_property
    def pieces(self) -> NDArray:
        """For each node, the separate piece of the domain that it lies in."""
        return self.domain.component_labels[self.node_vertices[:, 0]]

    @cached_property
    def node_weights(self) -> NDArray:
        """The integral of each basis function, so that ∫u = node_weights @ u."""
        points, weights = quadrature(self.domain.dim, self.order)
        shares = np.outer(self.domain.cell_measures, weights @ self.element.tabulate(points)[0])
        return np.bincount(self.cell_nodes.ravel(), shares.ravel(), self.size)

    @cached_property
    def edge_sums(self) -> sparse.csr_array:
        """−∫ ∇λ_a · ∇λ_b for the vertices a < b, as an upper triangular matrix."""
        domain = self.domain
        weights = edge_weights(domain.points, domain.cells, domain.cell_measures)
        corners = np.ascontiguousarray(domain.cells.T, dtype=np.int32)
        ends = [
            np.concatenate([end(corners[a], corners[b]) for a, b in weights])
            for end in (np.minimum, np.maximum)
        ]
        return sparse.csr_array((np.concatenate(list(weights.values())), ends), (len(domain.points),) * 2)

    def mass_matrix(self, rule: tuple[NDArray, NDArray] | None = None) -> sparse.csr_array:
        """Return M_ab = ∫ φ_a φ_b. A ``rule`` with (cells, points) weights can hold a coefficient."""
        points, weights = rule or quadrature(self.domain.dim, self.order)
        values = self.element.tabulate(points)[0]
        means = np.tensordot(weights, values[:, :, None] * values[:, None], 1)
        return self._assembled(self.domain.cell_measures[:, None, None] * means)

    def stiffness_matrix(self, rule: tuple[NDArray, NDArray] | None = None) -> sparse.csr_array:
        """Return K_ab = ∫ ∇φ_a · ∇φ_b, with a ``rule`` as in `mass_matrix`."""
        if self.order == 1 and not rule:  # the same, in a fraction of the time and memory
            upper = self.edge_sums
            diagonal = sparse.diags_array(upper.sum(axis=0) + upper.sum(axis=1))
            return sparse.csr_array(diagonal - upper - upper.T)
        points, weights = rule or quadrature(self.domain.dim, self.order)
        slopes = self.element.tabulate(points)[1:]
        gradients = barycentric_gradients(self.domain.points, self.domain.cells)
        metric = np.einsum("ixm,jxm->mij", gradients, gradients * self.domain.cell_measures)
        products = np.einsum("iqa,jqb->qijab", slopes, slopes)
        if weights.ndim == 1:
            return self._assembled(np.tensordot(metric, np.tensordot(weights, products, 1)))
        return self._assembled(np.tensordot(weights[:, :, None, None] * metric[:, None], products, 3))

    def from_vertices(self) -> sparse.csr_array:
        """Return the matrix that takes vertex values to their piecewise-linear interpolant at all nodes."""
        rows = np.repeat(np.arange(self.size), self.order)
        return sparse.csr_array((np.full(len(rows), 1 / self.order), (rows, self.node_vertices.ravel())))

    def interpolate(self, values: NDArray, cells: NDArray, barycentric: NDArray) -> NDArray:
        """Return a function with (nodes, ...) values at the points that `Domain.locate` has found."""
        basis = self.element.tabulate(barycentric)[0]
        return np.einsum("pa,pa...->p...", basis, values[self.cell_nodes[cells]])

    def _assembled(self, local: NDArray) -> sparse.csr_array:
        """Return the sum of (cells, nodes, nodes) element matrices."""
        nodes = self.cell_nodes.astype(np.int32)
        return assembled(local, nodes, nodes, self.size)


def check_order(domain: Domain, order: int) -> None:
    if not isinstance(domain, Domain):
        raise FemtaxisError(
            f"A domain is needed here, not {domain!r:.60}. Make one with ft.domains.read(path) or a shape "
            "such as ft.domains.rectangle."
        )
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or not 1 <= order <= 4:
        raise FemtaxisError(f"order must be 1, 2, 3 or 4, not {order!r}.")


# A space holds its domain, so the id stays valid for as long as the entry lives.
_SPACES: WeakValueDictionary[tuple[int, str], Space] = WeakValueDictionary()


def space_of(domain: Domain, order: int) -> Space:
    """Return the space of this order, shared with all who still hold it."""
    key = (id(domain), repr(order))
    space = _SPACES.get(key)
    if space is None:
        space = _SPACES[key] = Space(domain, order)
    return space
