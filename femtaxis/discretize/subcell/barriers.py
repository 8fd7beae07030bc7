"""Ways through a cell, and the lines that close them."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..spaces.geometry import mesh_edges, pairs
from ..spaces.simplices import Simplices, split
from .functions import SpatialFunctions
from .tracing import FLOOR, MOST_INTERVALS, trace

_SAMPLES, _MOST_LINKS, _AT_ONCE = 2_000_000, 1_000_000, 300_000  # limits on the time and the memory
_STEPS = 6, (64, 64, 12)  # of the network along an edge: the least, and the most in each dimension
_BLIND_INTERVALS = 256  # for a Python function, in which nothing tells where a thin line lies
_DIP, _NARROW = 1e-5, 1e-4  # of the mean and of the segment: where bisection has closed in on a zero
_NEAR = 1e-3  # of an edge: how close to a vertex the ways around it are tried


def edge_conductivities(functions: SpatialFunctions, segments: Simplices, least: int = 8) -> NDArray:
    """Return the harmonic mean of the one function along each segment: 0 if it is 0 anywhere on it."""
    least = max(least, min(_BLIND_INTERVALS, _AT_ONCE // len(segments))) if functions.opaque else least
    counts = np.clip(np.ceil(2 * functions.details(segments)), least, MOST_INTERVALS).astype(int)
    means = np.empty(len(segments))
    for part in np.array_split(np.arange(len(segments)), min(len(segments), 1 + counts.sum() // _AT_ONCE)):
        budget = _SAMPLES * counts[part].sum() / counts.sum()
        along = trace(functions, segments[part], counts[part], budget, corners=True)
        values = along.values[0]
        closed = values <= 2 * FLOOR * functions.ranges[1, 0]
        if functions.maps and not functions.is_tiled:
            # An interpolated map touches 0 only on a line, but ∫ dx/|x| has no end.
            closed |= (values < _DIP * along.means(values)[along.segments]) & (along.widths < _NARROW)
        resistances = along.means(1 / np.where(closed, 1, values))
        means[part] = np.where(np.bincount(along.segments, closed) > 0, 0, 1 / resistances)
    return means


def least_resistance(functions: SpatialFunctions, simplices: Simplices) -> NDArray:
    """Return for each edge its length over the least resistance of a way between its ends in the simplex."""
    count, dim = len(simplices), simplices.dim
    affordable = (_MOST_LINKS / (count * dim)) ** (1 / dim)
    wanted = min(2 * np.median(functions.details(simplices)), affordable)
    steps = int(np.clip(wanted, _STEPS[0], _STEPS[1][dim - 1]))
    parts = np.rint(split(dim, steps) * steps).astype(int)
    nodes, numbers = np.unique(parts.reshape(-1, dim + 1), axis=0, return_inverse=True)
    links = mesh_edges(numbers.reshape(-1, dim + 1))[0]
    # A slight, lopsided shift keeps the links off the corners of pixels.
    places = nodes / steps * (1 + 1e-4 * np.sqrt(np.arange(2, dim + 3)))
    segments = simplices.inset().parts((places / places.sum(axis=1, keepdims=True))[links])
    means = edge_conductivities(functions, segments, least=1)
    ends, is_open = (links + len(nodes) * np.arange(count)[:, None, None]).reshape(-1, 2), means > 0
    shape = (count * len(nodes),) * 2
    graph = sparse.csr_matrix((segments.lengths[is_open, 0] / means[is_open], ends[is_open].T), shape=shape)
    corners = nodes.argmax(axis=0) + len(nodes) * np.arange(count)[:, None]
    reach = [dijkstra(graph, False, corners[:, a], min_only=True)[corners] for a in range(dim)]
    return simplices.lengths / np.column_stack([reach[a][:, b] for a, b in pairs(dim + 1)])


def pinched(
    functions: SpatialFunctions, simplices: Simplices, cells: NDArray, is_open: NDArray, vertices: NDArray
) -> NDArray:
    """Return the (simplices, edges) to close, since they would lead through a barrier by way of a vertex.

    A diagonal line of pixels has no width where two of them touch. A vertex there belongs to one side only.
    ``vertices`` marks those to examine.
    """
    count = cells.shape[1]
    edge_of = np.zeros((count, count), dtype=int)
    for k, (a, b) in enumerate(pairs(count)):
        edge_of[a, b] = edge_of[b, a] = k
    wedges = np.array([(a, b, c) for a in range(count) for b, c in pairs(count) if a not in (b, c)])
    owners, wedge = np.nonzero(vertices[cells[:, wedges[:, 0]]])
    tips, sides = wedges[wedge, :1], wedges[wedge, 1:]
    local = (1 - _NEAR) * np.eye(count)[tips] + _NEAR * np.eye(count)[sides]
    around = Simplices(simplices.domain, simplices.cells[owners], local @ simplices[owners].inset().corners)
    # A spoke is an edge as seen from one of its ends, and two are linked if one can go from one to the other.
    keys = cells[owners[:, None], tips].astype(np.int64) * len(vertices) + cells[owners[:, None], sides]
    spokes, numbers = np.unique(keys, return_inverse=True)
    numbers, edges = numbers.reshape(-1, 2), edge_of[tips, sides]
    linked = numbers[edge_conductivities(functions, around, least=2) > 0]
    graph = sparse.csr_matrix((np.ones(len(linked)), linked.T), shape=(len(spokes),) * 2)
    side = connected_components(graph, directed=False)[1]
    sizes = np.bincount(side[numbers].ravel(), is_open[owners[:, None], edges].ravel())
    score, best = sizes[side] * len(sizes) + side, np.zeros(len(vertices))
    np.maximum.at(best, spokes // len(vertices), score)
    lost = (score < best[spokes // len(vertices)])[numbers]
    closed = np.zeros(is_open.shape, dtype=bool)
    closed[np.broadcast_to(owners[:, None], lost.shape)[lost], edges[lost]] = True
    return closed
