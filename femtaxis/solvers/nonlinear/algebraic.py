"""Solve for the unknowns that have no time derivative, with the others fixed, by damped Newton–GMRES."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from ..linear.preconditioner import Preconditioner

_MOST_ITERATIONS = 60  # damped steps from a poor guess may need dozens
_GMRES = {"rtol": 1e-8, "restart": 30, "maxiter": 10}  # tight, so that a linear equation needs one step
_DAMPINGS = 0.5 ** np.arange(30)  # down to 1e-9, for an exponential far from its solution
_TOLERANCE = 1e-9  # of a step, relative to its field: far below that of any time step
_STALLED_TOLERANCE = 1e-7  # enough where round-off stops all progress
_ROUND_OFF = 1e-14  # of the first guess, since a solution of zero has no scale


def make_consistent(preconditioner: Preconditioner, t: float, y: NDArray) -> bool:
    """Change the algebraic unknowns of y in place so that their rows of F vanish. Tell whether they do."""
    problem = preconditioner.problem
    problem.hold(t, y)
    is_free, applied = ~(problem.mass.evolving.ravel() | problem.held), None
    fixed = np.flatnonzero(~is_free)
    if len(fixed) == problem.size:
        return True

    def preconditioned(vector: NDArray) -> NDArray:
        out = np.empty(problem.size)
        preconditioner.solve(vector, out)
        return out

    def product(vector: NDArray) -> NDArray:
        out = np.zeros(problem.size)
        preconditioner.matrix.subtract_product(out, np.ascontiguousarray(vector), out)
        if applied is not None:
            out -= is_free * (applied @ vector)
        return -preconditioned(out)

    def residual(at: NDArray) -> NDArray:
        out = np.zeros(problem.size)
        problem.add_rate(t, at, out)
        out[fixed] = 0
        return preconditioned(out)

    operator = LinearOperator((problem.size, problem.size), product, dtype=float)
    values = y.reshape(-1, problem.width)
    round_off = _ROUND_OFF * np.abs(values).max(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            applied = problem.linearize(t, y, preconditioner.matrix).applied_part
            preconditioner.matrix.clear_rows(fixed, 1.0)
            preconditioner.retest()
            preconditioner.factor(0.0)
            right = residual(y)
            if not np.isfinite(right).all():
                return False
            step = gmres(operator, right, **_GMRES)[0]
            step[fixed] = 0
            steps, sizes = (np.abs(v).reshape(-1, problem.width).max(axis=0) for v in (step, y))
            for damping in _DAMPINGS:
                left = residual(y - damping * step)
                if np.linalg.norm(left) <= (1 - damping / 4) * np.linalg.norm(right):
                    break
            else:  # no progress, which near the solution is round-off
                return bool((steps <= _STALLED_TOLERANCE * sizes.max() + round_off).all())
            y -= damping * step
            if (steps <= _TOLERANCE * sizes + round_off).all():
                values[:, sizes < round_off] = 0
                return True
    return False
