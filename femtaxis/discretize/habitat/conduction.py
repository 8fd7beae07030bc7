"""The weights that the edges of each simplex have for a factor β(x) in a flux."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.symbols import ONE, Comparison, T

from ..spaces.geometry import pairs
from ..subcell.barriers import pinched
from ..subcell.conductance import Conductance, conductance
from ..subcell.functions import SpatialFunctions
from ..subcell.tracing import FLOOR, Trace
from ..subcell.upscaling import upscaled
from .habitat import Habitat
from .medium import MediumSampler

# Ratios of the plain to the harmonic mean, up to which the effective medium is used without upscaling,
# and where none can be had, without a warning.
_MILD, _GUESSABLE = 1.3, 1.8
MANY_CELLS = 0.4  # of all: no single interface cuts so many
_FEW_CELLS, _MOST_CLOSURES = 20, 6  # that a road may cut on any mesh; and in a cell, three roads: no maze yet
# A vertex is amid a mosaic if this part of its cells have strong contrasts, and they face more than one way.
_SURROUNDED, _UNALIGNED = 0.35, 0.2
_LEAST_MOSAIC = 0.05, 5  # the part and the number of the vertices from which upscaling is worth its cost
_ROUND_OFF = 1e-9  # of a mean
SERIES = 4  # phases along an edge, for a diffusivity that only the kernel can put together


def changes_smoothly(formula: sympy.Expr) -> bool:
    """Tell whether it depends on time other than by switches, and so needs a new mean at every step."""
    return formula.xreplace(dict.fromkeys(formula.atoms(Comparison), sympy.Dummy())).has(T)


class Conduction:
    """Each result is (simplices, edges). ``blocked`` collects the simplices that hide a maze."""

    def __init__(self, habitat: Habitat) -> None:
        self._habitat, self._medium = habitat, habitat.medium
        self._mesh = mesh = habitat.medium.mesh
        corners = mesh.cells.shape[1]
        middles = np.eye(corners)[pairs(corners)].mean(axis=1)
        self._at_middles = habitat.sampler(mesh.simplices.inset().sites(middles))
        self.blocked, self.has_barriers = np.zeros(len(mesh.cells), dtype=bool), False
        self.is_guessed = False  # some mosaic of high contrast has only its effective medium

    def conductance(self, factor: sympy.Expr) -> NDArray:
        """Return those for a factor of a field's own diffusion."""
        formula = self._habitat.formula(factor)
        if factor == 1 or not self._medium.is_pointwise(formula):
            return self.weight(factor, ONE)
        if changes_smoothly(formula):
            weights = self.even(factor)
            if self._medium.rough:
                chosen, along, samples = self._along_edges
                resistances = along.means(1 / np.maximum(samples(factor), 1e-300)).reshape(len(chosen), -1)
                weights[chosen] = self._mesh.edge_weights[chosen] * (resistances < 1e200) / resistances
            return weights
        formula = formula.xreplace({T: sympy.Float(self._habitat.time)})
        weights, blocked, is_guessed = self._medium.cached(
            "conductance", [formula], lambda: self._conductance(factor, formula)
        )
        self.blocked |= blocked
        self.is_guessed |= is_guessed
        self.has_barriers |= bool(((weights == 0) & (self._mesh.edge_weights != 0)).any())
        return weights

    def weight(self, factor: sympy.Expr, main: sympy.Expr) -> NDArray:
        """Return those for another factor β, beside the conductivity ``main`` = D.

        In two phases β = α D + γ, and then β acts as α times what D acts as, plus γ (Levin 1967). In more
        phases, α and γ are those that make this exact along layers and across them.
        """
        plain, rule = self._mesh.edge_weights, self._habitat.source_rule
        if factor == 1 and main == 1:
            return plain
        if factor == main:
            return self.conductance(main)
        weights = plain * self._at_middles(factor).reshape(plain.shape)
        if (rough := self._rough(factor) | self._rough(main)).any():
            own, other = rule.values(main), rule.values(factor)
            gamma = mean = rule.simplex_means(other)
            alpha = np.zeros(len(plain))
            if main != 1 and own.min() >= 0 < own.max():
                own = np.maximum(own, FLOOR * own.max())
                arithmetic, harmonic = rule.simplex_means(own), 1 / rule.simplex_means(1 / own)
                across = harmonic * rule.simplex_means(other / own)
                is_mixed = arithmetic - harmonic > _ROUND_OFF * arithmetic
                np.divide(mean - across, arithmetic - harmonic, out=alpha, where=is_mixed)
                gamma = np.where(is_mixed, across - alpha * harmonic, mean)
                gamma[np.abs(gamma) < _ROUND_OFF * np.abs(mean)] = 0
            weights[rough] = (gamma[:, None] * plain)[rough]
            if alpha.any():
                weights[rough] += (alpha[:, None] * self.conductance(main))[rough]
        return weights

    def even(self, factor: sympy.Expr) -> NDArray:
        """Return those for a factor in the smooth simplices, and 0 in the rough ones."""
        weights = self._mesh.edge_weights * self._at_middles(factor).reshape(len(self.blocked), -1)
        weights[self._medium.phases(self._habitat.space.order).owners] = 0
        return weights

    def in_series(self, factors: Sequence[sympy.Expr]) -> NDArray:
        """Return (1 + factors, SERIES, simplices, edges): the lengths of the phases, and the factors."""
        found = np.zeros((1 + len(factors), SERIES, *self._mesh.edge_weights.shape))
        if self._medium.rough:
            chosen, along, samples = self._along_edges
            values = np.array([samples(factor) for factor in factors])
            # Any mixture of the factors tells the phases apart, if its weights are unlike.
            sizes = np.abs(values)
            mixture = np.sqrt(np.arange(2, 2 + len(factors))) / (sizes.max(axis=1) + 1e-300) @ sizes
            logs, starts = np.log(mixture + 1e-300), np.flatnonzero(np.diff(along.segments, prepend=-1))
            low, high = (end.reduceat(logs, starts)[along.segments] for end in (np.minimum, np.maximum))
            bins = along.segments * SERIES + (SERIES * (logs - low) / (high - low + 1e-9)).astype(int)
            lengths, *sums = (
                np.bincount(bins, along.widths * row, len(starts) * SERIES) for row in (1, *values)
            )
            table = np.array([lengths, *(total / (lengths + 1e-300) for total in sums)])
            found[:, :, chosen] = table.reshape(len(table), len(chosen), -1, SERIES).transpose(0, 3, 1, 2)
        return found

    @cached_property
    def _along_edges(self) -> tuple[NDArray, Trace, MediumSampler]:
        chosen, along, sites = self._medium.along_edges()
        return chosen, along, self._habitat.sampler(sites, along.values)

    def _rough(self, factor: sympy.Expr) -> NDArray:
        cells = self._medium.rough_cells(self._habitat.formula(factor))
        for part in self._habitat.conductivities:
            if part.free_symbols & factor.free_symbols - self._habitat.laws.separator.numbers:
                cells |= self._medium.rough_cells(part.xreplace(self._habitat.laws.meanings))
        return self._mesh.within(cells)

    def _conductance(self, factor: sympy.Expr, formula: sympy.Expr) -> tuple[NDArray, NDArray, bool]:
        habitat, mesh, rough = self._habitat, self._mesh, self._rough(factor)
        blocked, is_guessed = np.zeros(len(mesh.cells), dtype=bool), False
        values = self._at_middles(factor).reshape(mesh.edge_weights.shape)
        limits = self._medium.smoothness(formula).ranges
        seen = [values, habitat.source_rule.values(factor), limits]
        ranges = np.array([[min(map(np.min, seen))], [max(map(np.max, seen))]])
        if not ranges[0, 0] >= 0 < ranges[1, 0] < np.inf:
            return self.weight(factor, ONE), blocked, False
        weights = mesh.edge_weights * np.where(values > 2 * FLOOR * ranges[1, 0], values, 0)
        functions = SpatialFunctions(habitat.model, mesh.domain, [formula], ratios=True).within(ranges)
        if rough.any():
            found = conductance(functions, mesh.simplices[rough], mesh.sizes[rough])
            # One road is entered and left once, and it cuts few of the cells.
            is_everywhere = np.count_nonzero(found.closures) > max(MANY_CELLS * len(rough), _FEW_CELLS)
            weights[rough] = found.weights
            blocked[rough] = found.closures > (0 if is_everywhere else _MOST_CLOSURES)
            means = np.tile(np.maximum(values.mean(axis=1), FLOOR * ranges[1, 0]), (2, 1))
            means[:, rough] = found.means
            if (zone := self._mosaic(rough, found)).any():
                is_flat = mesh.points.shape[1] == 2
                mended = upscaled(functions, mesh, weights, means, zone) if is_flat else None
                is_guessed = mended is None and np.median(means[0, zone] / means[1, zone]) > _GUESSABLE
                weights = weights if mended is None else mended
        if ranges[0, 0] <= 2 * FLOOR * ranges[1, 0] and mesh.domain.dim > 1:
            beside = np.zeros(len(mesh.points), dtype=bool)
            beside[mesh.cells[(weights == 0).any(axis=1) & (rough | (weights == 0).all(axis=1))]] = True
            if beside.any():
                weights[pinched(functions, mesh.simplices, mesh.cells, weights != 0, beside)] = 0
        return weights, blocked, bool(is_guessed)

    def _mosaic(self, rough: NDArray, found: Conductance) -> NDArray:
        """Mark the simplices in and around a mosaic whose pattern matters, unless they are few."""
        cells, dim = self._mesh.cells, found.normals.shape[1]
        zone = np.zeros(len(rough), dtype=bool)
        if self._mesh.domain.dim == 1:
            return zone
        # The vertices that are surrounded by strong contrasts, which do not all face one way.
        is_strong = (found.means[0] > _MILD * found.means[1]) & (found.closures == 0)
        facing = found.normals[:, :, None] * found.normals[:, None]
        facing[~found.normals.any(axis=1)] = np.eye(dim) / dim
        sums = np.zeros((len(self._mesh.points), dim, dim))
        np.add.at(sums, cells[rough][is_strong], facing[is_strong, None])
        spread = np.linalg.eigvalsh(sums)
        is_amid = spread.sum(axis=1) > _SURROUNDED * np.bincount(cells.ravel())
        is_amid &= spread[:, -2] > _UNALIGNED * spread[:, -1]
        if is_amid.mean() >= _LEAST_MOSAIC[0] and is_amid.sum() >= _LEAST_MOSAIC[1]:
            is_amid[cells[is_amid[cells].any(axis=1)]] = True
            is_fenced = np.zeros(len(is_amid), dtype=bool)
            is_fenced[cells[rough][found.closures > 0]] = True
            zone = rough & is_amid[cells].any(axis=1) & ~is_fenced[cells].any(axis=1)
        return zone
