"""Algebraic multigrid for the coupled system, with block ILU(0) as its smoother.

All components share one scalar prolongation, found by smoothed aggregation (Vaněk, Mandel and Brezina 1996).
It depends on the mesh alone, so a new Jacobian or step size costs only the coarse matrices and their factors.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.runtime.native import Width, as_width
from femtaxis.runtime.simd import block_scratch
from femtaxis.runtime.threads import Parallel, even_ranges, side_by_side
from femtaxis.runtime.vectors import add

from .block_lu import BlockLU, Elimination
from .blocks import BlockMatrix, Sparsity, moved_columns

_ENTRIES_FOR_A_THREAD = 20_000  # a coarse level with fewer is faster on one thread
_MOST_DIRECT_NODES = 3000  # beyond it a cycle costs less than a solve with exact factors
_MOST_DIRECT_UPDATES = 600  # for each node; 2D meshes stay below it and 3D meshes soon pass it
_FEW_NODES = 2000  # a smaller level may cost as much as one of this size
_STRONG_LINK = 0.2  # share of a node's strongest link. Aggregates across weaker ones spoil stretched cells.


def aggregated(laplacian: sparse.csr_array) -> Iterator[sparse.csr_array]:
    """Yield the prolongation from each coarser level of a scalar Laplacian, the finest first."""
    from pyamg.aggregation import standard_aggregation

    while True:
        entries = laplacian.tocoo()
        rows, columns, link = entries.row, entries.col, np.where(entries.row == entries.col, 0, -entries.data)
        strongest = np.maximum.reduceat(link, laplacian.indptr[:-1])
        keep = (link > 0) & (link >= _STRONG_LINK * np.minimum(strongest[rows], strongest[columns]))
        indices = (rows[keep].astype(np.int32), columns[keep].astype(np.int32))
        strong = sparse.csr_array((link[keep], indices), shape=laplacian.shape)
        groups = sparse.csr_array(standard_aggregation(strong)[0], dtype=float)
        if not groups.nnz:
            return
        average = sparse.diags_array(1 / np.maximum(strong.sum(axis=1), 1e-300)) @ strong
        prolongation = sparse.csr_array(groups / 3 + (2 / 3) * (average @ groups))  # damped Jacobi
        yield prolongation
        coarse = prolongation.T @ laplacian @ prolongation
        laplacian = sparse.csr_array(coarse + 1e-300 * sparse.eye_array(coarse.shape[0]))


def strong_solver(
    pattern: Sparsity, width: int, free: NDArray, prolongations: Iterator[sparse.csr_array],
    smoother: Callable[[], BlockLU] | None = None,
) -> "BlockLU | Multigrid":  # fmt: skip
    """Return exact factors where they are cheap, and otherwise a multigrid cycle."""
    if pattern.nodes <= _MOST_DIRECT_NODES:
        elimination = Elimination(pattern, complete=True)
        if elimination.updates <= _MOST_DIRECT_UPDATES * max(pattern.nodes, _FEW_NODES):
            return BlockLU(elimination, width)
    ilu = smoother() if smoother else BlockLU(Elimination(pattern, complete=False), width)
    prolongation = next(prolongations, None)
    return ilu if prolongation is None else Multigrid(pattern, ilu, width, free, prolongation, prolongations)


class Multigrid:
    """One level of a V-cycle. The coarse levels leave alone the unknowns that are not ``free``."""

    def __init__(
        self, pattern: Sparsity, smoother: BlockLU, width: int, free: NDArray, prolongation: sparse.csr_array,
        coarser: Iterator[sparse.csr_array],
    ) -> None:  # fmt: skip
        self._smoother, self._width, self._free = smoother, as_width(width), free
        restriction = prolongation.T.tocsr()
        graph = _coarse_graph(pattern, restriction, prolongation)
        starts = None
        if 1 < len(pattern.parts) <= graph.nnz * width**2 // _ENTRIES_FOR_A_THREAD:
            order, starts = _coarse_parts(pattern, restriction, graph)
            position = np.argsort(order)
            restriction, graph = restriction[order], moved_columns(graph[order], position)
            prolongation, coarser = moved_columns(prolongation, position), _renumbered(coarser, order)
        self._up, self._down = (
            (matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
            for matrix in (prolongation, restriction)
        )
        self._coarse = BlockMatrix.zeros(Sparsity(graph, starts), width)
        self._shares = pattern.shares, even_ranges(graph.shape[0], len(pattern.shares))
        self._coarse_vectors = np.empty((2, graph.shape[0] * width))
        self._coarse_free = np.ones(graph.shape[0] * width, dtype=bool)
        self._below = strong_solver(self._coarse.pattern, width, self._coarse_free, coarser)
        self._residual, self._unknown_shares = np.empty(len(free)), pattern.shares * width
        reach = np.add.reduceat(np.diff(pattern.indptr)[restriction.indices], restriction.indptr[:-1])
        self._widest = 1 + int(reach.max())
        spread = prolongation.nnz / pattern.nodes
        self.solve_cost: float = 5 * smoother.solve_cost + self._below.solve_cost
        self.setup_cost: float = smoother.setup_cost + 8 * spread * smoother.solve_cost
        self.setup_cost += self._below.setup_cost

    def factor(self, matrix: BlockMatrix) -> None:
        self._matrix = matrix
        self._smoother.factor(matrix)
        fine, coarse = matrix.pattern, self._coarse.pattern
        _coarsen(self._shares[1], self._width, self._widest, *self._down, *self._up, self._free, fine.indptr,
            fine.indices, matrix.blocks.ravel(), coarse.indptr, coarse.indices, self._coarse.blocks.ravel(),
        )  # fmt: skip
        self._below.factor(self._coarse)

    def solve(self, right: NDArray, out: NDArray) -> None:
        """Correct on the coarse levels, then smooth what is left."""
        coarse_right, coarse_solution = self._coarse_vectors
        free = self._free, self._coarse_free
        _transfer(self._shares[1], self._width, *self._down, *free, right, coarse_right)
        self._below.solve(coarse_right, coarse_solution)
        _transfer(self._shares[0], self._width, *self._up, *free[::-1], coarse_solution, out)
        self._matrix.subtract_product(right, out, self._residual)
        self._smoother.solve(self._residual, self._residual)
        add(self._unknown_shares, self._residual, out)


def _coarse_graph(
    fine: Sparsity, restriction: sparse.csr_array, prolongation: sparse.csr_array
) -> sparse.csr_array:
    graph, up = fine.graph(), abs(prolongation)

    def rows(start: int, stop: int) -> sparse.csr_array:
        return abs(restriction[start:stop]) @ graph @ up

    tasks = [partial(rows, *share) for share in even_ranges(restriction.shape[0], len(fine.parts))]
    return sparse.csr_array(sparse.vstack(side_by_side(tasks, entries=graph.nnz), format="csr"))


def _coarse_parts(
    fine: Sparsity, restriction: sparse.csr_array, graph: sparse.csr_array
) -> tuple[NDArray, list[int]]:
    """Return an order of the coarse nodes, uncoupled parts and then a separator, and the parts' starts."""
    count = len(fine.parts)
    part = np.searchsorted(fine.parts[:, 0], restriction.indices[restriction.indptr[:-1]], side="right") - 1
    part[np.minimum.reduceat(part[graph.indices], graph.indptr[:-1]) < part] = count
    order = np.argsort(part, kind="stable")
    return order, np.searchsorted(part[order], np.arange(count + 1)).tolist()


def _renumbered(prolongations: Iterator[sparse.csr_array], order: NDArray) -> Iterator[sparse.csr_array]:
    for level, prolongation in enumerate(prolongations):
        yield prolongation if level else prolongation[order]


@Parallel
def _transfer(
    start: int, stop: int, width: Width, indptr: NDArray, indices: NDArray, weights: NDArray,
    free_in: NDArray, free_out: NDArray, x: NDArray, out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for row in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            total[i] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            for i in range(n):
                total[i] += weights[entry] * x[indices[entry] * n + i] * free_in[indices[entry] * n + i]
        for i in range(n):
            out[np.uint32(row) * n + i] = total[i] * free_out[np.uint32(row) * n + i]


@Parallel
def _coarsen(
    start: int, stop: int, width: Width, widest: int, down_ptr: NDArray, down_nodes: NDArray, down: NDArray,
    up_ptr: NDArray, up_nodes: NDArray, up: NDArray, free: NDArray, indptr: NDArray, indices: NDArray,
    blocks: NDArray, coarse_ptr: NDArray, coarse_nodes: NDArray, coarse: NDArray,
) -> None:  # fmt: skip
    """Form rows of (Pᵀ A) P from the free rows and columns of A. ``widest`` exceeds any row of Pᵀ A."""
    n, weights, block = len(width), block_scratch(width), block_scratch(width)
    area = n * n
    # The row of Pᵀ A is held as `sums` at `nodes`. `slot` finds a fine node there, and `place` a coarse one.
    sums, nodes = np.zeros(widest * area), np.empty(widest, np.uint32)
    slot, place = np.zeros(len(indptr), np.uint32), np.zeros(len(coarse_ptr), np.uint32)
    for row in range(start, stop):
        count = 0
        for left in range(down_ptr[row], down_ptr[row + 1]):
            a = down_nodes[left]
            for i in range(n):
                weights[i] = down[left] * free[a * n + i]
            for entry in range(indptr[a], indptr[a + 1]):
                b = indices[entry]
                if slot[b] == 0:
                    count += 1
                    slot[b], nodes[count] = count, b
                target, source = slot[b] * area, np.uint32(entry) * area
                for k in range(area):
                    sums[target + k] += weights[k // n] * blocks[source + k]
        for entry in range(coarse_ptr[row], coarse_ptr[row + 1]):
            place[coarse_nodes[entry]] = entry
            for k in range(area):
                coarse[np.uint32(entry) * area + k] = 0.0
        for b in nodes[1 : count + 1]:
            for k in range(area):
                block[k] = sums[slot[b] * area + k] * free[b * n + k % n]
                sums[slot[b] * area + k] = 0.0
            slot[b] = 0
            for right in range(up_ptr[b], up_ptr[b + 1]):
                target, weight = place[up_nodes[right]] * area, up[right]
                for k in range(area):
                    coarse[target + k] += weight * block[k]
