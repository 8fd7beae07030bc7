import numpy as np
import pytest
from scipy import sparse

from femtaxis.solvers.linear.block_lu import BlockLU, Elimination
from femtaxis.solvers.linear.blocks import BlockMatrix, Sparsity


def random_matrix(graph, width):
    """Its equations differ by 60 orders of magnitude, and its pivot blocks need their rows exchanged."""
    pattern, random = Sparsity(sparse.csr_array(graph)), np.random.default_rng(width)
    blocks = random.normal(size=(len(pattern.indices), width, width))
    blocks[pattern.diagonal] += 10 * width * np.eye(width)[::-1]
    return BlockMatrix(pattern, blocks * np.logspace(-30, 30, width)[:, None])


@pytest.mark.parametrize("width", [1, 2, 3, 5])
@pytest.mark.parametrize("complete", [True, False])
def test_factors_solve_to_single_precision(width, complete):
    chain = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(7, 7))
    # A chain has no fill, so its incomplete factors are exact too.
    matrix = random_matrix(sparse.kronsum(chain, chain) if complete else chain, width)
    exact = np.random.default_rng(0).normal(size=matrix.pattern.nodes * width)
    factors, found = BlockLU(Elimination(matrix.pattern, complete=complete), width), np.empty_like(exact)
    factors.factor(matrix)
    factors.solve(matrix.tocsr() @ exact, found)
    np.testing.assert_allclose(found, exact, atol=1e-5)
