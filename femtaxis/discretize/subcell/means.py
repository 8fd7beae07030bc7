"""Nodal values that hold the mass of rough data."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.symbols import ONE

from ..spaces.elements import quadrature
from ..spaces.sampling import node_sites
from ..spaces.simplices import Simplices
from ..spaces.space import Space, space_of
from .chords import sampled
from .functions import SpatialFunctions
from .smoothness import smoothness

_PROBES = 10_000  # few, since a short run must not wait for them
_CAPACITY_PROBES = 100_000  # more, since a missed patch would change the conserved total
_STEP = 1e-4  # of the range: just inside a cell, a smooth function differs by far less
_ROUND_OFF = 1e-12  # of a value
# Layers of cells. The flank of a narrow peak looks smooth, but its nodal values misjudge its mass.
_MARGIN = 2


def with_mass(data: SpatialFunctions, space: Space, nodal: NDArray, capacity: sympy.Expr = ONE) -> NDArray:
    """Return (nodes, rows) values: the ``nodal`` ones where the rows are smooth, and local means elsewhere.

    In f = Σ λ_a f, the term of each vertex near a rough place becomes λ_a ∫ λ_a f / ∫ λ_a. That has the same
    integral at every order, and stays within the range of f. A ``capacity`` weighs both integrals.
    """
    domain = space.domain
    found = smoothness(data, space.order, _PROBES)
    cut = np.asarray(found.rough.any(axis=0))
    near, layers = np.asarray(found.jumps.any(axis=0)), [cut]
    if data.has_floors:  # on a wall at a whole number of periods, the nodes have the next period's value
        inside = data.at(node_sites(space_of(domain, 1)).nudged())
        near |= (np.abs(inside - nodal[: len(near)].T) > _STEP * np.ptp(found.ranges, axis=0)[:, None]).any(0)
    for _ in range(1 + _MARGIN if cut.any() else 0):
        near[domain.cells[layers[-1]]] = True
        near = space.marked_with_twins(near)
        layers.append(np.asarray(near[domain.cells].any(axis=1)))
    if not near.any():
        return nodal
    touched, (points, weights) = near[domain.cells].any(axis=1), quadrature(domain.dim, 2)
    if cut.any():
        # The foot of a peak is low, but may hold a share of its mass.
        beside = Simplices.whole(domain, np.flatnonzero(layers[1] & ~cut))
        probed = data.at(beside.sites(points)).reshape(len(data.rows), len(beside), len(points))
        cut[beside.cells] = np.ptp(probed, axis=2).any(axis=0)
    sums, ranges = np.zeros((1 + len(data.rows), len(domain.points))), found.ranges
    if capacity != 1:
        weight = SpatialFunctions(data.model, domain, [capacity], ratios=True)
        weighing = smoothness(weight, space.order, _CAPACITY_PROBES)
        data = SpatialFunctions(data.model, domain, [*data.rows, capacity])
        cut, ranges = cut | (touched & weighing.rough[0]), np.hstack([ranges, weighing.ranges])

    def add(cells: NDArray, weights: NDArray, places: NDArray, values: NDArray) -> None:
        if capacity != 1:
            weights, values = weights * np.minimum(values[-1], 1e100), values[:-1]
        hats = (weights * domain.cell_measures[cells])[:, None] * places
        for total, row in zip(sums, [np.ones(len(cells)), *values], strict=True):
            total += np.bincount(domain.cells[cells].ravel(), (hats * row[:, None]).ravel(), len(total))

    cells = Simplices.whole(domain, np.flatnonzero(cut))
    for owners, *rule in sampled(data.within(ranges), cells):
        add(cells.cells[owners], *rule)
    cells = Simplices.whole(domain, np.flatnonzero(touched & ~cut))
    sites = cells.sites(points)
    add(sites.cells, np.tile(weights, len(cells)), sites.barycentric, data.at(sites))
    means = np.zeros((len(domain.points), len(sums) - 1))
    totals = space_of(domain, 1).with_twins(sums.T)[near]
    means[near] = totals[:, 1:] / totals[:, :1]
    lift = space.from_vertices()
    values = lift @ means + np.maximum(1 - lift @ near, 0)[:, None] * nodal
    # Plateaus stay exactly level, and where the data are undefined between the nodes, nothing is gained.
    return np.where(np.abs(values - nodal) > _ROUND_OFF * np.abs(nodal), values, nodal)
