"""Describe a rough cell as a composite of a few phases, each with its volume fraction and its centroid.

A source then acts by the mean of its values in the phases, and never by its value in a mean phase.
"""

import numpy as np
from numpy.typing import NDArray

from ..spaces.simplices import Simplices
from .chords import WeightedSamples, sampled
from .functions import SpatialFunctions
from .tracing import FLOOR

_MOST_CLASSES = 64  # a function with more values than a map of land cover is taken as continuous
_GLANCE = 2000  # so many samples show that at once, as a rule
_SPREAD = 0.015  # of a row's range, and half that of its logarithm: the standard deviation within a phase
_PASSES = 10  # of each fit of the fractions, and in the first for each corner
_TRACE = 1e-3  # of its fraction, a phase keeps at every point, so that it can be scaled up there


def mixture(functions: SpatialFunctions, simplices: Simplices) -> WeightedSamples:
    """Return one sample for each phase in each simplex."""
    parts, rows = [], len(functions.rows)
    for owners, weights, places, values in sampled(functions, simplices):
        labels = phase_labels(owners, weights, values, functions.ranges, rounds=6)
        first, weights, means = merged(labels, weights, np.vstack([values, places.T]))
        parts.append((owners[first], weights, means[rows:].T, means[:rows].T))
    owners, weights, places, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    kept = weights > 0
    return WeightedSamples(owners[kept], weights[kept], places[kept], values[kept].T)


def phase_labels(groups: NDArray, weights: NDArray, values: NDArray, ranges: NDArray, rounds: int) -> NDArray:
    """Label the samples of each group by halving them along the row that varies most. Classes never mix."""
    labels, scaled = _compact(groups), []
    for row, (low, high) in zip(np.nan_to_num(values, posinf=0, neginf=0), ranges.T, strict=True):
        classes = np.unique(row[:: len(row) // _GLANCE + 1])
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
    """Return (phases, points): the volume fraction of each phase at the points of a quadrature rule.

    It is a linear function cut off at zero, tilted until it has the phase's volume and, if it can, centroid.
    """
    owners, volumes = phases.owners, phases.weights
    projection = np.linalg.solve(points.T * weights @ points, points.T)

    def normalised(parts: NDArray) -> NDArray:
        return parts / np.column_stack([np.bincount(owners, column) for column in parts.T])[owners]

    fractions = levels = np.zeros((len(owners), len(points)))
    for _ in range(_PASSES * points.shape[1]):
        levels = levels + (volumes[:, None] * phases.places - fractions * weights @ points) @ projection
        fractions = normalised(np.maximum(levels, _TRACE * volumes[:, None]))
    for _ in range(_PASSES):
        fractions = normalised(fractions * (volumes / (fractions @ weights))[:, None])
    return fractions
