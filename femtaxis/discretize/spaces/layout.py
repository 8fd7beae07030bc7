"""The solver's numbering of the nodes: neighbours close in memory, and a separate part for each thread."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from femtaxis.runtime.threads import thread_count
from femtaxis.solvers.linear.blocks import Sparsity, moved_columns

from .space import Space

_ENTRIES_FOR_A_THREAD = 200_000  # of the Jacobian; with fewer, waking a thread costs more than it saves


class Layout:
    """``order[k]`` is the node of the space that comes k-th, and ``position`` is the inverse.

    The cells are cut into slabs, one for each thread. ``owners`` is (2, nodes): the first and the last slab
    that each node of the space belongs to. The nodes that slabs share come last.

    Periodic walls are joined here. Twins have one ``position``, and ``order`` lists only the first of them.
    So `pack` suits values, while amounts, such as a node's weight, must be `summed`.
    """

    def __init__(self, space: Space, width: int) -> None:
        distinct, self._space = space.distinct, space
        is_periodic = len(distinct) < space.size
        labels = np.searchsorted(distinct, space.twins) if is_periodic else distinct
        cells = (labels[space.cell_nodes] if is_periodic else space.cell_nodes).astype(np.int32)
        starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
        incidence = sparse.csr_array((np.ones(cells.size, dtype=bool), cells.ravel(), starts))
        graph = incidence.T.tocsr() @ incidence
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        parts = max(1, min(thread_count(), graph.nnz * width**2 // _ENTRIES_FOR_A_THREAD))
        owners = _owners(cells, space.domain.dim + 1, order, parts)
        part = np.where(owners[0] == owners[1], owners[0], parts)
        if parts > 1:
            # ILU drops more where a node has later neighbours on both sides, so the last slab runs backwards.
            is_last = part[order] == parts - 1
            order[is_last] = order[is_last][::-1]
        if space.order > 1:
            # ILU drops nothing at the nodes inside a cell, and little at those of a face, if they come first.
            spans = np.count_nonzero(np.diff(space.node_vertices[distinct], axis=1), axis=1)
            order = order[np.argsort(-spans[order], kind="stable")]
        order = order[np.argsort(part[order], kind="stable")]
        self._order, self._position = order, np.empty(len(order), dtype=np.uint32)
        self._position[order] = np.arange(len(order))
        self.order, self.position, self.owners = distinct[order], self._position[labels], owners[:, labels]
        part_starts = np.searchsorted(part[order], np.arange(parts + 1)).tolist()
        self.pattern = Sparsity(moved_columns(graph[order], self._position), part_starts)

    def renumbered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return moved_columns(self._space.joined(matrix)[self._order], self._position)

    def summed(self, amounts: NDArray) -> NDArray:
        """Return (nodes, ...) amounts in this order, with those of twins added up."""
        return self._space.with_twins(amounts)[self.order]

    def pack(self, values: NDArray) -> NDArray:
        return values[self.order].ravel()

    def unpack(self, y: NDArray) -> NDArray:
        return y.reshape(len(self.order), -1)[self.position]


def _owners(cells: NDArray, corners: int, order: NDArray, parts: int) -> NDArray:
    owners = np.zeros((2, len(order)), dtype=np.int16)
    if parts > 1:
        along = np.empty_like(order)
        along[order] = np.arange(len(order))
        cuts = [len(cells) * part // parts for part in range(1, parts)]
        firsts = reduce(np.minimum, (along[corner] for corner in cells.T[:corners]))
        slabs = np.split(cells.take(np.argpartition(firsts, cuts), axis=0), cuts)
        for part in range(parts):
            owners[0][slabs[-1 - part].ravel()] = parts - 1 - part
            owners[1][slabs[part].ravel()] = part
    return owners
