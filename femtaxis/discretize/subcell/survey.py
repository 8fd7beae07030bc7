"""Find the cells in which functions of position are not smooth, and the vertices at which they jump."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from ..elements import lagrange
from ..sampling import node_sites
from ..space import Space
from .chords import clouds
from .grading import graded, near_zero
from .simplices import Simplices, pairs, split
from .terrain import Terrain
from .tracing import trace

_MISFIT = 5e-3  # of a row's range: a cell is rough if a cubic misses by more
_RELATIVE_MISFIT = 2e-2  # of the least value in the cell, in a row that is judged by ratios
_JUMP = 1e-4  # of a row's range
_PROBES = 200_000  # for a function that gives no hints
_AT_ONCE = 400_000


@dataclass(frozen=True)
class Survey:
    """What the mesh makes of each row of a terrain."""

    rough: NDArray  # (rows, cells)
    broken: NDArray  # (rows, vertices): the cells around disagree on the value
    ranges: NDArray  # (2, rows)
    steep: NDArray  # (rows, cells): the change within the cell, as a share of the range
    contrast: NDArray  # (rows, cells): the ratio within the cell, for a positive row that is judged by ratios
    severity: NDArray  # (rows,): the worst miss in a rough cell, relative to the values there


def survey(terrain: Terrain, vertices: Space) -> Survey:
    """``vertices`` is the space of order 1."""
    domain, rows = terrain.domain, len(terrain.rows)
    hints = [*terrain.guides, *terrain.phases, *terrain.exponents]
    nodal = terrain.at(node_sites(vertices), hints)
    suspects, guided = _suspects(terrain, nodal)
    # A pole at a vertex, like that of 1/x in a radial equation, has no mean, and a quadrature rule avoids it.
    suspects = suspects[~np.isinf(nodal[:rows]).any(axis=0)[domain.cells[suspects]].any(axis=1)]
    probes = _probes(domain.dim, _PROBES // max(len(suspects), 1) if terrain.opaque else 0)
    fits = _Fits(terrain, suspects, probes, nodal[:rows])
    _search_along_guides(terrain, fits, np.flatnonzero(guided[suspects]))
    if terrain.maps:
        doubtful = np.flatnonzero(~fits.rough().all(axis=0))
        cells = Simplices.whole(domain, suspects[doubtful])
        fine = (terrain.details(cells) > 2) | terrain.is_tiled  # the corner of a pixel can clip any cell
        for cloud in clouds(terrain, cells[fine], fits.ranges()):
            fits.compare(doubtful[fine][cloud.owners], cloud.values)
    ranges = fits.ranges()
    rough = np.zeros((rows, len(domain.cells)), dtype=bool)
    rough[:, suspects] = fits.rough()
    low, high = (np.full((rows, len(domain.points)), start) for start in (np.inf, -np.inf))
    for row, corners in enumerate(fits.corners):
        np.fmin.at(low[row], domain.cells[suspects], corners)
        np.fmax.at(high[row], domain.cells[suspects], corners)
    with np.errstate(all="ignore"):
        broken = np.isfinite(high - low) & (high - low > fits.allowed(low, _JUMP, _RELATIVE_MISFIT))
        corners = nodal[:rows, domain.cells]
        corners[:, suspects] = fits.corners
        least, most = reduce(np.minimum, corners.T).T, reduce(np.maximum, corners.T).T
        steep = np.nan_to_num(
            (most - least) / (np.ptp(ranges, axis=0) + 1e-9 * np.abs(ranges[1]))[:, None], posinf=0
        )
        is_positive = terrain.ratios & (ranges[0] > 1e-5 * ranges[1])
        contrast = np.where(is_positive[:, None], np.nan_to_num(most / least, nan=1, posinf=1), 1)
    return Survey(rough, broken, ranges, steep, contrast, fits.severity())


def _suspects(terrain: Terrain, nodal: NDArray) -> tuple[NDArray, NDArray]:
    """Return the cells that are worth probing, and for all cells whether a guide has a zero nearby."""
    cells, rows, guides = terrain.domain.cells, len(terrain.rows), len(terrain.guides)
    guided, suspect = (np.zeros(len(cells), dtype=bool) for _ in range(2))
    with np.errstate(all="ignore"):
        for k, values in enumerate(nodal[rows:]):
            if k < guides:
                guided |= near_zero(values[cells])
            else:
                suspect |= ~(np.ptp(values[cells], axis=1) < 0.5)
        if terrain.maps or terrain.by_region or (terrain.opaque and len(cells) < _PROBES / 10):
            suspect[:] = True
        elif terrain.opaque:
            # On a large mesh, one probe in each cell and the cells around a hit have to do.
            count = cells.shape[1]
            middle = Simplices.whole(terrain.domain, np.arange(len(cells))).sites(
                np.full((1, count), 1 / count)
            )
            for values, centres in zip(nodal[:rows], terrain.at(middle), strict=True):
                hit = np.zeros(len(values), dtype=bool)
                hit[cells[np.abs(values[cells].mean(axis=1) - centres) > _MISFIT / 2 * np.ptp(values)]] = True
                suspect |= hit[cells].any(axis=1)
    return np.flatnonzero(suspect | guided), guided


def _search_along_guides(terrain: Terrain, fits: "_Fits", guided: NDArray) -> None:
    """Look at the zeros of the guides, which the probes may straddle: on the edges, and where they cross."""
    if not len(guided):
        return
    cells = Simplices.whole(terrain.domain, fits.cells[guided]).inset()
    count = cells.corners.shape[1]
    pieces, owners, _ = graded(terrain, cells)
    fits.compare(guided[owners], terrain.at(pieces.sites(np.full((1, count), 1 / count))))
    signs = terrain.at_corners(terrain.guides, cells) > 0
    first, second = np.transpose(pairs(count))
    crossed = np.flatnonzero((signs[:, :, first] != signs[:, :, second]).any(axis=0).ravel())
    if len(crossed):
        along = trace(terrain, cells.edges()[crossed], np.ones_like(crossed), fits.ranges(), 2 * _AT_ONCE)
        fits.compare(guided[crossed[along.segments] // len(first)], along.values)


class _Fits:
    """By how much cubics miss the rows in some cells."""

    def __init__(self, terrain: Terrain, cells: NDArray, probes: NDArray, nodal: NDArray) -> None:
        self.cells, self._terrain = cells, terrain
        rows, basis = len(terrain.rows), lagrange(terrain.domain.dim, 3).tabulate(probes)[0]
        solver = np.linalg.pinv(basis).T
        self.corners = np.empty((rows, len(cells), probes.shape[1]))
        self._misses, self._low, self._high = np.empty((3, rows, len(cells)))
        for part in np.array_split(np.arange(len(cells)), 1 + len(cells) * len(probes) // _AT_ONCE):
            sites = Simplices.whole(terrain.domain, cells[part]).inset().sites(probes)
            values = terrain.at(sites).reshape(rows, len(part), len(probes))
            self.corners[:, part] = values[:, :, : probes.shape[1]]
            self._low[:, part], self._high[:, part] = values.min(axis=2), values.max(axis=2)
            with np.errstate(all="ignore"):
                self._misses[:, part] = np.abs(values @ solver @ basis.T - values).max(axis=2)
        self._nodal = nodal

    def compare(self, owners: NDArray, values: NDArray) -> None:
        """Count further values as misses by as much as they lie well beyond those of the probes."""
        for row, found in enumerate(values):
            low, high = self._low[row, owners], self._high[row, owners]
            with np.errstate(invalid="ignore"):
                beyond = np.maximum(low - found, found - high) - (high - low) / 4
                chosen = np.flatnonzero(np.isfinite(beyond) & (beyond > 0))
            np.maximum.at(self._misses[row], owners[chosen], beyond[chosen])
            np.minimum.at(self._low[row], owners[chosen], found[chosen])
            np.maximum.at(self._high[row], owners[chosen], found[chosen])

    def ranges(self) -> NDArray:
        seen = np.hstack([self._nodal, self._low, self._high])
        known = np.isfinite(seen)
        ends = [seen.min(axis=1, where=known, initial=np.inf), seen.max(axis=1, where=known, initial=-np.inf)]
        return np.nan_to_num(ends, posinf=0, neginf=0)

    def allowed(self, least: NDArray, share: float, relative: float) -> NDArray:
        low, high = self.ranges()[:, :, None]
        allowed = share * (high - low)
        # A row that only fades to nothing, like a tail or a root, is not rough for that.
        strict = np.clip(relative * least, 1e-4 * allowed, allowed)
        allowed = np.where(self._terrain.ratios[:, None] & (low >= 0), strict, allowed)
        return allowed + 1e-11 * np.maximum(-low, high)

    def rough(self) -> NDArray:
        with np.errstate(invalid="ignore"):
            allowed = self.allowed(self._low, _MISFIT, _RELATIVE_MISFIT)
            return np.isfinite(self._misses) & (self._misses > allowed)

    def severity(self) -> NDArray:
        size = np.maximum(
            np.maximum(-self._low, self._high), 1e-3 * np.abs(self.ranges()).max(axis=0)[:, None]
        )
        with np.errstate(all="ignore"):
            return np.where(self.rough(), self._misses / size, 0).max(axis=1, initial=0)


@cache
def _probes(dim: int, wanted: int) -> NDArray:
    """Return the corners, a lattice, and scattered points that no wave can alias."""
    steps = int(np.clip(wanted ** (1 / dim), 2, (1024, 32, 8)[dim - 1]))
    scattered = np.random.default_rng(0).dirichlet(np.full(dim + 1, 2.0), 4)
    return np.vstack([lagrange(dim, 4).barycentric, split(dim, steps).mean(axis=1), scattered])
