"""Sparse matrices for vectors that hold ``width`` components at each node, node after node."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.runtime.native import Width, as_width, kernel
from femtaxis.runtime.simd import block_scratch
from femtaxis.runtime.threads import Parallel, Ranges, ranges_between


class Sparsity:
    """Which nodes are coupled, as the rows of a symmetric CSR matrix with a full diagonal.

    ``parts`` are ranges of nodes, one for each thread, with no coupling between them. The nodes
    after the last part, the ``separator``, may be coupled to all. Indices are unsigned, which spares the
    compiled loops the test for negative ones.
    """

    def __init__(self, graph: sparse.csr_array, part_starts: list[int] | None = None) -> None:
        graph.sort_indices()
        self.indptr, self.indices = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32)
        self.nodes = graph.shape[0]
        self.parts: Ranges = ranges_between(part_starts or [0, self.nodes])
        self.separator = ranges_between([self.parts[-1, 1], self.nodes])
        # For work that needs no separator. A thread keeps its nodes, which its cache already holds.
        self.shares = ranges_between([*self.parts[:, 0], self.nodes])
        self._unblocked: tuple[bytes, sparse.csr_array] | None = None

    @cached_property
    def diagonal(self) -> NDArray:
        """The entry that couples each node to itself."""
        rows = np.repeat(np.arange(self.nodes, dtype=np.uint32), np.diff(self.indptr))
        return np.flatnonzero(rows == self.indices).astype(np.uint32)

    def graph(self) -> sparse.csr_array:
        arrays = (np.ones(len(self.indices)), self.indices.astype(np.int32), self.indptr.astype(np.int32))
        return sparse.csr_array(arrays, shape=(self.nodes, self.nodes))

    def unblocked(self, couplings: NDArray, between: NDArray, within: NDArray) -> sparse.csr_array:
        """Return a scalar matrix that holds the place of each of its entries among the flattened blocks.

        The masks choose ``couplings``, and the entries of a block ``between`` two nodes and ``within`` one.
        """
        key, known = b"".join(mask.tobytes() for mask in (couplings, between, within)), self._unblocked
        if known is None or known[0] != key:
            kept, width = np.outer(couplings, between), math.isqrt(len(within))
            kept[self.diagonal] = within
            numbers = np.arange(1, kept.size + 1, dtype=np.min_scalar_type(kept.size)) * kept.ravel()
            arrays = (
                numbers.reshape(-1, width, width),
                self.indices.astype(np.int32),
                self.indptr.astype(np.int32),
            )
            places = sparse.bsr_array(arrays, shape=(self.nodes * width,) * 2).tocsr(copy=True)
            places.eliminate_zeros()
            places.data -= 1
            known = self._unblocked = key, places
        return known[1]


def moved_columns(matrix: sparse.csr_array, position: NDArray) -> sparse.csr_array:
    """Return the matrix with its column k at ``position[k]``. It is quicker than indexing, and unsorted."""
    columns = position[matrix.indices].astype(matrix.indices.dtype)
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=matrix.shape)


@dataclass
class BlockMatrix:
    pattern: Sparsity
    blocks: NDArray  # (couplings, width, width)

    @classmethod
    def zeros(cls, pattern: Sparsity, width: int) -> "BlockMatrix":
        return cls(pattern, np.zeros((len(pattern.indices), width, width)))

    @property
    def width(self) -> int:
        return self.blocks.shape[1]

    def subtract_product(self, right: NDArray, x: NDArray, out: NDArray) -> None:
        """Set ``out`` to ``right`` less this matrix times x."""
        p = self.pattern
        arguments = (as_width(self.width), p.indptr, p.indices, self.blocks.ravel())
        _subtract_product(p.shares, *arguments, right, x, out)

    def products_by_component(self, x: NDArray) -> NDArray:
        """Return as rows the products with each component of x alone."""
        p, out = self.pattern, np.empty((self.width, len(x)))
        _products_by_component(
            p.shares, as_width(self.width), p.indptr, p.indices, self.blocks.ravel(), x, out
        )
        return out

    def add_entries(self, i: int, j: int, rows: NDArray, columns: NDArray, values: NDArray) -> None:
        """Add values to the entry (i, j) of the blocks that couple these nodes."""
        p = self.pattern
        keys = np.repeat(np.arange(p.nodes) * p.nodes, np.diff(p.indptr)) + p.indices
        slots = np.searchsorted(keys, rows.astype(np.int64) * p.nodes + columns)
        self.blocks[:, i, j] += np.bincount(slots.ravel(), values.ravel(), len(keys))

    def clear_rows(self, unknowns: NDArray, diagonal: float) -> None:
        """Leave nothing but ``diagonal`` in these rows."""
        if len(unknowns):
            _clear_rows(self.pattern.indptr, self.pattern.indices, self.blocks, unknowns, diagonal)

    def tocsr(self) -> sparse.csr_array:
        """Leave out the pairs of nodes, and the pairs of components, that are nowhere coupled.

        Other zeros stay, since they come and go with round-off. So the next Jacobian has the same pattern,
        and its factors can reuse the analysis of this one's.
        """
        p, nonzero = self.pattern, np.ascontiguousarray(self.blocks.reshape(len(self.blocks), -1).T != 0)
        within = nonzero[:, p.diagonal].any(axis=1) | np.eye(self.width, dtype=bool).ravel()
        nonzero[:, p.diagonal] = False
        places = p.unblocked(nonzero.max(axis=0), nonzero.max(axis=1), within)
        arrays = (self.blocks.ravel().take(places.data), places.indices.copy(), places.indptr.copy())
        return sparse.csr_array(arrays, shape=places.shape)


class Mass:
    """The matrix M of M y' = F: one scalar matrix for all components, without the algebraic rows."""

    def __init__(self, scalar: sparse.csr_array, evolving: NDArray) -> None:
        scalar.sort_indices()
        self.scalar = scalar
        self.evolving = evolving  # (nodes, width) bools
        indptr, indices = scalar.indptr.astype(np.uint32), scalar.indices.astype(np.uint32)
        self.arrays = (indptr, indices, scalar.data, evolving.ravel())

    def diagonal(self) -> NDArray:
        return (self.scalar.diagonal()[:, None] * self.evolving).ravel()

    def tocsr(self) -> sparse.csr_array:
        """Return M. It is built once, so leave it as it is."""
        return self._whole

    @cached_property
    def _whole(self) -> sparse.csr_array:
        full = sparse.kron(self.scalar, sparse.eye_array(self.evolving.shape[1]), format="csr")
        matrix = sparse.csr_array(sparse.diags_array(self.evolving.ravel().astype(float)) @ full)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix


def add_mass(matrix: BlockMatrix, factor: float, mass: Mass) -> None:
    """Add factor · M to a matrix whose pattern holds that of M."""
    p = matrix.pattern
    arguments = (as_width(matrix.width), p.indptr, p.indices, p.diagonal, matrix.blocks.ravel())
    _add_mass(p.shares, *arguments, *mass.arrays, float(factor))


@Parallel
def _subtract_product(
    start: int, stop: int, width: Width, indptr: NDArray, indices: NDArray, blocks: NDArray, right: NDArray,
    x: NDArray, out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for row in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            total[i] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            block, column = np.uint32(entry) * n * n, indices[entry] * n
            for i in range(n):
                for j in range(n):
                    total[i] += blocks[block + i * n + j] * x[column + j]
        for i in range(n):
            out[np.uint32(row) * n + i] = right[np.uint32(row) * n + i] - total[i]


@Parallel
def _products_by_component(
    start: int, stop: int, width: Width, indptr: NDArray, indices: NDArray, blocks: NDArray, x: NDArray,
    out: NDArray,
) -> None:  # fmt: skip
    n, total = len(width), block_scratch(width)
    for row in range(np.uint32(start), np.uint32(stop)):
        for k in range(n * n):
            total[k] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            block, column = np.uint32(entry) * n * n, indices[entry] * n
            for i in range(n):
                for j in range(n):
                    total[i * n + j] += blocks[block + i * n + j] * x[column + j]
        for i in range(n):
            for j in range(n):
                out[j, np.uint32(row) * n + i] = total[i * n + j]


@Parallel
def _add_mass(
    start: int, stop: int, width: Width, indptr: NDArray, indices: NDArray, diagonal: NDArray,
    blocks: NDArray, mass_indptr: NDArray, mass_indices: NDArray, values: NDArray, evolving: NDArray,
    factor: float,
) -> None:  # fmt: skip
    n, factors = len(width), block_scratch(width)
    for row in range(np.uint32(start), np.uint32(stop)):
        for i in range(n):
            factors[i] = factor * evolving[np.uint32(row) * n + i]
        is_lumped = mass_indptr[row + 1] - mass_indptr[row] == 1 and mass_indices[mass_indptr[row]] == row
        entry = np.int64(diagonal[row] if is_lumped else indptr[row])
        for k in range(mass_indptr[row], mass_indptr[row + 1]):
            while indices[np.uint32(entry)] != mass_indices[k]:
                entry += 1
            for i in range(n):
                blocks[np.uint32(entry) * n * n + i * (n + 1)] += factors[i] * values[k]


@kernel
def _clear_rows(
    indptr: NDArray, indices: NDArray, blocks: NDArray, unknowns: NDArray, diagonal: float
) -> None:
    n = blocks.shape[1]
    for unknown in unknowns:
        row, i = unknown // n, unknown % n
        for entry in range(indptr[row], indptr[row + 1]):
            for j in range(n):
                blocks[entry, i, j] = diagonal if indices[entry] == row and i == j else 0.0
