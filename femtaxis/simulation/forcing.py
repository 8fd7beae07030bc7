"""The functions of time in a model, and the places at which to sample those that also depend on x."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.habitat.medium import Medium, Rule
from femtaxis.discretize.spaces.sampling import Sampler, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import T, Where

_MOST_PLACES = 12  # over the range of a smooth coefficient; each costs a scan of the whole run


@dataclass(frozen=True)
class Forcing:
    """Expressions of t, each after its own ``parts``, with ``values`` for the other symbols at one place."""

    parts: list[sympy.Expr]
    values: dict[sympy.Symbol, Any]
    frozen: frozenset[sympy.Symbol] = frozenset()  # those that stand for functions of the fields

    def at(self, part: sympy.Expr, times: NDArray) -> NDArray:
        return np.broadcast_to(compute(part, self.values | {T: times}), times.shape)


def forcings(system: Discretization, state: NDArray) -> tuple[Forcing, list[Forcing]]:
    """Return the parts that are the same everywhere, and at some places those whose timing varies.

    The fields are frozen at the (nodes, components) ``state``.
    """
    form, numbers = system.form, numbers_of(system.model)
    expressions = [part for c in form.components for part in (*c.flux, c.source)]
    expressions += [part for parts in form.form_inputs.values() for part in parts]
    expressions += [value for condition in form.conditions for value in condition.values.values()]
    uniform = {T, *numbers}
    parts = list(dict.fromkeys(part for each in expressions for part in _parts(each, uniform)))
    everywhere = Forcing([part for part in parts if part.free_symbols <= uniform], dict(numbers))
    timed = {part for part in parts if _has_local_timing(part, uniform)}
    if not timed:
        return everywhere, []
    # Sums and products of these matter too, but one with the fields would only repeat its factors.
    outer = [p for p in parts if p in timed or (p.has(*timed) and not p.free_symbols & form.unknowns)]
    local = list(dict.fromkeys(part for each in outer for part in _parts(each, uniform)))
    # Each function of place becomes a symbol, since a patch within a cell has values but no one position.
    fixed = (a for part in local for a in part.args if T not in a.free_symbols and a.free_symbols - uniform)
    names = {each: sympy.Dummy() for each in dict.fromkeys(fixed)}
    timing = {a for part in timed for inner in _parts(part, uniform) for a in inner.args}
    columns = [k for k, each in enumerate(names) if each in timing]
    at_nodes, in_patches = _at_nodes(system, state, list(names)), _in_patches(system, state, list(names))
    places = at_nodes[_distinct_places(at_nodes[:, columns])]
    if len(in_patches):
        places = np.vstack([places, in_patches[_distinct_places(in_patches[:, columns])]])
        places = places[np.unique(places[:, columns], axis=0, return_index=True)[1]]
    local = [part.xreplace(names) for part in local]
    moving = frozenset(name for each, name in names.items() if each.free_symbols & form.unknowns)
    rows = (dict(zip(names.values(), row, strict=True)) for row in places)
    return everywhere, [Forcing(local, numbers | row, moving) for row in rows]


def _at_nodes(system: Discretization, state: NDArray, formulas: list[sympy.Expr]) -> NDArray:
    sampler = Sampler(system.model, node_sites(system.space))
    sampler.known |= _frozen(system, state)
    return np.column_stack([sampler.expression(each) for each in formulas])


def _in_patches(system: Discretization, state: NDArray, formulas: list[sympy.Expr]) -> NDArray:
    """Return the values in each phase of the cut cells, which the nodes may miss."""
    medium, dim = Medium(system.model, system.space, formulas), system.space.domain.dim
    if not medium.rough:
        return np.empty((0, len(formulas)))
    samples = Rule(medium, np.empty((0, dim + 1)), np.empty(0), {}).values
    sites = samples.sampler.sites
    samples.sampler.known |= _frozen(system, system.space.interpolate(state, sites.cells, sites.barycentric))
    return np.column_stack([samples(each) for each in formulas])


def _frozen(system: Discretization, values: NDArray) -> dict[sympy.Symbol, Any]:
    return dict.fromkeys(system.form.slopes, 0.0) | dict(zip(system.form.symbols, values.T, strict=True))


def _parts(expression: sympy.Expr, uniform: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    if expression.is_Atom or T not in expression.free_symbols:
        return
    for argument in expression.args:
        yield from _parts(argument, uniform)
    if expression.is_Add or expression.is_Mul:  # the pulse t exp(−t) within u t exp(−t)
        own = [a for a in expression.args if T in a.free_symbols and a.free_symbols <= uniform]
        if 1 < len(own) < len(expression.args):
            yield expression.func(*own)
    yield expression


def _has_local_timing(part: sympy.Expr, uniform: set[sympy.Symbol]) -> bool:
    """Tell exp(t − x) from x exp(t), which peaks everywhere at once."""
    return not (part.is_Add or part.is_Mul or isinstance(part, Where) or part.free_symbols <= uniform)


def _distinct_places(coefficients: NDArray) -> NDArray:
    """Return one of each distinct row if there are few, and else rows spread over each column's range."""
    sorted_columns = [np.unique(column, return_index=True) for column in coefficients.T]
    # A value far from the next is a patch's own, however few places have it.
    gaps = [(rows, _wide_gaps(values)) for values, rows in sorted_columns]
    apart = [rows[np.append(wide, wide + 1)] for rows, wide in gaps]
    columns = [rows for _, rows in sorted_columns if len(rows) > 1] or [np.zeros(1, dtype=int)]
    few = [rows for rows in columns if len(rows) <= 4 * _MOST_PLACES]
    many = [rows for rows in columns if len(rows) > 4 * _MOST_PLACES]
    shares = np.linspace(0, 1, max(3, _MOST_PLACES // max(len(many), 1)))
    spread = [rows[np.round(shares * (len(rows) - 1)).astype(int)] for rows in many]
    return np.unique(np.concatenate(few + spread + apart))


def _wide_gaps(ascending: NDArray) -> NDArray:
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(np.diff(ascending) > np.ptp(ascending) / _MOST_PLACES)
