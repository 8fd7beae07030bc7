"""How well the mesh resolves a pattern."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.resolution import typical_edge
from femtaxis.solvers.nonlinear.stationary import filled

from .family import BranchFamily

# By order: the share of a field's range that one cell may span. A wave with four nodes is about at it.
_STEEPEST = {1: 0.6, 2: 0.85, 3: 0.98, 4: 0.995}
_UNIFORM = 1e-3  # of a field's size: a smaller range is no pattern
_CARRIES = 0.1  # of a mode's largest entry: a field with a smaller range does not carry it


class Resolution:
    def __init__(self, family: BranchFamily) -> None:
        self._family, self._space = family, family.base.space
        self._stiffness = lru_cache(maxsize=1)(
            lambda system: system.layout.renumbered(system.space.stiffness_matrix())
        )

    def is_too_steep(self, y: NDArray, sizes: NDArray, value: float) -> bool:
        """Tell whether some field that is not uniform does nearly all its varying within one cell."""
        base = self._family.system(value) if self._family.base.is_lumped else self._family.base
        values = base.unpack(base.levelled(y)).T.copy()
        corners = np.take(values, self._space.cell_nodes[~base.stepped_cells].T, axis=1)
        ranges, within = np.ptp(values, axis=1), np.ptp(corners, axis=1).max(axis=1, initial=0)
        return bool(
            ((within > _STEEPEST[self._space.order] * ranges) & (ranges > _UNIFORM * sizes + 1e-300)).any()
        )

    def is_mode_too_steep(self, mode: NDArray, sizes: NDArray, value: float) -> bool:
        """Tell the same of an eigenvector, in the fields that carry it."""
        largest = np.abs(mode / self._family.per_unknown(sizes)).max()
        return self.is_too_steep(mode.real, _CARRIES / _UNIFORM * largest * filled(sizes), value)

    def wavenumber(self, mode: NDArray, sizes: NDArray, value: float) -> tuple[float, float]:
        """Return μ = ∫|∇v|² / ∫|v|² of a mode, and the relative error that the mesh gives to such a μ.

        The error is (kh)^2p (p!/(2p)!)² / (2p + 1) for k² = μ (Ainsworth 2004).
        """
        system = self._family.system(value) if self._family.is_deforming else self._family.base
        mode = system.levelled(mode)
        values, order = (mode / self._family.per_unknown(sizes)).reshape(-1, len(sizes)), self._space.order
        mu = abs(
            np.vdot(values, self._stiffness(system) @ values) / np.vdot(values, system.mass.scalar @ values)
        )
        constant = (math.factorial(order) / math.factorial(2 * order)) ** 2 / (2 * order + 1)
        return mu, constant * (mu * typical_edge(system.domain) ** 2) ** order
