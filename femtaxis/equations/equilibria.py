"""The constant states of a model: the non-negative roots of its sources, with all gradients zero.

Boundary conditions play no part. Vector fields are at rest, and are given as 0.0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError

from .conservation import conserved_totals, total_text
from .form import Form
from .kinetics import Kinetics
from .roots import Roots, find_roots
from .signs import NON_NEGATIVE, Signs, numerator, possible_faces, sign_of
from .symbols import COORDINATES, ZERO, Comparison, T, derivative

_MOST_FACES = 4096  # all those of twelve fields
_MOST_LISTED = 12  # states in a message
_HOW_TO_CHOOSE = "Give the state you mean: initial= in a simulation, state= in a stability analysis."
Point = Mapping[sympy.Symbol, float]
Values = dict[str, float]  # by field
_KnownSigns = tuple[tuple[sympy.Symbol, Signs], ...]


class NoPositiveStateError(FemtaxisError):
    """There is no positive equilibrium, as opposed to several."""


def constant_states(form: Form, numbers: Point, mass: Any, point: Point | None = None) -> list[Values]:
    """Return every non-negative constant state within the bounds, in ascending order.

    ``point`` gives values to x, y, z and t, and so freezes the coefficients that vary.
    """
    search = _search(form, numbers, mass, point, only_positive=False)
    if len(search.roots.continuum):
        raise FemtaxisError(search.continuum_message(search.roots.continuum))
    return search.states(search.roots.isolated)


def positive_state(form: Form, numbers: Point, mass: Any, point: Point | None = None) -> Values:
    """Return the one constant state in which every scalar field is positive."""
    search = _search(form, numbers, mass, point, only_positive=True)
    positive, continuum = search.roots
    if len(continuum):
        raise FemtaxisError(search.continuum_message(continuum))
    if len(positive) == 1:
        return search.states(positive)[0]
    if len(positive):
        raise FemtaxisError(
            f"The model has {len(positive)} positive equilibria{search.condition}:\n"
            f"{search.listing(positive)}\n{_HOW_TO_CHOOSE} model.equilibria() returns them all."
        )
    others, continuum = _search(form, numbers, mass, point, only_positive=False).roots
    if len(others) and (is_derivative := _stand_for_derivatives(form)).any() and not len(continuum):
        chosen = others[(others[:, ~is_derivative] > 0).all(axis=1)]
        if len(chosen) == 1:
            return search.states(chosen)[0]
    found = "It has no other non-negative constant state either: some field always drifts."
    if len(others) or len(continuum):
        found = f"Its non-negative constant states are:\n{search.listing(others)}".rstrip()
    if len(continuum):
        found += f"\n    infinitely many such as {search.listing(_typical(continuum)[:1]).strip()}"
    raise NoPositiveStateError(
        f"The model has no positive equilibrium within its bounds{search.condition}. {found}\n"
        f"{_HOW_TO_CHOOSE} Or change the parameters."
    )


def _stand_for_derivatives(form: Form) -> NDArray:
    """Mark the scalar fields such as the w of 0 = Δu − w, which vanish in every constant state."""
    rates = _constant_rates(form)[0]
    free = {c.symbol for c in form.components if c.elliptic and c.lower is None}
    return np.array([w in free and rate.free_symbols & rates.keys() == {w} for w, rate in rates.items()])


@dataclass(frozen=True)
class _Search:
    fields: tuple[str, ...]
    scalars: tuple[str, ...]
    condition: str  # the conserved totals, in words
    roots: Roots

    def states(self, roots: NDArray) -> list[Values]:
        # Rounded, so that round-off in one field does not decide the order before the next field can.
        ordered = sorted(roots.tolist(), key=lambda root: [float(f"{value:.11e}") for value in root])
        return [dict.fromkeys(self.fields, 0.0) | dict(zip(self.scalars, r, strict=True)) for r in ordered]

    def listing(self, roots: NDArray) -> str:
        lines = [
            ", ".join(f"{name} = {state[name]:.8g}" for name in self.scalars) for state in self.states(roots)
        ]
        more = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
        return "\n".join(f"    {line}" for line in lines[:_MOST_LISTED] + more)

    def continuum_message(self, samples: NDArray) -> str:
        return (
            f"The model has a continuum of constant states{self.condition}, or too many to list. "
            f"Among them:\n{self.listing(_typical(samples))}\n{_HOW_TO_CHOOSE} Or narrow the bounds."
        )


def _typical(samples: NDArray) -> NDArray:
    samples = np.unique(samples, axis=0)
    return samples[np.argsort(np.abs(np.log(np.where(samples > 0, samples, 1))).max(axis=1))[:3]]


def _search(form: Form, numbers: Point, mass: Any, point: Point | None, only_positive: bool) -> _Search:
    rates, vector_rates, drifting = _constant_rates(form)
    fields = tuple(rates)
    numbers = dict(numbers) | {symbol: float(value) for symbol, value in (point or {}).items()}
    used = set().union(*(rate.free_symbols for rate in (*rates.values(), *vector_rates)))
    if varying := (used | (drifting if point is None else set())) - {*fields, *numbers}:
        raise _varying_error(varying)
    weights, masses = conserved_totals(form, rates, numbers, mass)
    constraints = []
    for k, (row, value) in enumerate(zip(weights, masses, strict=True)):
        # As symbols, so that the faces are worked out once for all values.
        *factors, total = symbols = [sympy.Symbol(f"total {k}.{j}") for j in range(len(fields) + 1)]
        numbers |= dict(zip(symbols, [*row, value], strict=True))
        constraints.append(sympy.Add(*(a * b for a, b in zip(factors, fields, strict=True))) - total)
    equations = (*rates.values(), *vector_rates, *constraints)
    limits = dict(zip(form.symbols, form.limits(numbers), strict=True))
    lower, upper = np.array([limits[field] for field in fields]).reshape(-1, 2).T
    if not fields:
        can_rest = all(rate.xreplace(numbers) == 0 for rate in vector_rates)
        roots = Roots(np.empty((int(can_rest), 0)), np.empty(0))
    else:
        roots = _roots(equations, fields, numbers, np.maximum(lower, 0), upper, only_positive)
    totals = [f"{total_text(row, fields)} = {value:g}" for row, value in zip(weights, masses, strict=True)]
    condition = f" with {' and '.join(totals)} (set by mass=)" if totals else ""
    return _Search(tuple(form.fields), tuple(field.name for field in fields), condition, roots)


def _roots(
    rates: tuple[sympy.Expr, ...],
    fields: tuple[sympy.Symbol, ...],
    numbers: Point,
    lower: NDArray,
    upper: NDArray,
    only_positive: bool,
) -> Roots:
    signs = tuple((symbol, sign_of(value)) for symbol, value in numbers.items())
    faces, numerators = _from_signs(rates, fields, signs, only_positive)
    hints = None
    if numerators != rates:
        hints = find_roots(Kinetics(numerators, fields, numbers), faces, lower, upper).isolated
    kinetics = Kinetics(rates, fields, numbers)
    roots = find_roots(kinetics, faces, lower, upper, hints)
    # An undefined constant does no harm in a branch of where() that the roots do not take.
    if kinetics.undefined and not (only_positive or len(roots.isolated) or len(roots.continuum)):
        part = kinetics.undefined[0]
        values = ", ".join(sorted(f"{symbol} = {numbers[symbol]:g}" for symbol in part.free_symbols))
        raise NoPositiveStateError(f"The model has no equilibria: {part} is undefined at {values}.")
    return roots


@lru_cache(maxsize=128)
def _constant_rates(
    form: Form,
) -> tuple[dict[sympy.Symbol, sympy.Expr], tuple[sympy.Expr, ...], set[sympy.Symbol]]:
    """Return the scalar fields' rates, the vector fields' rates, and what makes a current pile things up."""
    sources = {c.symbol: c.source.xreplace(form.at_rest) for c in form.components}
    if form.structure.role == "uniform":  # 0 = Δv + u − mean(u) is solved with mean(v) = 0
        levels = {c.symbol: ZERO for c in form.components if c.elliptic and sources[c.symbol] == 0}
        sources = {
            s: rate.xreplace(levels) for s, rate in sources.items() if s in form.velocities or s not in levels
        }
    drifting: set[sympy.Symbol] = set()
    for component in form.components:
        flux = [part.xreplace(form.at_rest) for part in component.flux]
        present = set().union(*(part.free_symbols for part in flux)) - {*form.symbols, *form.numbers, T}
        divergence = sympy.Add(*map(derivative, flux, COORDINATES))
        smooth = not any(part.has(Comparison) for part in flux)
        drifting |= present - set(COORDINATES) if divergence == 0 and smooth else present
    rates = {symbol: source for symbol, source in sources.items() if symbol not in form.velocities}
    return rates, tuple(sources[symbol] for symbol in form.velocities), drifting


@lru_cache(maxsize=256)
def _from_signs(
    rates: tuple[sympy.Expr, ...], fields: tuple[sympy.Symbol, ...], signs: _KnownSigns, only_positive: bool
) -> tuple[NDArray, tuple[sympy.Expr, ...]]:
    """Return the faces that may hold a root, and the rates without their poles."""
    faces = list(islice(possible_faces(rates, fields, dict(signs), only_positive), _MOST_FACES + 1))
    if len(faces) > _MOST_FACES:
        raise FemtaxisError(
            f"More than {_MOST_FACES} sets of the model's fields could persist together, too many to search. "
            f"model.equilibrium() looks for the positive state alone. {_HOW_TO_CHOOSE}"
        )
    known = dict(signs) | dict.fromkeys(fields, NON_NEGATIVE)
    numerators = tuple(numerator(rate, known) for rate in rates)
    return np.array(faces, dtype=bool).reshape(len(faces), len(fields)), numerators


def _varying_error(symbols: set[sympy.Symbol]) -> FemtaxisError:
    # The slope of a parameter K is the symbol "∂x K".
    names = sorted({symbol.name.split()[-1] for symbol in symbols})
    kinds = ["space"] * bool(symbols - {T}) + ["time"] * (T in symbols)
    return FemtaxisError(
        f"The model varies in {' and '.join(kinds)} (through {', '.join(names)}), so its constant "
        "states cannot be listed. Make those coefficients numbers with with_parameters(), or find a state "
        "with ft.steady_state or ft.simulate."
    )
