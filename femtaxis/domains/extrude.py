"""Turn a flat outline and a depth into a water body."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from femtaxis.support.arguments import whole
from femtaxis.support.arrays import as_floats
from femtaxis.support.errors import FemtaxisError, warn

from . import topology
from .arguments import check_cell_count
from .crs import Placed
from .geometry import place
from .mesh_arrays import MeshArrays, oriented, without_unused_points
from .quality import measure_quality
from .seams import find_seams, twin_pairs
from .selection import values_at
from .splitting import split_faces, split_solids

# A depth below this share of the greatest is zero: formulas rarely vanish exactly on a shore.
_DRY = 1e-9
_SAME_DEPTH = 1e-6  # of the greatest: two sides of a seam that differ by less have one depth
_DEEPEST_SEA_KM = 11  # a greater depth under an outline in kilometres was given in metres


def extrude(mesh: MeshArrays, depths: np.ndarray, layers: int | None) -> tuple[MeshArrays, np.ndarray]:
    """Return tetrahedra in layers that follow the bottom. Where the depth is zero, the layers meet.

    With them comes, for each of their vertices, the vertex of the outline that it lies under.
    """
    if layers is None:
        layers = max(2, math.ceil(depths.max() / measure_quality(mesh.points, mesh.cells).mean_edge))
    layers = whole(layers, "layers", 1)
    check_cell_count(3 * layers * len(mesh.cells), 3, "Use fewer layers, and check the unit of the depth.")

    order = _alike_across_seams(mesh, depths) if mesh.periodic else np.arange(len(depths))
    mesh, depths = replace(mesh.renumbered(np.argsort(order)), points=mesh.points[order]), depths[order]
    count = len(mesh.points)
    heights = 0.0 - np.linspace(0, 1, layers + 1)[:, None] * depths
    points = np.column_stack([np.tile(mesh.points, (layers + 1, 1)), heights.ravel()])
    # levels[k, i] is the vertex k layers below vertex i.
    levels = np.arange(count) + count * np.arange(layers + 1)[:, None] * (depths > 0)
    wedges = np.concatenate([levels[:-1, mesh.cells], levels[1:, mesh.cells]], axis=2).reshape(-1, 6)
    cells, parents = split_solids("wedge", wedges)
    columns = parents % len(mesh.cells)

    def curtain(edges: np.ndarray) -> np.ndarray:
        quads = np.concatenate([levels[:-1, edges], levels[1:, edges[:, ::-1]]], axis=2)
        return split_faces(quads.reshape(-1, 4))[0]

    wet = mesh.cells[(depths[mesh.cells] > 0).any(axis=1)]
    if len(wet) < len(mesh.cells):
        warn(f"{len(mesh.cells) - len(wet)} cells have zero depth at every corner, and were left out.")
    boundaries = {"surface": wet, "bottom": levels[-1, wet], "shore": curtain(topology.exterior_facets(wet))}
    for name, edges in mesh.boundaries.items():
        # A rectangle has a bottom of its own, and a lake's shore may leave out those of its islands.
        walls = curtain(edges)
        if not (name == "shore" and len(walls) == len(boundaries["shore"])):
            boundaries[_side(name)] = walls
    regions = {name: np.flatnonzero(np.isin(columns, members)) for name, members in mesh.regions.items()}
    periodic = tuple((_side(first), _side(second)) for first, second in mesh.periodic)
    solid = oriented(without_unused_points(MeshArrays(points, cells, boundaries, regions, periodic)))
    return solid, order[np.unique(cells) % count]


def _side(name: str) -> str:
    return f"{name}_side" if name in ("surface", "bottom", "shore") else name


def _alike_across_seams(mesh: MeshArrays, depths: np.ndarray) -> np.ndarray:
    """Return an order of the vertices that translations keep. It decides how the walls are split."""
    here, there = twin_pairs(find_seams(mesh)).T
    if (steps := np.abs(depths[here] - depths[there])).max() > _SAME_DEPTH * depths.max():
        raise FemtaxisError(
            f"The depth at {place(mesh.points[here[steps.argmax()]])} differs from that across the periodic "
            "wall. Give a depth that repeats with the domain."
        )
    return np.argsort(mesh.points @ [1 / math.e, 1])  # no wall of a real mesh is at right angles to this


def depths_under(domain: Placed, depth: Any, factor: float) -> np.ndarray:
    """Return the depth at each vertex, from any of the ways in which a user may give it."""
    if domain.points.shape[1] != 2:
        raise FemtaxisError("Only a flat 2D domain can be extruded, not an interval, a surface or a solid.")
    if not isinstance(factor, Real):
        raise FemtaxisError(f"factor must be a number, not {factor!r}.")
    if hasattr(depth, "sample"):
        depth = depth.sample(domain, domain.points)
    elif isinstance(depth, str) or callable(depth):
        depth = values_at(depth, domain, domain.points)
    try:
        depths = factor * np.broadcast_to(as_floats(depth), len(domain.points))
    except (TypeError, ValueError) as error:
        raise FemtaxisError(
            f"The depth must be a number, a formula, a Map or {len(domain.points)} vertex values."
        ) from error
    if not np.isfinite(depths).all():
        where = place(domain.points[np.isfinite(depths).argmin()])
        raise FemtaxisError(f"The depth is masked, NaN or infinite at {where}. Give a depth for every point.")
    depths[np.abs(depths) <= _DRY * np.abs(depths).max()] = 0
    if depths.min() < 0 or not depths.any():
        raise FemtaxisError(
            f"The depth is {depths.min():g} at {place(domain.points[depths.argmin()])}, but it must be "
            "positive, or zero on a shore. For elevations below the surface, pass a negative factor=."
        )
    if domain.crs and factor == domain.scale == 1 and depths.max() > _DEEPEST_SEA_KM:
        warn(f"The domain is in kilometres, and now {depths.max():g} km deep. For metres use factor=0.001.")
    return depths
