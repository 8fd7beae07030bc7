"""Block LU factors on a fixed pattern: that of the matrix (ILU(0)), or one with all the fill (exact).

With the pivot blocks D, the matrix is A ≈ D (I + L)(I + U). The entries of L and U are ratios, so single
precision holds them whatever the units, and halves the memory that each solve must read. Blocks are
stored by columns.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.runtime.native import Width, as_width, subroutine
from femtaxis.runtime.simd import (
    SPARE_ENTRIES,
    block_scratch,
    column_length,
    single_scratch,
    subtract_combination,
    subtract_product,
)
from femtaxis.runtime.threads import Parallel, ranges_between

from .blocks import BlockMatrix, Sparsity
from .direct import minimum_degree

_EXCHANGE_RATIO = 10  # rows are exchanged only for a pivot so much larger, which costs at most one digit


class Elimination:
    """The order in which nodes are eliminated, and for each its earlier and its later neighbours."""

    def __init__(self, pattern: Sparsity, *, complete: bool) -> None:
        self.parts, self.separator = pattern.parts, pattern.separator
        graph, rank = pattern.graph(), np.arange(pattern.nodes)
        if complete:
            self.parts, self.separator = (
                ranges_between([0, pattern.nodes]),
                ranges_between([pattern.nodes] * 2),
            )
            rank, graph = minimum_degree(graph)
        rows, columns = graph.tocoo().coords
        keep = columns < rows
        lower = sparse.csr_array(
            (np.ones(np.count_nonzero(keep), bool), (rows[keep], columns[keep])), graph.shape
        )
        lower.sort_indices()
        upper = lower.T.tocsr()
        self.rank, self.order = rank.astype(np.uint32), np.argsort(rank).astype(np.uint32)
        self.lower = lower.indptr.astype(np.uint32), self.order[lower.indices]
        self.upper = upper.indptr.astype(np.uint32), self.order[upper.indices]
        self.blocks = 2 * lower.nnz + pattern.nodes
        self.updates = float(np.square(np.diff(upper.indptr).astype(float)).sum())
        self.longest_row = int((np.diff(lower.indptr) + np.diff(upper.indptr)).max())


class BlockLU:
    def __init__(self, elimination: Elimination, width: int) -> None:
        self.elimination, self._width = elimination, as_width(width)
        lower, upper = (
            np.zeros(len(elimination.lower[1]) * width**2 + SPARE_ENTRIES, np.float32) for _ in range(2)
        )
        pivots = np.zeros(len(elimination.order) * width**2 + SPARE_ENTRIES)
        self._forward = (self._width, elimination.order, *elimination.lower, lower, pivots)
        self._backward = (self._width, elimination.order, *elimination.upper, upper)
        # Costs are in multiplications.
        self.solve_cost = elimination.blocks * width**2
        self.setup_cost = (elimination.updates + 2 * elimination.blocks) * width**3

    def factor(self, matrix: BlockMatrix, lumping: float = 0.0) -> None:
        """The share ``lumping`` of the dropped fill goes to the pivots (relaxed ILU)."""
        e, p = self.elimination, matrix.pattern
        arguments = (*self._forward, *self._backward[2:], e.rank, e.longest_row, lumping)
        arguments += (p.indptr, p.indices, p.diagonal, matrix.blocks.ravel())  # type: ignore[assignment]
        _factor(e.parts, *arguments)
        if len(e.parts) > 1:
            _factor(e.separator, *arguments)

    def solve(self, right: NDArray, out: NDArray) -> None:
        """Solve A out = right. The two may be the same array."""
        e = self.elimination
        _forward(e.parts, *self._forward, right, out)
        if len(e.parts) > 1:
            _forward(e.separator, *self._forward, right, out)
            _backward(e.separator, *self._backward, out)
        _backward(e.parts, *self._backward, out)


@subroutine
def _invert_negated(width: Width, row: NDArray, out: NDArray, at: int) -> None:
    """Put minus the inverse of the first block of ``row`` at ``out[at:]``, by Gauss–Jordan elimination."""
    n, block, inverse = len(width), block_scratch(width), block_scratch(width)
    for i in range(n):
        for j in range(n):
            block[i * n + j] = row[j * column_length(width) + i]
            inverse[i * n + j] = -1.0 * (i == j)
    for k in range(n):
        for i in range(k + 1, n):
            if abs(block[i * n + k]) > _EXCHANGE_RATIO * abs(block[k * n + k]):
                for j in range(n):
                    block[i * n + j], block[k * n + j] = block[k * n + j], block[i * n + j]
                    inverse[i * n + j], inverse[k * n + j] = inverse[k * n + j], inverse[i * n + j]
        scale = 1 / block[k * n + k]
        for j in range(n):
            block[k * n + j] *= scale
            inverse[k * n + j] *= scale
        for i in range(n):
            ratio = block[i * n + k] * (i != k)
            for j in range(n):
                block[i * n + j] -= ratio * block[k * n + j]
                inverse[i * n + j] -= ratio * inverse[k * n + j]
    for i in range(n):
        for j in range(n):
            out[at + j * n + i] = inverse[i * n + j]


@Parallel
def _factor(
    start: int, stop: int, width: Width, order: NDArray, lower_ptr: NDArray, lower_nodes: NDArray,
    lower: NDArray, pivots: NDArray, upper_ptr: NDArray, upper_nodes: NDArray, upper: NDArray, rank: NDArray,
    longest_row: int, lumping: float, indptr: NDArray, indices: NDArray, diagonal: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    n, m, scales, block = len(width), column_length(width), block_scratch(width), single_scratch(width)
    inverse = single_scratch(width)
    area = n * n
    # The row being eliminated: its pivot, then its lower and its upper blocks, each with padded columns.
    # `place` finds a node's block, and one more block sums the fill that has none.
    row = np.zeros((longest_row + 2) * n * m, np.float32)
    nodes = np.empty(longest_row + 1, np.uint32)
    dropped = np.uint32((longest_row + 1) * n * m)
    place = np.full(len(order), dropped, np.uint32)
    for step in range(np.uint32(start), np.uint32(stop)):
        node, first_lower, first_upper = order[step], np.int64(lower_ptr[step]), np.int64(upper_ptr[step])
        earlier = np.int64(lower_ptr[step + 1]) - first_lower
        count = 1 + earlier + np.int64(upper_ptr[step + 1]) - first_upper
        nodes[0] = node
        for k in range(1, count):
            nodes[k] = (
                lower_nodes[first_lower + k - 1]
                if k <= earlier
                else upper_nodes[first_upper + k - 1 - earlier]
            )
        for k in range(count):
            place[nodes[k]] = k * n * m
        for k in range(count * n * m):
            row[k] = 0.0
        for k in range(n * m):
            row[dropped + k] = 0.0
        # Equations have unrelated units. Each is scaled, to fit single precision and to compare pivots.
        own = np.uint32(diagonal[node]) * area
        for i in range(n):
            largest = 0.0
            for j in range(n):
                largest = max(largest, abs(blocks[own + i * n + j]))
            scales[i] = 1 / largest if largest > 0 else 0.0
        for entry in range(indptr[node], indptr[node + 1]):
            target, source = place[indices[entry]], np.uint32(entry) * area
            for i in range(n):
                for j in range(n):
                    row[target + j * m + i] = scales[i] * blocks[source + i * n + j]
        for i in range(n):
            row[i * m + i] += scales[i] == 0

        for k in range(1, 1 + earlier):
            for i in range(n * m):
                block[i] = row[np.uint32(k) * n * m + i]
            for entry in range(upper_ptr[rank[nodes[k]]], upper_ptr[rank[nodes[k]] + 1]):
                target, source = place[upper_nodes[entry]], np.uint32(entry) * area
                if lumping or target != dropped:
                    subtract_product(width, row, target, block, upper, source)

        for k in range(n * m):
            row[k] += lumping * row[dropped + k]
        pivot = np.uint32(step) * area
        _invert_negated(width, row, pivots, pivot)
        for j in range(n):
            for i in range(m):
                inverse[j * m + i] = pivots[pivot + j * n + i] if i < n else 0.0
            for i in range(n):
                pivots[pivot + j * n + i] *= scales[j]
        for k in range(1, count):
            for j in range(n):
                for i in range(m):
                    block[j * m + i] = 0.0
                subtract_combination(width, block, j * m, inverse, 0, m, row, (np.uint32(k) * n + j) * m)
            factors = lower if k <= earlier else upper
            at = np.uint32(first_lower + k - 1 if k <= earlier else first_upper + k - 1 - earlier) * area
            for j in range(n):
                for i in range(n):
                    factors[at + j * n + i] = block[j * m + i]
        for k in range(count):
            place[nodes[k]] = dropped


@Parallel
def _forward(
    start: int, stop: int, width: Width, order: NDArray, pointers: NDArray, nodes: NDArray, lower: NDArray,
    pivots: NDArray, right: NDArray, out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for step in range(np.uint32(start), np.uint32(stop)):
        first = order[step] * n
        for i in range(column_length(width)):
            total[i] = 0.0
        subtract_combination(width, total, 0, pivots, step * n * n, n, right, first)
        for entry in range(pointers[step], pointers[step + 1]):
            subtract_combination(width, total, 0, lower, entry * n * n, n, out, nodes[entry] * n)
        for i in range(n):
            out[first + i] = total[i]


@Parallel
def _backward(
    start: int, stop: int, width: Width, order: NDArray, pointers: NDArray, nodes: NDArray, upper: NDArray,
    out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for back in range(stop - start):
        step = np.uint32(stop - 1 - back)
        first = order[step] * n
        for i in range(column_length(width)):
            total[i] = out[first + i] if i < n else 0.0
        # Reading memory in one direction throughout lets the processor fetch ahead.
        last = pointers[step + 1] - 1
        for k in range(np.int64(pointers[step + 1]) - pointers[step]):
            entry = np.uint32(last - k)
            subtract_combination(width, total, 0, upper, entry * n * n, n, out, nodes[entry] * n)
        for i in range(n):
            out[first + i] = total[i]
