"""The whole linearised operator at one state: its rightmost eigenvalues, and whether it is well posed."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.integrals import fields_at
from femtaxis.discretize.sampling import Sampler, Sites, describe_point
from femtaxis.discretize.system import System
from femtaxis.equations.symbols import derivative
from femtaxis.errors import FemtaxisError
from femtaxis.results.state import State
from femtaxis.solvers.eigen_rightmost import Crowded, Rightmost, rightmost

from ..conditioning import warn_if_ill_conditioned
from .relation import ill_posed, without_elliptic


def leading_eigenpairs(
    system: System, values: NDArray, count: int, previous: Rightmost | None = None, quick: bool = False
) -> Rightmost:
    matrices = _matrices(system, values)
    options = {"totals": system.totals, "all_unstable": False, "previous": previous, "quick": quick}
    try:
        found = rightmost(*matrices, count=count, **options)
    except Crowded:
        if count == 1:
            raise
        found = rightmost(*matrices, count=1, **options)
    if not len(found.values):
        raise FemtaxisError("The boundary conditions hold every node, so nothing can move. Use a finer mesh.")
    return found


def leading_eigenvalue(found: Rightmost) -> complex:
    """Return the rightmost eigenvalue without its round-off, which can split a double one into a pair."""
    first = found.values[0]
    oscillates = abs(first.imag) > 1e3 * found.noise + 1e-8 * found.shift
    return complex(first.real if abs(first.real) > found.noise else 0, abs(first.imag) if oscillates else 0)


def check_conditioning(system: System, values: NDArray, found: Rightmost, where: str = "") -> None:
    warn_if_ill_conditioned(*_matrices(system, values), system.width, complex(found.values[0]), where)


def _matrices(system: System, values: NDArray) -> tuple[sparse.csr_array, sparse.csr_array]:
    return system.jacobian(0.0, system.pack(values)).tocsr(), system.mass.tocsr()


def refuse_backward_diffusion(state: State, where: str = "") -> None:
    """Look at the diffusion matrix in the middle of each cell, along each edge from its first vertex."""
    domain = state.domain
    cells = np.arange(0, len(domain.cells), 1 + len(domain.cells) // 50_000)
    middle = np.full((1, domain.dim + 1), 1 / (domain.dim + 1))
    sampler = Sampler(state.model, Sites(domain, cells, np.repeat(middle, len(cells), axis=0)))
    components = sampler.form.components
    sampler.known |= fields_at(sampler, state._space, state.values, cells, middle, sampler.form.slopes)
    edges = domain.points[domain.cells[cells, 1:]] - domain.points[domain.cells[cells, :1]]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    matrices = np.zeros((len(cells), domain.dim, len(components), len(components)))
    for i, j, a, b in np.ndindex(len(components), len(components), sampler.form.dim, sampler.form.dim):
        if (entry := derivative(components[i].flux[a], components[j].gradient[b])) != 0:
            matrices[:, :, i, j] += sampler.expression(entry)[:, None] * edges[:, :, a] * edges[:, :, b]
    elliptic = np.array([component.elliptic for component in components])
    spreads = np.linalg.eigvals(without_elliptic(np.nan_to_num(matrices), elliptic))
    worst = spreads.real.min(axis=(1, 2))
    if worst.min() < -1e-7 * np.abs(spreads).max():
        raise ill_posed(f"{where}near {describe_point(sampler.sites.points[worst.argmin()])}")
