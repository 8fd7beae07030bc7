"""The integrator's passes over whole vectors, each fused into one loop with no allocation."""

import numpy as np
from numpy.typing import NDArray

from .native import kernel

_STRIP = 512  # entries of each vector that stay in the first-level cache together


@kernel
def combine(start: int, stop: int, weights: NDArray, rows: NDArray, out: NDArray) -> None:
    """Set out[r] = Σ_j weights[r, j] rows[j]. The arrays ``rows`` and ``out`` may be the same."""
    strip = np.empty((weights.shape[0], _STRIP))
    for first in range(start, stop, _STRIP):
        count = min(_STRIP, stop - first)
        for r in range(weights.shape[0]):
            total = strip[r]
            for k in range(count):
                total[k] = 0.0
            for j in range(weights.shape[1]):
                weight, row = weights[r, j], rows[j][first:]
                for k in range(count):
                    total[k] += weight * row[k]
        for r in range(weights.shape[0]):
            total, target = strip[r], out[r][first:]
            for k in range(count):
                target[k] = total[k]


@kernel
def weighted_difference(
    start: int, stop: int, factor: float, weights: NDArray, a: NDArray, b: NDArray, out: NDArray
) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] = factor * weights[k] * (a[k] - b[k])


@kernel
def fill_zero(start: int, stop: int, out: NDArray) -> None:
    out[start:stop] = 0.0


@kernel
def squared_distance(start: int, stop: int, a: NDArray, b: NDArray, weights: NDArray) -> float:
    total = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        total += ((a[k] - b[k]) * weights[k]) ** 2
    return total


@kernel
def take_correction(
    start: int, stop: int, corrections: NDArray, newest: int, weights: NDArray, current: NDArray,
    iterate: NDArray, y: NDArray,
) -> NDArray:  # fmt: skip
    """Set ``iterate`` and y to ``current`` less the newest correction. Return its products with each one."""
    products = np.zeros(newest + 1)
    for first in range(start, stop, _STRIP):
        count, weight, latest = min(_STRIP, stop - first), weights[first:], corrections[newest][first:]
        for j in range(newest + 1):
            total, other = 0.0, corrections[j][first:]
            for k in range(count):
                total += (latest[k] * weight[k]) * (other[k] * weight[k])
            products[j] += total
        source, kept, target = current[first:], iterate[first:], y[first:]
        for k in range(count):
            kept[k] = source[k] - latest[k]
        for k in range(count):
            target[k] = kept[k]
    return products


@kernel
def extend_differences(
    start: int, stop: int, differences: NDArray, order: int, y: NDArray, predicted: NDArray, weights: NDArray
) -> NDArray:
    """Move the backward differences on to y. Return the squared norms of those of orders 1 + order ∓ 1."""
    below = above = 0.0
    change = np.empty(_STRIP)
    for first in range(start, stop, _STRIP):
        count, weight = min(_STRIP, stop - first), weights[first:]
        new, guess, row = y[first:], predicted[first:], differences[order + 1][first:]
        for k in range(count):
            change[k] = new[k] - guess[k]
            above += ((change[k] - row[k]) * weight[k]) ** 2
        for k in range(count):
            row[k] = change[k]
        for j in range(order, 0, -1):
            row = differences[j][first:]
            for k in range(count):
                change[k] += row[k]
                row[k] = change[k]
        row, latest = differences[order][first:], differences[0][first:]
        for k in range(count):
            below += (row[k] * weight[k]) ** 2
            latest[k] = new[k]
    return np.array([below, above])
