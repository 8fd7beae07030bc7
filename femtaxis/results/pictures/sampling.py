"""Where to evaluate a finite-element function so that a picture of it is smooth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.spaces.elements import lagrange
from femtaxis.discretize.spaces.sampling import cell_sites
from femtaxis.discretize.spaces.space import Space

from ..grid import subdivision

TRIANGLES = 30_000  # in one picture: smooth to the eye, and still quick for matplotlib
_FINEST = 16  # parts of one edge, at most


def magnitude(values: NDArray) -> NDArray:
    """Return what the colour shows: a scalar, the one component of a vector in 1D, or a vector's length."""
    return np.linalg.norm(values, axis=1) if values.ndim == 2 and values.shape[1] > 1 else values.ravel()


def _level(space: Space, wanted: float) -> int:
    """Return into how many parts to cut an edge: a multiple of the order, so that every node is a corner."""
    return space.order * int(np.clip(wanted / space.order, 1, _FINEST / space.order))


@dataclass(frozen=True)
class SamplePoints:
    """Points in or near a domain. Those outside it have the value NaN."""

    space: Space
    points: NDArray
    cells: NDArray
    weights: NDArray

    def values(self, node_values: NDArray) -> NDArray:
        return self.space.interpolate(node_values, self.cells, self.weights)


def plane_probes(space: Space, count: int) -> tuple[NDArray, SamplePoints]:
    """Cut a flat domain's cells into about ``count`` triangles, and at every node. Probe their corners."""
    level = _level(space, (count / len(space.domain.cells)) ** 0.5)
    weights = lagrange(2, level).barycentric
    sites = cell_sites(space.domain, weights)
    triangles = np.arange(len(sites.cells)).reshape(-1, len(weights))[:, subdivision(2, level)]
    return triangles.reshape(-1, 3), SamplePoints(space, sites.points, sites.cells, sites.barycentric)


def line_probes(space: Space, count: int) -> SamplePoints:
    """Return ascending points along a 1D domain. The nodes are among them, so that no spike is missed."""
    nodes = space.nodes[:, 0]
    points = np.union1d(nodes, np.linspace(nodes.min(), nodes.max(), count))[:, None]
    return SamplePoints(space, points, *space.domain.locate(points, outside="mark"))


def arrow_probes(space: Space, across: int) -> tuple[SamplePoints, float]:
    """Return the points of a regular grid that lie in the domain, and its spacing."""
    domain = space.domain
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    spacing = (high - low).max() / across
    # Three layers at least show how a field varies across a thin solid.
    counts = np.maximum(3 if domain.dim == 3 else 1, np.round((high - low) / spacing)).astype(int)
    points = low + (np.indices(counts).reshape(len(counts), -1).T + 0.5) * (high - low) / counts
    cells, weights = domain.locate(points, outside="mark")
    inside = cells >= 0
    if not inside.any():
        # The grid misses a thin domain, so take one cell from each of its boxes.
        centres = domain.points[domain.cells].mean(axis=1)
        cells = np.unique((centres - low) // spacing, axis=0, return_index=True)[1]
        weights = np.full((len(cells), domain.dim + 1), 1 / (domain.dim + 1))
        return SamplePoints(space, centres[cells], cells, weights), spacing
    return SamplePoints(space, points[inside], cells[inside], weights[inside]), spacing


def triangle_probes(
    space: Space, triangles: NDArray, cells: NDArray, count: int
) -> tuple[NDArray, SamplePoints]:
    """Cut (n, 3, 3) triangles, each inside one of ``cells``, into about ``count``. Probe their centres."""
    level = _level(space, (count / len(triangles)) ** 0.5)
    pieces = lagrange(2, level).barycentric[subdivision(2, level)]
    corners = space.domain.points[space.domain.cells[cells]]
    along = (triangles - corners[:, :1]) @ np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    weights = pieces.mean(axis=1) @ np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
    small = (pieces @ triangles[:, None]).reshape(-1, 3, 3)
    owners = np.repeat(cells, len(pieces))
    return small, SamplePoints(space, small.mean(axis=1), owners, weights.reshape(len(small), -1))
