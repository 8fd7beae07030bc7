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
                weight, row = weights[r, j], rows[j, first:]
                for k in range(count):
                    total[k] += weight * row[k]
        for r in range(weights.shape[0]):
            total, target = strip[r], out[r, first:]
            for k in range(count):
                target[k] = total[k]


@kernel
def squared_distance(start: int, stop: int, a: NDArray, b: NDArray, weights: NDArray) -> float:
    total = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        total += ((a[k] - b[k]) * weights[k]) ** 2
    return total


@kernel
def take_correction(
    start: int, stop: int, corrections: NDArray, newest: int, weights: NDArray, y: NDArray, iterate: NDArray
) -> NDArray:
    """Subtract the newest correction from y, copy y to ``iterate``, and return its products with all so far."""
    products, latest = np.empty(newest + 1), corrections[newest]
    for j in range(newest + 1):
        total, other = 0.0, corrections[j]
        for k in range(np.uint64(start), np.uint64(stop)):
            total += (latest[k] * weights[k]) * (other[k] * weights[k])
        products[j] = total
    for k in range(np.uint64(start), np.uint64(stop)):
        y[k] -= latest[k]
        iterate[k] = y[k]
    return products


@kernel
def extend_differences(
    start: int, stop: int, differences: NDArray, order: int, y: NDArray, predicted: NDArray, weights: NDArray
) -> NDArray:
    """Move the backward differences on to y. Return the squared norms of those of orders 1 + order ∓ 1."""
    squares = np.zeros(2)
    for first in range(start, stop, _STRIP):
        strip = range(np.uint64(first), np.uint64(min(first + _STRIP, stop)))
        newest, total = differences[order + 1], 0.0
        for k in strip:
            change = y[k] - predicted[k]
            total += ((change - newest[k]) * weights[k]) ** 2
            newest[k] = change
        squares[1] += total
        for j in range(order, 0, -1):
            row, above = differences[j], differences[j + 1]
            for k in strip:
                row[k] += above[k]
        latest, row, total = differences[0], differences[order], 0.0
        for k in strip:
            latest[k] = y[k]
            total += (row[k] * weights[k]) ** 2
        squares[0] += total
    return squares
