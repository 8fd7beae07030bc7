"""The bounded scheme on a mesh: linear elements with lumped mass, as sums over vertices, edges and cells.

`edge_fluxes` has its equations. This file measures the mesh for them.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import Comparison

from .compiler import Compiled
from .edge_fluxes import cell_code, edge_code, needs_cells, vertex_code
from .galerkin import wall_code
from .geometry import barycentric_gradients, edge_weights, measures
from .layout import Layout
from .sampling import Sampler, Sites, centre_sites, node_sites, region_choice, simplex_sites
from .space import Space
from .terms import Term


def has_jumps(form: Form) -> bool:
    """Tell whether the terms' layout depends on the parameters, through where a coefficient jumps."""
    codes = (vertex_code(form), edge_code(form))
    return bool(form.stepped) or any(c.has(Comparison) for code in codes for c in code.program.coefficients)


def needs_edge_sums(form: Form) -> bool:
    """Tell whether `Space.edge_sums` serves. With coefficients, each edge needs a cell to sample them in."""
    return not edge_code(form).program.coefficients


def cell_terms(model: Model, form: Form, space: Space, layout: Layout, held: NDArray) -> list[Term]:
    """``held`` is (vertices, components) and marks the Dirichlet values."""
    domain = space.domain
    terms = [_vertex_term(model, vertex_code(form), space, layout)]
    terms.append(_edge_term(model, edge_code(form), space, layout, held))
    if needs_cells(form):
        cells, points = domain.cells, domain.points
        weights = edge_weights(points, cells, domain.cell_measures)
        gradients = barycentric_gradients(points, cells)
        gradients = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
        quantities: dict[str, Callable[..., NDArray]] = {
            "gradient": lambda k, axis: gradients[k, axis],
            "weight": lambda a, b: weights[a, b],
            "tangent": lambda a, b, axis: points[cells[:, b], axis] - points[cells[:, a], axis],
            "held": lambda i, corner: held[cells[:, corner], i],
            "share": lambda: domain.cell_measures / (domain.dim + 1),
            "reach": lambda: np.linalg.norm(gradients, axis=1).max(axis=0),
        }
        code = cell_code(form, domain.dim)
        terms.append(
            Term(code, layout, cells, lambda name, *key: quantities[name](*key), lambda: centre_sites(domain))
        )
    return terms


def wall_term(form: Form, space: Space, layout: Layout, condition: int, facets: NDArray) -> Term:
    domain = space.domain
    return Term(
        wall_code(form, condition, 1),
        layout,
        facets.reshape(-1, 1),
        lambda: np.repeat(measures(domain.points, facets) / domain.dim, domain.dim),
        lambda: simplex_sites(domain, domain.facet_cells(facets), facets, np.eye(domain.dim)),
    )


def _vertex_term(model: Model, code: Compiled, space: Space, layout: Layout) -> Term:
    domain = space.domain
    if (media := _media(model, code, domain)) is None:
        return Term(
            code,
            layout,
            np.arange(space.size)[:, None],
            lambda: space.node_weights,
            lambda: node_sites(space),
        )
    corners = domain.dim + 1
    shares = np.tile(domain.cell_measures / corners, corners)
    first, masses = _merged(domain.cells.T.ravel(), shares, media)
    corner, cells = np.divmod(first, len(domain.cells))
    vertices = domain.cells[cells, corner][:, None]
    return Term(code, layout, vertices, lambda: masses, lambda: Sites(domain, cells, np.eye(corners)[corner]))


def _edge_term(model: Model, code: Compiled, space: Space, layout: Layout, held: NDArray) -> Term:
    domain = space.domain
    count, media = len(domain.points), _media(model, code, domain)
    if not needs_edge_sums(code.program.form):
        weights = edge_weights(domain.points, domain.cells, domain.cell_measures)
        corners = domain.cells.T.astype(np.int64, copy=False)
        keys = np.concatenate(
            [
                np.minimum(corners[a], corners[b]) * count + np.maximum(corners[a], corners[b])
                for a, b in weights
            ]
        )
        first, summed = _merged(keys, np.concatenate(list(weights.values())), media)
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


def _merged(keys: NDArray, amounts: NDArray, media: NDArray | None) -> tuple[NDArray, NDArray]:
    """Add up the amounts of equal keys within each medium. Return one index for each sum, and the sums.

    The keys run through the cells several times over.
    """
    if media is None:
        order = np.argsort(keys)
        fresh = np.diff(keys[order], prepend=-1) != 0
    else:
        media = np.resize(media, len(keys))
        order = np.lexsort((media, keys))
        fresh = (np.diff(keys[order], prepend=-1) != 0) | (np.diff(media[order], prepend=-1) != 0)
    starts = np.flatnonzero(fresh)
    return order[starts], np.add.reduceat(amounts[order], starts)


def _media(model: Model, code: Compiled, domain: Domain) -> NDArray | None:
    """Label the cells so that no coefficient jumps between two of one label, or return None if none does.

    A vertex or an edge on the border of a reserve then counts once for each side, with that side's values.
    """
    form, coefficients = code.program.form, code.program.coefficients
    used = set().union(*(coefficient.free_symbols for coefficient in coefficients))
    sides = [
        region_choice(model._values[s.name], domain, f"the parameter {s}") for s in form.stepped if s in used
    ]
    if comparisons := set().union(*(coefficient.atoms(Comparison) for coefficient in coefficients)):
        sampler = Sampler(model, centre_sites(domain))
        sides += [sampler.expression(comparison) for comparison in sorted(comparisons, key=str)]
    media = None
    for side in sides:
        media = np.unique(side if media is None else media * (side.max() + 1) + side, return_inverse=True)[1]
    return media
