"""Solve with a matrix that is only applied, by GMRES with the factors of a sparse matrix near it."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from .direct import Factors, SingularError

Map = Callable[[NDArray], NDArray]

_BACKWARD_ERROR = 1e-14  # as direct factors leave, so that no caller need know the difference
_WORST_BACKWARD_ERROR = 1e-8  # accepted where round-off in the products keeps it from the above
_CYCLE_TOLERANCE = 1e-13  # about what one cycle can reach
_CYCLE_LENGTH = 190  # a smoothing kernel leaves far fewer outlying eigenvalues than this
_BASIS_ENTRIES = 30_000_000  # or fewer vectors, on a large mesh
_LEAST_GAIN = 1e-3  # of a cycle
_TRUSTED = 1e-9  # a residual that GMRES puts at this or more needs no check
_WIDE = 0.2  # columns for each unknown, from which on a block is solved as a whole
_ALIKE = 0.1  # the sine of the angle between two right-hand sides, below which one solution starts the other
_MOST_CYCLES = 20  # each must halve the error


def gmres_cycle(product: Map, right: NDArray, tolerance: float, most: int) -> tuple[NDArray, bool]:
    """Return the x of least residual after up to ``most`` products, and whether that met the tolerance.

    This is Saad and Schultz (1986). SciPy's loops over the basis in Python, which costs more than a product.
    """
    if not 0 < (size := float(np.linalg.norm(right))) < math.inf:
        return right * (0 if size == 0 else math.nan), size == 0
    most = min(most, len(right), max(_BASIS_ENTRIES // len(right), 30))
    basis, triangle = np.empty((most + 1, len(right)), right.dtype), np.zeros((most, most), right.dtype)
    basis[0], rotations, load = right / size, list[tuple[complex, float]](), [size]
    for k in range(most):
        vector, known = product(basis[k]), basis[: k + 1]
        vector = vector - (first := (known @ vector.conj()).conj()) @ known
        vector -= (second := (known @ vector.conj()).conj()) @ known
        column, below = (first + second).tolist(), float(np.linalg.norm(vector))
        for j, (c, s) in enumerate(rotations):
            column[j : j + 2] = (
                c.conjugate() * column[j] + s * column[j + 1],
                c * column[j + 1] - s * column[j],
            )
        if not 0 < (pivot := math.hypot(abs(column[k]), below)) < math.inf:
            break
        rotations.append((c := column[k] / pivot, s := below / pivot))
        triangle[: k + 1, k], load[k:] = [*column[:k], pivot], [c.conjugate() * load[k], -s * load[k]]
        if abs(load[-1]) <= tolerance * size:
            break
        basis[k + 1] = vector / below
    count = len(rotations)
    mixture = (
        solve_triangular(triangle[:count, :count], load[:count], check_finite=False) if count else np.empty(0)
    )
    return mixture @ basis[:count], abs(load[-1]) <= tolerance * size


def krylov_solve(
    product: Map, precondition: Map, right: NDArray, rows: NDArray, units: NDArray, tolerance: float = 0.0,
    guess: NDArray | None = None,
) -> NDArray:  # fmt: skip
    """Solve A x = right by GMRES, preconditioned from the right and restarted from the true residual.

    ``right`` must be complex if A is. The entries of diag(rows) A diag(units) should be of order one. A
    ``tolerance`` for the relative residual lets it stop short of round-off.
    """
    if right.ndim == 2 and right.size >= _WIDE * len(right) ** 2:
        return _solve_block(product, right, rows, units)
    if right.ndim == 2:
        return np.column_stack(
            [krylov_solve(product, precondition, b, rows, units, tolerance) for b in right.T]
        )
    if not np.isfinite(right).all():
        return np.full_like(right, np.nan)
    x, residual, error = np.zeros_like(right), rows * right, np.inf
    wanted = max(tolerance, _CYCLE_TOLERANCE) * float(np.linalg.norm(residual))
    if guess is not None:
        x, residual = guess, rows * (right - product(guess))
    for _ in range(_MOST_CYCLES):
        share = min(wanted / (float(np.linalg.norm(residual)) or 1.0), _LEAST_GAIN)
        z, is_met = gmres_cycle(
            lambda z: rows * product(precondition(z / rows)), residual, share, _CYCLE_LENGTH
        )
        x = x + precondition(z / rows)
        if is_met and tolerance >= _TRUSTED:
            return x
        residual = rows * (right - product(x))
        size = np.abs(x / units).max() + np.abs(rows * right).max()
        before, error = error, np.abs(residual).max() / (size or 1.0)
        if not _BACKWARD_ERROR < error <= before / 2:
            break
    if not error <= _WORST_BACKWARD_ERROR:
        raise SingularError
    return x


def _solve_block(product: Map, right: NDArray, rows: NDArray, units: NDArray) -> NDArray:
    """Eliminate, for so many columns that one product for each unknown costs less, and little more room."""
    images = np.column_stack([rows * product(unit) for unit in np.diag(units)])
    try:
        return units[:, None] * np.linalg.solve(images, rows[:, None] * right)
    except np.linalg.LinAlgError:
        raise SingularError from None


class KrylovFactors:
    """Solves with an ``operator`` as `Factors` do with a matrix."""

    def __init__(self, operator: LinearOperator, near: Factors) -> None:
        self._operator, self._near = operator, near
        self.tolerance = 0.0  #: of the residual of a solve, unless that is given another
        self._last: dict[bool, tuple[NDArray, NDArray]] = {}

    def solve(self, right: NDArray, tolerance: float = 0.0) -> NDArray:
        return self._solve(right, False, tolerance or self.tolerance)

    def solve_transposed(self, right: NDArray) -> NDArray:
        return self._solve(right, True, self.tolerance)

    def _solve(self, right: NDArray, is_transposed: bool, tolerance: float) -> NDArray:
        """Start from a multiple of the last solution where that fits, as it does in inverse iteration."""
        near, right, guess = self._near, right.astype(np.result_type(right, self._operator.dtype)), None
        product, precondition, rows, units = (
            (self._operator.T.matvec, near.solve_transposed, near.units, near.row_scales)
            if is_transposed
            else (self._operator.matvec, near.solve, near.row_scales, near.units)
        )
        if right.ndim == 2 or not 0 < (size := np.linalg.norm(rows * right)) < math.inf:
            return krylov_solve(product, precondition, right, rows, units, tolerance)
        direction = rows * right / size
        if (last := self._last.get(is_transposed)) and last[0].dtype == right.dtype:
            cosine = np.vdot(last[0], direction)
            guess = cosine * size * last[1] if abs(cosine) ** 2 > 1 - _ALIKE**2 else None
        x = krylov_solve(product, precondition, right, rows, units, tolerance, guess)
        self._last[is_transposed] = direction, x / size
        return x
