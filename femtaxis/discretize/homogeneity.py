"""The directions along which a periodic problem is the same everywhere, in its walls and in its habitat."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain, translations_of
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import NORMAL

from .spaces.geometry import hat_gradients, measures
from .spaces.sampling import Sampler, Sites, centre_sites, facet_sites, form_on
from .spaces.space import Space
from .spaces.walls import governed_facets

_ALONG = 1e-3  # about the largest angle between a wall and a direction that it lies along
_SHIFT = (3 - 5**0.5) / 2  # of a period. It is irrational, so no habitat repeats after it by chance.
_SAME = 1e-6  # of a term's values: a gradient by differences is no better
_MOST_SITES = 5000  # so many meet any patch that matters


def free_directions(
    model: Model, space: Space, is_read_by_forms: bool = False, times: Sequence[float] = (0.0,)
) -> NDArray:
    """Return them as orthonormal rows. There are none if the position ``is_read_by_forms``."""
    domain, periods = space.domain, translations_of(space.domain)
    if not len(periods) or is_read_by_forms:
        return periods[:0]
    form = form_on(model, domain)
    walls = list(zip(form.conditions, governed_facets(model, form, space), strict=True))
    patches = [domain.cells, *(facets for _, facets in walls if len(facets))]
    terms = [part for c in form.components for part in (c.source, *c.flux)]
    terms += [part for parts in form.form_inputs.values() for part in parts] if model.forms else []
    middle, samples = np.full((1, domain.dim), 1 / domain.dim), [(centre_sites(domain), terms)]
    samples += [(facet_sites(domain, f, middle), list(wall.values.values())) for wall, f in walls if len(f)]
    diagonals = [a + sign * b for a, b in combinations(periods, 2) for sign in (1, -1)]
    found = periods[:0]
    for way in [*periods, *diagonals]:
        rest = way - found.T @ (found @ way)
        if (
            np.linalg.norm(rest) > _ALONG * np.linalg.norm(way)
            and all(_lies_along(space, patch, way) for patch in patches)
            and all(_is_constant(model, sites, parts, way, times) for sites, parts in samples)
        ):
            found = np.vstack([found, rest / np.linalg.norm(rest)])
    return found


def _lies_along(space: Space, simplices: NDArray, way: NDArray) -> bool:
    """Tell whether some cells or facets have no border that faces this way: then each ∫ way · ∇λ is 0."""
    points = space.domain.points
    gradients = hat_gradients(points, simplices) * measures(points, simplices)
    corners = space.twins[simplices.T].ravel()
    net = np.bincount(corners, np.einsum("axm,x->am", gradients, way).ravel())
    gross = np.bincount(corners, np.linalg.norm(gradients, axis=1).ravel()) * np.linalg.norm(way)
    return bool((np.abs(net) <= _ALONG * gross).all())


def _is_constant(model: Model, sites: Sites, terms: list, way: NDArray, times: Sequence[float]) -> bool:
    form = form_on(model, sites.domain)
    terms = [term for term in terms if term.free_symbols & form.places - set(NORMAL)]
    if not terms:
        return True
    sites = sites.subset(np.arange(0, len(sites.cells), 1 + len(sites.cells) // _MOST_SITES))
    shifted = _wrapped(sites.domain, sites.points + _SHIFT * way)
    if (shifted.cells < 0).any():
        return False
    random, unknowns = np.random.default_rng(0), sorted(form.unknowns, key=str)
    fields = dict(zip(unknowns, random.uniform(0.1, 0.9, (len(unknowns), len(sites.cells))), strict=True))
    here, there = Sampler(model, sites), Sampler(model, shifted)
    here.known |= fields
    there.known |= fields
    with np.errstate(all="ignore"):
        pairs = (
            np.nan_to_num([s.expression(term, t) for s in (here, there)]) for term in terms for t in times
        )
        return all(np.abs(a - b).max() <= _SAME * np.abs(a).max() for a, b in pairs)


def _wrapped(domain: Domain, points: NDArray) -> Sites:
    """Locate points that lie up to one period beyond the domain. The cell is −1 for one that is still off."""
    periods = translations_of(domain)
    cells, barycentric = np.full(len(points), -1), np.zeros((len(points), domain.dim + 1))
    for steps in product((0, -1, 1), repeat=len(periods)):
        if len(lost := np.flatnonzero(cells < 0)):
            cells[lost], barycentric[lost] = domain.locate(points[lost] + steps @ periods, outside="mark")
    return Sites(domain, cells, barycentric)
