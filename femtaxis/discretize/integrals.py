"""Evaluate and integrate expressions of a model's fields."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.model import Model

from .habitat.cut_cells import cut_cells
from .habitat.habitat import Habitat, habitat_of
from .spaces.elements import quadrature
from .spaces.geometry import barycentric_gradients
from .spaces.sampling import Sampler, cell_sites, form_on
from .spaces.space import Space

_CELLS_AT_ONCE = 50_000  # to limit the memory


def cell_integrals(model: Model, space: Space, values: NDArray, time: float, text: str) -> NDArray:
    """Return the integral over each cell of an expression of the fields, their gradients and the parameters.

    ``values`` is (nodes, components).
    """
    domain = space.domain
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
