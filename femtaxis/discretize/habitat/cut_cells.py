"""Quadrature for rough coefficients: a rough cell counts once for each kind of ground in it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..spaces.geometry import measures
from ..spaces.low_order import local_nodes
from ..spaces.sampling import Sites, simplex_sites
from ..spaces.simplices import Simplices, split
from ..subcell.phases import fractions_at, mixture
from .medium import Medium, MediumSampler

_GOOD_ENOUGH = 1e-3  # of a row's range: a rule that gets its moments so well is as good as the kinds


@dataclass(frozen=True)
class CutCells:
    """``cells`` with repeats, and for each of them and each point of the rule its share and its values."""

    cells: NDArray
    shares: NDArray  # (cells, points)
    values: MediumSampler


def cut_cells(medium: Medium, points: NDArray, weights: NDArray) -> CutCells:
    domain, phases = medium.space.domain, medium.phases(1)
    rough, owners = np.unique(phases.owners, return_inverse=True)
    pointwise = MediumSampler(medium, _sites(medium, rough, points), np.empty((0, 0)), {})
    is_missed = np.zeros((len(medium.rough), len(rough)), dtype=bool)
    for missed, part, row in zip(is_missed, medium.rough, phases.values, strict=True):
        moments = [np.bincount(owners, phases.weights * row * place) for place in phases.places.T]
        ruled = pointwise(part).reshape(len(rough), -1) * weights @ points
        allowed = _GOOD_ENOUGH * np.ptp(medium.smoothness(part).ranges) / points.shape[1]
        # A speck of very different ground can matter although it is small.
        allowed = np.minimum(allowed, 10 * _GOOD_ENOUGH * np.abs(moments).max(axis=0))
        missed[:] = ~(np.abs(ruled.T - moments).max(axis=0) <= allowed)
    kept = np.asarray(is_missed.any(axis=0))[owners]
    whole = np.setdiff1d(np.arange(len(domain.cells)), phases.owners[kept])
    cells = np.concatenate([phases.owners[kept], whole])
    shares = np.vstack([fractions_at(phases, points, weights)[kept], np.ones((len(whole), len(points)))])
    values = phases.values[:, kept].repeat(len(points), axis=1)
    return CutCells(cells, shares, MediumSampler(medium, _sites(medium, cells, points), values, {}))


def _sites(medium: Medium, cells: NDArray, points: NDArray) -> Sites:
    return Sites(medium.space.domain, cells.repeat(len(points)), np.tile(points, (len(cells), 1))).nudged()


@dataclass(frozen=True)
class LumpedWall:
    """Each entry is a node, the part of the wall that it takes the inflow of, and the values there."""

    nodes: NDArray
    sizes: NDArray
    values: MediumSampler


def rough_wall(medium: Medium, facets: NDArray) -> tuple[NDArray, LumpedWall | None]:
    """Return the facets on which the ground is smooth, and the kinds of ground on the others."""
    space, domain = medium.space, medium.space.domain
    if not medium.rough or domain.dim == 1:
        return facets, None
    cells = domain.facet_cells(facets)
    is_rough = np.any([medium.rough_cells(part)[cells] for part in medium.rough], axis=0)
    if not is_rough.any():
        return facets, None
    rough, parts = facets[is_rough], split(domain.dim - 1, space.order)
    corners = simplex_sites(domain, cells[is_rough], rough, np.eye(domain.dim)).nudged().barycentric
    pieces = Simplices(domain, cells[is_rough], corners.reshape(len(rough), domain.dim, -1)).parts(parts)
    phases = mixture(medium.functions(), pieces, medium.ranges())
    nodes = space.nodes_of(rough)[:, local_nodes(parts, space.order)].reshape(len(pieces), -1)
    areas = phases.weights * measures(domain.points, rough).repeat(len(parts))[phases.owners] / len(parts)
    centres = np.einsum("sa,sab->sb", phases.places, pieces.corners[phases.owners])
    sites = Sites(domain, pieces.cells[phases.owners].repeat(domain.dim), centres.repeat(domain.dim, axis=0))
    values = MediumSampler(medium, sites, phases.values.repeat(domain.dim, axis=1), {})
    return facets[~is_rough], LumpedWall(
        nodes[phases.owners].ravel(), (areas[:, None] * phases.places).ravel(), values
    )
