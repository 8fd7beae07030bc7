"""A regular grid behind the mesh, on which a convolution is a product of Fourier transforms.

With the B-splines B_g of the grid, K(x − x') ≈ Σ B_g(x) G_(g−h) B_h(x'), as in the particle-mesh methods of
Hockney and Eastwood (1988). The grid depends on the mesh alone, so a result is smooth in the kernel's reach.
"""

import math
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from femtaxis.domains.domain import Domain, translations_of
from femtaxis.support.errors import FemtaxisError

from ..spaces.elements import lagrange, quadrature
from ..spaces.simplices import LowOrderMesh, split
from ..spaces.space import Space

# By dimension, a grid this large costs little beside the rest of a step, so a small mesh gets a finer one.
_CHEAP_POINTS = {1: 1024, 2: 16_000, 3: 16_000}
# A graded or straggling mesh gets no more points than this for each node, or than this in all.
_POINTS_PER_NODE, _MANY_POINTS = 12, 1_000_000
_NEARLY = 0.9837  # keeps a ratio that is a whole number on a regular mesh from being rounded either way
_PARTS_PER_STEP = 0.73  # of a cell, for each step of the grid that it spans
_ENTRIES_AT_ONCE = 1_000_000
_WHOLE = 1e-6  # how far a sum of translations may be from a whole number of each


class BackgroundGrid:
    """Its point g lies at origin + g @ ``steps``. The first axes follow the periodic walls, and wrap around.

    The splines have the ``degree`` 1, which keeps signs, or 3, which is accurate.
    """

    def __init__(self, space: Space, degree: int) -> None:
        domain, self.degree = space.domain, degree
        axes, periods = _axes(domain)
        along = domain.points @ np.linalg.inv(axes)
        self.wraps, lengths = np.arange(domain.dim) < len(periods), np.ptp(along, axis=0)
        extents = _extents(along[domain.cells])
        steps = np.exp(np.log(extents).mean(axis=0))  # so the many small cells of a graded mesh count most
        steps[self.wraps] = periods / np.ceil(periods / steps[self.wraps] - (1 - _NEARLY))
        #: About the distance between nodes.
        self.resolution = float(steps.max()) / space.order
        count = np.prod(lengths / steps)
        finer = max(space.order, math.ceil(_NEARLY * (_CHEAP_POINTS[domain.dim] / count) ** (1 / domain.dim)))
        steps /= min(finer, (max(_POINTS_PER_NODE * space.size, _MANY_POINTS) / count) ** (1 / domain.dim))
        rounds = np.ceil(periods / steps[self.wraps] - (1 - _NEARLY))
        steps[self.wraps] = periods / rounds
        # Centred on the domain, to keep its mirror symmetries.
        halves = np.ceil(lengths / steps / 2 + (1 - _NEARLY)) + degree // 2
        self.shape = np.append(rounds, 2 * halves[len(periods) :] + 1).astype(int)
        self.steps, self.spacing = axes * steps[:, None], float(steps.max())
        self._origin = ((along.min(axis=0) + lengths / 2) / steps - halves) @ self.steps
        self._inverse = np.linalg.inv(self.steps)

    def span(self, radius: float) -> NDArray:
        """Return how many steps along each axis a ball reaches."""
        return np.ceil(radius * np.linalg.norm(self._inverse, axis=0))

    def splines(self, points: NDArray) -> sparse.csr_array:
        """Return the (points, grid) values of the splines."""
        places = (points - self._origin) @ self._inverse
        columns, values = np.zeros((len(points), 1), np.int32), np.ones((len(points), 1))
        for along, count in zip(places.T, self.shape.tolist(), strict=True):
            indices, weights = spline_weights(along, self.degree)
            columns = (columns[:, :, None] * count + (indices % count)[:, None]).reshape(len(points), -1)
            values = (values[:, :, None] * weights[:, None]).reshape(len(points), -1)
        return _by_rows(values, columns, int(self.shape.prod()))

    def moments(self, space: Space, is_lumped: bool) -> sparse.csr_array:
        """Return the (nodes, grid) integrals ∫ φ B. Lumped values are linear between the nodes."""
        dim, order = space.domain.dim, 1 if is_lumped else space.order
        cells = LowOrderMesh(space).cells if order < space.order else space.cell_nodes
        corners = space.nodes[cells[:, : dim + 1]]
        sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dim)
        parts = []
        for owners, places, weights in (self._cut_segments if dim == 1 else self._split_cells)(
            corners, order
        ):
            points = (places @ corners[owners]).reshape(-1, dim)
            table = lagrange(dim, order).tabulate(places.reshape(-1, dim + 1))[0]
            values = table.reshape(*places.shape[:-1], -1) * (weights * sizes[owners, None])[..., None]
            nodes = cells[owners].repeat(places.shape[-2], axis=0)
            weighted = _by_rows(values.reshape(nodes.shape), nodes, space.size)
            parts.append(weighted.T.tocsr() @ self.splines(points))
        while len(parts) > 1:
            parts = [reduce(sparse.csr_array.__add__, parts[k : k + 4]) for k in range(0, len(parts), 4)]
        return sparse.csr_array(parts[0])

    def _cut_segments(self, corners: NDArray, order: int) -> list[tuple[NDArray, NDArray, NDArray]]:
        """Return the exact rule of a line: the cell, places and weights of each piece between grid points."""
        ends = ((corners - self._origin) @ self._inverse)[:, :, 0]
        counts = (np.ceil(ends.max(axis=1)) - np.floor(ends.min(axis=1))).astype(int)
        owners = np.arange(len(ends)).repeat(counts)
        starts = (
            np.floor(ends.min(axis=1))[owners] + np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        )
        cuts = ((starts[:, None] + [0, 1] - ends[owners, :1]) / np.diff(ends)[owners]).clip(0, 1)
        points, weights = quadrature(1, (order + self.degree + 1) // 2)
        shares = cuts @ points.T
        return [(owners, np.stack([1 - shares, shares], axis=2), np.abs(np.diff(cuts)) * weights)]

    def _split_cells(self, corners: NDArray, order: int) -> list[tuple[NDArray, NDArray, NDArray]]:
        """Return rules on parts of the cells that are about a step wide. They keep a cell's mass."""
        dim, rules = corners.shape[2], []
        widths = reduce(np.maximum, _extents(corners @ self._inverse).T)
        levels = np.ceil(_PARTS_PER_STEP * widths).astype(int)
        points, weights = quadrature(dim, (self.degree + 1) // 2)
        for level in np.unique(levels).tolist():
            places, chosen = (
                (points @ split(dim, level)).reshape(-1, dim + 1),
                np.flatnonzero(levels == level),
            )
            batches = min(
                len(chosen), 1 + len(chosen) * len(places) * (self.degree + 1) ** dim // _ENTRIES_AT_ONCE
            )
            shares = np.tile(weights, level**dim) / level**dim
            rules += [(owners, places, shares) for owners in np.array_split(chosen, batches)]
        return rules


#: The last of each domain, which the runs of a study then share.
_GRIDS: WeakKeyDictionary[Domain, tuple[tuple, BackgroundGrid, sparse.csr_array]] = WeakKeyDictionary()


def grid_of(space: Space, degree: int, is_lumped: bool) -> tuple[BackgroundGrid, sparse.csr_array]:
    """Return the grid behind a space, and its `moments`."""
    key, known = (space.order, degree, is_lumped), _GRIDS.get(space.domain)
    if known is None or known[0] != key:
        grid = BackgroundGrid(space, degree)
        known = _GRIDS[space.domain] = key, grid, grid.moments(space, is_lumped)
    return known[1:]


def spline_weights(places: NDArray, degree: int) -> tuple[NDArray, NDArray]:
    """Return the whole numbers whose splines meet each place, and their values there."""
    below = np.floor(places)
    s = places - below
    r = 1 - s
    cubic = (
        []
        if degree == 1
        else [r * r * r / 6, 2 / 3 - s * s * (1 - s / 2), 2 / 3 - r * r * (1 - r / 2), s * s * s / 6]
    )
    indices = below.astype(np.int32)[:, None] + (np.arange(degree + 1, dtype=np.int32) - degree // 2)
    return indices, np.column_stack(cubic or [r, s])


def _extents(corners: NDArray) -> NDArray:
    """Return np.ptp(corners, axis=1), which is slow along so short an axis."""
    return reduce(np.maximum, corners.swapaxes(0, 1)) - reduce(np.minimum, corners.swapaxes(0, 1))


def _by_rows(values: NDArray, columns: NDArray, count: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel().astype(np.int32), starts), (len(values), count))


def _axes(domain: Domain) -> tuple[NDArray, NDArray]:
    """Return unit vectors as rows, first those along the periods, and the length of each period."""
    translations = translations_of(domain)
    if not len(translations):
        return np.eye(domain.dim), np.empty(0)
    basis = np.empty((0, domain.dim))
    for translation in sorted(translations, key=lambda row: round(row @ row / (translations**2).sum(), 3)):
        if np.linalg.matrix_rank(np.vstack([basis, translation]), rtol=_WHOLE) > len(basis):
            basis = np.vstack([basis, translation])
    multiples = translations @ np.linalg.pinv(basis)
    if np.abs(multiples - np.round(multiples)).max() > _WHOLE:
        raise FemtaxisError("A kernel cannot wrap around these periodic walls, as their copies do not tile.")
    periods = np.linalg.norm(basis, axis=1)
    return np.vstack([basis / periods[:, None], linalg.null_space(basis).T]), periods
