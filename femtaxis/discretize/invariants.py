"""Take out of a time step the small errors that the semi-discrete equations do not have.

The bounded scheme keeps its bounds and both schemes keep their conserved totals, but BDF above order 1
may overshoot a bound, and an iteration that stops early loses a little mass. Both repairs move each value
in proportion to its room to the nearest bound, so an empty habitat stays exactly empty.
"""

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.native import Width, as_width, kernel

from .system import System


class Invariants:
    def __init__(self, system: System, y: NDArray) -> None:
        self.lower, self.upper = np.array(system.model._limits(system.form.dim)).T.copy()
        self._width = as_width(system.width)
        self._bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.enforced = system.scheme == "bounded" and bool(self._bounded.any())
        self._free = ~system.held.reshape(-1, system.width)
        self._integrals = system.piece_integrals()
        self._pieces = system.space.pieces[system.layout.order]
        self._weights = np.zeros((len(system.conserved), max(map(len, system.conserved)), system.width))
        for piece, rows in enumerate(system.conserved):
            self._weights[piece, : len(rows)] = rows
        self._totals = self._totals_of(y.reshape(-1, system.width))

    def is_outside(self, y: NDArray) -> bool:
        return _is_outside(self._width, y, self.lower, self.upper)

    def repair_bounds(self, y: NDArray) -> None:
        """Bring y within its bounds, and leave each field's mass on each piece as it is if there is room."""
        values = y.reshape(self._free.shape)
        for i in np.flatnonzero(self._bounded).tolist():
            column = values[:, i].copy()
            inside = np.clip(column, self.lower[i], self.upper[i])
            if (inside != column).any():
                excess, room = self._integrals @ (inside - column), self._room(inside, i)
                available = np.maximum(self._integrals @ room, np.abs(excess) + 1e-300)
                values[:, i] = np.clip(
                    inside - (excess / available)[self._pieces] * room, self.lower[i], self.upper[i]
                )

    def restore_totals(self, y: NDArray) -> None:
        if not self._weights.size:
            return
        values = y.reshape(self._free.shape)
        defects = self._totals - self._totals_of(values)
        if (np.abs(defects) <= 1e-14 * np.abs(self._totals)).all():
            return
        rooms = np.column_stack([self._room(column, i) for i, column in enumerate(values.T)])
        gram = np.einsum("pri,pi,psi->prs", self._weights, self._integrals @ rooms, self._weights)
        diagonal = np.arange(gram.shape[1])
        gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + 1e-13) + 1e-200
        shares = np.einsum("pri,pr->pi", self._weights, np.linalg.solve(gram, defects[..., None])[..., 0])
        values += np.clip(shares, -0.5, 0.5)[self._pieces] * rooms

    def _totals_of(self, values: NDArray) -> NDArray:
        return np.einsum("pri,pi->pr", self._weights, self._integrals @ values)

    def _room(self, column: NDArray, i: int) -> NDArray:
        if self.enforced and self._bounded[i]:
            return np.minimum(column - self.lower[i], self.upper[i] - column) * self._free[:, i]
        return np.abs(column) * self._free[:, i]


@kernel
def _is_outside(width: Width, y: NDArray, lower: NDArray, upper: NDArray) -> bool:
    n, outside = len(width), False
    for node in range(len(y) // n):
        for i in range(n):
            outside |= (y[node * n + i] < lower[i]) | (y[node * n + i] > upper[i])
    return outside
