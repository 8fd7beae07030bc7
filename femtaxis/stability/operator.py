"""The whole linearised operator at one state: its rightmost eigenvalues, and whether it is well posed."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.delayed_problem import SHORT_WAVES_GROW, short_wave_limit
from femtaxis.discretize.eigenproblem import Eigenproblem, pencil_at
from femtaxis.discretize.family import SCALE, setting
from femtaxis.discretize.reconstruction import fields_at
from femtaxis.discretize.rotations import rotations_of
from femtaxis.discretize.schemes.anisotropy import backward_diffusion
from femtaxis.discretize.spaces.sampling import Sampler, Sites, describe_point, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.equations.dispersion import ill_posed
from femtaxis.equations.symbols import derivative
from femtaxis.results.state import State, function_space
from femtaxis.solvers.eigen.delayed import KeptSolves
from femtaxis.solvers.eigen.rightmost import ClusterError, Rightmost
from femtaxis.solvers.nonlinear.stationary import field_maxima
from femtaxis.support.arrays import without_elliptic
from femtaxis.support.errors import FemtaxisError, warn

from .accuracy import wall_factor
from .steady import solve_steady, steady_system

_LARGEST_COMPARISON = {1: math.inf, 2: 300_000, 3: 40_000}  # unknowns
_ROUND_OFF = 1e-7  # of the largest eigenvalue of a small matrix: that of a double zero is the root of 1e-16
_CLEARLY = 1e3  # times the round-off of a well-conditioned eigenvalue
_SPLIT = 1e-8  # of the size of the eigenvalues: so far round-off can split a defective one
_DISAGREEMENT = 0.02  # of the growth rate, between two orders
_MOST_CELLS = 50_000  # a sample of so many shows any region of backward diffusion
_ROUGH = 0.3  # a mode that changes by half within a cell may be wrong by a per cent, so it is checked


def leading_eigenpairs(pencil: Eigenproblem, count: int, previous: Rightmost | None = None) -> Rightmost:
    options = {"all_unstable": False, "previous": previous}
    try:
        found = pencil.rightmost(count=count, **options)
    except ClusterError:
        if count == 1:
            raise
        found = pencil.rightmost(count=1, **options)
    if not len(found.values):
        raise FemtaxisError("The boundary conditions hold every node, so nothing can move. Use a finer mesh.")
    return found


def without_turns(
    system: Discretization, y: NDArray, pencil: Eigenproblem, count: int
) -> tuple[Rightmost, bool]:
    """Return the leading eigenpairs but those that only turn a pattern, and whether there were any such."""
    if not (rotations := rotations_of(system, y)):
        return leading_eigenpairs(pencil, count), False
    found = leading_eigenpairs(pencil, count + rotations.count)
    turns = rotations.among(y, field_maxima(y, system.width), found.values, found.vectors)
    return replace(found, values=found.values[~turns], vectors=found.vectors[:, ~turns]), bool(turns.any())


def warn_of_turns(system: Discretization, y: NDArray, count: int) -> None:
    if rotations_of(system, y) and without_turns(system, y, pencil_at(system, y), count)[1]:
        warn(
            "The pattern can turn on this round domain. That mode is neutral, but the mesh gives it a tiny "
            "growth rate, which may decide the result. ft.continuation leaves it out."
        )


def leading_eigenvalue(found: Rightmost) -> complex:
    """Return the rightmost eigenvalue without its round-off, which can split a double one into a pair."""
    first = found.values[0]
    oscillates = abs(first.imag) > _CLEARLY * found.noise + _SPLIT * found.shift
    return complex(first.real if abs(first.real) > found.noise else 0, abs(first.imag) if oscillates else 0)


def other_order(system: Discretization) -> Discretization:
    """Return the system at the next order, or where that is out of reach at the last, on the true measure."""
    model, domain = setting(system.model, system.domain, SCALE, wall_factor(system.domain))
    return steady_system(model, domain, next_order(system), system.assembly)


def next_order(system: Discretization) -> int:
    dim, order = system.domain.dim, system.space.order
    affordable = system.size * (1 + 1 / order) ** dim < _LARGEST_COMPARISON[dim]
    return order + 1 if order == 1 or (order < 4 and affordable) else order - 1


def growth_at_other_order(
    other: Discretization, state: State, found: Rightmost | None, mode: NDArray | None = None
) -> float:
    """A ``mode`` at the state's nodes spares a model with delays the search for the rightmost root."""
    sites = node_sites(other.space)

    def moved(values: NDArray) -> NDArray:
        return other.pack(function_space(state).interpolate(values, sites.cells, sites.barycentric))

    pencil = pencil_at(other, solve_steady(other, moved(state.values)))
    if mode is not None and pencil.delays and pencil.logarithms is None:
        seed = moved(mode.real) + 1j * moved(mode.imag)
        return float(pencil.delays.roots(seeds=seed[:, None], local=KeptSolves()).values[0].real)
    return float(leading_eigenpairs(pencil, 1, found).values[0].real)


def check_layers(system: Discretization, state: State, pencil: Eigenproblem, found: Rightmost) -> None:
    """Warn if a current presses the leading mode into so thin a layer that another order disagrees."""
    if pencil.roughness < _ROUGH:
        return
    growth = found.values[0].real
    with suppress(FemtaxisError):
        other = growth_at_other_order(other_order(system), state, found)
        if abs(other - growth) > _DISAGREEMENT * abs(growth) + _CLEARLY * found.noise:
            warn(
                f"The growth rate is {growth:.4g}, but {other:.4g} at another order: the current confines "
                "the leading mode to a layer that the mesh does not resolve. Refine the mesh where the "
                "disturbance lies, and where the current is slowest."
            )


def check_well_posed(system: Discretization, state: State, where: str = "") -> None:
    """Refuse backward diffusion. That of a form shows only in the Jacobian, and gets a warning."""
    if short_wave_limit(system, system.pack(state.values))[0].real > -_ROUND_OFF:
        warn(SHORT_WAVES_GROW)
    if not state.model.forms:
        _refuse_backward_diffusion(state, where)
        return
    linear, width = system.linearize(0.0, system.pack(state.values)), system.width
    nodes = np.flatnonzero(~system.held.reshape(-1, width).any(axis=1))
    own = nodes[:, None, None] * width + np.indices((width, width))[:, None]
    blocks = (
        linear.sparse_part[own[0].ravel(), own[1].ravel()].reshape(-1, width, width)
        if len(nodes)
        else np.zeros((0, width, width))
    )
    elliptic = np.array([component.elliptic for component in system.form.components])
    rates = np.linalg.eigvals(without_elliptic(np.nan_to_num(blocks), elliptic))
    if (rates.real.max(axis=1) > _ROUND_OFF * np.abs(rates).max(axis=1)).any():
        warn(
            f"The growth rates depend on the mesh: {where}a disturbance of a single node grows. Either a "
            "form diffuses backward, which is ill-posed, or a field diffuses too little for these cells."
        )


def _refuse_backward_diffusion(state: State, where: str) -> None:
    """Look at the diffusion matrix in the middle of each cell, along each edge from its first vertex."""
    domain = state.domain
    cells = np.arange(0, len(domain.cells), 1 + len(domain.cells) // _MOST_CELLS)
    middle = np.full((1, domain.dim + 1), 1 / (domain.dim + 1))
    sampler = Sampler(state.model, Sites(domain, cells, np.repeat(middle, len(cells), axis=0)))
    components = sampler.form.components
    sampler.known |= fields_at(
        sampler, function_space(state), state.values, cells, middle, sampler.form.slopes
    )
    if problem := backward_diffusion(sampler):
        raise FemtaxisError(problem)
    edges = domain.points[domain.cells[cells, 1:]] - domain.points[domain.cells[cells, :1]]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    matrices = np.zeros((len(cells), domain.dim, len(components), len(components)))
    for i, j, a, b in np.ndindex(len(components), len(components), sampler.form.dim, sampler.form.dim):
        if (entry := derivative(components[i].flux[a], components[j].gradient[b])) != 0:
            matrices[:, :, i, j] += sampler.expression(entry)[:, None] * edges[:, :, a] * edges[:, :, b]
    elliptic = np.array([component.elliptic for component in components])
    spreads = np.linalg.eigvals(without_elliptic(np.nan_to_num(matrices), elliptic))
    worst = spreads.real.min(axis=(1, 2))
    if worst.min() < -_ROUND_OFF * np.abs(spreads).max():
        raise ill_posed(f"{where}near {describe_point(sampler.sites.points[worst.argmin()])}")
