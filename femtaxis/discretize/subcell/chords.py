"""Integrate rough functions over simplices, along families of chords that run parallel to the edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..spaces.elements import quadrature
from ..spaces.geometry import pairs
from ..spaces.simplices import Simplices, split
from .functions import SpatialFunctions
from .grading import graded
from .pixels import fragments, pixel_corners
from .tracing import Trace, trace

_SAMPLES = 4_000_000  # to begin with; about as many again go into bisection
_FEW_SAMPLES = 400_000  # take only a moment
_AT_ONCE = 300_000  # to limit the memory
_INTERVALS = 6, 2048  # on a chord: enough for a smooth bump, and a limit on the cost
_STEPS = (1, 1), (4, 256), (2, 24)  # the same for the chords across a simplex, in each dimension
_DETAILS = 8, 128  # sought across a simplex, if that is cheap: where level sets mark all, and elsewhere
_ROUNDING = 1.25  # the steps are powers of this, so that many simplices share a family


class WeightedSamples(NamedTuple):
    """A quadrature rule with the values of the rows. The ``weights`` of each simplex sum to 1."""

    owners: NDArray
    weights: NDArray
    places: NDArray  # (samples, corners), barycentric in the owner
    values: NDArray  # (rows, samples)


@dataclass(frozen=True)
class Chords:
    """The chords of some ``chosen`` simplices: simplex by simplex, and there family by family."""

    chosen: NDArray
    ends: NDArray  # (families, chords, 2, corners)
    fractions: NDArray  # (families, chords): the part of the volume that each chord stands for
    along: Trace

    def variations(self, values: NDArray, signed: bool = False) -> NDArray:
        """Return (simplices, families): the mean of |t · ∇f|, or of t · ∇f, for the edge t of each family."""
        lengths = np.abs(self.ends[:, :, 1] - self.ends[:, :, 0]).max(axis=2)
        totals = self.along.variations(values, signed).reshape(-1, *self.fractions.shape)
        return (totals * self.fractions / lengths).sum(axis=2)


def chords(functions: SpatialFunctions, simplices: Simplices) -> Iterator[Chords]:
    """Yield the chords of all the simplices, a batch at a time."""
    dim, per_step = simplices.dim, _family(simplices.dim, 1)[1].size
    affordable = (_FEW_SAMPLES / (2 * per_step * len(simplices))) ** (1 / dim)
    sought = _DETAILS[bool(functions.opaque or functions.maps or dim == 1)]
    details = np.maximum(functions.details(simplices), min(affordable, sought))
    intervals, steps = np.clip(2 * details, *_INTERVALS), np.clip(details, *_STEPS[dim - 1])
    cost = per_step * steps ** (dim - 1) * intervals / dim
    if dim > 1 and cost.sum() > _SAMPLES:
        # Fewer chords only add noise, whereas longer steps along them would pass over thin lines.
        steps = np.maximum(steps * (_SAMPLES / cost.sum()) ** (1 / (dim - 1)), 1)
    steps = np.rint(_ROUNDING ** np.rint(np.log(steps) / np.log(_ROUNDING))).astype(int)
    cost, inset = per_step * steps ** (dim - 1) * intervals / dim, simplices.inset()
    for step in np.unique(steps):
        alike, (ends, fractions) = np.flatnonzero(steps == step), _family(dim, int(step))
        lengths = np.abs(ends[:, :, 1] - ends[:, :, 0]).max(axis=2).ravel()
        for chosen in np.array_split(alike, min(len(alike), 1 + int(cost[alike].sum() / _AT_ONCE))):
            counts = np.ceil(np.outer(intervals[chosen], lengths)).astype(int).ravel()
            budget = _SAMPLES * cost[chosen].sum() / cost.sum()
            segments = inset[chosen].parts(ends.reshape(-1, 2, dim + 1))
            along = trace(functions, segments, counts, budget, corners=cost.sum() < _SAMPLES / 4)
            yield Chords(chosen, ends, fractions, along)


def samples_of(batch: Chords, ranges: NDArray) -> WeightedSamples:
    """Return the samples of the chords. Those count that cross the features, not those beside them."""
    along, (families, count) = batch.along, batch.fractions.shape
    scales = np.where(ranges[1] > ranges[0], ranges[1] - ranges[0], 1)
    rows = zip(np.nan_to_num(along.values, posinf=0, neginf=0), scales, strict=True)
    crossings = sum(batch.variations(row / scale) for row, scale in rows) + np.float64(1e-30)
    trust = (crossings / crossings.max(axis=1, keepdims=True)) ** 2
    trust /= trust.sum(axis=1, keepdims=True)
    owners, chord = np.divmod(along.segments, families * count)
    weights = along.widths * batch.fractions.ravel()[chord] * trust[owners, chord // count]
    start, end = batch.ends.reshape(families * count, 2, -1).transpose(1, 0, 2)
    places = start[chord] + along.middles[:, None] * (end - start)[chord]
    return WeightedSamples(batch.chosen[owners], weights, places, along.values)


def sampled(functions: SpatialFunctions, simplices: Simplices) -> Iterator[WeightedSamples]:
    """Yield samples of all the simplices in batches. One simplex may have samples in several."""
    if len(simplices) and (corners := pixel_corners(functions, simplices)) is not None:
        yield from (WeightedSamples(*batch) for batch in fragments(functions, simplices, corners))
    elif len(simplices):
        pieces, owners, places = graded(functions, simplices)
        fractions = np.abs(np.linalg.det(places))
        for batch in chords(functions, pieces):
            samples = samples_of(batch, functions.ranges)
            if len(pieces) > len(simplices):
                piece, weights, within, values = samples
                within = np.einsum("sa,sab->sb", within, places[piece])
                samples = WeightedSamples(owners[piece], weights * fractions[piece], within, values)
            yield samples


@cache
def _family(dim: int, steps: int) -> tuple[NDArray, NDArray]:
    """Return `Chords.ends` and `Chords.fractions`. The chords start at Gauss points of a facet."""
    points, weights = quadrature(dim - 1, 1)
    feet = (points @ split(dim - 1, steps)).reshape(-1, dim)
    weights = np.resize(weights, len(feet))
    ends, fractions = [], []
    for a, b in pairs(dim + 1):
        start = np.insert(feet, b, 0.0, axis=1)
        end = start.copy()
        end[:, [a, b]] = start[:, [b, a]]
        ends.append(np.stack([start, end], axis=1))
        fractions.append(weights * start[:, a] / (weights @ start[:, a]))
    return np.array(ends), np.array(fractions)
