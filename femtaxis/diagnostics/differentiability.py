"""Report a steady state that lies on a kink at which the equations have no linearisation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.reconstruction import fields_at
from femtaxis.discretize.spaces.sampling import Sampler, cell_sites, facet_sites
from femtaxis.discretize.spaces.walls import governed_facets
from femtaxis.equations.form import Form
from femtaxis.equations.kinks import ON_KINK, Flaw, Slopes, has_kinks, kinks, written_parts
from femtaxis.equations.model import limits_of
from femtaxis.equations.symbols import T
from femtaxis.results.state import State, function_space
from femtaxis.support.errors import FemtaxisError, warn

_MOST_CELLS = 5000  # a sample: only a kink that fills a region matters
# A point of a simplex that no symmetry singles out: a kink there is a kink in a whole region.
_ASKEW = np.array([0.31, 0.23, 0.17, 0.29])


def check_constant_slopes(form: Form, known: Mapping[sympy.Symbol, Any]) -> None:
    """Check a constant state. ``known`` gives the parameters, the fields and their gradients."""
    if has_kinks(form):
        slopes = Slopes(form, known)
        terms = [(i, term) for i, term in written_parts(form) if term.free_symbols <= known.keys()]
        _report(form, [(i, flaw) for i, term in terms for flaw in slopes.flaws(term)], True)


def check_slopes(state: State, form: Form, refuses: bool = True) -> bool:
    """Check any state, and tell whether there was a warning.

    It ``refuses`` a state at which an equation is infinitely steep in its own field everywhere.
    """
    return has_kinks(form) and _report(form, [*_in_cells(state), *_on_walls(state, form)], refuses)


def _in_cells(state: State) -> Iterator[tuple[int, Flaw]]:
    domain = state.domain
    cells = np.arange(0, len(domain.cells), 1 + len(domain.cells) // _MOST_CELLS)
    point = _askew(domain.dim + 1)
    sampler = Sampler(state.model, cell_sites(domain, point, cells))
    known = fields_at(sampler, function_space(state), state.values, cells, point, sampler.form.slopes)
    widths = domain.cell_measures[cells] ** (1 / domain.dim)
    for c, limits in zip(sampler.form.components, limits_of(state.model, sampler.form.dim), strict=True):
        known[c.symbol] = np.clip(known[c.symbol], *limits)  # as the compiled terms do under a root
        for slope in c.gradient:  # that of a constant field is round-off
            known[slope] = known[slope] * (np.abs(known[slope]) * widths > ON_KINK * np.abs(known[c.symbol]))
    sampler.known |= known | {T: np.float64(state.time)}
    return _flaws(sampler, list(written_parts(sampler.form)))


def _on_walls(state: State, form: Form) -> Iterator[tuple[int, Flaw]]:
    domain, space = state.domain, function_space(state)
    for condition, facets in zip(form.conditions, governed_facets(state.model, form, space), strict=True):
        if len(facets) and not condition.dirichlet:
            sites = facet_sites(domain, facets, _askew(domain.dim))
            sampler = Sampler(state.model, sites)
            values = space.interpolate(state.values, sites.cells, sites.barycentric)
            sampler.known |= dict(zip(form.symbols, values.T, strict=True)) | {T: np.float64(state.time)}
            yield from _flaws(sampler, list(condition.values.items()))


def _askew(corners: int) -> NDArray:
    return _ASKEW[None, :corners] / _ASKEW[:corners].sum()


def _flaws(sampler: Sampler, terms: list[tuple[int, sympy.Expr]]) -> Iterator[tuple[int, Flaw]]:
    for i, term in terms:
        if kinks(term, sampler.form):
            known = {symbol: sampler.expression(symbol) for symbol in term.free_symbols - {T}}
            yield from ((i, flaw) for flaw in Slopes(sampler.form, sampler.known | known).flaws(term))


def _report(form: Form, flaws: list[tuple[int, Flaw]], refuses: bool) -> bool:
    def is_fatal(i: int, flaw: Flaw) -> bool:
        own = form.components[i]
        return flaw.is_infinite and flaw.unknown in (own.symbol, *own.gradient) and bool(flaw.points.all())

    if not flaws:
        return False
    i, flaw = max(flaws, key=lambda pair: (is_fatal(*pair), pair[1].is_infinite))
    moved = next(c for c in form.components if flaw.unknown in (c.symbol, *c.gradient))
    name = moved.field if flaw.unknown == moved.symbol else f"grad({moved.field})"
    place = "at this state" if flaw.points.all() else "in a part of the habitat"
    start = f"The equation of {form.components[i].field} cannot be linearised {place}: its slope in {name}"
    if flaw.is_infinite:
        message = (
            f"{start} is infinite or undefined, as that of a root at zero or of a jump is. Smooth the term, "
            "or use ft.simulate to see what a disturbance does."
        )
        if refuses and is_fatal(i, flaw):
            raise FemtaxisError(message)
        warn(f"{message} The eigenvalues leave that slope out, and may mislead.")
    else:
        warn(
            f"{start} depends on the direction of the disturbance, as at a kink of abs, min or max. The "
            "eigenvalues are those for a rising value, and may mislead. If a field cannot pass the kink, "
            "say so in bounds; otherwise smooth the term, or use ft.simulate."
        )
    return True
