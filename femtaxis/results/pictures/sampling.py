"""Where to evaluate a finite-element function so that a picture of it is smooth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.elements import lagrange
from femtaxis.discretize.space import Space
from femtaxis.domains.domain import Domain
from femtaxis.domains.topology import exterior_facets

from ..grid import subdivision

_FINEST = 16


@dataclass(frozen=True)
class Patches:
    """Some intervals or triangles of a mesh, each cut into equal ``pieces`` whose corners are ``points``."""

    points: NDArray
    pieces: NDArray
    nodes: NDArray
    basis: NDArray

    def values(self, node_values: NDArray) -> NDArray:
        return (node_values[self.nodes] @ self.basis.T).ravel()


def patches(space: Space, simplices: NDArray, count: int) -> Patches:
    """Cut cells or facets into about ``count`` pieces in all, and at least at every node."""
    dim = simplices.shape[1] - 1
    level = space.order * int(
        np.clip((count / len(simplices)) ** (1 / dim) / space.order, 1, _FINEST / space.order)
    )
    weights = lagrange(dim, level).barycentric
    points = (weights @ space.domain.points[simplices]).reshape(len(simplices) * len(weights), -1)
    pieces = len(weights) * np.arange(len(simplices))[:, None, None] + subdivision(dim, level)
    basis = lagrange(dim, space.order).tabulate(weights)[0]
    return Patches(points, pieces.reshape(-1, dim + 1), space.nodes_of(simplices), basis)


@dataclass(frozen=True)
class Probes:
    """Points in or near a domain. Those outside it have the value NaN."""

    space: Space
    points: NDArray
    cells: NDArray
    weights: NDArray

    def values(self, node_values: NDArray) -> NDArray:
        return self.space.interpolate(node_values, self.cells, self.weights)


def line_probes(space: Space, count: int) -> Probes:
    """Return ascending points along a 1D domain. The nodes are among them, so that no spike is missed."""
    nodes = space.nodes[:, 0]
    points = np.union1d(nodes, np.linspace(nodes.min(), nodes.max(), count))[:, None]
    return Probes(space, points, *space.domain.locate(points, outside="mark"))


def arrow_probes(space: Space, across: int) -> tuple[Probes, float]:
    """Return the points of a regular grid that lie in the domain, and its spacing."""
    domain = space.domain
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    spacing = (high - low).max() / across
    counts = np.maximum(1, np.round((high - low) / spacing)).astype(int)
    points = low + (np.indices(counts).reshape(len(counts), -1).T + 0.5) * (high - low) / counts
    cells, weights = domain.locate(points, outside="mark")
    inside = cells >= 0
    if not inside.any():
        corners = domain.dim + 1
        cells, weights = np.array([0]), np.full((1, corners), 1 / corners)
        return Probes(space, weights @ domain.points[domain.cells[0]], cells, weights), spacing
    return Probes(space, points[inside], cells[inside], weights[inside]), spacing


def cut_open(domain: Domain) -> NDArray:
    """Return the outer faces of a solid without the eighth of it that faces matplotlib's camera."""
    middle = (domain.points.min(axis=0) + domain.points.max(axis=0)) / 2
    nearest = ((domain.points[domain.cells].mean(axis=1) - middle) * [1, -1, 1] > 0).all(axis=1)
    return exterior_facets(domain.cells if nearest.all() else domain.cells[~nearest])
