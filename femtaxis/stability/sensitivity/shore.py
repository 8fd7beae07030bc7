"""The shape derivative of the Lagrangian, for each unit of area that is added at each facet of the shore.

Moving the mesh by V(x) changes ∫ ℒ by ∫ T : ∇V + ∂ℒ/∂x · V, with Eshelby's tensor T = ℒ I − Σ ∇f ⊗ ∂ℒ/∂∇f
over the fields f. In the limit that is Hadamard's ∫ (n·T n) V·n over the wall. The first is the exact
derivative on the mesh, even at a headland where gradients are singular (Hiptmair, Paganini and Sargheini
2015), but gives forces on vertices. The second belongs to facets. So each facet gets the second, and a
share of what the first has more at its vertices.
"""

from itertools import product

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.spaces.geometry import hat_gradients, measures
from femtaxis.discretize.spaces.sampling import Sampler, Sites
from femtaxis.discretize.spaces.space import Space
from femtaxis.domains.domain import Domain, moved
from femtaxis.equations.model import values_of
from femtaxis.equations.symbols import derivative, slope

from .density import Density, NodalMultipliers
from .quadrature import Quadrature, node_rule, wall_rule

_NUDGE = 1e-4  # of the shortest edge, in a central difference of the coefficients
_CORNER = 0.25  # tan² of half the angle between two walls' normals: from 53° on, each has its own share
_FINE_STEPS = 4  # along an edge of the wall, where the coefficients vary within it


def shore_density(terms: list[NodalMultipliers], domain: Domain) -> NDArray:
    """Return the change of the Lagrangian for each unit of area added at each of the boundary facets."""
    total = np.zeros(len(domain.boundary_facets))
    return sum((_Shore(Density(term)).density() for term in terms if len(total)), total)


def _normals(domain: Domain, facets: NDArray) -> NDArray:
    """Return the outward unit normals. On a surface they lie in it."""
    cells = domain.cells[domain.facet_cells(facets)]
    opposite = (cells[:, :, None] != facets[:, None]).all(axis=2).argmax(axis=1)
    inward = hat_gradients(domain.points, cells)[opposite, :, np.arange(len(cells))]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


class _Shore:
    def __init__(self, density: Density) -> None:
        self._density, self._model, self._space = density, density.term.model, density.space
        self._domain, self._axes = density.space.domain, range(density.form.dim)
        habitat = density.habitat
        self._mesh = habitat.medium.mesh if habitat and density.term.is_low_order else None
        # Values at vertices move with the mesh, as the fields do.
        arrays = [name for name, value in values_of(self._model).items() if isinstance(value, np.ndarray)]
        carried, whole = [*density.fields, *map(sympy.Symbol, arrays)], density.in_cells
        self._stresses = {
            (a, b): sympy.Add(*(slope(f, a) * derivative(whole, slope(f, b)) for f in carried))
            for a, b in product(self._axes, repeat=2)
        }

    def density(self) -> NDArray:
        domain, facets = self._domain, self._domain.boundary_facets
        normals, areas = _normals(domain, facets), measures(domain.points, facets)
        is_rough = self._rough_vertices()
        steps = _FINE_STEPS if is_rough[facets].any() else 1
        wall = self._density.bound(wall_rule(self._model, self._space, facets, self._mesh, steps))
        across = normals.repeat(len(wall.weights) // len(facets), axis=0)
        traction = np.einsum("abp,pb->pa", self._tensor(wall), across)
        pressure = (traction * across).sum(axis=1)
        forces = self._on_vertices(wall, traction)
        if not is_rough[facets].all():
            inside = sum(map(self._cell_forces, self._density.cell_rules()))
            forces = np.where(is_rough[:, None], forces, inside)
        forces += self._wall_forces() - self._on_vertices(wall, pressure[:, None] * across)
        means = (wall.weights * pressure).reshape(len(facets), -1).sum(axis=1) / areas
        return means + _shared_out(self._space, forces, normals, areas)

    def _tensor(self, rule: Quadrature) -> NDArray:
        whole = rule(self._density.in_cells)
        return np.array(
            [[(a == b) * whole - rule(self._stresses[a, b]) for b in self._axes] for a in self._axes]
        )

    def _cell_forces(self, rule: Quadrature) -> NDArray:
        domain = self._domain
        gradients = hat_gradients(domain.points, domain.cells)
        sums = [
            [np.bincount(rule.sites.cells, rule.weights * t, len(domain.cells)) for t in row]
            for row in self._tensor(rule)
        ]
        shares = np.einsum("abm,kbm->mka", np.array(sums), gradients)
        return self._summed(domain.cells, shares) + self._ground_forces(rule, self._density.in_cells)

    def _wall_forces(self) -> NDArray:
        """Return what comes of a Flux wall's growing longer, and of the walls' data at new places."""
        domain, density = self._domain, self._density
        forces = np.zeros(domain.points.shape)
        for facets, inflow in density.on_walls():
            rule = density.bound(wall_rule(self._model, self._space, facets, self._mesh))
            forces += self._ground_forces(rule, inflow)
            if domain.dim > 1:
                sums = (rule.weights * rule(inflow)).reshape(len(facets), -1).sum(axis=1)
                forces += self._summed(
                    facets, (hat_gradients(domain.points, facets) * sums).transpose(2, 0, 1)
                )
        for facets, reactions, misfit in density.at_held_nodes():
            rule = density.bound(node_rule(self._model, self._space, facets, reactions, self._mesh))
            forces += self._ground_forces(rule, misfit)
        return forces

    def _ground_forces(self, rule: Quadrature, expression: sympy.Expr) -> NDArray:
        """Return ∫ ψ ∂ℒ/∂x for each vertex's hat function ψ: the mesh slides over the coefficients."""
        domain, places = self._domain, self._density.form.places
        if expression.free_symbols.isdisjoint(places):
            return np.zeros(domain.points.shape)
        fields = {
            s: value for s, value in rule.known.items() if s not in places and s in expression.free_symbols
        }
        step = _NUDGE * domain.quality.min_edge

        def shifted(shift: NDArray) -> NDArray:
            sampler = Sampler(
                self._model,
                Sites(moved(domain, domain.points + shift), rule.sites.cells, rule.sites.barycentric),
            )
            sampler.known |= fields
            return sampler.expression(expression).real

        rises = np.array([shifted(shift) - shifted(-shift) for shift in step * np.eye(len(self._axes))])
        return self._on_vertices(rule, np.nan_to_num(rises.T) / (2 * step))

    def _rough_vertices(self) -> NDArray:
        """Mark where a coefficient that stays with the ground has detail that its slopes do not show."""
        marks, habitat = np.zeros(len(self._domain.points), bool), self._density.habitat
        if habitat:
            form, medium = habitat.form, habitat.medium
            for part in (*medium.rough, *medium.jumps):
                if not part.free_symbols & form.places <= {*form.stepped}:
                    marks |= medium.interface_vertices(part)
        return marks

    def _on_vertices(self, rule: Quadrature, vectors: NDArray) -> NDArray:
        shares = (rule.weights[:, None] * rule.sites.barycentric)[:, :, None] * vectors[:, None]
        return self._summed(self._domain.cells[rule.sites.cells], shares)

    def _summed(self, vertices: NDArray, shares: NDArray) -> NDArray:
        """Add up (simplices, corners, coordinates) forces."""
        count = len(self._domain.points)
        return np.column_stack(
            [np.bincount(vertices.ravel(), shares[..., a].ravel(), count) for a in self._axes]
        )


def _shared_out(space: Space, forces: NDArray, normals: NDArray, areas: NDArray) -> NDArray:
    """Return for each facet the pressure that gives its vertices these forces, as far as a pressure can."""
    domain = space.domain
    facets, count = domain.boundary_facets, len(domain.points)
    same = space.twins[:count]  # across a periodic seam
    vertices, corners = np.unique(same[facets], return_inverse=True)
    corners = corners.reshape(facets.shape)
    joined = np.zeros((same.max() + 1, forces.shape[1]))
    np.add.at(joined, same, forces)
    plain, weighted = np.zeros((2, len(vertices), *(forces.shape[1],) * 2))
    outer = normals[:, None, :, None] * normals[:, None, None]
    np.add.at(plain, corners, outer)
    np.add.at(weighted, corners, outer * areas[:, None, None, None] / domain.dim)
    sizes, directions = np.linalg.eigh(plain)
    directions *= (sizes >= _CORNER * sizes[:, -1:])[:, None]
    reduced = np.linalg.pinv(directions.transpose(0, 2, 1) @ weighted @ directions, 1e-10, hermitian=True)
    pulls = (directions @ reduced @ directions.transpose(0, 2, 1) @ joined[vertices, :, None])[..., 0]
    return np.einsum("fkx,fx->f", pulls[corners], normals) / domain.dim
