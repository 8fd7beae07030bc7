"""Steady states: F(y) = 0, with each conserved total at the value that the guess gives it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.diagnostics.drift import warn_of_false_persistence, warn_of_piles, washed_out
from femtaxis.discretize.arguments import autonomous_form, varies_in_space
from femtaxis.discretize.spaces.sampling import describe_point, form_on
from femtaxis.discretize.spaces.space import Space
from femtaxis.discretize.system import Discretization
from femtaxis.discretize.translations import Slides, describe_velocity
from femtaxis.domains.domain import Domain
from femtaxis.equations.equilibria import NoPositiveStateError, constant_states
from femtaxis.equations.model import Model, limits_of
from femtaxis.results.state import State
from femtaxis.runtime.threads import serial_blas
from femtaxis.simulation.initial import initial_values, kinetics_of, mean_habitat
from femtaxis.solvers.nonlinear.stationary import Stationary, field_maxima, filled
from femtaxis.support.errors import FemtaxisError, warn

from .chord import ChordMethod
from .settling import settled

# By dimension: the unknowns up to which sparse LU is the fastest, and up to which it is a last resort.
_DIRECT_SIZES = {1: (10**9, 10**9), 2: (60_000, 600_000), 3: (6_000, 60_000)}
_NOISE = 1e-8  # of a field's size: so far beyond a bound is on it
_OVERSHOOT = 1e-2  # and up to so far is an error of the mesh, not another solution
_SAME_WAVE = 0.3  # of its range: a guess so near to a travelling wave stands for it
_RUNAWAY = 1e4  # times its guess: a field so large is reported as growing without limit


def steady_state(
    model: Model, domain: Domain, *, guess: Any = None, order: int = 2, assembly: str | None = None
) -> State:
    """Return a steady state near ``guess``, whether it is stable or not.

    ``guess`` is a `State` or a dict, as ``initial`` is in `simulate`. It also fixes each conserved total on
    each separate piece of the domain. Without one the search starts at the positive equilibrium, or at zero
    if the model has none, and on an uneven habitat it ends where a run would. A search that fails raises
    `FemtaxisError`.

    Examples
    --------
    >>> from femtaxis import domains
    >>> heat = Model({"u": "lap(u)"})
    >>> state = steady_state(heat, domains.interval(1, size=0.1), guess={"u": "1 + cos(pi*x)"})
    >>> round(float(state["u"].max()), 9)
    1.0
    """
    system = steady_system(model, domain, order, assembly)
    y = steady_from(system, guess)
    warn_of_piles(system, 0.0, y)
    warn_of_false_persistence(system, y)
    return State(model, system.space, system.unpack(y))


def steady_system(model: Model, domain: Domain, order: int, assembly: str | None = None) -> Discretization:
    """Return the Galerkin system of a model that does not depend on time."""
    autonomous_form(model, domain)
    system = Discretization(model, domain, order, "galerkin", assembly=assembly)
    if system.forms and "t" in system.forms.integrand.read:
        raise FemtaxisError("A form depends on the time t, so the model has no steady states.")
    return system


@contextmanager
def computing() -> Iterator[None]:
    """A trial step may overflow. Every result is tested for being finite, so NumPy need not warn."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


def steady_from(system: Discretization, guess: Any) -> NDArray:
    """Return the steady y for a user's guess. None asks for the default."""
    values = guess_values(system.model, system.space, guess)
    return (solve_default if guess is None else solve_steady)(system, system.pack(values))


def solve_default(system: Discretization, start: NDArray) -> NDArray:
    """Return the steady state that belongs to the default start: see `settled`."""
    if system.model.forms:
        start = _with_unit_totals(system, start)
    scalars = [c.field not in system.model.vectors for c in system.form.components]
    is_partial = not field_maxima(start, system.width)[scalars].all()
    if system.totals.shape[0] and (not start.any() or (is_partial and varies_in_space(system.form))):
        raise FemtaxisError(
            "The model conserves a total, and has no positive equilibrium to take it from. Give a guess with "
            "a value for each field."
        )
    held = np.array(start, dtype=float)
    system.hold(0.0, held)
    search = Stationary(system, system.totals, *_DIRECT_SIZES[system.domain.dim])
    with computing():
        _check_finite(system, held)
        lower, upper = np.array(limits_of(system.model, system.form.dim)).T
        nearest = next(
            search.solutions(ChordMethod().improved(system, held), lower, upper, flows=False), None
        )
        y = settled(system, start, nearest)
    if y is nearest:
        with suppress(FemtaxisError):  # it may be outside the bounds
            return _first_admissible(system, search, [y])
        y = start
    return solve_steady(system, y)


def _with_unit_totals(system: Discretization, y: NDArray) -> NDArray:
    """Give each total the mean density 1. The typed equations, without the forms, may conserve others."""
    values = y.reshape(-1, system.width).copy()
    totals = system.conserved[0]
    for weights in totals:
        held = weights != 0
        values[:, held & ~values.any(axis=0)] = 1
        if (weights >= 0).all() and (np.count_nonzero(totals[:, held], axis=0) == 1).all():
            values[:, held] /= weights @ values.mean(axis=0)
        elif abs(weights @ values.mean(axis=0) - 1) > _NOISE:
            raise FemtaxisError("The model conserves totals that its forms tie together. Give a guess.")
    return values.ravel()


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
        mean, centre = mean_habitat(model, space)
        states = constant_states(*kinetics_of(mean, space), 1.0, centre)
        for state in sorted(states, key=lambda s: sum(v > 0 for v in s.values()))[-1:]:
            start = np.array([state[c.field] for c in form.components])
    return np.tile(np.clip(start, *np.array(limits_of(model, form.dim)).T), (space.size, 1))


def solve_steady(
    system: Discretization, y: NDArray, *, flows: bool = True, chord: ChordMethod | None = None
) -> NDArray:
    """Return a zero of F near y, within the bounds and with the totals of y, or raise `FemtaxisError`.

    Without ``flows`` it gives up when Newton's method does, which suits a caller that can find a closer y.
    The ``chord`` method may hold the factors of a nearby state.
    """
    guess = np.array(y, dtype=float)
    system.hold(0.0, guess)
    lower, upper = np.array(limits_of(system.model, system.form.dim)).T
    search = Stationary(system, system.totals, *_DIRECT_SIZES[system.domain.dim])
    with computing():
        _check_finite(system, guess)
        if (pattern := _pattern_in_place(system, guess, flows)) is not None:
            return pattern
        near = (chord or ChordMethod()).improved(system, guess)
    try:
        return _first_admissible(system, search, search.solutions(near, lower, upper, flows))
    except FemtaxisError:
        for found in washed_out(system, guess, partial(solve_steady, system, flows=False)) if flows else ():
            return found
        raise


def _pattern_in_place(system: Discretization, guess: NDArray, flows: bool) -> NDArray | None:
    """Solve with a phase condition, if the guess can slide. Refuse a guess that is a travelling wave."""
    y, velocity = guess, None
    lower, upper = np.array(limits_of(system.model, system.form.dim)).T
    for _ in range(2):  # the second time with the slides of the pattern itself
        if not (slides := Slides(system, y)):
            return None if y is guess else y
        search = Stationary(
            system, system.totals, *_DIRECT_SIZES[system.domain.dim], (slides.columns, slides.rows)
        )
        try:
            y = _first_admissible(system, search, search.solutions(y, lower, upper, flows and y is guess))
        except FemtaxisError:
            return None
        velocity = slides.velocity(system.rate(0.0, y), system.linearize(0.0, y))
    if velocity is None:
        return y
    ranges = np.ptp(guess.reshape(-1, system.width), axis=0)
    if (field_maxima(y - guess, system.width) <= _SAME_WAVE * ranges + _NOISE * search.sizes(y)).all():
        raise FemtaxisError(
            f"The guess is a pattern that {describe_velocity(velocity)}, so it is not steady. "
            "ft.periodic_orbit finds such a wave, with its stability."
        )
    return None


def _first_admissible(system: Discretization, search: Stationary, candidates: Iterable[NDArray]) -> NDArray:
    """Return the first of a search's zeros that is within the bounds, or say why there is none."""
    lower, upper = np.array(limits_of(system.model, system.form.dim)).T
    rejected = None
    with computing():
        for found in candidates:
            values, sizes = found.reshape(-1, system.width).copy(), filled(search.sizes(found))
            died = np.abs(values).max(axis=0) < _NOISE * sizes
            values[:, died] = 0
            # A density that is still fed is only faint against the guess, and is solved for on its own scale.
            fallen = died & (lower == 0) & (field_maxima(search.guess, system.width) > 0)
            if fallen.any() and (system.rate(0.0, values.ravel()).reshape(values.shape)[:, fallen] > 0).any():
                with suppress(FemtaxisError):
                    return solve_steady(system, values.ravel(), flows=False)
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
    grown = search.sizes(search.last) > _RUNAWAY * filled(search.sizes(search.guess))
    fields = sorted({system.form.components[i].field for i in np.flatnonzero(grown)})
    cause = f"{', '.join(fields)} grew without limit" if fields else "the iteration did not converge"
    raise FemtaxisError(
        f"No steady state was found: {cause}. There may be none at these parameters. Try a closer guess, "
        "such as the last state of ft.simulate, or follow a known steady state here with ft.continuation."
    )


def _check_finite(system: Discretization, y: NDArray) -> None:
    broken = ~np.isfinite(system.rate(0.0, y)).reshape(-1, system.width).all(axis=0)
    if broken.any():
        raise FemtaxisError(
            f"The equation of {system.form.components[broken.argmax()].field} is NaN or infinite at the "
            "guess. Look for a division by zero, or a root or logarithm of a negative value."
        )


def _describe_excess(system: Discretization, values: NDArray, excess: NDArray) -> str:
    node, i = np.unravel_index(excess.argmax(), excess.shape)
    lower, upper = limits_of(system.model, system.form.dim)[i]
    place = describe_point(system.space.nodes[system.layout.order[node]])
    field = system.form.components[i].field
    return f"{field} is {values[node, i]:.3g} at {place}, beyond [{lower:g}, {upper:g}]"
