"""Steady states: F(y) = 0, with each conserved total at the value that the guess gives it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.sampling import describe_point, form_on
from femtaxis.discretize.space import Space
from femtaxis.discretize.system import System
from femtaxis.domains.domain import Domain
from femtaxis.equations.equilibria import NoPositiveStateError
from femtaxis.equations.model import Model
from femtaxis.errors import FemtaxisError, warn
from femtaxis.results.state import State
from femtaxis.solvers.stationary import Stationary, filled
from femtaxis.solvers.threads import serial_blas

from .arguments import autonomous_form
from .drift_warnings import warn_of_false_persistence, warn_of_piles
from .initial import initial_values

# By dimension: the unknowns up to which sparse LU is the fastest, and up to which it is a last resort.
_DIRECT_SIZES = {1: (10**9, 10**9), 2: (60_000, 600_000), 3: (6_000, 60_000)}
_NOISE = 1e-8  # of a field's size: so far beyond a bound is on it
_OVERSHOOT = 1e-2  # and up to so far is an error of the mesh, not another solution


def steady_state(model: Model, domain: Domain, *, guess: Any = None, order: int = 2) -> State:
    """Return a steady state near ``guess``, whether it is stable or not.

    ``guess`` is a `State` or a dict, as ``initial`` is in `simulate`. It also fixes each conserved total on
    each separate piece of the domain. Without one the search starts at the positive equilibrium, or at zero
    if the model has none. A search that fails raises `FemtaxisError`.

    Examples
    --------
    >>> from femtaxis import domains
    >>> heat = Model({"u": "lap(u)"})
    >>> state = steady_state(heat, domains.interval(1, size=0.1), guess={"u": "1 + cos(pi*x)"})
    >>> round(float(state["u"].max()), 9)
    1.0
    """
    system = steady_system(model, domain, order)
    y = solve_steady(system, starting_guess(system, guess))
    warn_of_piles(system, 0.0, y)
    warn_of_false_persistence(system, y)
    return State(model, system.space, system.unpack(y))


def steady_system(model: Model, domain: Domain, order: int) -> System:
    """Return the Galerkin system of a model that does not depend on time."""
    autonomous_form(model, domain)
    return System(model, domain, order, "galerkin")


@contextmanager
def computing() -> Iterator[None]:
    """A trial step may overflow. Every result is tested for being finite, so NumPy need not warn."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


def starting_guess(system: System, guess: Any) -> NDArray:
    """Return y for a guess. A conserved total must come from the guess or from an equilibrium."""
    values = guess_values(system.model, system.space, guess)
    if guess is None and system.totals.shape[0] and not values.any():
        raise FemtaxisError(
            "The model conserves a total, and has no positive equilibrium to take it from. Give a guess with "
            "a value for each field."
        )
    return system.pack(values)


def guess_values(model: Model, space: Space, guess: Any) -> NDArray:
    """Return the (nodes, components) values of a guess. None means an equilibrium, or failing that 0."""
    try:
        return initial_values(model, space, guess, noise=0.0)
    except FemtaxisError as error:
        if guess is not None:
            raise
        if not isinstance(error, NoPositiveStateError):
            raise FemtaxisError(f"A guess of the steady state is needed. {error}") from None
    form = form_on(model, space.domain)
    start = np.zeros(len(form.components))
    with suppress(FemtaxisError):
        # Of the states in which some species is absent, the fullest is the one that a simulation tends to.
        for state in sorted(model.equilibria(), key=lambda s: sum(v > 0 for v in s.values()))[-1:]:
            start = np.array([state[c.field] for c in form.components])
    return np.tile(np.clip(start, *np.array(model._limits(form.dim)).T), (space.size, 1))


def solve_steady(system: System, y: NDArray, *, flows: bool = True) -> NDArray:
    """Return a zero of F near y, within the bounds and with the totals of y, or raise `FemtaxisError`.

    Without ``flows`` it gives up when Newton's method does, which suits a caller that can find a closer y.
    """
    guess = np.array(y, dtype=float)
    system.hold(0.0, guess)
    lower, upper = np.array(system.model._limits(system.form.dim)).T
    search = Stationary(system, system.totals, *_DIRECT_SIZES[system.domain.dim])
    rejected = None
    with computing():
        _check_finite(system, guess)
        for found in search.solutions(guess, lower, upper, flows):
            values, sizes = found.reshape(-1, system.width).copy(), filled(search.sizes(found))
            values[:, np.abs(values).max(axis=0) < _NOISE * sizes] = 0  # a field that has died out
            inside = np.clip(values, lower, upper)
            excess = np.abs(values - inside) / sizes
            if excess.max() <= _NOISE:
                return inside.ravel()
            rejected = _describe_excess(system, values, excess)
            if excess.max() <= _OVERSHOOT:
                warn(f"In the steady state, {rejected}. The mesh is too coarse there: refine it.")
                return values.ravel()
    if rejected:
        raise FemtaxisError(
            f"The only steady state found is outside the bounds: {rejected}. "
            "Give another guess, or refine the mesh if the state has steep fronts."
        )
    grown = search.sizes(search.last) > 1e4 * filled(search.sizes(guess))
    fields = sorted({system.form.components[i].field for i in np.flatnonzero(grown)})
    cause = f"{', '.join(fields)} grew without limit" if fields else "the iteration did not converge"
    raise FemtaxisError(
        f"No steady state was found: {cause}. There may be none at these parameters. Try a closer guess, "
        "such as the last state of ft.simulate, or follow a known steady state here with ft.continuation."
    )


def _check_finite(system: System, y: NDArray) -> None:
    broken = ~np.isfinite(system.rate(0.0, y)).reshape(-1, system.width).all(axis=0)
    if broken.any():
        raise FemtaxisError(
            f"The equation of {system.form.components[broken.argmax()].field} is NaN or infinite at the "
            "guess. Look for a division by zero, or a root or logarithm of a negative value."
        )


def _describe_excess(system: System, values: NDArray, excess: NDArray) -> str:
    node, i = np.unravel_index(excess.argmax(), excess.shape)
    lower, upper = system.model._limits(system.form.dim)[i]
    place = describe_point(system.space.nodes[system.layout.order[node]])
    field = system.form.components[i].field
    return f"{field} is {values[node, i]:.3g} at {place}, beyond [{lower:g}, {upper:g}]"
