"""The state of a compartment model in which nobody is infected."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import field_named, with_equations
from femtaxis.simulation.initial import initial_values
from femtaxis.support.errors import FemtaxisError

from .base_state import Guess
from .steady import computing

_TRACE = 1e-60  # stands for zero, at which β S I/(S + I) would be undefined
_FED = 1e-30  # a rate above it has a source among the fields that are present
_FREE = 1e-8  # of the largest field: a given state may have so many infected


def infected_fields(
    system: Discretization, targets: list[str], times: Sequence[float]
) -> tuple[list[str], list[str]]:
    """Return the fewest fields that stay absent together with the ``targets``, and all that those feed."""
    form = system.form
    generic = np.random.default_rng(0).uniform(0.1, 0.2, system.width)

    def rates(absent: set[str]) -> dict[str, NDArray]:
        values = np.where([c.field in absent for c in form.components], _TRACE, generic)
        with computing():
            y = np.tile(values, system.size // system.width)
            rate = np.abs([system.rate(t, y) for t in times]).reshape(-1, system.width)
        return {field: rate[:, own] for field, own in form.columns.items()}

    def staying_absent(fields: set[str]) -> set[str]:
        while fed := {
            field for field, rate in rates(fields).items() if field in fields and rate.max() > _FED
        }:
            fields = fields - fed
        return fields

    reached, supplies = list(targets), {field: rates({field})[field] for field in form.columns}
    for source in reached:
        reached += [
            field
            for field, supply in supplies.items()
            if field not in reached and (abs(rates({field, source})[field] - supply) > _FED).any()
        ]
    absent = staying_absent(set(reached))
    if missing := [field for field in targets if field not in absent]:
        raise FemtaxisError(
            f"The model has no disease-free state: {missing[0]} has a source, or enters at a wall, even "
            "where nobody is infected."
        )
    for field in reversed(reached[len(targets) :]):
        if (fewer := staying_absent(absent - {field})).issuperset(targets):
            absent = fewer
    return [field for field in reached if field in absent], reached


def disease_free_state(
    system: Discretization,
    absent: list[str],
    reached: list[str],
    state: Guess,
    solve: Callable[[Discretization, Guess], NDArray],
) -> NDArray:
    """Return its (nodes, components) values, which ``solve`` finds from the other fields' equations alone."""
    model, space, columns = system.model, system.space, system.form.columns
    healthy, found = (
        [field for field in model.fields if field not in absent],
        np.zeros((space.size, system.width)),
    )
    if isinstance(state, Mapping):
        state = dict.fromkeys(reached, 0.0) | {field_named(model, field): v for field, v in state.items()}
    if state is not None:
        rest = dict.fromkeys(model.fields, 0.0) | state if isinstance(state, dict) else state
        values = initial_values(model, space, rest, noise=0)
        for field in absent:
            if np.abs(values[:, columns[field]]).max() > _FREE * np.abs(values).max():
                raise FemtaxisError(f"R0 is defined at the disease-free state, but state= has some {field}.")
    if not healthy:
        return found
    equations = {field: model.equations[field] for field in healthy}
    without = with_equations(model, equations, dict.fromkeys(absent, "0"))
    hosts = Discretization(without, space.domain, space.order, "galerkin", assembly=system.assembly)
    own = [column for field in healthy for column in columns[field]]
    if state is None and len(hosts.conserved[0]) > 1:
        raise FemtaxisError(
            "Without the disease the model keeps several totals, so its state is not unique. Give state=, "
            f"such as {{{healthy[0]!r}: 1}}."
        )
    guess = (
        {field: state[field] for field in healthy if field in state} or None
        if isinstance(state, dict)
        else state
    )
    found[:, own] = solve(hosts, guess)
    return found
