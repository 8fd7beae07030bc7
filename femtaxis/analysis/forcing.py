"""The functions of time in a model, and the places at which to watch those that also depend on position."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.sampling import Sampler, node_sites
from femtaxis.discretize.system import System
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import T, Where

_MOST_PLACES = 12


@dataclass(frozen=True)
class Forcing:
    """Expressions of t, each after its own ``parts``, with ``values`` for the other symbols at one place."""

    parts: list[sympy.Expr]
    values: dict[sympy.Symbol, Any]

    def at(self, part: sympy.Expr, times: NDArray) -> NDArray:
        return np.broadcast_to(compute(part, self.values | {T: times}), times.shape)


def forcings(system: System, state: NDArray) -> tuple[Forcing, list[Forcing]]:
    """Return the parts that are the same everywhere, and at some places those whose timing varies.

    The fields are frozen at the (nodes, components) ``state``.
    """
    form, numbers = system.form, system.model._numbers()
    expressions = [part for c in form.components for part in (*c.flux, c.source)]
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
    sampler = Sampler(system.model, node_sites(system.space))
    sampler.known |= dict.fromkeys(form.slopes, 0.0) | dict(zip(form.symbols, state.T, strict=True))
    coefficients = dict.fromkeys(
        a for part in timed for inner in _parts(part, uniform) for a in inner.args if T not in a.free_symbols
    )
    places = _distinct_places(np.column_stack([sampler.expression(each) for each in coefficients]))
    for symbol in set().union(*(part.free_symbols for part in outer)):
        sampler.expression(symbol)
    return everywhere, [
        Forcing(local, {s: v if np.ndim(v) == 0 else v[k] for s, v in sampler.known.items()}) for k in places
    ]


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
    """Return a row of each kind if there are few kinds, and else rows spread over each column's range."""
    columns = [np.unique(column, return_index=True)[1] for column in coefficients.T]
    columns = [rows for rows in columns if len(rows) > 1] or [np.zeros(1, dtype=int)]
    few = [rows for rows in columns if len(rows) <= 4 * _MOST_PLACES]
    many = [rows for rows in columns if len(rows) > 4 * _MOST_PLACES]
    shares = np.linspace(0, 1, max(3, _MOST_PLACES // max(len(many), 1)))
    spread = [rows[np.round(shares * (len(rows) - 1)).astype(int)] for rows in many]
    return np.unique(np.concatenate(few + spread))
