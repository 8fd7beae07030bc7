"""What the edges of a rough cell conduct, for the flux D ∇u.

Where D varies in one direction n only, as at a border, a road or in layers, the exact solutions are made of
ξ = ∫ dn/D and the coordinates along the layers. Each edge then conducts by the harmonic mean of D along it,
which is exact for ξ, and a correction that ξ does not feel makes the plain mean hold along the layers. Any
other mosaic conducts as the effective medium of Bruggeman (1935), for grains stretched as its own are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..spaces.elements import quadrature
from ..spaces.geometry import corner_gradients, pairs
from ..spaces.simplices import Simplices
from .barriers import edge_conductivities, least_resistance
from .chords import Chords, chords, samples_of
from .functions import SpatialFunctions
from .tracing import FLOOR, trace

_BINS, _SPAN = 24, 14  # of log D, and their span: lower values share the first, or zeros would stretch it
_BISECTIONS = 18  # of log k between its two bounds, which leave an error of 2⁻¹⁹ of that interval
# Of the effective medium: an edge and a phase so low may hide a barrier, and a best way so low shows one.
_LOW_EDGE, _LOW_PHASE, _LOW_WAY = 0.1, 0.03, 0.25
_LAYERED, _LAYERED_SQUARED = 0.3, 0.06  # layers vary by less along than this, against across; and in squares
_BORDER = 0.7  # of the variation of D: if so much is a net rise, there is one border
_THIN = 0.03  # the ratio of the variances across and along a phase that is a line
_INTERVALS = 12, 512  # on a line along an axis: enough to meet the grains, and a limit on the cost
_SINGULAR = 1e3  # the growth of the slopes at which the corners tell nothing of them
_CLOSED, _ROUND_OFF = 1e-9, 1e-12  # of the mean of D, for an edge that conducts nothing; of an eigenvalue


@dataclass(frozen=True)
class Conductance:
    weights: NDArray  # (simplices, edges), which take the place of −D ∫ ∇λ_a · ∇λ_b
    closures: NDArray  # (simplices,): how often a barrier begins or ends, on a way across
    means: NDArray  # (2, simplices): the plain and the harmonic mean of D
    normals: NDArray  # (simplices, coordinates): of the layers, or 0 in a mosaic


class _Microstructure:
    """The statistics of D in each simplex: its histogram, with the mean ``levels`` of D in the bins."""

    def __init__(self, functions: SpatialFunctions, simplices: Simplices) -> None:
        count, corners = len(simplices), simplices.dim + 1
        self.fractions, self.levels = np.zeros((2, count, _BINS))
        self.harmonic, self.closures = np.zeros((2, count))
        # The means of |t · ∇D| and of t · ∇D for each edge t, and those of λ_a λ_b where D is unusual.
        self.variations, self.rises = np.zeros((2, count, len(pairs(corners))))
        self.moments = np.zeros((count, corners, corners))
        for batch in chords(functions, simplices):
            self._add(batch, functions.ranges)
        self.arithmetic = (self.fractions * self.levels).sum(axis=1)

    def _add(self, batch: Chords, ranges: NDArray) -> None:
        chosen, (owners, weights, places, values) = batch.chosen, samples_of(batch, ranges)
        owners, values = np.searchsorted(chosen, owners), np.maximum(values[0], FLOOR * ranges[1, 0])
        logs, starts = np.log(values), np.flatnonzero(np.diff(owners, prepend=-1))
        high = np.maximum.reduceat(logs, starts)
        low = np.maximum(np.minimum.reduceat(logs, starts), high - _SPAN)
        bins = ((logs - low[owners]) / (high - low + 1e-9)[owners]).clip(0) * _BINS
        fractions, sums = (
            np.bincount(owners * _BINS + bins.astype(int), w, len(chosen) * _BINS).reshape(-1, _BINS)
            for w in (weights, weights * values)
        )
        self.fractions[chosen], self.levels[chosen] = fractions, sums / (fractions + 1e-300)
        self.harmonic[chosen] = 1 / np.bincount(owners, weights / values)
        self.variations[chosen], self.rises[chosen] = batch.variations(values), batch.variations(values, True)
        self.closures[chosen] = batch.variations(1.0 * (values <= 2 * FLOOR * ranges[1, 0])).max(axis=1)
        usual = self.levels[chosen, fractions.argmax(axis=1)][owners]
        unusual = weights * ((values - usual) / (values + usual)) ** 2
        for a, b in np.ndindex(self.moments.shape[1:]):
            self.moments[chosen, a, b] = np.bincount(owners, unusual * places[:, a] * places[:, b])


def conductance(functions: SpatialFunctions, simplices: Simplices, sizes: NDArray) -> Conductance:
    """The ``functions`` have the one row D, which is nowhere negative."""
    count, dim = len(simplices), simplices.dim
    first, second = np.transpose(pairs(dim + 1))
    # Coordinates in each simplex's own plane, so that surfaces need no care.
    sides = simplices.points[:, 1:] - simplices.points[:, :1]
    corners = np.insert(np.linalg.cholesky(sides @ sides.swapaxes(1, 2)), 0, 0, axis=1)
    slopes = corner_gradients(corners)
    plain = -sizes[:, None] * np.einsum("mex,mex->me", slopes[:, first], slopes[:, second])
    along = edge_conductivities(functions, simplices.inset().edges()).reshape(count, -1)
    if dim == 1:
        return Conductance(plain * along, np.zeros(count), along.T.repeat(2, axis=0), np.ones((count, 1)))

    micro = _Microstructure(functions, simplices)
    axes, depolarisation, is_layered = _principal_axes(functions, simplices, micro, corners, slopes)
    effective = _effective_medium(micro, depolarisation)
    turned = slopes @ axes
    weights = -sizes[:, None] * np.einsum("mex,mx,mex->me", turned[:, first], effective, turned[:, second])

    # A road through a mosaic takes up little area, and shows only in that no way leads round it.
    worst, largest = along.min(axis=1), effective.max(axis=1)
    lowest = np.where(micro.fractions > 0, micro.levels, np.inf).min(axis=1)
    suspect = ~is_layered & ((worst == 0) | (worst < _LOW_EDGE * largest) & (lowest < _LOW_PHASE * largest))
    if suspect.any():
        ways = np.maximum(least_resistance(functions, simplices[suspect]), along[suspect])
        mean = effective[suspect].mean(axis=1, keepdims=True)
        closed, ways = (ways < _LOW_WAY * mean).any(axis=1), np.minimum(ways, mean)
        weights[np.flatnonzero(suspect)[closed]] = (plain[suspect] * ways)[closed]
        along[suspect] = ways
    if is_layered.any():
        layered = (part[is_layered] for part in (corners @ axes, plain, along, micro.arithmetic, sizes))
        weights[is_layered] = _laminate(*layered)
    weights[~_joined(along > 0, dim + 1)[:, first, second]] = 0
    means = np.array([micro.arithmetic, micro.harmonic])
    normals = np.einsum("ma,max->mx", turned[:, :, -1], simplices.points) * is_layered[:, None]
    return Conductance(_dissipative(weights, dim + 1), micro.closures, means, normals)


def _principal_axes(
    functions: SpatialFunctions, cells: Simplices, micro: _Microstructure, corners: NDArray, slopes: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the microstructure's axes as columns, their depolarisation factors, and whether it is layered.

    The last axis is the one along which D varies most.
    """
    dim = corners.shape[2]
    first, second = np.transpose(pairs(dim + 1))
    # The tensor S with t·S t = (variation along t)² for each edge t. For layers it has rank one.
    largest = micro.variations.max(axis=1, keepdims=True) + 1e-300
    tensor = -np.einsum(
        "me,mex,mey->mxy", (micro.variations / largest) ** 2, slopes[:, first], slopes[:, second]
    )
    strengths, axes = np.linalg.eigh(tensor + tensor.swapaxes(1, 2))
    is_layered = strengths[:, -2] <= _LAYERED_SQUARED * strengths[:, -1]
    depolarisation = np.sqrt(strengths.clip(0)) + 1e-100
    is_border = np.abs(micro.rises).max(axis=1) > _BORDER * largest[:, 0]
    if (claimed := is_layered & ~is_border).any():
        # Along the edges of a grid, square grains vary just as diagonal layers do. So look along the layers.
        found = _variations(functions, cells[claimed].inset(), (slopes @ axes)[claimed]) + 1e-100
        depolarisation[claimed] = found
        is_layered[claimed] = found[:, :-1].max(axis=1) <= _LAYERED * found[:, -1]
    depolarisation /= depolarisation.sum(axis=1, keepdims=True)

    # Pixels make a slanting line a staircase, which varies along every edge. A thin line shows in the shape
    # of the unusual phase, and a single border in the mean gradient.
    mass = micro.moments.sum(axis=(1, 2))
    moments = micro.moments / (mass[:, None, None] + 1e-300)
    scatter = moments - moments.sum(axis=1)[:, :, None] * moments.sum(axis=1)[:, None]
    widths, directions = np.linalg.eigh(corners.swapaxes(1, 2) @ scatter @ corners)
    is_line = ~is_layered & (mass > 0) & (widths[:, 0] < _THIN * widths[:, 1])
    axes[is_line] = directions[is_line][:, :, ::-1]
    gradient = np.einsum("me,mex->mx", micro.rises[:, :dim] / largest, slopes[:, 1:])
    axes[is_border] = np.linalg.eigh(gradient[is_border, :, None] * gradient[is_border, None])[1]
    return axes, depolarisation, is_layered | is_line | is_border


def _variations(functions: SpatialFunctions, simplices: Simplices, steps: NDArray) -> NDArray:
    """Return the mean of |∂D| along axes whose barycentric ``steps`` are (simplices, corners, axes)."""
    count = steps.shape[1]
    points, steps = quadrature(count - 1, 2)[0][None, None], steps.swapaxes(1, 2)[:, :, None]
    with np.errstate(divide="ignore"):
        reach = points / np.abs(steps)
    back, ahead = (np.where(sign * steps < 0, reach, np.inf).min(axis=3) for sign in (-1, 1))
    ends = np.stack([points - back[..., None] * steps, points + ahead[..., None] * steps], axis=3)
    corners = (ends.reshape(len(simplices), -1, 2, count) @ simplices.corners[:, None]).reshape(-1, 2, count)
    segments = Simplices(simplices.domain, simplices.cells.repeat(back[0].size), corners)
    along = trace(functions, segments, np.clip(2 * functions.details(segments), *_INTERVALS).astype(int), 0)
    totals = along.variations(along.values[0], False).reshape(back.shape)
    return totals.sum(axis=2) / (back + ahead).sum(axis=2)


def _effective_medium(micro: _Microstructure, depolarisation: NDArray) -> NDArray:
    """Solve ⟨(D − k)/(k + N (D − k))⟩ = 0 for the conductivity k along each axis."""
    low, high = np.log(micro.harmonic)[:, None], np.log(micro.arithmetic)[:, None]
    fractions, levels, factors = micro.fractions[:, None], micro.levels[:, None], depolarisation[:, :, None]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        k = np.exp(middle)[:, :, None]
        too_low = (fractions * (levels - k) / (k * (1 - factors) + factors * levels + 1e-300)).sum(axis=2) > 0
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.exp((low + high) / 2)


def _laminate(corners: NDArray, plain: NDArray, along: NDArray, mean: NDArray, sizes: NDArray) -> NDArray:
    """Return the weights for layers across the last coordinate."""
    count, dim = len(corners), corners.shape[2]
    first, second = np.transpose(pairs(dim + 1))
    weights, tangents = plain * along, (corners[:, second] - corners[:, first])[:, :, :-1]
    lacking = (mean * sizes)[:, None, None] * np.eye(dim - 1)
    lacking -= np.einsum("me,mex,mey->mxy", weights, tangents, tangents)
    bent = corners.copy()
    bent[:, :, -1] = _resistance_coordinate(corners[:, :, -1], np.maximum(along, _CLOSED * mean[:, None]))
    frames = (np.concatenate([np.ones((count, dim + 1, 1)), c], axis=2) for c in (corners, bent))
    straight, slopes = (np.linalg.pinv(frame, 1e-30)[:, 1:dim] for frame in frames)
    # Where the corners on one side of a barrier lie across the layers, they cannot tell the slope along them.
    growth = np.linalg.norm(slopes, axis=(1, 2)) / np.linalg.norm(straight, axis=(1, 2))
    lacking *= (np.minimum(1, 2 / growth) ** 2 * (growth < _SINGULAR))[:, None, None]
    return weights - np.einsum("mxe,mxy,mye->me", slopes[:, :, first], lacking, slopes[:, :, second])


def _resistance_coordinate(heights: NDArray, along: NDArray) -> NDArray:
    """Return ξ at the corners, scaled like the heights, by the best conducting edges that span them."""
    count, corners = heights.shape
    first, second = np.transpose(pairs(corners))
    rows, coordinate, reached = np.arange(count), np.zeros_like(heights), np.zeros(heights.shape, dtype=bool)
    reached[:, 0] = True
    for _ in range(corners - 1):
        edge = np.where(reached[:, first] != reached[:, second], along, -1).argmax(axis=1)
        old = np.where(reached[rows, first[edge]], first[edge], second[edge])
        new = first[edge] + second[edge] - old
        rise = (heights[rows, new] - heights[rows, old]) / along[rows, edge]
        coordinate[rows, new] = coordinate[rows, old] + rise
        reached[rows, new] = True
    return coordinate * (np.ptp(heights, axis=1) / np.ptp(coordinate, axis=1))[:, None]


def _joined(is_open: NDArray, corners: int) -> NDArray:
    """Tell for each pair of corners whether open edges lead from one to the other."""
    first, second = np.transpose(pairs(corners))
    links = np.tile(np.eye(corners), (len(is_open), 1, 1))
    links[:, first, second] = links[:, second, first] = is_open
    return np.linalg.matrix_power(links, corners - 1) > 0


def _dissipative(weights: NDArray, corners: int) -> NDArray:
    """Take out what would let a pattern grow by diffusion alone, as obtuse angles and noise can."""
    first, second = np.transpose(pairs(corners))
    matrix = np.zeros((len(weights), corners, corners))
    matrix[:, first, second] = matrix[:, second, first] = -weights
    matrix[:, np.arange(corners), np.arange(corners)] = -matrix.sum(axis=2)
    values, vectors = np.linalg.eigh(matrix)
    wrong = values[:, 0] < -_ROUND_OFF * np.abs(values).max(axis=1)
    mended = -np.einsum("mek,mk,mek->me", vectors[:, first], values.clip(0), vectors[:, second])
    # A cell with a closed edge must keep it closed.
    mended = np.where((weights == 0).any(axis=1)[:, None], weights.clip(0), mended)
    return np.where(wrong[:, None], mended, weights)
