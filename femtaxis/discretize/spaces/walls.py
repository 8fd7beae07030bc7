"""Place a model's boundary conditions on the facets and nodes of a space."""

from collections.abc import Callable

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.domains.domain import Domain, seams_of
from femtaxis.domains.topology import find_rows
from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Condition, Form
from femtaxis.equations.model import Model
from femtaxis.equations.recipes import NOT_IN_DIVERGENCE_FORM
from femtaxis.equations.symbols import WALL_NORMAL, T
from femtaxis.support.errors import FemtaxisError, warn

from .elements import lagrange
from .layout import Layout
from .sampling import Sampler, Sites, centre_sites, facet_sites
from .space import Space

_CROSSING = 0.1  # of a vector's largest entry: the facets of a curved wall let less of it through

#: Gives for a component, its value, the facets and a time some nodes, and the values that they take instead.
HeldMeans = Callable[[int, sympy.Expr, NDArray, float], tuple[NDArray, NDArray] | None]


def governed_facets(model: Model, form: Form, space: Space) -> list[NDArray]:
    """Return the facets of each boundary condition, less those that a later one for its field takes over."""
    taken: dict[int, set[tuple[int, ...]]] = {}
    placed = []
    for given, condition in zip(model.boundary[::-1], form.conditions[::-1], strict=True):
        facets = space.domain.boundary_facets_named(given.on)
        # A preset holds its velocity at the walls, of which a ring has none.
        is_idle = given.on is None and given.field in model.vectors and seams_of(space.domain)
        if not len(facets) and not is_idle:
            raise FemtaxisError(f"There is no wall for {given}: the domain, or that boundary, has no facets.")
        has_normal = any(value.has(*WALL_NORMAL) for value in condition.values.values())
        if has_normal and (find_rows(space.domain.boundary_facets, facets) < 0).any():
            raise FemtaxisError(f"{given} lies inside the domain, where normal() has no outward side.")
        keys = list(map(tuple, np.sort(facets, axis=1).tolist()))
        later = taken.setdefault(min(condition.values), set())
        placed.append(facets[[key not in later for key in keys]])
        later.update(keys)
    return placed[::-1]


def warn_of_false_walls(model: Model, form: Form, domain: Domain) -> None:
    """u div F needs no condition, but as div(u F) − F · ∇u it gets the default one, u F · n = 0."""
    walled = {i for wall in form.conditions for i, v in wall.values.items() if wall.dirichlet or v != 0}
    passing = {slope for i in walled for slope in form.components[i].gradient}
    for c in (c for i, c in enumerate(form.components) if i not in walled):
        for factor, flux in form.factored[c.field]:
            # With F · ∇u beside it, the term is the divergence of a flux after all.
            is_left = any(factor.has(o.symbol) and c.source.has(*o.gradient) for o in form.components)
            used = set().union(*(part.free_symbols for part in flux)) & form.unknowns
            if not is_left or used & set(c.gradient):
                continue
            if used & passing or (not used and _crosses_wall(model, domain, flux)):
                warn(
                    f"The equation of {c.field} has a field before a div() or lap(), whose flux is taken not "
                    f"to pass the wall, though it does. {NOT_IN_DIVERGENCE_FORM}"
                )


def _crosses_wall(model: Model, domain: Domain, flux: tuple[sympy.Expr, ...]) -> bool:
    if not len(facets := domain.boundary_facets):
        return False
    wall = Sampler(model, facet_sites(domain, facets, np.full((1, domain.dim), 1 / domain.dim)))
    inside, across = Sampler(model, centre_sites(domain)), inner(flux, WALL_NORMAL[: len(flux)])
    largest = max(np.abs(inside.expression(part)).max() for part in flux)
    return bool(np.abs(wall.expression(across)).max() > _CROSSING * largest)


class HeldValues:
    """The unknowns that Dirichlet conditions fix, and their values at any time."""

    def __init__(self, space: Space, layout: Layout, width: int, walls: list[tuple[Condition, NDArray]]):
        self._parts: list[tuple[int, sympy.Expr, NDArray, NDArray, NDArray]] = []
        self._sites: list[Sites] = []
        self._means: HeldMeans | None = None
        self.mask = np.zeros(len(layout.order) * width, dtype=bool)
        domain = space.domain
        for condition, facets in walls:
            nodes, first = np.unique(space.nodes_of(facets), return_index=True)
            weights = lagrange(domain.dim - 1, space.order).barycentric
            sites = facet_sites(domain, facets, weights).subset(first)
            for i, value in condition.values.items():
                unknowns = layout.position[nodes].astype(int) * width + i
                self._parts.append((i, value, facets, nodes, unknowns))
                self._sites.append(sites)
                self.mask[unknowns] = True
        self.unknowns = np.flatnonzero(self.mask)
        self._moving = any(T in value.free_symbols for _, value, *_ in self._parts)
        self._samplers: list[Sampler] = []
        self._latest: tuple[float, NDArray] | None = None

    def bind(self, model: Model, means: HeldMeans | None) -> None:
        self._means = means
        self._samplers, self._latest = [Sampler(model, sites) for sites in self._sites], None

    def at(self, t: float) -> NDArray:
        if self._latest is None or (self._moving and self._latest[0] != t):
            values = np.empty(len(self.unknowns))
            for (i, value, facets, nodes, unknowns), sampler in zip(self._parts, self._samplers, strict=True):
                found = sampler.finite(sampler.expression(value, t), f"a Dirichlet value at t = {t:g}")
                if self._means and (means := self._means(i, value, facets, t)):
                    found = found.copy()
                    found[np.searchsorted(nodes, means[0])] = means[1]
                values[np.searchsorted(self.unknowns, unknowns)] = found
            self._latest = t, values
        return self._latest[1]
