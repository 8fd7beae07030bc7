"""The habitat scheme on the lattice of nodes: the means that the kernels of `habitat_fluxes` ask for."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.symbols import ONE, ZERO

from ..kernels.compiler import Compiled
from ..kernels.terms import Term
from ..schemes.bounded import cell_quantities
from ..spaces.geometry import measures
from ..spaces.layout import Layout
from ..spaces.low_order import local_nodes
from ..spaces.sampling import Sampler, node_sites, simplex_sites
from ..spaces.simplices import pairs, split
from ..subcell.phases import merged, phases
from .conduction import Conduction
from .cut_cells import LumpedWall
from .fluxes import flow_code, gradient_codes, inflow_code, source_code
from .habitat import Habitat


class HabitatTerms:
    """``held`` is (nodes, components) and marks the Dirichlet values."""

    def __init__(self, habitat: Habitat, layout: Layout, held: NDArray, is_bounded: bool) -> None:
        self._habitat, self._layout, self._held = habitat, layout, held
        self._form, self._plan = habitat.form, habitat.plan
        self._mesh = habitat.medium.low_order(habitat.space.order)
        self.conduction = Conduction(habitat)
        self.passages: list[NDArray] = []
        self._is_bounded = is_bounded
        self.terms = self.at(0.0)

    def at(self, time: float) -> list[Term]:
        """Return the terms, with the means that seasonal features have at this time."""
        self._habitat.set_time(time)
        codes = gradient_codes(self._form, self._plan, self._mesh.domain.dim, self._is_bounded)
        return [self._source_term(), self._flow_term(), *map(self._gradient_term, codes)]

    @property
    def shapes(self) -> NDArray:
        return self._habitat.shapes

    @cached_property
    def parameters(self) -> set[str]:
        """Those that went into the terms' means, so that a change of one needs new terms."""
        programs = [term.code.program for term in self.terms]
        used = [part for program in programs for key in program.geometry for part in key]
        used += [factor for part in used if isinstance(part, tuple) for factor in part]
        used += [*self._plan.profiles, *self._plan.capacities, *(c for p in programs for c in p.coefficients)]
        formulas = [self._habitat.formula(part) for part in used if isinstance(part, sympy.Expr)]
        return self._habitat.medium.parameters([*formulas, *self._habitat.meanings.values()])

    def wall_term(self, condition: int, facets: NDArray) -> Term:
        space, domain = self._habitat.space, self._mesh.domain
        parts = split(domain.dim - 1, space.order)
        nodes = space.nodes_of(facets)[:, local_nodes(parts, space.order)].ravel()
        sizes = np.repeat(measures(domain.points, facets), parts[:, 0].size) / parts[:, 0].size
        return Term(
            inflow_code(self._form, self._plan, condition),
            self._layout,
            nodes[:, None],
            self._wall_measure(facets, nodes, sizes),
            lambda: simplex_sites(domain, domain.facet_cells(facets), facets, parts.reshape(-1, domain.dim)),
        )

    def rough_wall_term(self, condition: int, facets: NDArray, wall: LumpedWall) -> Term:
        code = inflow_code(self._form, self._plan, condition)
        measure = self._wall_measure(facets, wall.nodes, wall.sizes)
        return Term(
            code, self._layout, wall.nodes[:, None], measure, [*map(wall.values, code.program.coefficients)]
        )

    def _wall_measure(self, facets: NDArray, nodes: NDArray, sizes: NDArray) -> Callable[[str, int], NDArray]:
        habitat, plan = self._habitat, self._plan
        listed, means = habitat.wall_means(facets, [*plan.profiles, *plan.capacities])
        shapes, capacities = np.split(means[:, np.searchsorted(listed, nodes)], 2)
        found = {
            "shape": shapes / habitat.shapes[nodes].T,
            "size": sizes * capacities / habitat.capacities[nodes].T,
        }
        return lambda name, i: found[name][i]

    def _source_term(self) -> Term:
        habitat, code = self._habitat, source_code(self._form, self._plan)
        rule = habitat.source_rule
        samples, nodes, weights = rule.hats
        features = [key[1] for key in code.program.geometry if key[0] == "value"]
        values = np.array([rule.values(feature)[samples] for feature in features]).reshape(-1, len(nodes))
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        labels = phases(nodes, weights, values, np.array([finite.min(axis=1), finite.max(axis=1)]), rounds=3)
        first, _, means = merged(labels, weights, values)
        quantities: dict[str, Callable[..., NDArray]] = {
            "value": lambda feature: means[features.index(feature)],
            "sum": lambda factor: np.bincount(labels, weights * rule.values(factor)[samples]),
            "thinning": lambda i: 1 / habitat.shapes[nodes[first], i],
            "capacity": lambda i: habitat.capacities[nodes[first], i],
        }
        return self._term(code, nodes[first, None], quantities)

    def _flow_term(self) -> Term:
        habitat, mesh, conduction = self._habitat, self._mesh, self.conduction
        code, count = flow_code(self._form, self._plan, self._is_bounded), len(mesh.points)
        corners = np.sort(mesh.cells[:, pairs(mesh.cells.shape[1])].astype(np.int64), axis=2)
        keys, edge = np.unique(corners[:, :, 0] * count + corners[:, :, 1], return_inverse=True)
        ends = np.column_stack(np.divmod(keys, count))

        @cache
        def summed(name: str, *factors: sympy.Expr) -> NDArray:
            weights = getattr(conduction, name)(*factors)
            sums = np.bincount(edge.ravel(), weights.ravel())
            # An edge opposite right angles, as in a grid, carries nothing.
            sizes = np.bincount(edge.ravel(), np.abs(weights).max(axis=1).repeat(corners.shape[1]))
            return np.where(np.abs(sums) < 1e-13 * sizes, 0, sums)

        moving = np.zeros((len(self._plan.profiles), len(ends)), dtype=bool)
        for is_open, output in zip(moving, code.program.outputs[::2], strict=True):
            for name, *factors in code.program.measures_of(output):
                if name in ("conductance", "weight"):
                    is_open |= summed(name, *factors) != 0
                is_open |= name == "series"
        carrying = moving.any(axis=0)
        if conduction.has_barriers:
            others = (any(set(t.remainder) != {ZERO} for t in law.transports) for law in habitat.laws.laws)
            self.passages = [ends[is_open | other] for is_open, other in zip(moving, others, strict=True)]
        ends, at_nodes = ends[carrying], cache(self._at_nodes)
        series, plain = cache(conduction.in_series), mesh.edge_weights
        is_rough = np.zeros(plain.shape, dtype=bool)
        is_rough[habitat.medium.phases(habitat.space.order).owners] = True
        one = np.zeros(len(keys), dtype=np.int64)  # for each edge, a rough simplex's copy of it
        one[edge.ravel()[is_rough.ravel()]] = np.flatnonzero(is_rough)
        quantities: dict[str, Callable[..., NDArray]] = {
            "even": lambda factor: summed("even", factor)[carrying],
            "cut": lambda: np.bincount(edge.ravel(), (plain * is_rough).ravel())[carrying],
            "series": lambda factors, row, kind: series(factors)[row, kind].ravel()[one[carrying]],
            "edged": lambda: habitat.near_edges[ends].sum(axis=1) == 1,
            "conductance": lambda factor: summed("conductance", factor)[carrying],
            "weight": lambda factor, main: summed("weight", factor, main)[carrying],
            "sign": lambda main: _sign(summed("conductance", main), summed("conductance", ONE))[carrying],
            "end": lambda feature, corner: at_nodes(feature)[ends[:, corner]],
            "rise": lambda feature: np.diff(at_nodes(feature)[ends])[:, 0],
            "value": lambda feature: at_nodes(feature)[ends].mean(axis=1),
            "tangent": lambda axis: np.diff(mesh.points[ends, axis])[:, 0],
            "thinning": lambda i, corner: 1 / habitat.shapes[ends[:, corner], i],
            "held": lambda i, corner: self._held[ends[:, corner], i],
            "scale": lambda i, factor, corner: self._scales(i, factor)[ends[:, corner]],
        }
        return self._term(code, ends, quantities)

    def _gradient_term(self, code: Compiled) -> Term:
        mesh, rule = self._mesh, self._habitat.rule
        quantities = cell_quantities(mesh.points, mesh.cells, mesh.sizes, self._held)
        quantities["scale"] = lambda i, factor, corner: self._scales(i, factor)[mesh.cells[:, corner]]
        means = [rule.simplex_means(rule.values(factor)) for factor in code.program.coefficients]
        return self._term(code, mesh.cells, quantities, means)

    def _term(
        self,
        code: Compiled,
        nodes: NDArray,
        quantities: dict[str, Callable[..., NDArray]],
        means: Sequence[NDArray] = (),
    ) -> Term:
        return Term(code, self._layout, nodes, lambda name, *key: quantities[name](*key), means)

    def _scales(self, i: int, factor: sympy.Expr) -> NDArray:
        return self._habitat.node_means(factor) / self._habitat.capacities[:, i]

    def _at_nodes(self, feature: sympy.Symbol) -> NDArray:
        """Return a feature's values, or near its edges its means."""
        habitat, mesh = self._habitat, self._mesh
        formula, cells = habitat.formula(feature), mesh.domain.cells
        values = np.array(
            Sampler(habitat.model, node_sites(habitat.space).nudged()).expression(formula, habitat.time)
        )
        broken = habitat.medium.broken_vertices(formula)
        if (edged := habitat.medium.rough_cells(formula) | broken[cells].any(axis=1)).any():
            near = mesh.cells[mesh.within(edged)]
            values[near] = habitat.feature_means(feature)[near]
        return values


def _sign(own: NDArray, plain: NDArray) -> NDArray:
    """An edge with no diffusion, which may still carry a current, has the sign of its plain weight."""
    return np.where(np.where(own == 0, plain, own) < 0, -1.0, 1.0)
