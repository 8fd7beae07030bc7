"""Quadrature on cut cells and cut facets: each counts once for each phase in it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.form import Form

from ..kernels.terms import Quantities, Term
from ..schemes.galerkin import FRACTION, cell_code, cell_term, wall_code
from ..spaces.elements import quadrature
from ..spaces.layout import Layout
from ..spaces.sampling import Sites, cell_sites, facet_sites
from ..spaces.simplices import Simplices, low_order_facets
from ..spaces.space import Space
from ..subcell.phases import fractions_at, mixture
from .habitat import Habitat
from .medium import Medium, MediumSampler

_GOOD_ENOUGH = 1e-3  # of a row's range: a rule that gets its moments so well is as good as the phases
_SPECK = 1e-2  # the same, of the cell's own moments, since a speck of a very different phase can matter


class CutCells(NamedTuple):
    """``cells`` with repeats, and at the points of the rule in each, its volume fractions and its values."""

    cells: NDArray
    fractions: NDArray
    values: MediumSampler


def cut_cells(medium: Medium, points: NDArray, weights: NDArray) -> CutCells:
    domain, phases = medium.space.domain, medium.phases(1)
    rough, owners = np.unique(phases.owners, return_inverse=True)
    pointwise = MediumSampler(medium, cell_sites(domain, points, rough).nudged())
    is_missed = np.zeros((len(medium.rough), len(rough)), dtype=bool)
    for missed, part, row in zip(is_missed, medium.rough, phases.values, strict=True):
        moments = [np.bincount(owners, phases.weights * row * place) for place in phases.places.T]
        ruled = pointwise(part).reshape(len(rough), -1) * weights @ points
        allowed = _GOOD_ENOUGH * np.ptp(medium.smoothness(part).ranges) / points.shape[1]
        allowed = np.minimum(allowed, _SPECK * np.abs(moments).max(axis=0))
        missed[:] = ~(np.abs(ruled.T - moments).max(axis=0) <= allowed)
    kept = np.asarray(is_missed.any(axis=0))[owners]
    whole = np.setdiff1d(np.arange(len(domain.cells)), phases.owners[kept])
    cells = np.concatenate([phases.owners[kept], whole])
    fractions = np.vstack([fractions_at(phases, points, weights)[kept], np.ones((len(whole), len(points)))])
    values = phases.values[:, kept].repeat(len(points), axis=1)
    sites = cell_sites(domain, points, cells).nudged()
    return CutCells(cells, fractions, MediumSampler(medium, sites, values))


def cut_cell_terms(medium: Medium, layout: Layout) -> list[Term]:
    """Return the Galerkin terms for coefficients that vary more finely than the quadrature rule can see."""
    space = medium.space
    points, weights = quadrature(space.domain.dim, space.order)
    cells, fractions, values = cut_cells(medium, points, weights)
    code = cell_code(medium.form, space.domain.dim, len(weights), is_cut=True)
    # The size also weighs the mass in an implicit step, which a cell must add only once in all.
    means = fractions @ weights + 1e-300
    rows = [fractions / means[:, None] if c == FRACTION else values(c) for c in code.program.coefficients]
    return [
        cell_term(
            code, space, layout, cells, {"size": lambda: space.domain.cell_measures[cells] * means}, rows
        )
    ]


class LumpedWall(NamedTuple):
    """Each entry is a node on the ``facets``, the area that it takes the inflow of, and a site there."""

    facets: NDArray
    nodes: NDArray
    sizes: NDArray
    sites: Callable[[], Sites] | MediumSampler

    def term(self, form: Form, layout: Layout, condition: int, habitat: Habitat | None) -> Term:
        """Return the term of a Flux condition, in the ``habitat`` scheme if one is given."""
        quantities: Quantities = {"size": lambda: self.sizes}
        if habitat:
            listed, means = habitat.wall_means(
                self.facets, [*habitat.plan.profiles, *habitat.plan.capacities]
            )
            profiles, capacities = np.split(means[:, np.searchsorted(listed, self.nodes)], 2)
            quantities["profile"] = lambda i: profiles[i] / habitat.profile_means[self.nodes, i]
            quantities["capacity"] = lambda i: capacities[i] / habitat.capacities[self.nodes, i]
        code, sites = wall_code(form, condition, 1, habitat.plan.profiles if habitat else ()), self.sites
        values = list(map(sites, code.program.coefficients)) if isinstance(sites, MediumSampler) else sites
        return Term(code, layout, self.nodes[:, None], quantities, values)


def smooth_wall(space: Space, facets: NDArray) -> LumpedWall:
    dim, (parts, nodes, sizes) = space.domain.dim, low_order_facets(space, facets)
    sites = partial(facet_sites, space.domain, facets, parts.reshape(-1, dim))
    return LumpedWall(facets, nodes.ravel(), sizes.repeat(dim) / dim, sites)


def rough_wall(medium: Medium, facets: NDArray) -> tuple[NDArray, LumpedWall | None]:
    """Return the facets on which the medium is smooth, and the phases on the others."""
    space, domain = medium.space, medium.space.domain
    if not medium.rough or domain.dim == 1:
        return facets, None
    cells = domain.facet_cells(facets)
    is_rough = np.any([medium.rough_cells(part)[cells] for part in medium.rough], axis=0)
    if not is_rough.any():
        return facets, None
    rough = facets[is_rough]
    parts, nodes, sizes = low_order_facets(space, rough)
    on_wall = facet_sites(domain, rough, np.eye(domain.dim)).nudged()
    corners = on_wall.barycentric.reshape(len(rough), domain.dim, -1)
    pieces = Simplices(domain, cells[is_rough], corners).parts(parts)
    owners, weights, places, values = mixture(medium.functions(), pieces)
    sites = pieces.sites_in(owners.repeat(domain.dim), places.repeat(domain.dim, axis=0))
    sites = replace(sites, apexes=on_wall.subset(owners.repeat(domain.dim) // len(parts) * domain.dim).apexes)
    sampler = MediumSampler(medium, sites, values.repeat(domain.dim, axis=1))
    areas = (weights * sizes[owners])[:, None] * places
    return facets[~is_rough], LumpedWall(facets, nodes[owners].ravel(), areas.ravel(), sampler)
