"""The size of sparse factors, found before they are made."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.runtime.native import kernel


def factor_entries(pattern: sparse.csr_array) -> int:
    """Return the number of entries in L and U, if the pivots are the diagonal in its order."""
    graph = sparse.csr_array(abs(pattern) + abs(pattern.T))
    return graph.shape[0] + 2 * int(
        _below_diagonal(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    )


@kernel
def _below_diagonal(indptr: NDArray, indices: NDArray) -> int:
    """Add up the row counts of the Cholesky factor, in near-linear time (Gilbert, Ng and Peyton 1994).

    Row i holds the paths in the elimination tree from its earlier neighbours up to i. Taken in postorder,
    each neighbour adds the path to its lowest common ancestor with the one before.
    """
    n = len(indptr) - 1  # also a root above all trees
    parent, ancestor = np.full(n + 1, n), np.full(n + 1, n)
    for i in range(n):
        for j in indices[indptr[i] : indptr[i + 1]]:
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above == n:
                    parent[j] = i
                j = above
    sizes, depth, free = np.full(n + 1, 1), np.full(n + 1, 0), np.full(n + 1, n - 1)
    for j in range(n):
        sizes[parent[j]] += sizes[j]
    postorder, previous = np.full(n, 0), np.full(n, -1)
    for j in range(n - 1, -1, -1):  # each subtree takes the last free places in its parent's range
        postorder[free[parent[j]]], depth[j], free[j] = j, depth[parent[j]] + 1, free[parent[j]] - 1
        free[parent[j]] -= sizes[j]
        ancestor[j] = j
    total = 0
    for j in postorder:
        for i in indices[indptr[j] : indptr[j + 1]]:
            if i > j:
                common = i if previous[i] < 0 else previous[i]
                while ancestor[common] != common:
                    ancestor[common] = ancestor[ancestor[common]]
                    common = ancestor[common]
                total += depth[j] - depth[common]
                previous[i] = j
        ancestor[j] = parent[j]
    return total
