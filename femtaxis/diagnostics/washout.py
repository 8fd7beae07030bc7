"""States from which a current has taken a population away."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from numpy.typing import NDArray

from femtaxis.discretize.currents.transport import drifting
from femtaxis.discretize.eigenproblem import pencil_at
from femtaxis.discretize.system import Discretization
from femtaxis.support.errors import FemtaxisError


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
