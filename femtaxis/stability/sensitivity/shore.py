"""The shape derivative of the Lagrangian, for each unit of area that is added at each facet of the shore.

Moving the mesh by V(x) changes ∫ ℒ by ∫ T : ∇V + ∂ℒ/∂x · V, with Eshelby's tensor T = ℒ I − Σ ∇f ⊗ ∂ℒ/∂∇f
over the fields f. In the limit that is Hadamard's ∫ (n·T n) V·n over the wall. The first is the exact
derivative on the mesh, even at an inlet where gradients are singular (Hiptmair, Paganini and Sargheini
2015), but gives forces on vertices. The second belongs to facets. So each facet gets the second, and a
share of what the first has more at its vertices.
"""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.spaces.geometry import hat_gradients, measures
from femtaxis.discretize.spaces.sampling import Sampler
from femtaxis.domains.domain import Domain, joined_vertices, moved
from femtaxis.domains.shore import shore_operator
from femtaxis.equations.derived import AVERAGES
from femtaxis.equations.model import values_of
from femtaxis.equations.symbols import WALL_NORMAL, derivative, slope
from femtaxis.support.errors import FemtaxisError

from .density import INSIDE, Density, NodalMultipliers
from .quadrature import Quadrature, wall_rule

_NUDGE = 1e-4  # of the shortest edge, in a central difference of the coefficients
_INLET = 0.2  # the sine of half the turn of the wall, from which on the gradient's singularity matters
_DOUBTFUL = 0.3  # of the whole sensitivity: with more at inlets that get no forces, its sum errs by a tenth
_FINE_STEPS = 4  # along an edge of the wall, where the coefficients vary within it


def shore_density(terms: list[NodalMultipliers], domain: Domain) -> tuple[NDArray, bool]:
    """Return the change of the Lagrangian for each unit of area added at each of the boundary facets.

    Also tell whether it is doubtful, because much of it lies at inlets where movement jumps within cells.
    """
    total = np.zeros(len(domain.boundary_facets))
    found = [_Shore(Density(term)).density() for term in terms if len(total)]
    return sum((values for values, _ in found), total), any(is_doubtful for _, is_doubtful in found)


def areas_added(domain: Domain, displacements: NDArray) -> NDArray:
    """Return what each boundary facet sweeps as the vertices move a little."""
    facets = domain.boundary_facets
    outwards = (displacements[facets].mean(axis=1) * _normals(domain, facets)).sum(axis=1)
    return measures(domain.points, facets) * outwards


def _normals(domain: Domain, facets: NDArray) -> NDArray:
    """Return the outward unit normals. On a surface they lie in it."""
    cells = domain.cells[domain.facet_cells(facets)]
    opposite = (cells[:, :, None] != facets[:, None]).all(axis=2).argmax(axis=1)
    inward = hat_gradients(domain.points, cells)[opposite, :, np.arange(len(cells))]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def _is_reentrant(domain: Domain, normals: NDArray) -> NDArray:
    """Mark the vertices at which the wall turns outwards."""
    facets, outward = domain.boundary_facets, np.zeros(domain.points.shape)
    np.add.at(outward, facets, normals[:, None])
    arms = domain.points[facets].mean(axis=1, keepdims=True) - domain.points[facets]
    sizes = np.linalg.norm(arms, axis=2) * np.linalg.norm(outward[facets], axis=2)
    return np.isin(np.arange(len(outward)), facets[(arms * outward[facets]).sum(axis=2) > _INLET * sizes])


class _Shore:
    def __init__(self, density: Density) -> None:
        self._density, self._model, self._space = density, density.term.model, density.space
        self._domain, self._axes = density.space.domain, range(density.form.dim)
        if any(field.kind not in AVERAGES for field in density.form.derived):
            raise FemtaxisError(
                "A model with convolve() has no sensitivity for each facet of the shore. Give the domain a "
                "parameter with deformed(shore=...), and read that in .parameters."
            )
        # Values at vertices would move with the mesh, as the fields do, unless their slopes are made up for.
        values = values_of(self._model)
        self._arrays = [sympy.Symbol(name) for name in values if isinstance(values[name], np.ndarray)]
        carried, whole = [*density.fields, *self._arrays], density.in_cells
        self._stresses = {
            (a, b): sympy.Add(*(slope(f, a) * derivative(whole, slope(f, b)) for f in carried))
            for a, b in product(self._axes, repeat=2)
        }

    def density(self) -> tuple[NDArray, bool]:
        density, domain, facets = self._density, self._domain, self._domain.boundary_facets
        normals, areas = _normals(domain, facets), measures(domain.points, facets)
        is_rough, has_rough_flux = self._rough_vertices()
        steps = _FINE_STEPS if is_rough[facets].any() else 1
        wall = density.bound(wall_rule(self._model, self._space, facets, density.mesh, steps))
        across = normals.repeat(len(wall.weights) // len(facets), axis=0)
        traction = np.einsum("abp,pb->pa", self._tensor(wall, density.in_cells), across)
        pressure = (traction * across).sum(axis=1)
        rules, forces = density.cell_rules(), np.zeros(domain.points.shape)
        if is_rough.any():
            rules = iter(kept := list(rules))
            forces = self._forces_by_parts(kept, wall, across)
        if not is_rough.all():
            exact = sum(self._cell_forces(rule, density.in_cells) for rule in rules)
            forces = np.where(is_rough[:, None], forces, exact)
        forces = np.where(has_rough_flux[:, None], self._on_vertices(wall, traction), forces)
        forces += self._wall_forces() - self._on_vertices(wall, pressure[:, None] * across)
        amounts = (wall.weights * pressure).reshape(len(facets), -1).sum(axis=1)
        amounts += _work(domain, forces, normals, areas)
        doubtful = (has_rough_flux & _is_reentrant(domain, normals))[facets].any(axis=1)
        return amounts / areas, bool(np.abs(amounts[doubtful]).sum() > _DOUBTFUL * np.abs(amounts).sum())

    def _tensor(self, rule: Quadrature, expression: sympy.Expr) -> NDArray:
        whole, axes = rule(expression), self._axes
        return np.array([[(a == b) * whole - rule(self._stresses[a, b]) for b in axes] for a in axes])

    def _cell_forces(self, rule: Quadrature, expression: sympy.Expr) -> NDArray:
        domain, tensor = self._domain, rule.weights * self._tensor(rule, expression)
        sums = [[np.bincount(rule.sites.cells, entry, len(domain.cells)) for entry in row] for row in tensor]
        shares = np.einsum("abm,kbm->mka", np.array(sums), hat_gradients(domain.points, domain.cells))
        return self._summed(domain.cells, shares) + self._ground_forces(rule, expression)

    def _forces_by_parts(self, rules: list[Quadrature], wall: Quadrature, normals: NDArray) -> NDArray:
        """The terms without gradients stay with the ground and the fields slide, so they may jump."""
        fields, whole = self._density.fields, self._density.in_cells
        local = whole.xreplace({slope(f, a): sympy.Float(INSIDE) for f in fields for a in self._axes})
        sliding = [sympy.Add(*(derivative(local, f) * slope(f, a) for f in fields)) for a in self._axes]
        forces = self._on_vertices(wall, wall(local)[:, None] * normals)
        for rule in rules:
            forces += self._cell_forces(rule, whole - local)
            forces -= self._on_vertices(rule, np.column_stack([*map(rule, sliding)]))
        return forces

    def _wall_forces(self) -> NDArray:
        """Return what comes of a Flux wall's stretching and turning, and of the walls' data."""
        domain, density = self._domain, self._density
        forces = np.zeros(domain.points.shape)
        for facets, rule, inflow in density.on_walls():
            forces += self._ground_forces(rule, inflow)
            if domain.dim > 1:
                parts = [inflow, *(derivative(inflow, WALL_NORMAL[a]) for a in self._axes)]
                whole, *by_normal = ((rule.weights * rule(p)).reshape(len(facets), -1).sum(1) for p in parts)
                slopes = hat_gradients(domain.points, facets).transpose(2, 0, 1)
                turning = (slopes @ np.transpose(by_normal)[..., None]) * _normals(domain, facets)[:, None]
                forces += self._summed(facets, whole[:, None, None] * slopes - turning)
        return sum((self._ground_forces(*part) for part in density.at_held_nodes()), forces)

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
            sampler = Sampler(self._model, replace(rule.sites, domain=moved(domain, domain.points + shift)))
            sampler.known |= fields
            return sampler.expression(expression).real

        # Of the slopes on the two sides take the gentler, since the other may span a jump.
        here, rises = shifted(0 * domain.points[0]), np.zeros((len(self._axes), len(rule.weights)))
        for rise, shift in zip(rises, step * np.eye(len(rises)), strict=True):
            ahead, behind = shifted(shift) - here, here - shifted(-shift)
            is_smooth = np.abs(ahead - behind) <= np.minimum(np.abs(ahead), np.abs(behind))
            gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            rise[:] = np.nan_to_num(np.where(is_smooth, (ahead + behind) / 2, gentler)) / step
        for array, axis in product(self._arrays, self._axes):
            rises[axis] += rule(derivative(expression, array) * slope(array, axis))
        return self._on_vertices(rule, rises.T)

    def _rough_vertices(self) -> tuple[NDArray, NDArray]:
        """Mark where a coefficient has jumps or fine detail, and where one that acts on a gradient has."""
        none, density = np.zeros(len(self._domain.points), bool), self._density
        if not density.habitat:
            return none, none
        medium, slopes, factors = density.habitat.medium, density.form.slopes, []
        for i, c in enumerate(density.form.components):
            factors += [derivative(part, s) for part in (c.source, *c.flux) for s in slopes - {*c.gradient}]
            factors += [density.conductivity(i)]
            if not density.has_profile(i):
                factors += [*c.flux, *(derivative(c.source, s) for s in c.gradient)]
        anywhere, in_fluxes = (
            reduce(np.logical_or, map(medium.interface_vertices, formulas), none)
            for formulas in ((*medium.rough, *medium.jumps), set(factors))
        )
        return anywhere, in_fluxes

    def _on_vertices(self, rule: Quadrature, vectors: NDArray) -> NDArray:
        shares = (rule.weights[:, None] * rule.sites.barycentric)[:, :, None] * vectors[:, None]
        return self._summed(self._domain.cells[rule.sites.cells], shares)

    def _summed(self, vertices: NDArray, shares: NDArray) -> NDArray:
        """Add up (simplices, corners, coordinates) forces."""
        count = len(self._domain.points)
        return np.column_stack(
            [np.bincount(vertices.ravel(), shares[..., a].ravel(), count) for a in self._axes]
        )


def _work(domain: Domain, forces: NDArray, normals: NDArray, areas: NDArray) -> NDArray:
    """Return the work of forces on the vertices as each facet moves out, as in ``deformed(shore=...)``."""
    facets = domain.boundary_facets
    if not domain.is_surface:
        return shore_operator(domain.points, domain.cells, facets, joined_vertices(domain)).T @ forces.ravel()
    rims = np.bincount(facets.ravel(), areas.repeat(domain.dim), len(forces))
    return np.einsum("fvx,fx,fv->f", forces[facets], normals, areas[:, None] / rims[facets])
