"""The compiled loops over batches of edges or cells: gather, call the pointwise function, scatter.

``nodes`` is (batch, corner, lane), and only the first ``counts[batch]`` lanes are real. ``slots`` is
(batch, corner, corner, lane) and gives the block of the Jacobian that couples two corners.
"""

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.native import Width, call_address, inlined, kernel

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


@kernel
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


@kernel
def stencil_jacobian(
    start: int, stop: int, n: int, function: int, nodes: NDArray, counts: NDArray, coefficients: NDArray,
    geometry: NDArray, constants: NDArray, y: NDArray, entries: NDArray, slots: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    """Each row of ``entries`` is (i, a, j, b): the rate of component i at corner a, by j at b."""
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


@kernel
def quadrature_rates(
    start: int, stop: int, width: Width, function: int, nodes: NDArray, counts: NDArray,
    coefficients: NDArray, geometry: NDArray, constants: NDArray, y: NDArray, trial: NDArray, test: NDArray,
    size_row: int, mass: NDArray, shifts: NDArray, base: NDArray, out: NDArray,
) -> None:  # fmt: skip
    """``trial`` takes nodal values to values and slopes at the quadrature points, and ``test`` goes back.

    ``mass`` is the mass matrix of a cell of size 1. It is cheaper to apply here than as a sparse matrix.
    """
    n, corners = len(width), nodes.shape[1]
    local, change, inertia = (
        np.empty((n, corners, LANES)),
        np.empty((n, corners, LANES)),
        np.empty((corners, LANES)),
    )
    inputs, outputs = np.empty((n, len(trial), LANES)), np.empty((n, len(trial), LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        _gather(n, nodes[batch], base, change)
        for i in range(n):
            np.dot(trial, local[i], inputs[i])
        call_address(function, inputs, coefficients[batch], geometry[batch], constants, outputs)
        for i in range(n):
            for corner in range(corners):
                for lane in range(LANES):
                    change[i, corner, lane] -= local[i, corner, lane]
            np.dot(mass, change[i], inertia)
            np.dot(test, outputs[i], local[i])
            shift, sizes = shifts[i], geometry[batch, size_row]
            for corner in range(corners):
                for lane in range(LANES):
                    local[i, corner, lane] += shift * sizes[lane] * inertia[corner, lane]
        _scatter(n, nodes[batch], counts[batch], local, out)


@kernel
def quadrature_jacobian(
    start: int, stop: int, n: int, function: int, nodes: NDArray, counts: NDArray, coefficients: NDArray,
    geometry: NDArray, constants: NDArray, y: NDArray, trial: NDArray, products: NDArray, entries: NDArray,
    slots: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    """Each row of ``entries`` is (i, α, j, β), where α and β pick the value or a slope.

    products[a, α, β] takes a coefficient c at the quadrature points to ∫ c ∂_α φ_a ∂_β φ_b for each b.
    """
    corners = nodes.shape[1]
    local, inputs = np.empty((n, corners, LANES)), np.empty((n, len(trial), LANES))
    slopes = np.empty((len(entries), products.shape[4], LANES))
    part, sums = np.empty((corners, LANES)), np.empty((n * n, corners, LANES))
    for batch in range(start, stop):
        _gather(n, nodes[batch], y, local)
        for i in range(n):
            np.dot(trial, local[i], inputs[i])
        call_address(function, inputs, coefficients[batch], geometry[batch], constants, slopes)
        # One row of the cells' matrices at a time stays in the cache.
        for a in range(corners):
            sums.fill(0.0)
            for row in range(len(entries)):
                np.dot(products[a, entries[row, 1], entries[row, 3]], slopes[row], part)
                total = sums[entries[row, 0] * n + entries[row, 2]]
                for b in range(corners):
                    for lane in range(LANES):
                        total[b, lane] += part[b, lane]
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
