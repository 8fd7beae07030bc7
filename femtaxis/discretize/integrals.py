"""Evaluate and integrate expressions of a model's fields."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.model import Model

from .elements import quadrature
from .geometry import barycentric_gradients
from .sampling import Sampler, Sites, form_on
from .space import Space

_CELLS_AT_ONCE = 50_000


def cell_integrals(model: Model, space: Space, values: NDArray, time: float, text: str) -> NDArray:
    """Return the integral over each cell of an expression of the fields, their gradients and the parameters.

    ``values`` is (nodes, components).
    """
    domain = space.domain
    expression = form_on(model, domain).expression(text, "the integrand")
    points, weights = quadrature(domain.dim, min(space.order + 1, 4))
    means = []
    for cells in np.array_split(np.arange(len(domain.cells)), 1 + len(domain.cells) // _CELLS_AT_ONCE):
        sampler = Sampler(
            model, Sites(domain, np.repeat(cells, len(points)), np.tile(points, (len(cells), 1)))
        )
        sampler.known |= fields_at(sampler, space, values, cells, points, expression.free_symbols)
        integrand = sampler.finite(sampler.expression(expression, time), f"the integrand {text}")
        means.append(integrand.reshape(len(cells), -1) @ weights)
    return np.concatenate(means) * domain.cell_measures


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
