"""The integrator's passes over whole vectors, each fused into one loop with no allocation."""

import numpy as np
from numpy.typing import NDArray

from .packs import PACK, load, store, total, zeros
from .threads import Parallel


@Parallel
def combine(start: int, stop: int, weights: NDArray, rows: NDArray, out: NDArray) -> None:
    """Set out[r] = Σ_j weights[r, j] rows[j]. If ``weights`` is upper triangular, ``out`` may be ``rows``."""
    for k in range(start, stop, PACK):
        for r in range(weights.shape[0]):
            result = zeros()
            for j in range(weights.shape[1]):
                result += weights[r, j] * load(rows[j], k, stop)
            store(out[r], k, stop, result)


@Parallel
def weighted_difference(
    start: int, stop: int, factor: float, weights: NDArray, a: NDArray, b: NDArray, out: NDArray
) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] = factor * weights[k] * (a[k] - b[k])


@Parallel
def add(start: int, stop: int, x: NDArray, out: NDArray) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] += x[k]


@Parallel
def fill_zero(start: int, stop: int, out: NDArray) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] = 0.0


@Parallel
def squared_distance(
    start: int, stop: int, part: int, sums: NDArray, a: NDArray, b: NDArray, weights: NDArray
) -> None:
    result = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        result += ((a[k] - b[k]) * weights[k]) ** 2
    sums[part, 0] = result


@Parallel
def take_correction(
    start: int, stop: int, part: int, products: NDArray, corrections: NDArray, newest: int, damping: float,
    weights: NDArray, current: NDArray, iterate: NDArray,
) -> None:  # fmt: skip
    """Set ``iterate`` to ``current`` less the newest damped correction. Sum that one's products with each."""
    for j in range(newest + 1):
        result = zeros()
        for k in range(start, stop, PACK):
            latest, weight = load(corrections[newest], k, stop), load(weights, k, stop)
            result += (latest * weight) * (load(corrections[j], k, stop) * weight)
            if j == newest:
                store(iterate, k, stop, load(current, k, stop) - damping * latest)
        products[part, j] = damping**2 * total(result)


@Parallel
def extend_differences(
    start: int, stop: int, part: int, sums: NDArray, differences: NDArray, order: int, y: NDArray,
    weights: NDArray, in_base: NDArray, predicted: NDArray, base: NDArray,
) -> None:  # fmt: skip
    """Move the backward differences on to y, and predict a next step of the same length and order.

    ``base`` becomes Σ_j in_base[j] ∇^j y. The sums are the squared norms of ∇^order y and ∇^(order + 2) y.
    """
    below, above = zeros(), zeros()
    for k in range(start, stop, PACK):
        new, weight = load(y, k, stop), load(weights, k, stop)
        difference = new - load(predicted, k, stop)
        highest = weight * (difference - load(differences[order + 1], k, stop))
        above += highest * highest
        store(differences[order + 1], k, stop, difference)
        ahead, known = zeros(), zeros()
        for j in range(order, 0, -1):
            difference += load(differences[j], k, stop)
            store(differences[j], k, stop, difference)
            ahead += difference
            known += in_base[j] * difference
            if j == order:
                below += (weight * difference) * (weight * difference)
        store(differences[0], k, stop, new)
        store(predicted, k, stop, new + ahead)
        store(base, k, stop, new + known)
    sums[part, 0], sums[part, 1] = total(below), total(above)
