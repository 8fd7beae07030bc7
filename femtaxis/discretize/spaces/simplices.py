"""Segments, triangles and tetrahedra that lie inside the cells of a domain.

Those between the nodes of a space form its low-order-refined mesh (Orszag 1980).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.domains.geometry import edge_lengths

from .elements import lagrange
from .geometry import edge_weights, measures, pairs
from .sampling import Sites
from .space import Space

_INSET = 1e-7  # of a simplex: far above the round-off of a coordinate, and too little to change a mean


@dataclass(frozen=True)
class Simplices:
    """``corners`` is (simplices, corners, dim + 1): barycentric coordinates in each one's cell."""

    domain: Domain
    cells: NDArray
    corners: NDArray

    @classmethod
    def whole(cls, domain: Domain, cells: NDArray) -> "Simplices":
        corners = np.eye(domain.dim + 1)
        return cls(domain, cells, np.broadcast_to(corners, (len(cells), *corners.shape)))

    @property
    def dim(self) -> int:
        return int(self.corners.shape[1]) - 1

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: NDArray | slice) -> "Simplices":
        return Simplices(self.domain, self.cells[chosen], self.corners[chosen])

    @cached_property
    def points(self) -> NDArray:
        return self.corners @ self.domain.points[self.domain.cells[self.cells]]

    @cached_property
    def lengths(self) -> NDArray:
        """(simplices, edges), with the edges in the order of `pairs`."""
        return edge_lengths(self.points)

    def inset(self) -> "Simplices":
        """Return them a hair smaller, so that each feels its own side of a jump along its border."""
        centres = self.corners.mean(axis=1, keepdims=True)
        return Simplices(self.domain, self.cells, self.corners + _INSET * (centres - self.corners))

    def parts(self, local: NDArray) -> "Simplices":
        """Return the same (parts, their corners, corners) smaller simplices of each, one after the other."""
        corners = (local @ self.corners[:, None]).reshape(-1, local.shape[1], self.corners.shape[2])
        return Simplices(self.domain, self.cells.repeat(len(local)), corners)

    def edges(self) -> "Simplices":
        return self.parts(np.eye(self.dim + 1)[pairs(self.dim + 1)])

    def sites(self, local: NDArray) -> Sites:
        """Return the same (points, corners) barycentric coordinates in each, one after the other."""
        barycentric = (local @ self.corners).reshape(-1, self.corners.shape[2])
        points = (local @ self.points).reshape(-1, self.points.shape[2])
        return placed(self.domain, self.cells.repeat(len(local)), barycentric, points)

    def sites_in(self, owners: NDArray, places: NDArray) -> Sites:
        """Return points that each have their own simplex, and (points, corners) coordinates there."""
        barycentric, points = (
            np.einsum("sa,sab->sb", places, part[owners]) for part in (self.corners, self.points)
        )
        return placed(self.domain, self.cells[owners], barycentric, points)


def placed(domain: Domain, cells: NDArray, barycentric: NDArray, points: NDArray) -> Sites:
    """Return sites whose coordinates are known already."""
    sites = Sites(domain, cells, barycentric)
    vars(sites)["points"] = points
    return sites


@cache
def split(dim: int, steps: int) -> NDArray:
    """Return the steps^dim simplices of equal size that fill a simplex (Freudenthal 1942), for `parts`."""
    if dim == 0:
        return np.ones((1, 1, 1))
    origins = np.array(list(product(range(steps), repeat=dim)))
    walks = np.array([np.tri(dim + 1, dim, -1, dtype=int)[:, order] for order in permutations(range(dim))])
    chains = (origins[:, None, None] + walks).reshape(-1, dim + 1, dim)
    ends = np.broadcast_to(steps, (*chains.shape[:2], 1))
    shares = -np.diff(np.concatenate([ends, chains, 0 * ends], axis=2), axis=2)
    return shares[(shares >= 0).all(axis=(1, 2))] / steps


class LowOrderMesh:
    """Each cell of order p is cut into p^dim ``simplices``, whose corners are the nodes in ``cells``."""

    def __init__(self, space: Space) -> None:
        domain = space.domain
        self.domain, self.points = domain, space.nodes
        self._parts = split(domain.dim, space.order) if space.order > 1 else np.eye(domain.dim + 1)[None]
        self.cells = space.cell_nodes[:, local_nodes(self._parts, space.order)].reshape(-1, domain.dim + 1)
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
    nodes = space.nodes_of(facets)[:, local_nodes(parts, space.order)].reshape(-1, space.domain.dim)
    return parts, nodes, measures(space.domain.points, facets).repeat(len(parts)) / len(parts)


def local_nodes(parts: NDArray, order: int) -> NDArray:
    """Return the element's node at each corner of each part."""
    nodes = lagrange(parts.shape[1] - 1, order).barycentric
    return np.abs(parts[:, :, None] - nodes).sum(axis=3).argmin(axis=2)
