"""What the edges of a rough cell conduct, for the flux D ∇u.

Where D varies in one direction n only, as at a border, a road or in layers, the exact solutions are made of
ξ = ∫ dn/D and the coordinates along the layers. Each edge then conducts by the harmonic mean of D along it,
which is exact for ξ, and a correction that ξ does not feel makes the plain mean hold along the layers. Any
other mosaic conducts as the effective medium of Bruggeman (1935), for grains stretched as its own are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..spaces.elements import quadrature
from ..spaces.geometry import barycentric_gradients
from ..spaces.simplices import Simplices, pairs
from .barriers import edge_conductivities, least_resistance
from .chords import Chords, chords, samples_of
from .functions import SpatialFunctions
from .tracing import FLOOR, trace

_BINS = 24


@dataclass(frozen=True)
class Conductance:
    weights: NDArray  # (simplices, edges), which take the place of −D ∫ ∇λ_a · ∇λ_b
    closures: NDArray  # (simplices,): how often impassable ground begins or ends, on a way across
    means: NDArray  # (2, simplices): the plain and the harmonic mean of D
    normals: NDArray  # (simplices, coordinates): of the layers, or 0 in a mosaic


@dataclass
class _Microstructure:
    """The statistics of D in each simplex."""

    shares: NDArray  # (simplices, bins)
    levels: NDArray  # the mean of D in each bin
    harmonic: NDArray
    closures: NDArray
    variations: NDArray  # (simplices, edges): the mean of |t · ∇D|
    rises: NDArray  # the same without the bars
    moments: NDArray  # (simplices, corners, corners): of the places where D is unusual

    @property
    def arithmetic(self) -> NDArray:
        return (self.shares * self.levels).sum(axis=1)


def conductance(
    functions: SpatialFunctions, simplices: Simplices, sizes: NDArray, ranges: NDArray
) -> Conductance:
    """The terrain has the one row D, which is nowhere negative."""
    count, dim = len(simplices), simplices.corners.shape[1] - 1
    first, second = np.transpose(pairs(dim + 1))
    # Coordinates in each simplex's own plane, so that surfaces need no care.
    sides = simplices.points[:, 1:] - simplices.points[:, :1]
    corners = np.concatenate(
        [np.zeros((count, 1, dim)), np.linalg.cholesky(sides @ sides.swapaxes(1, 2))], axis=1
    )
    slopes = barycentric_gradients(corners.reshape(-1, dim), np.arange(count * (dim + 1)).reshape(count, -1))
    slopes = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes]).transpose(2, 0, 1)
    plain = -sizes[:, None] * np.einsum("mex,mex->me", slopes[:, first], slopes[:, second])
    along = edge_conductivities(functions, simplices.inset().edges(), ranges).reshape(count, -1)
    if dim == 1:
        return Conductance(plain * along, np.zeros(count), along.T.repeat(2, axis=0), np.ones((count, 1)))

    structure = _microstructure(functions, simplices, ranges)
    axes, depolarisation, is_layered = _principal_axes(
        structure, corners, slopes, partial(_variations, functions, simplices, ranges)
    )
    effective = _effective_medium(structure, depolarisation)
    turned = slopes @ axes
    weights = -sizes[:, None] * np.einsum("mex,mx,mex->me", turned[:, first], effective, turned[:, second])

    # A road through a mosaic takes up little area, and shows only in that no way leads round it.
    suspect = ~is_layered & (along.min(axis=1) < 0.1 * effective.max(axis=1))
    suspect &= np.where(structure.shares > 0, structure.levels, np.inf).min(axis=1) < 0.03 * effective.max(
        axis=1
    )
    suspect |= ~is_layered & (along.min(axis=1) == 0)
    if suspect.any():
        ways = np.maximum(least_resistance(functions, simplices[suspect], ranges), along[suspect])
        closed = (ways < 0.25 * effective[suspect].mean(axis=1, keepdims=True)).any(axis=1)
        ways = np.minimum(ways, effective[suspect].mean(axis=1, keepdims=True))
        weights[np.flatnonzero(suspect)[closed]] = (plain[suspect] * ways)[closed]
        along[suspect] = ways
    if is_layered.any():
        layered = (part[is_layered] for part in (corners @ axes, plain, along, structure.arithmetic, sizes))
        weights[is_layered] = _laminate(*layered)
    weights[~_joined(along > 0, dim + 1)[:, first, second]] = 0
    means = np.array([structure.arithmetic, structure.harmonic])
    normals = np.einsum("ma,max->mx", turned[:, :, -1], simplices.points) * is_layered[:, None]
    return Conductance(_dissipative(weights, dim + 1), structure.closures, means, normals)


def _microstructure(functions: SpatialFunctions, simplices: Simplices, ranges: NDArray) -> _Microstructure:
    count, corners = len(simplices), simplices.corners.shape[1]
    edges = len(pairs(corners))
    shapes = [(_BINS,), (_BINS,), (), (), (edges,), (edges,), (corners, corners)]
    structure = _Microstructure(*(np.zeros((count, *shape)) for shape in shapes))
    for batch in chords(functions, simplices, ranges):
        _add_batch(structure, batch, ranges)
    return structure


def _add_batch(structure: _Microstructure, batch: Chords, ranges: NDArray) -> None:
    samples, chosen = samples_of(batch, ranges), batch.chosen
    values = np.maximum(samples.values[0], FLOOR * ranges[1, 0])
    owners, weights, logs = np.searchsorted(chosen, samples.owners), samples.weights, np.log(values)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    low, high = np.minimum.reduceat(logs, starts), np.maximum.reduceat(logs, starts)
    # Zeros would stretch the bins, so all below a millionth of the largest value share the first.
    low = np.maximum(low, high - 14)
    bins = ((logs - low[owners]) / (high - low + 1e-9)[owners]).clip(0) * _BINS
    shares, sums = (
        np.bincount(owners * _BINS + bins.astype(int), w, len(chosen) * _BINS).reshape(-1, _BINS)
        for w in (weights, weights * values)
    )
    structure.shares[chosen], structure.levels[chosen] = shares, sums / (shares + 1e-300)
    structure.harmonic[chosen] = 1 / np.bincount(owners, weights / values)
    structure.variations[chosen] = batch.variations(values)
    structure.closures[chosen] = batch.variations(1.0 * (values <= 2 * FLOOR * ranges[1, 0])).max(axis=1)
    structure.rises[chosen] = batch.variations(values, signed=True)
    usual = structure.levels[chosen, shares.argmax(axis=1)][owners]
    unusual = weights * ((values - usual) / (values + usual)) ** 2
    for a, b in np.ndindex(structure.moments.shape[1:]):
        structure.moments[chosen, a, b] = np.bincount(
            owners, unusual * samples.places[:, a] * samples.places[:, b]
        )


def _principal_axes(
    structure: _Microstructure,
    corners: NDArray,
    slopes: NDArray,
    variations: Callable[[NDArray, NDArray], NDArray],
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the texture's axes as columns, their depolarisation factors, and whether it is layered.

    The last axis is the one along which D varies most.
    """
    dim = corners.shape[2]
    first, second = np.transpose(pairs(dim + 1))
    # The tensor S with t·S t = (variation along t)² for each edge t. For layers it has rank one.
    largest = structure.variations.max(axis=1, keepdims=True) + 1e-300
    tensor = -np.einsum(
        "me,mex,mey->mxy", (structure.variations / largest) ** 2, slopes[:, first], slopes[:, second]
    )
    strengths, axes = np.linalg.eigh(tensor + tensor.swapaxes(1, 2))
    is_layered = strengths[:, -2] <= 0.06 * strengths[:, -1]
    depolarisation = np.sqrt(strengths.clip(0)) + 1e-100
    is_border = np.abs(structure.rises).max(axis=1) > 0.7 * largest[:, 0]
    if (claimed := is_layered & ~is_border).any():
        # Along the edges of a grid, square grains vary just as diagonal layers do. So look along the layers.
        depolarisation[claimed] = variations(claimed, (slopes @ axes)[claimed]) + 1e-100
        is_layered[claimed] = depolarisation[claimed, :-1].max(axis=1) <= 0.3 * depolarisation[claimed, -1]
    depolarisation /= depolarisation.sum(axis=1, keepdims=True)

    # Pixels make a slanting line a staircase, which varies along every edge. A thin line shows in the shape
    # of the unusual ground, and a single border in the mean gradient.
    mass = structure.moments.sum(axis=(1, 2))
    moments = structure.moments / (mass[:, None, None] + 1e-300)
    scatter = moments - moments.sum(axis=1)[:, :, None] * moments.sum(axis=1)[:, None]
    widths, directions = np.linalg.eigh(corners.swapaxes(1, 2) @ scatter @ corners)
    is_line = ~is_layered & (mass > 0) & (widths[:, 0] < 0.03 * widths[:, 1])
    axes[is_line] = directions[is_line][:, :, ::-1]
    gradient = np.einsum("me,mex->mx", structure.rises[:, :dim] / largest, slopes[:, 1:])
    axes[is_border] = np.linalg.eigh(gradient[is_border, :, None] * gradient[is_border, None])[1]
    return axes, depolarisation, is_layered | is_line | is_border


def _variations(
    functions: SpatialFunctions, simplices: Simplices, ranges: NDArray, chosen: NDArray, steps: NDArray
) -> NDArray:
    """Return the mean of |∂D| along some axes, given by their (chosen, corners, axes) barycentric steps."""
    simplices, count = simplices[chosen].inset(), steps.shape[1]
    points, steps = quadrature(count - 1, 2)[0][None, None], steps.swapaxes(1, 2)[:, :, None]
    with np.errstate(divide="ignore"):
        back, ahead = (
            np.where(sign * steps < 0, points / np.abs(steps), np.inf).min(axis=3) for sign in (-1, 1)
        )
    ends = np.stack([points - back[..., None] * steps, points + ahead[..., None] * steps], axis=3)
    corners = ends.reshape(len(simplices), -1, 2, count) @ simplices.corners[:, None]
    segments = Simplices(
        simplices.domain, simplices.cells.repeat(corners.shape[1]), corners.reshape(-1, 2, count)
    )
    along = trace(
        functions, segments, np.clip(2 * functions.details(segments), 12, 512).astype(int), ranges, 0
    )
    return along.variations(along.values[0], False).reshape(back.shape).sum(axis=2) / (back + ahead).sum(
        axis=2
    )


def _effective_medium(structure: _Microstructure, depolarisation: NDArray) -> NDArray:
    """Solve ⟨(D − k)/(k + N (D − k))⟩ = 0 for the conductivity k along each axis."""
    low, high = (
        np.log(mean)[:, None].repeat(depolarisation.shape[1], 1)
        for mean in (structure.harmonic, structure.arithmetic)
    )
    shares, levels, factors = structure.shares[:, None], structure.levels[:, None], depolarisation[:, :, None]
    for _ in range(18):
        middle = (low + high) / 2
        k = np.exp(middle)[:, :, None]
        too_low = (shares * (levels - k) / (k * (1 - factors) + factors * levels + 1e-300)).sum(axis=2) > 0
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
    bent[:, :, -1] = _resistance_coordinate(corners[:, :, -1], np.maximum(along, 1e-9 * mean[:, None]))
    frames = (np.concatenate([np.ones((count, dim + 1, 1)), c], axis=2) for c in (corners, bent))
    straight, slopes = (np.linalg.pinv(frame, 1e-30)[:, 1:dim] for frame in frames)
    # Where the corners on one side of a barrier lie across the layers, they cannot tell the slope along them.
    growth = np.linalg.norm(slopes, axis=(1, 2)) / np.linalg.norm(straight, axis=(1, 2))
    lacking *= (np.minimum(1, 2 / growth) ** 2 * (growth < 1e3))[:, None, None]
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
        coordinate[rows, new] = (
            coordinate[rows, old] + (heights[rows, new] - heights[rows, old]) / along[rows, edge]
        )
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
    wrong = values[:, 0] < -1e-12 * np.abs(values).max(axis=1)
    mended = -np.einsum("mek,mk,mek->me", vectors[:, first], values.clip(0), vectors[:, second])
    # A cell with a closed edge must keep it closed.
    return np.where(
        wrong[:, None], np.where((weights == 0).any(axis=1)[:, None], weights.clip(0), mended), weights
    )
