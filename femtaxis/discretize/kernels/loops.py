"""The compiled loops over batches of edges or cells: gather, call the pointwise function, scatter.

``nodes`` is (batch, corner, lane), and only the first ``counts[batch]`` lanes are real. ``slots`` is
(batch, corner, corner, lane) and gives the block of the Jacobian that couples two corners.
"""

import numpy as np
from numpy.typing import NDArray

from femtaxis.runtime.native import Width, call_address, inlined, kernel
from femtaxis.runtime.simd import multiply
from femtaxis.runtime.threads import Parallel

from .compiler import LANES


@inlined
def _gather(n: int, nodes: NDArray, y: NDArray, local: NDArray) -> None:
    """Fill local[component, corner, lane]."""
    for corner in range(len(nodes)):
        for lane in range(LANES):
            first = nodes[corner, lane] * n
            for i in range(n):
                local[i, corner, lane] = y[first + i]


@inlined
def _scatter(n: int, nodes: NDArray, count: int, local: NDArray, out: NDArray) -> None:
    for corner in range(len(nodes)):
        for lane in range(count):
            first = nodes[corner, lane] * n
            for i in range(n):
                out[first + i] += local[i, corner, lane]


@Parallel
def stencil_rates(
    start: int, stop: int, width: Width, function: int, nodes: NDArray, counts: NDArray,
    coefficients: NDArray, geometry: NDArray, constants: NDArray, y: NDArray, out: NDArray,
) -> None:  # fmt: skip
    """The function takes the values at the corners and gives the rates there."""
    n = len(width)
    local, rates = np.empty((n, nodes.shape[1], LANES)), np.empty((n, nodes.shape[1], LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        call_address(function, local, coefficients[batch], geometry[batch], constants, rates)
        _scatter(n, nodes[batch], counts[batch], rates, out)


@Parallel
def stencil_jacobian(
    start: int, stop: int, width: Width, function: int, nodes: NDArray, counts: NDArray,
    coefficients: NDArray, geometry: NDArray, constants: NDArray, y: NDArray, entries: NDArray,
    slots: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    """Each row of ``entries`` is (i, a, j, b): the rate of component i at corner a, by j at b."""
    n = len(width)
    local, slopes = np.empty((n, nodes.shape[1], LANES)), np.empty((len(entries), LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        call_address(function, local, coefficients[batch], geometry[batch], constants, slopes)
        for row in range(len(entries)):
            places, offset = (
                slots[batch, entries[row, 1], entries[row, 3]],
                entries[row, 0] * n + entries[row, 2],
            )
            for lane in range(counts[batch]):
                blocks[np.uint64(places[lane] * n * n + offset)] += slopes[row, lane]


@Parallel
def quadrature_rates(
    start: int, stop: int, width: Width, function: int, nodes: NDArray, counts: NDArray,
    coefficients: NDArray, geometry: NDArray, constants: NDArray, y: NDArray, trial: NDArray, test: NDArray,
    size_row: int, mass: NDArray, shifts: NDArray, base: NDArray, out: NDArray,
) -> None:  # fmt: skip
    """``trial`` takes nodal values to values and slopes at the quadrature points, and ``test`` goes back.

    ``mass`` is the mass matrix of a cell of size 1. It is cheaper to apply here than as a sparse matrix.
    """
    n, corners = len(width), nodes.shape[1]
    local, change = np.empty((n, corners, LANES)), np.empty((n, corners, LANES))
    inputs, outputs = np.empty((n, len(trial), LANES)), np.empty((n, len(trial), LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        _gather(n, nodes[batch], base, change)
        for i in range(n):
            multiply(trial, local[i], inputs[i], False)
        call_address(function, inputs, coefficients[batch], geometry[batch], constants, outputs)
        for i in range(n):
            shift, sizes = shifts[i], geometry[batch, size_row]
            for corner in range(corners):
                for lane in range(LANES):
                    change[i, corner, lane] = (
                        shift * sizes[lane] * (change[i, corner, lane] - local[i, corner, lane])
                    )
            multiply(mass, change[i], local[i], False)
            multiply(test, outputs[i], local[i], True)
        _scatter(n, nodes[batch], counts[batch], local, out)


@Parallel
def quadrature_jacobian(
    start: int, stop: int, width: Width, function: int, nodes: NDArray, counts: NDArray,
    coefficients: NDArray, geometry: NDArray, constants: NDArray, y: NDArray, trial: NDArray, tests: NDArray,
    trials: NDArray, entries: NDArray, slots: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    """Each row of ``entries`` is (i, α, j, β), where α and β pick the value or a slope.

    A cell adds Σ_β Σ_q (Σ_α c[i, α, j, β, q] tests[a, α, q]) trials[β, b, q] to the block of a and b.
    """
    n, corners, points = len(width), nodes.shape[1], tests.shape[2]
    local, inputs = np.empty((n, corners, LANES)), np.empty((n, len(trial), LANES))
    slopes = np.empty((len(entries), points, LANES))
    tested, sums = np.zeros((points, LANES)), np.empty((n * n, corners, LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        for i in range(n):
            multiply(trial, local[i], inputs[i], False)
        call_address(function, inputs, coefficients[batch], geometry[batch], constants, slopes)
        # One row of the cells' matrices at a time stays in the cache.
        for a in range(corners):
            sums.fill(0.0)
            for row in range(len(entries)):
                i, alpha, j, beta = entries[row, 0], entries[row, 1], entries[row, 2], entries[row, 3]
                for q in range(points):
                    weight = tests[a, alpha, q]
                    for lane in range(LANES):
                        tested[q, lane] += weight * slopes[row, q, lane]
                after = entries[min(row + 1, len(entries) - 1)]
                if row + 1 == len(entries) or after[0] != i or after[2] != j or after[3] != beta:
                    multiply(trials[beta], tested, sums[i * n + j], True)
                    tested.fill(0.0)
            for lane in range(counts[batch]):
                for b in range(corners):
                    first = slots[batch, a, b, lane] * n * n
                    for k in range(n * n):
                        blocks[np.uint64(first + k)] += sums[k, b, lane]


@kernel
def find_slots(indptr: NDArray, indices: NDArray, nodes: NDArray, slots: NDArray) -> None:
    place = np.empty(len(indptr), np.uint32)
    for batch in range(len(nodes)):
        for a in range(nodes.shape[1]):
            for lane in range(LANES):
                row = nodes[batch, a, lane]
                for entry in range(indptr[row], indptr[row + 1]):
                    place[indices[entry]] = entry
                for b in range(nodes.shape[1]):
                    slots[batch, a, b, lane] = place[nodes[batch, b, lane]]
