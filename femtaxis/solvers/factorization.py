"""Block LU factors on a fixed pattern: that of the matrix (ILU(0)), or one with all the fill (exact).

With the pivot blocks D, the matrix is A ≈ D (I + L)(I + U). The entries of L and U are ratios, so single
precision holds them whatever the units, and halves the memory that each solve must read.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from .blocks import BlockMatrix, Pattern
from .native import Width, as_width, block_scratch, inlined, kernel
from .threads import in_parallel


class Elimination:
    """The order in which nodes are eliminated, and for each its earlier and its later neighbours."""

    def __init__(self, pattern: Pattern, *, complete: bool) -> None:
        self.parts, self.separator = pattern.parts, pattern.separator
        graph, rank = pattern.graph(), np.arange(pattern.nodes)
        if complete:
            self.parts, self.separator = [(0, pattern.nodes)], (pattern.nodes, pattern.nodes)
            # SuperLU finds a minimum-degree order, and on an M-matrix no entry of the fill cancels.
            laplacian = (sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph).tocsc()
            options = {"SymmetricMode": True}
            lu = splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=4, options=options)
            rank, graph = lu.perm_c, lu.L
        lower = sparse.csr_array(sparse.tril(graph, -1, format="csr"))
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
        lower, upper = (np.empty(len(elimination.lower[1]) * width**2, np.float32) for _ in range(2))
        pivots = np.empty(len(elimination.order) * width**2)
        self._forward = (self._width, elimination.order, *elimination.lower, lower, pivots)
        self._backward = (self._width, elimination.order, *elimination.upper, upper)
        # Costs are in multiplications.
        self.solve_cost = elimination.blocks * width**2
        self.setup_cost = (elimination.updates + 2 * elimination.blocks) * width**3

    def factor(self, matrix: BlockMatrix) -> None:
        e, p = self.elimination, matrix.pattern
        arguments = (*self._forward, *self._backward[2:], e.rank, e.longest_row)
        arguments += (p.indptr, p.indices, matrix.blocks.ravel())  # type: ignore[assignment]
        in_parallel(_factor, e.parts, *arguments)
        if len(e.parts) > 1:
            _factor(*e.separator, *arguments)

    def solve(self, right: NDArray, out: NDArray) -> None:
        """Solve A out = right. The two may be the same array."""
        e = self.elimination
        in_parallel(_forward, e.parts, *self._forward, right, out)
        if len(e.parts) > 1:
            _forward(*e.separator, *self._forward, right, out)
            _backward(*e.separator, *self._backward, out)
        in_parallel(_backward, e.parts, *self._backward, out)


@kernel
def _invert(n: int, block: NDArray, inverse: NDArray, at: int) -> None:
    """Put the inverse of the first block of ``block``, which is destroyed, at ``inverse[at:]``."""
    for i in range(n):
        largest = 0.0
        for j in range(n):
            largest = max(largest, abs(block[i * n + j]))
        for j in range(n):
            # Equations have unrelated units, so each row is scaled before pivots are compared.
            block[i * n + j] = block[i * n + j] / largest if largest > 0 else (i == j) * 1.0
            inverse[at + i * n + j] = (i == j) / largest if largest > 0 else 0.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(block[i * n + k]) > abs(block[best * n + k]):
                best = i
        scale = 1 / block[best * n + k]
        for j in range(n):
            block[best * n + j], block[k * n + j] = block[k * n + j], block[best * n + j] * scale
            first, second = at + best * n + j, at + k * n + j
            inverse[first], inverse[second] = inverse[second], inverse[first] * scale
        for i in range(n):
            if i != k:
                ratio = block[i * n + k]
                for j in range(n):
                    block[i * n + j] -= ratio * block[k * n + j]
                    inverse[at + i * n + j] -= ratio * inverse[at + k * n + j]


@inlined
def _store_ratio(
    n: int, pivots: NDArray, pivot: int, row: NDArray, source: int, out: NDArray, at: int
) -> None:
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += pivots[pivot + i * n + k] * row[source + k * n + j]
            out[at + i * n + j] = total


@kernel
def _factor(
    start: int, stop: int, width: Width, order: NDArray, lower_ptr: NDArray, lower_nodes: NDArray,
    lower: NDArray, pivots: NDArray, upper_ptr: NDArray, upper_nodes: NDArray, upper: NDArray, rank: NDArray,
    longest_row: int, indptr: NDArray, indices: NDArray, blocks: NDArray,
) -> None:  # fmt: skip
    n, multiplier = len(width), block_scratch(width)
    area = n * n
    # The row being eliminated: its pivot, then its lower and its upper blocks. `place` finds a node's block.
    row = np.empty((longest_row + 1) * area)
    absent = np.uint32(longest_row + 1)
    place = np.full(len(order), absent, np.uint32)
    for step in range(start, stop):
        node, count = order[step], 1
        place[node] = 0
        for entry in range(lower_ptr[step], lower_ptr[step + 1]):
            place[lower_nodes[entry]] = count
            count += 1
        for entry in range(upper_ptr[step], upper_ptr[step + 1]):
            place[upper_nodes[entry]] = count
            count += 1
        for k in range(count * area):
            row[k] = 0.0
        for entry in range(indptr[node], indptr[node + 1]):
            if place[indices[entry]] != absent:
                for k in range(area):
                    row[place[indices[entry]] * area + k] = blocks[np.uint32(entry) * area + k]

        for entry in range(lower_ptr[step], lower_ptr[step + 1]):
            earlier = lower_nodes[entry]
            for k in range(area):
                multiplier[k] = row[place[earlier] * area + k]
            for other in range(upper_ptr[rank[earlier]], upper_ptr[rank[earlier] + 1]):
                target, source = place[upper_nodes[other]], np.uint32(other) * area
                if target != absent:
                    for i in range(n):
                        for j in range(n):
                            total = 0.0
                            for k in range(n):
                                total += multiplier[i * n + k] * upper[source + k * n + j]
                            row[target * area + i * n + j] -= total

        pivot = np.uint32(step) * area
        _invert(n, row, pivots, pivot)
        for entry in range(lower_ptr[step], lower_ptr[step + 1]):
            _store_ratio(
                n, pivots, pivot, row, place[lower_nodes[entry]] * area, lower, np.uint32(entry) * area
            )
            place[lower_nodes[entry]] = absent
        for entry in range(upper_ptr[step], upper_ptr[step + 1]):
            _store_ratio(
                n, pivots, pivot, row, place[upper_nodes[entry]] * area, upper, np.uint32(entry) * area
            )
            place[upper_nodes[entry]] = absent
        place[node] = absent


@kernel
def _forward(
    start: int, stop: int, width: Width, order: NDArray, pointers: NDArray, nodes: NDArray, lower: NDArray,
    pivots: NDArray, right: NDArray, out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for step in range(np.uint32(start), np.uint32(stop)):
        first, pivot = order[step] * n, np.uint32(step) * n * n
        for i in range(n):
            total[i] = 0.0
            for j in range(n):
                total[i] += pivots[pivot + i * n + j] * right[first + j]
        for entry in range(pointers[step], pointers[step + 1]):
            block, column = np.uint32(entry) * n * n, nodes[entry] * n
            for i in range(n):
                for j in range(n):
                    total[i] -= lower[block + i * n + j] * out[column + j]
        for i in range(n):
            out[first + i] = total[i]


@kernel
def _backward(
    start: int, stop: int, width: Width, order: NDArray, pointers: NDArray, nodes: NDArray, upper: NDArray,
    out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for back in range(stop - start):
        step = np.uint32(stop - 1 - back)
        first = order[step] * n
        for i in range(n):
            total[i] = out[first + i]
        for entry in range(pointers[step], pointers[step + 1]):
            block, column = np.uint32(entry) * n * n, nodes[entry] * n
            for i in range(n):
                for j in range(n):
                    total[i] -= upper[block + i * n + j] * out[column + j]
        for i in range(n):
            out[first + i] = total[i]
