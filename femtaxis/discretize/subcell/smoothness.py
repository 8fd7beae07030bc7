"""Find the cells in which functions of position are not smooth, and the vertices at which they jump."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from ..spaces.elements import lagrange
from ..spaces.sampling import Sites
from ..spaces.simplices import Simplices, pairs, placed, split
from .chords import sampled
from .functions import SpatialFunctions
from .grading import graded, near_zero
from .tracing import trace

_MISFIT = 5e-3  # of a row's range: a cell may be rough if a cubic misses by more
_RELATIVE_MISFIT = 2e-2  # of the least value in the cell, in a row that is judged by ratios
_JUMP = 1e-4  # of a row's range
_WAVE, _GROWTH = 1.8, 0.5  # a cubic fits a sine and an exponential whose arguments rise by less
_AT_ONCE = 400_000


@dataclass(frozen=True)
class Smoothness:
    """What the mesh makes of each row of a terrain."""

    rough: NDArray  # (rows, cells)
    broken: NDArray  # (rows, vertices): the cells around disagree on the value
    ranges: NDArray  # (2, rows)
    severity: NDArray  # (rows,): the worst miss in a rough cell, relative to the values there
    _ratios: NDArray
    _cells: NDArray
    _nodal: NDArray
    _probed: tuple[NDArray, NDArray]  # some cells, and their own values at their corners

    @cached_property
    def steep(self) -> NDArray:
        """(rows, cells): the change between the corners, as a share of the range."""
        least, most = self._extremes()
        scale = np.ptp(self.ranges, axis=0) + 1e-9 * np.abs(self.ranges[1])
        with np.errstate(all="ignore"):
            return np.nan_to_num((most - least) / scale[:, None], posinf=0)

    @cached_property
    def contrast(self) -> NDArray:
        """(rows, cells): the ratio between the corners, for a positive row that is judged by ratios."""
        contrast = np.ones(self.rough.shape)
        if (is_positive := self._ratios & (self.ranges[0] > 1e-5 * self.ranges[1])).any():
            least, most = self._extremes()
            with np.errstate(all="ignore"):
                contrast[is_positive] = np.nan_to_num(most / least, nan=1, posinf=1)[is_positive]
        return contrast

    def _extremes(self) -> tuple[NDArray, NDArray]:
        corners = self._nodal[:, self._cells]
        corners[:, self._probed[0]] = self._probed[1]
        return reduce(np.minimum, corners.T).T, reduce(np.maximum, corners.T).T


def smoothness(functions: SpatialFunctions, order: int, budget: int) -> Smoothness:
    """Judge for elements of this order. A function that gives no hints gets about ``budget`` probes."""
    domain, rows = functions.domain, len(functions.rows)
    nodal = functions.at(
        _vertex_sites(functions), [*functions.level_sets, *functions.angles, *functions.exponents]
    )
    suspects, near_interface = _suspects(functions, nodal, budget)
    if not len(suspects) and np.isfinite(values := nodal[:rows]).all():
        rough, broken = (np.zeros((rows, len(items)), dtype=bool) for items in (domain.cells, domain.points))
        ranges, probed = (
            np.array([values.min(axis=1), values.max(axis=1)]),
            (suspects, np.empty((rows, 0, 1))),
        )
        return Smoothness(
            rough, broken, ranges, np.zeros(rows), functions.ratios, domain.cells, values, probed
        )
    # A pole at a vertex, like that of 1/x in a radial equation, has no mean, and a quadrature rule avoids it.
    suspects = suspects[~np.isinf(nodal[:rows]).any(axis=0)[domain.cells[suspects]].any(axis=1)]
    fits = _Fits(functions, suspects, nodal[:rows], budget // len(domain.cells) if functions.opaque else 0)
    fits.try_higher_degree(order)
    fits.probe_waves()
    _search_interfaces(functions, fits, np.flatnonzero(near_interface[suspects]))
    if functions.maps:
        suspect = np.flatnonzero(~fits.rough().all(axis=0))
        cells = Simplices.whole(domain, suspects[suspect])
        fine = (functions.details(cells) > 2) | functions.is_tiled  # the corner of a pixel can clip any cell
        for samples in sampled(functions, cells[fine], fits.ranges()):
            fits.compare(suspect[fine][samples.owners], samples.values)
    rough = np.zeros((rows, len(domain.cells)), dtype=bool)
    rough[:, suspects] = fits.rough()
    low, high = (np.full((rows, len(domain.points)), start) for start in (np.inf, -np.inf))
    for row, corners in enumerate(fits.corners):
        np.fmin.at(low[row], domain.cells[suspects], corners)
        np.fmax.at(high[row], domain.cells[suspects], corners)
    with np.errstate(all="ignore"):
        broken = np.isfinite(high - low) & (high - low > fits.allowed(low, _JUMP))
    probed = suspects, fits.corners
    return Smoothness(
        rough, broken, fits.ranges(), fits.severity(), functions.ratios, domain.cells, nodal[:rows], probed
    )


def _vertex_sites(functions: SpatialFunctions) -> Sites:
    domain = functions.domain
    places = np.empty(len(domain.points), dtype=np.int64)
    places[domain.cells.ravel()] = np.arange(domain.cells.size)
    cells, corner = np.divmod(places, domain.dim + 1)
    return placed(domain, cells, np.eye(domain.dim + 1)[corner], domain.points)


def _suspects(functions: SpatialFunctions, nodal: NDArray, budget: int) -> tuple[NDArray, NDArray]:
    """Return the cells that are worth probing, and for all cells whether a guide has a zero nearby."""
    domain, rows, level_sets = functions.domain, len(functions.rows), len(functions.level_sets)
    corners = np.ascontiguousarray(domain.cells.T)
    near_interface, suspect = (np.zeros(len(domain.cells), dtype=bool) for _ in range(2))
    with np.errstate(all="ignore"):
        for k, values in enumerate(nodal[rows:]):
            if k < level_sets:
                near_interface |= near_zero(values[corners].T)
            else:
                rise = _WAVE if k < level_sets + len(functions.angles) else _GROWTH
                suspect |= ~(np.ptp(values[corners], axis=0) < rise)
        if functions.maps or functions.by_region or (functions.opaque and 10 * len(suspect) < budget):
            suspect[:] = True
        elif functions.opaque:
            # On a large mesh, a few probes in each cell and the cells around a hit have to do.
            local = split(domain.dim, max(1, int((budget / len(suspect)) ** (1 / domain.dim)))).mean(axis=1)
            points = np.stack([(local @ x[corners]).ravel() for x in domain.points.T], axis=1)
            cells = np.tile(np.arange(len(suspect)), len(local))
            probed = functions.at(placed(domain, cells, local.repeat(len(suspect), axis=0), points))
            for values, found in zip(nodal[:rows], probed, strict=True):
                around, hit = values[corners], np.zeros(len(values), dtype=bool)
                misses = np.abs(local @ around - found.reshape(len(local), -1)).max(axis=0)
                hit[corners[:, misses > np.maximum(_MISFIT * np.ptp(values), np.ptp(around, axis=0) / 5)]] = (
                    True
                )
                suspect |= hit[corners].any(axis=0)
    return np.flatnonzero(suspect | near_interface), near_interface


def _search_interfaces(functions: SpatialFunctions, fits: "_Fits", near_interface: NDArray) -> None:
    """Look at the zeros of the guides, which the probes may straddle: on the edges, and where they cross."""
    if not len(near_interface):
        return
    cells = Simplices.whole(functions.domain, fits.cells[near_interface]).inset()
    count = cells.corners.shape[1]
    pieces, owners, _ = graded(functions, cells)
    fits.compare(near_interface[owners], functions.at(pieces.sites(np.full((1, count), 1 / count))))
    signs = functions.at_corners(functions.level_sets, cells) > 0
    first, second = np.transpose(pairs(count))
    crossed = np.flatnonzero((signs[:, :, first] != signs[:, :, second]).any(axis=0).ravel())
    if len(crossed):
        along = trace(functions, cells.edges()[crossed], np.ones_like(crossed), fits.ranges(), 2 * _AT_ONCE)
        fits.compare(near_interface[crossed[along.segments] // len(first)], along.values)


class _Fits:
    """By how much polynomials miss the rows in some cells, each with about so many ``probes``."""

    def __init__(self, functions: SpatialFunctions, cells: NDArray, nodal: NDArray, probes: int) -> None:
        self.cells, self._functions, self._nodal, self._probes = cells, functions, nodal, probes
        self._misses, self._low, self._high, self.corners = self._fitted(cells, 3)

    def try_higher_degree(self, order: int) -> None:
        """Clear the cells that are merely large for a smooth wave. A jump or a peak gains little by this."""
        if len(suspect := np.flatnonzero(self.rough().any(axis=0))):
            misses, low, high, _ = self._fitted(self.cells[suspect], max(5, order + 2))
            self._low[:, suspect] = np.minimum(self._low[:, suspect], low)
            self._high[:, suspect] = np.maximum(self._high[:, suspect], high)
            with np.errstate(invalid="ignore"):
                is_smooth = misses <= self.allowed(self._low[:, suspect], _MISFIT) * min(order / 5, 1)
            is_smooth &= self._misses[:, suspect] < 0.2 * np.ptp(self.ranges(), axis=0)[:, None]
            self._misses[:, suspect] *= ~is_smooth

    def probe_waves(self) -> None:
        """Probe again, far more densely, the cells that hold several waves of a formula."""
        functions = self._functions
        if functions.angles:
            smooth = np.flatnonzero(~self.rough().all(axis=0))
            cells = Simplices.whole(functions.domain, self.cells[smooth]).inset()
            if (waved := functions.details(cells) > 3).any():
                count = functions.domain.dim + 1
                local = np.random.default_rng(1).dirichlet(np.ones(count), 64)
                self.compare(smooth[waved].repeat(len(local)), functions.at(cells[waved].sites(local)))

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

    def allowed(self, least: NDArray, share: float) -> NDArray:
        low, high = self.ranges()[:, :, None]
        allowed = share * (high - low)
        if (relative := self._functions.ratios[:, None] & (low >= 0)).any():
            # A row that only fades to nothing, like a tail or a root, is not rough for that.
            allowed = np.where(relative, np.clip(_RELATIVE_MISFIT * least, 1e-4 * allowed, allowed), allowed)
        return allowed + 1e-11 * np.maximum(-low, high)

    def rough(self) -> NDArray:
        with np.errstate(invalid="ignore"):
            return np.isfinite(self._misses) & (self._misses > self.allowed(self._low, _MISFIT))

    def severity(self) -> NDArray:
        least = 1e-3 * np.abs(self.ranges()).max(axis=0)[:, None]
        with np.errstate(all="ignore"):
            misses = self._misses / np.maximum(np.maximum(-self._low, self._high), least)
            return np.where(self.rough(), misses, 0).max(axis=1, initial=0)

    def _fitted(self, cells: NDArray, degree: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return (rows, cells) misses, least and largest values, and the values at the corners."""
        domain, rows = self._functions.domain, len(self._functions.rows)
        steps = int(np.clip(self._probes ** (1 / domain.dim), 2, (1024, 32, 8)[domain.dim - 1]))
        probes, basis = _probes(domain.dim, steps, degree)
        misses, low, high = np.empty((3, rows, len(cells)))
        corners = np.empty((rows, len(cells), domain.dim + 1))
        for part in np.array_split(np.arange(len(cells)), 1 + len(cells) * len(probes) // _AT_ONCE):
            sites = Simplices.whole(domain, cells[part]).inset().sites(probes)
            values = self._functions.at(sites).reshape(rows, len(part), len(probes))
            corners[:, part] = values[:, :, : domain.dim + 1]
            low[:, part], high[:, part] = values.min(axis=2), values.max(axis=2)
            with np.errstate(all="ignore"):
                misses[:, part] = np.abs(values @ basis @ basis.T - values).max(axis=2)
        return misses, low, high, corners


@cache
def _probes(dim: int, steps: int, degree: int) -> tuple[NDArray, NDArray]:
    """Return the corners, two lattices and points that no wave can alias, and polynomials there."""
    scattered = np.random.default_rng(0).dirichlet(np.full(dim + 1, 2.0), 6 if degree == 3 else 30)
    probes = np.vstack([lagrange(dim, degree + 1).barycentric, split(dim, steps).mean(axis=1), scattered])
    return probes, np.linalg.qr(lagrange(dim, degree).tabulate(probes)[0])[0]
