"""What no scheme gets right where a current is too strong for the cells: piles at walls, and washout."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.currents.outflow import OutflowLayers
from femtaxis.discretize.currents.transport import TransportSampler, drifting, is_gentle, peclet_numbers
from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.discretize.spaces.sampling import describe_point
from femtaxis.discretize.spaces.walls import governed_facets
from femtaxis.discretize.system import Discretization
from femtaxis.equations.symbols import T, derivative
from femtaxis.support.errors import FemtaxisError, warn

_PILED = 5  # times the value one cell from the wall
_PROMINENT = 0.1  # of the largest value: a lower pile is not worth a warning
_GAIN_PER_ORDER = 0.3  # in the rate at which a mesh can wash a population out, as measured
_NEGLIGIBLE = 1e-6  # of the size that a field has had


def warn_of_piles(system: Discretization, t: float, y: NDArray) -> None:
    """Warn if a field has gathered at a closed wall, in a layer whose height the mesh sets."""
    if is_gentle(system.model, system.form, system.space):
        return
    space, values = system.space, system.unpack(y)
    facets = governed_facets(system.model, system.form, space)
    layers = OutflowLayers(system.form, space, system.layout, facets).bound_to(system.model)
    for i in system.drifting:
        cells, thicknesses = layers.piles(i, t)
        corners = np.abs(values[space.domain.cells[cells], i])
        peaks = corners.max(axis=1)
        is_piled = (peaks > _PILED * corners.min(axis=1)) & (peaks > _PROMINENT * np.abs(values[:, i]).max())
        if is_piled.any():
            k = (peaks * is_piled).argmax()
            place = describe_point(space.domain.points[space.domain.cells[cells[k], corners[k].argmax()]])
            warn(
                f"The current piles {system.form.components[i].field} up against the wall at ({place}), in a "
                f"layer {thicknesses[k]:.2g} thick. The mesh is too coarse for it: its amount is right, "
                "but its height is too low. Refine the mesh there, or let the current out with a Flux."
            )


def warn_of_false_persistence(system: Discretization, y: NDArray, sizes: NDArray | float = 0.0) -> None:
    """Warn if a population is left that the equations wash out, but the mesh cannot.

    A current takes a population away at the rate c²/4D, but a cell at no more than (c/h) tanh(c h/4D).
    """
    form, space = system.form, system.space
    if is_gentle(system.model, form, space) or any(
        part.has(T) for c in form.components for part in (c.source, *c.flux)
    ):
        return
    is_left = np.abs(y.reshape(-1, system.width)).max(axis=0) > _NEGLIGIBLE * sizes
    for i in system.drifting:
        component = form.components[i]
        if not is_left[i] or (slope := derivative(component.source, component.symbol)) == 0:
            continue
        if (extinct := without(system, y, i)) is None:
            continue
        sample = TransportSampler(
            system.model, space, np.arange(len(space.domain.cells)), system.unpack(extinct)
        )
        transport, growth = sample.current(i), sample.values(slope).mean(axis=1)
        peclet, lengths = peclet_numbers(space, transport)
        crossing = np.linalg.norm(transport.velocity, axis=2).mean(axis=1) / (lengths + 1e-300)
        most = crossing * np.tanh(peclet / 2) * (1 + _GAIN_PER_ORDER * (space.order - 1))
        is_holding = (most < growth) & (growth < crossing * peclet / 2) & (peclet > 1)
        if is_holding.any() and is_stable(system, extinct):
            reach = (crossing * lengths / growth)[is_holding].min()
            warn(
                f"The current washes {component.field} out, but on this mesh it can persist, as it "
                f"multiplies before it has crossed a cell. Use cells shorter than {reach / 2:.2g}."
            )


def without(system: Discretization, y: NDArray, i: int) -> NDArray | None:
    """Return y with a component at zero, or None if a source or a wall feeds it."""
    extinct = y.copy()
    extinct[i :: system.width] = 0
    return None if system.rate(0.0, extinct)[i :: system.width].any() else extinct


def is_stable(system: Discretization, y: NDArray) -> bool:
    galerkin = Discretization(
        system.model, system.domain, system.space.order, "galerkin", assembly=system.assembly
    )
    with suppress(FemtaxisError):
        found = pencil_at(galerkin, galerkin.pack(system.unpack(y))).rightmost(all_unstable=False)
        return len(found.values) > 0 and not found.unstable
    return False


def washed_out(system: Discretization, y: NDArray, solve: Callable[[NDArray], NDArray]) -> Iterator[NDArray]:
    """Yield stable steady states that lack one of the drifting populations of y, or all.

    In a long channel the last survivors take longer to leave than a search for a steady state can wait.
    """
    guesses, emptiest = [], y
    for i in drifting(system.form):
        is_conserved = system.totals[:, i :: system.width].nnz
        if y[i :: system.width].any() and not is_conserved:
            guesses.append(without(system, y, i))
            emptiest = emptiest if (fewer := without(system, emptiest, i)) is None else fewer
    for guess in [*guesses, emptiest][: len(guesses) + (len(guesses) > 1)]:
        with suppress(FemtaxisError):
            if guess is not None and is_stable(system, found := solve(guess)):
                yield found
