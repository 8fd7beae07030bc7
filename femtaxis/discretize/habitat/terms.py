"""The habitat scheme on the low-order mesh: the means that the kernels of `fluxes` ask for."""

from functools import cache, cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.symbols import ONE, ZERO

from ..kernels.compiler import Compiled
from ..kernels.terms import Quantities, Term
from ..schemes.bounded import cell_quantities, edge_quantities
from ..spaces.geometry import mesh_edges
from ..spaces.layout import Layout
from ..spaces.sampling import Sampler, node_sites
from ..subcell.phases import merged, phase_labels
from .conduction import Conduction
from .fluxes import flow_code, gradient_codes, source_code
from .habitat import Habitat

_ROUND_OFF = 1e-13  # of the weights in its cells: an edge opposite right angles, as in a grid, has none


class HabitatTerms:
    """``held`` is (nodes, components) and marks the Dirichlet values."""

    def __init__(self, habitat: Habitat, layout: Layout, held: NDArray, is_bounded: bool) -> None:
        self.habitat, self._layout, self._held = habitat, layout, held
        self._form, self._plan = habitat.form, habitat.plan
        self._mesh = habitat.medium.mesh
        self.conduction = Conduction(habitat)
        self.passages: list[NDArray] = []
        self._is_bounded = is_bounded
        self.terms = self.at(0.0)

    def at(self, time: float) -> list[Term]:
        """Return the terms, with the means that seasonal features have at this time."""
        self.habitat.set_time(time)
        codes = gradient_codes(self._form, self._plan, self._mesh.domain.dim, self._is_bounded)
        return [self._source_term(), self._flow_term(), *map(self._gradient_term, codes)]

    @cached_property
    def parameters(self) -> set[str]:
        """Those that went into the terms' means, so that a change of one needs new terms."""
        programs = [term.code.program for term in self.terms]
        used = [part for program in programs for key in program.geometry for part in key]
        used += [factor for part in used if isinstance(part, tuple) for factor in part]
        used += [*self._plan.profiles, *self._plan.capacities, *(c for p in programs for c in p.coefficients)]
        formulas = [self.habitat.formula(part) for part in used if isinstance(part, sympy.Expr)]
        return self.habitat.medium.parameters([*formulas, *self.habitat.meanings.values()])

    def _source_term(self) -> Term:
        habitat, code = self.habitat, source_code(self._form, self._plan)
        rule = habitat.source_rule
        samples, nodes, weights = rule.hats
        features = [key[1] for key in code.program.geometry if key[0] == "value"]
        values = np.array([rule.values(feature)[samples] for feature in features]).reshape(-1, len(nodes))
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        ranges = np.array([finite.min(axis=1), finite.max(axis=1)])
        labels = phase_labels(nodes, weights, values, ranges, rounds=3)
        first, _, means = merged(labels, weights, values)
        quantities: Quantities = {
            "value": lambda feature: means[features.index(feature)],
            "sum": lambda factor: np.bincount(labels, weights * rule.values(factor)[samples]),
            "1/profile": lambda i: 1 / habitat.profile_means[nodes[first], i],
            "capacity": lambda i: habitat.capacities[nodes[first], i],
        }
        return Term(code, self._layout, nodes[first, None], quantities)

    def _flow_term(self) -> Term:
        habitat, mesh, conduction = self.habitat, self._mesh, self.conduction
        code, (ends, _, edge) = flow_code(self._form, self._plan, self._is_bounded), mesh_edges(mesh.cells)
        edge = edge.ravel()

        @cache
        def summed(name: str, *factors: sympy.Expr) -> NDArray:
            weights = getattr(conduction, name)(*factors)
            sums = np.bincount(edge, weights.ravel())
            sizes = np.bincount(edge, np.abs(weights).max(axis=1).repeat(weights.shape[1]))
            return np.where(np.abs(sums) < _ROUND_OFF * sizes, 0, sums)

        moving = np.zeros((len(self._plan.profiles), len(ends)), dtype=bool)
        for is_open, output in zip(moving, code.program.outputs[::2], strict=True):
            for name, *factors in code.program.measures_of(output):
                if name in ("conductance", "weight"):
                    is_open |= summed(name, *factors) != 0
                is_open |= name == "series"
        carrying = np.asarray(moving.any(axis=0))
        if conduction.has_barriers:
            others = (any(set(t.remainder) != {ZERO} for t in law.transports) for law in habitat.laws.laws)
            self.passages = [ends[is_open | other] for is_open, other in zip(moving, others, strict=True)]
        ends, at_nodes = ends[carrying], cache(self._at_nodes)
        series, plain = cache(conduction.in_series), mesh.edge_weights
        is_rough = np.zeros(plain.shape, dtype=bool)
        is_rough[habitat.medium.phases(habitat.space.order).owners] = True
        one = np.zeros(len(carrying), dtype=np.int64)  # for each edge, a rough simplex's copy of it
        one[edge[is_rough.ravel()]] = np.flatnonzero(is_rough)
        quantities: Quantities = {
            "even": lambda factor: summed("even", factor)[carrying],
            "cut": lambda: np.bincount(edge, (plain * is_rough).ravel())[carrying],
            "series": lambda factors, row, phase: series(factors)[row, phase].ravel()[one[carrying]],
            "interface": lambda: habitat.near_interfaces[ends].sum(axis=1) == 1,
            "conductance": lambda factor: summed("conductance", factor)[carrying],
            "weight": lambda factor, main: summed("weight", factor, main)[carrying],
            "sign": lambda main: _sign(summed("conductance", main), summed("conductance", ONE))[carrying],
            "end": lambda feature, corner: at_nodes(feature)[ends[:, corner]],
            "rise": lambda feature: np.diff(at_nodes(feature)[ends])[:, 0],
            "value": lambda feature: at_nodes(feature)[ends].mean(axis=1),
            "1/profile": lambda i, corner: 1 / habitat.profile_means[ends[:, corner], i],
            "scale": lambda i, factor, corner: self._scales(i, factor)[ends[:, corner]],
        }
        quantities |= edge_quantities(mesh.points, ends, self._held)
        return Term(code, self._layout, ends, quantities)

    def _gradient_term(self, code: Compiled) -> Term:
        mesh, rule = self._mesh, self.habitat.rule
        quantities = cell_quantities(mesh.points, mesh.cells, mesh.sizes, self._held)
        quantities["scale"] = lambda i, factor, corner: self._scales(i, factor)[mesh.cells[:, corner]]
        means = [rule.simplex_means(rule.values(factor)) for factor in code.program.coefficients]
        return Term(code, self._layout, mesh.cells, quantities, means)

    def _scales(self, i: int, factor: sympy.Expr) -> NDArray:
        return self.habitat.node_means(factor) / self.habitat.capacities[:, i]

    def _at_nodes(self, feature: sympy.Symbol) -> NDArray:
        """Return a feature's values, or near its interfaces its means."""
        habitat, mesh = self.habitat, self._mesh
        formula, cells = habitat.formula(feature), mesh.domain.cells
        sampler = Sampler(habitat.model, node_sites(habitat.space).nudged())
        values = np.array(sampler.expression(formula, habitat.time))
        jumps = habitat.medium.jump_vertices(formula)
        if (at_interface := habitat.medium.rough_cells(formula) | jumps[cells].any(axis=1)).any():
            near = np.zeros(len(values), dtype=bool)
            near[mesh.cells[mesh.within(at_interface)]] = True
            near = habitat.space.marked_with_twins(near)
            values[near] = habitat.feature_means(feature)[near]
        return values


def _sign(own: NDArray, plain: NDArray) -> NDArray:
    """An edge with no diffusion, which may still carry a current, has the sign of its plain weight."""
    return np.where(np.where(own == 0, plain, own) < 0, -1.0, 1.0)
