"""The bounded scheme on a mesh: linear elements with lumped mass, as sums over vertices, edges and cells.

`edge_fluxes` has its equations. This file measures the mesh for them.
"""

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.form import Form

from ..kernels.terms import Quantities, Term
from ..spaces.geometry import edge_weights, hat_gradients, mesh_edges
from ..spaces.layout import Layout
from ..spaces.sampling import Sites, centre_sites, node_sites, simplex_sites
from ..spaces.space import Space
from .edge_fluxes import cell_code, edge_code, needs_cells, vertex_code

_ROUND_OFF = 1e-14  # of the weights at its ends: an edge opposite right angles, as in a grid, has none


def cell_terms(form: Form, space: Space, layout: Layout, held: NDArray) -> list[Term]:
    """``held`` is (vertices, components) and marks the Dirichlet values."""
    domain = space.domain
    vertices, sizes = np.arange(space.size)[:, None], {"size": lambda: space.node_weights}
    terms = [Term(vertex_code(form), layout, vertices, sizes, lambda: node_sites(space))]
    terms.append(_edge_term(form, space, layout, held))
    if needs_cells(form):
        code = cell_code(form, domain.dim)
        quantities = cell_quantities(domain.points, domain.cells, domain.cell_measures, held)
        terms.append(Term(code, layout, domain.cells, quantities, lambda: centre_sites(domain)))
    return terms


def edge_quantities(points: NDArray, ends: NDArray, held: NDArray) -> Quantities:
    return {
        "tangent": lambda axis: points[ends[:, 1], axis] - points[ends[:, 0], axis],
        "held": lambda i, corner: held[ends[:, corner], i],
    }


def cell_quantities(points: NDArray, cells: NDArray, sizes: NDArray, held: NDArray) -> Quantities:
    weights, gradients = edge_weights(points, cells, sizes), hat_gradients(points, cells)
    return {
        "gradient": lambda k, axis: gradients[k, axis],
        "weight": lambda a, b: weights[a, b],
        "tangent": lambda a, b, axis: points[cells[:, b], axis] - points[cells[:, a], axis],
        "held": lambda i, corner: held[cells[:, corner], i],
        "share": lambda: sizes / cells.shape[1],
        "reach": lambda: np.linalg.norm(gradients, axis=1).max(axis=0),
    }


def _edge_term(form: Form, space: Space, layout: Layout, held: NDArray) -> Term:
    domain, upper = space.domain, space.edge_sums.tocoo()
    ends = np.column_stack(upper.coords)
    strengths = np.bincount(ends.ravel(), np.abs(upper.data).repeat(2))
    carrying = np.abs(upper.data) > _ROUND_OFF * np.minimum(*strengths[ends.T])
    ends = ends[carrying]

    def middles() -> Sites:
        return simplex_sites(domain, mesh_edges(domain.cells)[1][carrying], ends, np.array([[0.5, 0.5]]))

    quantities = edge_quantities(domain.points, ends, held) | {"weight": lambda: upper.data[carrying]}
    return Term(edge_code(form), layout, ends, quantities, middles)
