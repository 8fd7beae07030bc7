"""Find the cells in which functions of position are not smooth, and the vertices at which they jump."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import seams_of
from femtaxis.domains.seams import twin_pairs

from ..spaces.elements import lagrange
from ..spaces.geometry import pairs
from ..spaces.sampling import node_sites
from ..spaces.simplices import Simplices, placed, split
from ..spaces.space import space_of
from .chords import sampled
from .functions import SpatialFunctions
from .grading import graded, near_zero
from .tracing import trace

_MISFIT = 5e-3  # of a row's range: a cell may be rough if a cubic misses by more
_RELATIVE_MISFIT = 2e-2  # of the least value in the cell, in a row that is judged by ratios
_JUMP = 1e-4  # of a row's range: cells that differ by more at a vertex have a jump between them
_TAIL = 1e-4  # the least share of a misfit that is allowed: a row that fades to nothing is not rough for that
_ROUND_OFF, _FLAT = 1e-11, 1e-9  # of a row's size: a smaller misfit is none, and a smaller range is none
_NEAR_ZERO = 1e-5  # of a row's largest value: if it gets this low, its ratios tell nothing
_NEGLIGIBLE = 1e-3  # of a row's size: a miss among lower values is measured against this
_GROSS = 0.2  # of a range: a cubic that misses by more has met no smooth wave
_LEAST_PROBES, _MOST_STEPS = 10, (1024, 32, 8)  # that a fit needs in a cell; along an edge in each dimension
_WAVE_PROBES = 64  # at random, so that no wave is in step with them
_WAVE, _GROWTH = 1.8, 0.5  # a cubic fits a sine and an exponential whose arguments rise by less
_AT_ONCE = 400_000  # probes, to limit the memory


@dataclass(frozen=True)
class Smoothness:
    """Smoothness indicators of each row, from the residuals of polynomial fits in the cells."""

    rough: NDArray  # (rows, cells)
    jumps: NDArray  # (rows, vertices): the cells around disagree on the value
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
        scale = np.ptp(self.ranges, axis=0) + _FLAT * np.abs(self.ranges[1])
        with np.errstate(all="ignore"):
            return np.nan_to_num((most - least) / scale[:, None], posinf=0)

    @cached_property
    def contrast(self) -> NDArray:
        """(rows, cells): the ratio between the corners, for a positive row that is judged by ratios."""
        contrast = np.ones(self.rough.shape)
        if (is_positive := self._ratios & (self.ranges[0] > _NEAR_ZERO * self.ranges[1])).any():
            least, most = self._extremes()
            with np.errstate(all="ignore"):
                contrast[is_positive] = np.nan_to_num(most / least, nan=1, posinf=1)[is_positive]
        return contrast

    def _extremes(self) -> tuple[NDArray, NDArray]:
        corners = self._nodal[:, self._cells]
        corners[:, self._probed[0]] = self._probed[1]
        return reduce(np.minimum, corners.T).T, reduce(np.maximum, corners.T).T


def smoothness(functions: SpatialFunctions, order: int, budget: int, wraps: bool = True) -> Smoothness:
    """Judge for elements of this order. A function that gives no hints gets about ``budget`` probes.

    If it ``wraps`` around a periodic domain, it jumps where the two sides of a seam disagree.
    """
    found = _as_drawn(functions, order, budget)
    return _across_seams(functions, found) if wraps and seams_of(functions.domain) else found


def _across_seams(functions: SpatialFunctions, found: Smoothness) -> Smoothness:
    domain, twins = functions.domain, space_of(functions.domain, 1).twins
    on_seam = np.isin(domain.cells, twin_pairs(seams_of(domain)))
    cells = np.flatnonzero(on_seam.any(axis=1))
    corners = functions.at(Simplices.whole(domain, cells).inset().sites(np.eye(domain.dim + 1)))
    chosen = on_seam[cells].ravel()
    points = twins[domain.cells[cells].ravel()[chosen]]
    low, high = (np.full(found.jumps.shape, start) for start in (np.inf, -np.inf))
    for row, values in enumerate(corners[:, chosen]):
        np.fmin.at(low[row], points, values)
        np.fmax.at(high[row], points, values)
    allowed = _JUMP * np.ptp(found.ranges, axis=0) + _ROUND_OFF * np.abs(found.ranges).max(axis=0)
    with np.errstate(all="ignore"):
        jumps = np.isfinite(high - low) & (high - low > allowed[:, None])
    return replace(found, jumps=found.jumps | jumps[:, twins])


def _as_drawn(functions: SpatialFunctions, order: int, budget: int) -> Smoothness:
    domain, rows = functions.domain, len(functions.rows)
    hints = [*functions.level_sets, *functions.angles, *functions.exponents]
    nodal = functions.at(node_sites(space_of(domain, 1)), hints)
    (suspects, near_interface), nodal = _suspects(functions, nodal, budget), nodal[:rows]
    rough, jumps = (np.zeros((rows, len(items)), dtype=bool) for items in (domain.cells, domain.points))
    known = functions.ratios, domain.cells, nodal
    if not len(suspects) and np.isfinite(nodal).all():
        ranges, probed = np.array([nodal.min(axis=1), nodal.max(axis=1)]), (suspects, np.empty((rows, 0, 1)))
        return Smoothness(rough, jumps, ranges, np.zeros(rows), *known, probed)
    # A pole at a vertex, like that of 1/x in a radial equation, has no mean, and a quadrature rule avoids it.
    suspects = suspects[~np.isinf(nodal).any(axis=0)[domain.cells[suspects]].any(axis=1)]
    fits = _Fits(functions, suspects, nodal, budget // len(domain.cells) if functions.opaque else 0)
    fits.try_higher_degree(order)
    fits.probe_waves()
    fits.probe_interfaces(np.flatnonzero(near_interface[suspects]))
    fits.probe_maps()
    rough[:, suspects] = fits.rough()
    low, high = (np.full((rows, len(domain.points)), start) for start in (np.inf, -np.inf))
    for row, corners in enumerate(fits.corners):
        np.fmin.at(low[row], domain.cells[suspects], corners)
        np.fmax.at(high[row], domain.cells[suspects], corners)
    with np.errstate(all="ignore"):
        jumps = np.isfinite(high - low) & (high - low > fits.allowed(low, _JUMP))
    probed = suspects, fits.corners
    return Smoothness(rough, jumps, fits.ranges(), fits.severity(), *known, probed)


def _suspects(functions: SpatialFunctions, nodal: NDArray, budget: int) -> tuple[NDArray, NDArray]:
    """Return the cells that are worth probing, and for all cells whether a level set has a zero nearby."""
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
        if (
            functions.maps
            or functions.by_region
            or (functions.opaque and _LEAST_PROBES * len(suspect) < budget)
        ):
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
                allowed = np.maximum(_MISFIT * np.ptp(values), np.ptp(around, axis=0) / 5)
                hit[corners[:, misses > allowed]] = True
                suspect |= hit[corners].any(axis=0)
    return np.flatnonzero(suspect | near_interface), near_interface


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
            is_smooth &= self._misses[:, suspect] < _GROSS * np.ptp(self.ranges(), axis=0)[:, None]
            self._misses[:, suspect] *= ~is_smooth

    def probe_waves(self) -> None:
        """Probe again, far more densely, the cells that hold several waves of a formula."""
        if (functions := self._functions).angles:
            smooth = np.flatnonzero(~self.rough().all(axis=0))
            cells = Simplices.whole(functions.domain, self.cells[smooth]).inset()
            if (waved := functions.details(cells) > 3).any():
                local = np.random.default_rng(1).dirichlet(np.ones(cells.dim + 1), _WAVE_PROBES)
                self._compare(smooth[waved].repeat(len(local)), functions.at(cells[waved].sites(local)))

    def probe_interfaces(self, near: NDArray) -> None:
        """Probe the zeros of the level sets, which may lie between probes: on edges, and at crossings."""
        if not len(near):
            return
        functions, count = self._functions, self._functions.domain.dim + 1
        cells = Simplices.whole(functions.domain, self.cells[near]).inset()
        pieces, owners, _ = graded(functions, cells)
        self._compare(near[owners], functions.at(pieces.sites(np.full((1, count), 1 / count))))
        signs = (functions.at_corners(functions.level_sets, cells) > 0)[:, :, pairs(count)]
        if len(cut := np.flatnonzero((signs[..., 0] != signs[..., 1]).any(axis=0))):
            edges = cells.edges()[cut]
            along = trace(functions.within(self.ranges()), edges, np.ones_like(cut), 2 * _AT_ONCE)
            self._compare(near[cut[along.segments] // signs.shape[2]], along.values)

    def probe_maps(self) -> None:
        """Sample the cells that hold several pixels, or all: the corner of a flat pixel can clip any cell."""
        if (functions := self._functions).maps:
            smooth = np.flatnonzero(~self.rough().all(axis=0))
            cells = Simplices.whole(functions.domain, self.cells[smooth])
            fine = (functions.details(cells) > 2) | functions.is_tiled
            for samples in sampled(functions.within(self.ranges()), cells[fine]):
                self._compare(smooth[fine][samples.owners], samples.values)

    def _compare(self, owners: NDArray, values: NDArray) -> None:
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
            allowed = np.where(relative, np.clip(_RELATIVE_MISFIT * least, _TAIL * allowed, allowed), allowed)
        return allowed + _ROUND_OFF * np.maximum(-low, high)

    def rough(self) -> NDArray:
        with np.errstate(invalid="ignore"):
            return np.isfinite(self._misses) & (self._misses > self.allowed(self._low, _MISFIT))

    def severity(self) -> NDArray:
        least = _NEGLIGIBLE * np.abs(self.ranges()).max(axis=0)[:, None]
        with np.errstate(all="ignore"):
            misses = self._misses / np.maximum(np.maximum(-self._low, self._high), least)
            return np.where(self.rough(), misses, 0).max(axis=1, initial=0)

    def _fitted(self, cells: NDArray, degree: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return (rows, cells) misses, least and largest values, and the values at the corners."""
        domain, rows = self._functions.domain, len(self._functions.rows)
        steps = int(np.clip(self._probes ** (1 / domain.dim), 2, _MOST_STEPS[domain.dim - 1]))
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
    """Return the corners, two regular sets and points that no wave can alias, and polynomials there."""
    scattered = np.random.default_rng(0).dirichlet(np.full(dim + 1, 2.0), 6 if degree == 3 else 30)
    probes = np.vstack([lagrange(dim, degree + 1).barycentric, split(dim, steps).mean(axis=1), scattered])
    return probes, np.linalg.qr(lagrange(dim, degree).tabulate(probes)[0])[0]
