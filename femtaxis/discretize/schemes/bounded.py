"""The bounded scheme on a mesh: linear elements with lumped mass, as sums over vertices, edges and cells.

`edge_fluxes` has its equations. This file measures the mesh for them.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.form import Form

from ..kernels.compiler import Compiled
from ..kernels.terms import Term
from ..spaces.geometry import barycentric_gradients, edge_weights, measures
from ..spaces.layout import Layout
from ..spaces.sampling import centre_sites, node_sites, simplex_sites
from ..spaces.space import Space
from .edge_fluxes import cell_code, edge_code, needs_cells, vertex_code
from .galerkin import wall_code


def needs_edge_sums(form: Form) -> bool:
    """Tell whether `Space.edge_sums` serves. With coefficients, each edge needs a cell to sample them in."""
    return not edge_code(form).program.coefficients


def cell_terms(form: Form, space: Space, layout: Layout, held: NDArray) -> list[Term]:
    """``held`` is (vertices, components) and marks the Dirichlet values."""
    domain = space.domain
    vertices = np.arange(space.size)[:, None]
    terms = [Term(vertex_code(form), layout, vertices, lambda: space.node_weights, lambda: node_sites(space))]
    terms.append(_edge_term(edge_code(form), space, layout, held))
    if needs_cells(form):
        cells = domain.cells
        quantities = cell_quantities(domain.points, cells, domain.cell_measures, held)
        code = cell_code(form, domain.dim)
        terms.append(
            Term(code, layout, cells, lambda name, *key: quantities[name](*key), lambda: centre_sites(domain))
        )
    return terms


def cell_quantities(
    points: NDArray, cells: NDArray, sizes: NDArray, held: NDArray
) -> dict[str, Callable[..., NDArray]]:
    """Return the functions that give what `cell_code` asks for."""
    weights = edge_weights(points, cells, sizes)
    gradients = barycentric_gradients(points, cells)
    gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
    return {
        "gradient": lambda k, axis: gradients[k, axis],
        "weight": lambda a, b: weights[a, b],
        "tangent": lambda a, b, axis: points[cells[:, b], axis] - points[cells[:, a], axis],
        "held": lambda i, corner: held[cells[:, corner], i],
        "share": lambda: sizes / cells.shape[1],
        "reach": lambda: np.linalg.norm(gradients, axis=1).max(axis=0),
    }


def wall_term(form: Form, space: Space, layout: Layout, condition: int, facets: NDArray) -> Term:
    domain = space.domain
    return Term(
        wall_code(form, condition, 1),
        layout,
        facets.reshape(-1, 1),
        lambda: np.repeat(measures(domain.points, facets) / domain.dim, domain.dim),
        lambda: simplex_sites(domain, domain.facet_cells(facets), facets, np.eye(domain.dim)),
    )


def _edge_term(code: Compiled, space: Space, layout: Layout, held: NDArray) -> Term:
    domain = space.domain
    count = len(domain.points)
    if not needs_edge_sums(code.program.form):
        weights = edge_weights(domain.points, domain.cells, domain.cell_measures)
        corners = domain.cells.T.astype(np.int64, copy=False)
        keys = np.concatenate(
            [
                np.minimum(corners[a], corners[b]) * count + np.maximum(corners[a], corners[b])
                for a, b in weights
            ]
        )
        first, summed = _merged(keys, np.concatenate(list(weights.values())))
        cells, ends = first % len(domain.cells), np.column_stack(np.divmod(keys[first], count))
    else:
        upper = space.edge_sums.tocoo()
        summed, cells, ends = upper.data, np.full(upper.nnz, -1), np.column_stack(upper.coords)
    # An edge opposite right angles, as in a grid, carries nothing.
    strengths = np.bincount(ends.ravel(), np.abs(summed).repeat(2))
    carrying = np.abs(summed) > 1e-14 * np.minimum(*strengths[ends.T])
    cells, summed, ends = cells[carrying], summed[carrying], ends[carrying]
    quantities: dict[str, Callable[..., NDArray]] = {
        "weight": lambda: summed,
        "tangent": lambda axis: domain.points[ends[:, 1], axis] - domain.points[ends[:, 0], axis],
        "held": lambda i, corner: held[ends[:, corner], i],
    }
    return Term(
        code,
        layout,
        ends,
        lambda name, *key: quantities[name](*key),
        lambda: simplex_sites(domain, cells, ends, np.array([[0.5, 0.5]])),
    )


def _merged(keys: NDArray, amounts: NDArray) -> tuple[NDArray, NDArray]:
    """Add up the amounts of equal keys. Return one index for each sum, and the sums."""
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return order[starts], np.add.reduceat(amounts[order], starts)
