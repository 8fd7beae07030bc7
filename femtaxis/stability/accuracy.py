"""Estimates of how far a computed eigenvalue of the Laplacian is from that of the true domain."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from femtaxis.discretize.spaces.space import Space, space_of
from femtaxis.domains.domain import Domain, arrays_of, deformation_of, moved, unchecked_domain, wall_radius_of
from femtaxis.domains.refine import halved_edges
from femtaxis.support.errors import FoldedMeshError

_CHORDS = 4 / 3  # one refinement removes three quarters of the gap between chords and a curved wall
_STRAIGHT = 1e-9  # of an edge: a wall that bends less is straight but for round-off
_CG = {"rtol": 1e-3, "maxiter": 40}  # an estimate of an error needs no more than a digit or two


def wall_factor(domain: Domain) -> float:
    """Return the dilation that gives a meshed disk or ball its true measure, and 1 for any other domain.

    To leading order, that changes an eigenvalue as much as moving the chords out to the curved wall does.
    A deformed domain has its true measure by Richardson's extrapolation from one refinement.
    """
    if curved := _on_curved_walls(domain):
        return (1 + _CHORDS * (curved.measure / domain.measure - 1)) ** (1 / domain.dim)
    if (radius := wall_radius_of(domain)) is None:
        return 1.0
    true = (math.pi if domain.dim == 2 else 4 * math.pi / 3) * radius**domain.dim
    return (true / domain.measure) ** (1 / domain.dim)


def improved_eigenvalue(space: Space, mu: float, mode: NDArray) -> float:
    """Return a better μ for a no-flux mode, from its residual r in a richer space: μ − rᵀ (K + μ M)⁻¹ r.

    The residual is orthogonal to the mode's own space, so it is all ripple and a few iterations suffice.
    """
    domain = space.domain
    richer, values = _enriched(space, mode)
    stiffness, mass = map(richer.joined, (richer.stiffness_matrix(), richer.mass_matrix()))
    values = values[richer.distinct]
    residual = stiffness @ values - mu * (mass @ values)
    matrix = stiffness + mu * mass
    correction = cg(matrix, residual, M=sparse.diags_array(1 / matrix.diagonal()), **_CG)[0]
    better = mu - float(residual @ correction)
    if curved := _on_curved_walls(domain):
        # The mode's values on the refined mesh, before and after its new vertices go where the map puts them.
        straight = Space(moved(curved, _halved(domain)), space.order)
        values = space.interpolate(mode, *domain.locate(straight.nodes))
        bent = rayleigh_quotient(Space(curved, space.order), values)
        return better + _CHORDS * (bent - rayleigh_quotient(straight, values))
    return better / wall_factor(domain) ** 2


def rayleigh_quotient(space: Space, values: NDArray) -> float:
    """Return ∫|∇φ|² / ∫φ²."""
    return float(values @ (space.stiffness_matrix() @ values) / (values @ (space.mass_matrix() @ values)))


def _on_curved_walls(domain: Domain) -> Domain | None:
    """Return a deformed domain refined once, but with only the new vertices on its walls off their edges."""
    if deformation_of(domain) is None:
        return None
    with suppress(FoldedMeshError):
        finer, points = domain.refined(), _halved(domain)
        walls = np.unique(finer.boundary_facets)
        if np.abs(finer.points[walls] - points[walls]).max(initial=0) > _STRAIGHT * domain.quality.min_edge:
            points[walls] = finer.points[walls]
            return moved(finer, points)
    return None


def _halved(domain: Domain) -> NDArray:
    """Return the vertices, and then the midpoints of the edges."""
    edges = halved_edges(domain.cells, len(domain.points))[0]
    return np.vstack([domain.points, domain.points[edges].mean(axis=1)])


def _enriched(space: Space, values: NDArray) -> tuple[Space, NDArray]:
    domain = space.domain
    if space.order == 4:
        finer = Space(unchecked_domain(arrays_of(domain)).refined(), 4)
        return finer, space.interpolate(values, *domain.locate(finer.nodes))
    richer = space_of(domain, space.order + 1)
    raised = np.empty(richer.size)
    table = space.element.tabulate(richer.element.barycentric)[0]
    raised[richer.cell_nodes] = values[space.cell_nodes] @ table.T
    return richer, raised
