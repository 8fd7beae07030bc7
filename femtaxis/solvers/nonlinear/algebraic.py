"""Solve for the unknowns that have no time derivative, with the others fixed, by damped Newton–GMRES."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from ..linear.preconditioner import Preconditioner

_MOST_ITERATIONS = 60


def make_consistent(preconditioner: Preconditioner, t: float, y: NDArray) -> bool:
    """Change the algebraic unknowns of y in place so that their rows of F vanish. Tell whether they do."""
    problem = preconditioner.problem
    problem.hold(t, y)
    fixed = np.flatnonzero(problem.mass.evolving.ravel() | problem.held)
    if len(fixed) == problem.size:
        return True

    def preconditioned(vector: NDArray) -> NDArray:
        out = np.empty(problem.size)
        preconditioner.solve(vector, out)
        return out

    def product(vector: NDArray) -> NDArray:
        out = np.zeros(problem.size)
        preconditioner.matrix.subtract_product(out, np.ascontiguousarray(vector), out)
        return -preconditioned(out)

    def residual(at: NDArray) -> NDArray:
        out = np.zeros(problem.size)
        problem.add_rate(t, at, out)
        out[fixed] = 0
        return preconditioned(out)

    operator = LinearOperator((problem.size, problem.size), product, dtype=float)
    values = y.reshape(-1, problem.width)
    round_off = 1e-14 * np.abs(values).max(axis=0)  # of the first guess: a solution of zero has no scale
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            problem.jacobian(t, y, preconditioner.matrix).clear_rows(fixed, 1.0)
            preconditioner.distrust()
            preconditioner.factor(0.0)
            right = residual(y)
            if not np.isfinite(right).all():
                return False
            step = gmres(operator, right, rtol=1e-8, restart=30, maxiter=10)[0]
            step[fixed] = 0
            steps, sizes = (np.abs(v).reshape(-1, problem.width).max(axis=0) for v in (step, y))
            for damping in 0.5 ** np.arange(30):
                left = residual(y - damping * step)
                if np.linalg.norm(left) <= (1 - damping / 4) * np.linalg.norm(right):
                    break
            else:  # no progress, which near the solution is round-off
                return bool((steps <= 1e-7 * sizes.max() + round_off).all())
            y -= damping * step
            if (steps <= 1e-9 * sizes + round_off).all():
                values[:, sizes < round_off] = 0
                return True
    return False
