"""The weights that the edges of each simplex have for a factor β(x) in a flux."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.symbols import ONE

from .ground import Samples
from .habitat import Habitat
from .sampling import Sites
from .subcell.barriers import pinched
from .subcell.conductance import conductance
from .subcell.simplices import pairs
from .subcell.terrain import Terrain
from .subcell.tracing import FLOOR


class Conduction:
    """Each result is (simplices, edges). ``blocked`` collects the simplices that hide a maze."""

    def __init__(self, habitat: Habitat) -> None:
        self._habitat, self._ground = habitat, habitat.ground
        self._lattice = lattice = habitat.ground.lattice(habitat.space.order)
        corners = lattice.cells.shape[1]
        self._middles: Sites = lattice.simplices.inset().sites(np.eye(corners)[pairs(corners)].mean(axis=1))
        self._at_middles = Samples(habitat.ground, self._middles, np.empty((0, 0)), habitat.meanings)
        self.blocked, self.has_barriers = np.zeros(len(lattice.cells), dtype=bool), False

    def conductance(self, factor: sympy.Expr) -> NDArray:
        """Return those for a factor of a field's own diffusion."""
        formula = self._habitat.formula(factor)
        if factor == 1 or not self._ground.is_surveyable(formula):
            return self.weight(factor, ONE)
        weights, blocked = self._ground.remembered(
            "conductance", [formula], lambda: self._conductance(factor)
        )
        self.blocked |= blocked
        self.has_barriers |= bool(((weights == 0) & (self._lattice.edge_weights != 0)).any())
        return weights

    def weight(self, factor: sympy.Expr, main: sympy.Expr) -> NDArray:
        """Return those for another factor β, beside the conductivity ``main`` = D.

        On two kinds of ground β = α D + γ, and then β acts as α times what D acts as, plus γ (Levin 1967). On
        more kinds, α and γ are those that make this exact along layers and across them.
        """
        plain, rule = self._lattice.edge_weights, self._habitat.source_rule
        if factor == 1 and main == 1:
            return plain
        if factor == main:
            return self.conductance(main)
        weights = plain * self._at_middles(factor).reshape(plain.shape)
        if (rough := self._rough(factor * sympy.Dummy() + main)).any():
            own, other = rule.values(main), rule.values(factor)
            gamma = mean = rule.simplex_means(other)
            alpha = np.zeros(len(plain))
            if main != 1 and own.min() >= 0 < own.max():
                own = np.maximum(own, FLOOR * own.max())
                arithmetic, harmonic = rule.simplex_means(own), 1 / rule.simplex_means(1 / own)
                across = harmonic * rule.simplex_means(other / own)
                is_mixed = arithmetic - harmonic > 1e-9 * arithmetic
                np.divide(mean - across, arithmetic - harmonic, out=alpha, where=is_mixed)
                gamma = np.where(is_mixed, across - alpha * harmonic, mean)
                gamma[np.abs(gamma) < 1e-9 * np.abs(mean)] = 0
            weights[rough] = (gamma[:, None] * plain)[rough]
            if alpha.any():
                weights[rough] += (alpha[:, None] * self.conductance(main))[rough]
        return weights

    def _rough(self, factor: sympy.Expr) -> NDArray:
        cells = self._ground.rough_cells(self._habitat.formula(factor))
        for part in self._habitat.conductivities:
            if part.free_symbols & factor.free_symbols - self._habitat.laws.separator.numbers:
                cells |= self._ground.rough_cells(part.xreplace(self._habitat.laws.meanings))
        return self._lattice.within(cells)

    def _conductance(self, factor: sympy.Expr) -> tuple[NDArray, NDArray]:
        habitat, lattice, rough = self._habitat, self._lattice, self._rough(factor)
        formula, blocked = habitat.formula(factor), np.zeros(len(lattice.cells), dtype=bool)
        values = self._at_middles(factor).reshape(lattice.edge_weights.shape)
        seen = [values.ravel(), habitat.source_rule.values(factor), self._ground.survey(formula).ranges[:, 0]]
        ranges = np.array([[min(map(np.min, seen))], [max(map(np.max, seen))]])
        if not ranges[0, 0] >= 0 < ranges[1, 0] < np.inf:
            return self.weight(factor, ONE), blocked
        weights = lattice.edge_weights * np.where(values > 2 * FLOOR * ranges[1, 0], values, 0)
        terrain = Terrain(habitat.model, lattice.domain, [formula], ratios=True)
        if rough.any():
            found = conductance(terrain, lattice.simplices[rough], lattice.sizes[rough], ranges)
            # One road is entered and left once, and it cuts few of the cells.
            is_everywhere = np.count_nonzero(found.closures) > max(0.4 * len(rough), 20)
            weights[rough], blocked[rough] = found.weights, found.closures > (0 if is_everywhere else 6)
        if ranges[0, 0] <= 2 * FLOOR * ranges[1, 0] and lattice.domain.dim > 1:
            beside = np.zeros(len(lattice.points), dtype=bool)
            beside[lattice.cells[(weights == 0).any(axis=1) & (rough | (weights == 0).all(axis=1))]] = True
            if beside.any():
                weights[pinched(terrain, lattice.simplices, lattice.cells, weights != 0, beside, ranges)] = 0
        return weights, blocked
