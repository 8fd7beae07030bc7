"""The adjoint of a crossing in a strong current, whose mode is exp(φ) v and whose left mode is exp(−φ) w.

The mesh resolves v and w but not the modes, so L is the integral of a density in those two.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.discretize.spaces.space import space_of
from femtaxis.discretize.system import Discretization
from femtaxis.solvers.eigen.two_sided import eigentriples
from femtaxis.solvers.linear.linearization import Linearization
from femtaxis.support.errors import warn

from .adjoint import Adjoint
from .density import Density, NodalMultipliers, on_nodes, state_load
from .lagrangian import Multipliers


class DriftAdjoint(Adjoint):
    def solve(self, system: Discretization, y: NDArray, eigenvalue: complex, is_plain: bool) -> bool:
        """Tell whether this adjoint is needed. A crossing ``is_plain`` if it is simple and no fold."""
        pencil = pencil_at(system, y) if system.drifting else None
        if pencil is None or pencil.logarithms is None or pencil.groups is None or pencil.whole is None:
            return False
        found = eigentriples(pencil.linear, np.empty((0, len(y))), eigenvalue, 2)
        own = pencil.groups == pencil.groups[np.abs(found.right[:, 0]).argmax()]
        if not pencil.logarithms[own].any():
            return False
        rows = system.totals.toarray()
        if not is_plain or rows[:, own].any() or (y[own].any() and not eigenvalue.imag):
            if pencil.is_needed:
                warn(
                    "The current presses the critical mode into a layer, which the sensitivity of this "
                    "kind of point takes as the mesh shows it. Refine the mesh to check the result."
                )
            return False
        v, w = ((part if eigenvalue.imag else part.real)[:, :1] * own[:, None] for part in found[1:3])
        xi = np.zeros(len(rows))
        term = Multipliers(y, 0 * y, xi, v, w, xi[:, None], found.values[0])
        potential = system.unpack(pencil.logarithms)[:, own.argmax()]
        load = system.layout.summed(state_load(replace(on_nodes(system, term), potential=potential))).ravel()
        # An invader's own equations are singular, and it stays absent whatever the residents do.
        z, free, linear = 0 * y, ~own | bool(eigenvalue.imag), pencil.whole.linear
        if free.any():
            linear = Linearization(linear.sparse_part[free][:, free], linear.mass[free][:, free])
            z[free], xi = linear.bordered(rows[:, free].T, rows[:, free]).solve_transposed(-load[free], xi)
        self._term = replace(on_nodes(system, replace(term, z=z, xi=xi)), potential=potential)
        self.slope  # noqa: B018  (a degenerate crossing is refused now)
        return True

    def lagrangian(self, name: str, change: float) -> float:
        model, domain = self.setting(name, change)
        space = space_of(domain, self._term.space.order)
        return sum(
            rule.weights @ rule(part)
            for rule, part in Density(replace(self._term, model=model, space=space)).parts()
        )

    def habitat_terms(self, name: str) -> list[NodalMultipliers]:
        return [self._term]

    def shore_terms(self) -> list[NodalMultipliers]:
        return [self._term]

    def spread(self, name: str) -> NDArray:
        return np.array([self.derivative(name)])
