"""A state between its nodes: its values at points, and the integrals of expressions of its fields."""

from collections.abc import Callable

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.derived import with_averages
from femtaxis.equations.model import Model

from .habitat.cut_cells import cut_cells
from .habitat.habitat import Habitat, habitat_of
from .spaces.elements import quadrature
from .spaces.geometry import barycentric_gradients
from .spaces.sampling import Sampler, Sites, cell_sites, form_on, node_sites
from .spaces.space import Space, space_of

_CELLS_AT_ONCE = 50_000  # to limit the memory


class Probes:
    """Evaluates states at the points that `Domain.locate` has found.

    A state is the polynomial through its nodal values, or on the low-order mesh ρ(x) times a linear w.
    """

    def __init__(self, model: Model, space: Space, cells: NDArray, barycentric: NDArray) -> None:
        habitat = habitat_of(model, space)
        self._habitat = habitat = habitat if habitat and habitat.needs_low_order else None
        if habitat:
            simplices, self._weights = habitat.medium.mesh.locate(cells, barycentric)
            self._nodes = habitat.medium.mesh.cells[simplices]
            self._samples = habitat.sampler(Sites(space.domain, cells, barycentric).nudged())
        else:
            self._nodes, self._weights = space.cell_nodes[cells], space.element.tabulate(barycentric)[0]

    def __call__(self, values: NDArray, time: float) -> NDArray:
        """Return (points, components) for (nodes, components) values."""
        profiles: NDArray | float = 1.0
        if habitat := self._habitat:
            habitat.set_time(time)
            values = values / habitat.profile_means
            profiles = np.column_stack([self._samples(shape) for shape in habitat.plan.profiles])
        return profiles * np.einsum("pa,pac->pc", self._weights, values[self._nodes])


def interpolator(model: Model, space: Space) -> Callable[[NDArray, NDArray, NDArray], NDArray]:
    """Return what takes the place of `Space.interpolate`, so that nothing overshoots at a jump."""
    habitat = habitat_of(model, space) if space.order > 1 else None
    if habitat is None or not habitat.needs_low_order:
        return space.interpolate
    mesh = habitat.medium.mesh

    def linear(values: NDArray, cells: NDArray, barycentric: NDArray) -> NDArray:
        simplices, places = mesh.locate(cells, barycentric)
        return np.einsum("pa,pa...->p...", places, values[mesh.cells[simplices]])

    return linear


def at_other_order(model: Model, old: Space, values: NDArray, new: Space) -> NDArray:
    """Return (nodes, components) values at the nodes of another order on the same cells."""
    habitat = habitat_of(model, old)
    if habitat is None or not habitat.needs_low_order:
        sites = node_sites(new)
        return old.interpolate(values, sites.cells, sites.barycentric)
    # Values beside a jump are means, so those of a few nodes would misjudge the mass.
    weights, lift = habitat.medium.mesh.node_weights[:, None], old.from_vertices()
    masses, sizes = (
        space_of(old.domain, 1).with_twins(lift.T @ part) for part in (weights * values, weights)
    )
    return new.from_vertices() @ (masses / sizes)


def cell_integrals(model: Model, space: Space, values: NDArray, time: float, text: str) -> NDArray:
    """Return the integral over each cell of an expression of the fields, their gradients and the parameters.

    ``values`` is (nodes, components).
    """
    domain = space.domain
    text = with_averages(
        text, "the integrand", lambda g: cell_integrals(model, space, values, time, g).sum(), domain.measure
    )
    expression = form_on(model, domain).expression(text, "the integrand")
    points, weights = quadrature(domain.dim, min(space.order + 1, 4))
    habitat, label = habitat_of(model, space, (expression,)), f"the integrand {text}"
    if habitat and habitat.needs_low_order:
        return _low_order_integrals(habitat, values, time, expression, label)
    if habitat and habitat.medium.rough_cells(expression).any():
        cells, fractions, samples = cut_cells(habitat.medium, points, weights)
        sampler = samples.sampler
        sampler.known |= fields_at(sampler, space, values, cells, points, expression.free_symbols)
        integrand = sampler.finite(samples(expression, time), label).reshape(fractions.shape)
        return np.bincount(cells, integrand * fractions @ weights) * domain.cell_measures
    means = []
    for cells in np.array_split(np.arange(len(domain.cells)), 1 + len(domain.cells) // _CELLS_AT_ONCE):
        sampler = Sampler(model, cell_sites(domain, points, cells))
        sampler.known |= fields_at(sampler, space, values, cells, points, expression.free_symbols)
        integrand = sampler.finite(sampler.expression(expression, time), label)
        means.append(integrand.reshape(len(cells), -1) @ weights)
    return np.concatenate(means) * domain.cell_measures


def _low_order_integrals(
    habitat: Habitat, values: NDArray, time: float, expression: sympy.Expr, label: str
) -> NDArray:
    habitat.set_time(time)
    means, rule = habitat.profile_means, habitat.rule
    mesh, known = rule.mesh, rule.values.sampler.known
    for i, component in enumerate(habitat.form.components):
        corners = values[mesh.cells, i]
        if expression.has(component.symbol):
            linear = np.einsum("sa,sa->s", rule.places, (corners / means[mesh.cells, i])[rule.owners])
            known[component.symbol] = rule.values(habitat.plan.profiles[i]) * linear
        if expression.has(*component.gradient):
            gradients = barycentric_gradients(mesh.points, mesh.cells)
            slopes = np.einsum("ixm,mi->xm", gradients, corners[:, 1:] - corners[:, :1])
            known.update(zip(component.gradient, slopes[:, rule.owners], strict=True))
    integrand = rule.values.sampler.finite(rule.values(expression, time), label)
    return mesh.by_cell(rule.simplex_means(integrand) * mesh.sizes)


def fields_at(
    sampler: Sampler, space: Space, values: NDArray, cells: NDArray, points: NDArray, used: set[sympy.Symbol]
) -> dict[sympy.Symbol, NDArray]:
    table, found = space.element.tabulate(points), {}
    for component, column in zip(sampler.form.components, values.T, strict=True):
        local = column[space.cell_nodes[cells]]
        found[component.symbol] = (local @ table[0].T).ravel()
        if used.intersection(component.gradient):
            gradients = barycentric_gradients(space.domain.points, space.domain.cells[cells])
            slopes = np.einsum("ixm,imq->xmq", gradients, local @ table[1:].transpose(0, 2, 1))
            found.update(zip(component.gradient, slopes.reshape(len(slopes), -1), strict=True))
    return found
