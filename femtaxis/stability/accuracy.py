"""Estimates of how far a computed eigenvalue of the Laplacian is from that of the true domain."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import cg

from femtaxis.discretize.spaces.space import Space, space_of
from femtaxis.domains.domain import Domain, arrays_of, unchecked_domain, wall_radius_of

_CG = {"rtol": 1e-3, "maxiter": 40}  # an estimate of an error needs no more than a digit or two


def wall_factor(domain: Domain) -> float:
    """Return the dilation that gives a meshed disk or ball its true measure, and 1 for any other domain.

    To leading order, that changes an eigenvalue as much as moving the chords out to the curved wall does.
    """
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
    return (mu - float(residual @ correction)) / wall_factor(domain) ** 2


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
