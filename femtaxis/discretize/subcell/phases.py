"""Describe a rough cell as a mixture of a few kinds of ground, each with its share and its centre.

A source then acts by the mean of its values on the kinds, and never by its value on a mean kind.
"""

import numpy as np
from numpy.typing import NDArray

from ..spaces.simplices import Simplices
from .chords import WeightedSamples, sampled
from .functions import SpatialFunctions
from .tracing import FLOOR

_MOST_CLASSES = 64
_SPREAD = 0.015  # of a row's range, and half that of its logarithm: the standard deviation within a kind


def mixture(functions: SpatialFunctions, simplices: Simplices, ranges: NDArray) -> WeightedSamples:
    """Return one sample for each kind of ground in each simplex."""
    parts = []
    for samples in sampled(functions, simplices, ranges):
        labels = phases(samples.owners, samples.weights, samples.values, ranges, rounds=6)
        first, weights, means = merged(labels, samples.weights, np.vstack([samples.values, samples.places.T]))
        rows = len(samples.values)
        parts.append((samples.owners[first], weights, means[rows:].T, means[:rows].T))
    owners, weights, places, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = weights > 0
    return WeightedSamples(owners[kept], weights[kept], places[kept], values[kept].T)


def phases(groups: NDArray, weights: NDArray, values: NDArray, ranges: NDArray, rounds: int) -> NDArray:
    """Label the samples of each group by halving them along the row that varies most. Classes never mix."""
    labels, scaled = _compact(groups), []
    for row, (low, high) in zip(np.nan_to_num(values, posinf=0, neginf=0), ranges.T, strict=True):
        classes = np.unique(row[:: len(row) // 2000 + 1])
        if len(classes) <= _MOST_CLASSES and len(classes := np.unique(row)) <= _MOST_CLASSES:
            labels = _compact(labels * len(classes) + np.searchsorted(classes, row))
        elif high > low:
            logarithm = np.log(np.maximum(row, FLOOR * high)) / 2 if low > FLOOR * high / 2 else 0
            scaled.append(row / (high - low) + logarithm)
    for _ in range(rounds if scaled else 0):
        total = np.bincount(labels, weights) + 1e-300
        offsets = np.array([row - (np.bincount(labels, weights * row) / total)[labels] for row in scaled])
        variances = np.array([np.bincount(labels, weights * row**2) / total for row in offsets])
        if not (wide := variances.max(axis=0) > _SPREAD**2).any():
            break
        above = offsets[variances.argmax(axis=0)[labels], np.arange(len(labels))] > 0
        labels = _compact(2 * labels + (above & wide[labels]))
    return labels


def merged(labels: NDArray, weights: NDArray, values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return for each label one of its samples, its weight, and the mean of each row."""
    first = np.empty(labels.max() + 1, dtype=np.int64)
    first[labels] = np.arange(len(labels))
    total = np.bincount(labels, weights)
    means = values[:, first]
    with np.errstate(invalid="ignore"):
        for mean, row in zip(means, values, strict=True):
            # Counting from one of the samples keeps a class exactly what it is.
            mean += np.bincount(labels, weights * (row - mean[labels])) / (total + 1e-300)
    return first, total, means


def _compact(labels: NDArray) -> NDArray:
    used = np.zeros(labels.max() + 1, dtype=bool)
    used[labels] = True
    return (np.cumsum(used) - 1)[labels]


def fractions_at(phases: WeightedSamples, points: NDArray, weights: NDArray) -> NDArray:
    """Return (kinds, points): each kind's share of the ground at the points of a quadrature rule.

    It is a linear function cut off at zero, tilted until it has the kind's area and, if it can, its centre.
    """
    corners = points.shape[1]
    projection = np.linalg.solve(points.T * weights @ points, points.T)
    wanted, levels = phases.weights[:, None] * phases.places, np.zeros((len(phases.owners), len(points)))

    def filling(shares: NDArray) -> NDArray:
        return (
            shares
            / np.column_stack([np.bincount(phases.owners, column) for column in shares.T])[phases.owners]
        )

    shares = levels
    for _ in range(10 * corners):
        levels = levels + (wanted - shares * weights @ points) @ projection
        shares = filling(np.maximum(levels, 1e-3 * phases.weights[:, None]))
    for _ in range(10):
        shares = filling(shares * (phases.weights / (shares @ weights))[:, None])
    return shares
