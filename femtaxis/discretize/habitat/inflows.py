"""Flux conditions that vary within a facet, such as the mouth of a stream that is narrower than the cells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..spaces.geometry import measures
from ..spaces.low_order import local_nodes
from ..spaces.sampling import Sites, simplex_sites
from ..spaces.simplices import Simplices, split
from ..subcell.phases import mixture
from .medium import Ground, Samples


@dataclass(frozen=True)
class LumpedWall:
    """Each entry is a node, the part of the wall that it takes the inflow of, and the values there."""

    nodes: NDArray
    sizes: NDArray
    values: Samples


def rough_wall(ground: Ground, facets: NDArray) -> tuple[NDArray, LumpedWall | None]:
    """Return the facets on which the ground is smooth, and the kinds of ground on the others."""
    space, domain = ground.space, ground.space.domain
    if not ground.rough or domain.dim == 1:
        return facets, None
    cells = domain.facet_cells(facets)
    is_rough = np.any([ground.rough_cells(part)[cells] for part in ground.rough], axis=0)
    if not is_rough.any():
        return facets, None
    rough, parts = facets[is_rough], split(domain.dim - 1, space.order)
    corners = simplex_sites(domain, cells[is_rough], rough, np.eye(domain.dim)).nudged().barycentric
    pieces = Simplices(domain, cells[is_rough], corners.reshape(len(rough), domain.dim, -1)).parts(parts)
    kinds = mixture(ground.terrain(), pieces, ground.ranges())
    nodes = space.nodes_of(rough)[:, local_nodes(parts, space.order)].reshape(len(pieces), -1)
    areas = kinds.weights * measures(domain.points, rough).repeat(len(parts))[kinds.owners] / len(parts)
    centres = np.einsum("sa,sab->sb", kinds.places, pieces.corners[kinds.owners])
    sites = Sites(domain, pieces.cells[kinds.owners].repeat(domain.dim), centres.repeat(domain.dim, axis=0))
    values = Samples(ground, sites, kinds.values.repeat(domain.dim, axis=1), {})
    return facets[~is_rough], LumpedWall(
        nodes[kinds.owners].ravel(), (areas[:, None] * kinds.places).ravel(), values
    )
