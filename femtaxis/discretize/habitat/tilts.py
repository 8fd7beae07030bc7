"""Landscapes that slope across a periodic domain.

A function of position repeats with the domain, so it jumps at a seam where its two sides differ. A potential
such as V = 0.1 x + cos(x) is meant otherwise: only its gradient acts, and it is the gradient that repeats.
"""

from contextlib import suppress

import numpy as np
import sympy

from femtaxis.domains.domain import Domain, translations_of
from femtaxis.equations.model import Model
from femtaxis.support.errors import FemtaxisError

from ..spaces.sampling import Sampler, cell_sites, form_on
from ..spaces.simplices import placed

_PROBES = 200  # cells: a rise that is the same in so many is the same everywhere
_SAME = 1e-9  # of the values: rises that differ by less differ by round-off


def tilted_features(model: Model, domain: Domain) -> list[sympy.Symbol]:
    """Return the features that act by their gradient alone, and rise by a constant over each period."""
    if not len(translations_of(domain)):
        return []
    laws = form_on(model, domain).laws
    transports = [transport for law in laws.laws for transport in law.transports]
    values = [*(law.source for law in laws.laws), *laws.moving.values()]
    for t in transports:
        values += [t.weight, *t.diffusivities, *(pull for _, pull in t.pulls), *t.current, *t.remainder]
    pulling = {feature for t in transports for feature, _ in t.pulls} | laws.blurred
    pulling -= {symbol for value in values for symbol in value.free_symbols}
    return [f for f in laws.meanings if f in pulling and _is_tilted(model, domain, laws.meanings[f])]


def _is_tilted(model: Model, domain: Domain, formula: sympy.Expr) -> bool:
    cells = np.unique(np.linspace(0, len(domain.cells) - 1, _PROBES).astype(int))
    sites = cell_sites(domain, np.random.default_rng(0).dirichlet(np.ones(domain.dim + 1), 3), cells)
    here = Sampler(model, sites).expression(formula)
    # Data do not reach beyond the domain, and a function need not.
    with suppress(FemtaxisError), np.errstate(all="ignore"):
        beyond = (
            placed(domain, sites.cells, sites.barycentric, sites.points + way)
            for way in translations_of(domain)
        )
        rises = np.array([Sampler(model, shifted).expression(formula) - here for shifted in beyond])
        least = _SAME * np.abs(here).max()
        return bool(np.ptp(rises, axis=1).max() <= least < np.abs(rises).max())
    return False
