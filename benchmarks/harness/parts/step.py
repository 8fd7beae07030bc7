"""The cost of one `lake` step, counted in SciPy CSR products of its Jacobian's pattern."""

from statistics import median

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..options import Options
from ..problems import Mesh
from ..report import Table
from ..solution import Stopwatch
from ..worker import Worker

_PRODUCTS = 200


def measure(options: Options) -> Table:
    table = Table("One lake step in CSR products, set-up included")
    problem, setting = options.lake, options.own_setting("lake")
    matrix = jacobian_pattern(problem.mesh, len(problem.kinetics.fields))
    for threads in sorted({1, options.threads}):
        steps, products = [], []
        with Worker("femtaxis", threads) as worker:
            worker.warm_up(problem, setting)
            for _ in range(options.repeats):
                solution = worker.solve(problem, setting)
                steps.append(options.seconds(solution) / solution.steps)
                products.append(_product_seconds(matrix, options.clock))
        step, product = median(steps), median(products)
        row = {
            "threads": threads,
            "entries": matrix.nnz,
            "step, ms": 1e3 * step,
            "product, ms": 1e3 * product,
        }
        table.rows.append(row | {"products a step": step / product})
    return table


def jacobian_pattern(mesh: Mesh, fields: int) -> sparse.csr_matrix:
    """Return a full block for each pair of vertices that share a cell, in the order that suits a product."""
    corners = mesh.cells.shape[1]
    rows, columns = np.repeat(mesh.cells, corners, axis=1).ravel(), np.tile(mesh.cells, corners).ravel()
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return sparse.kron(graph[order][:, order], np.ones((fields, fields)), format="csr").sorted_indices()


def _product_seconds(matrix: sparse.csr_matrix, clock: str) -> float:
    vector = np.ones(matrix.shape[1])
    with Stopwatch() as time:
        for _ in range(_PRODUCTS):
            matrix @ vector
    return getattr(time, clock) / _PRODUCTS
