"""A state's values between its nodes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from femtaxis.equations.model import Model

from .habitat.habitat import habitat_of
from .spaces.sampling import Sites, node_sites
from .spaces.space import Space


class Probes:
    """Evaluates states at the points that `Domain.locate` has found.

    A state is the polynomial through its nodal values, or on the low-order mesh ρ(x) times a linear w.
    """

    def __init__(self, model: Model, space: Space, cells: NDArray, barycentric: NDArray) -> None:
        habitat = habitat_of(model, space)
        self._habitat = habitat = habitat if habitat and habitat.needs_low_order else None
        if habitat:
            simplices, self._weights = habitat.medium.mesh.locate(cells, barycentric)
            self._nodes = habitat.medium.mesh.cells[simplices]
            self._samples = habitat.sampler(Sites(space.domain, cells, barycentric).nudged())
        else:
            self._nodes, self._weights = space.cell_nodes[cells], space.element.tabulate(barycentric)[0]

    def __call__(self, values: NDArray, time: float) -> NDArray:
        """Return (points, components) for (nodes, components) values."""
        profiles: NDArray | float = 1.0
        if habitat := self._habitat:
            habitat.set_time(time)
            values = values / habitat.profile_means
            profiles = np.column_stack([self._samples(shape) for shape in habitat.plan.profiles])
        return profiles * np.einsum("pa,pac->pc", self._weights, values[self._nodes])


def interpolator(model: Model, space: Space) -> Callable[[NDArray, NDArray, NDArray], NDArray]:
    """Return what takes the place of `Space.interpolate`, so that nothing overshoots at a jump."""
    habitat = habitat_of(model, space) if space.order > 1 else None
    if habitat is None or not habitat.needs_low_order:
        return space.interpolate
    mesh = habitat.medium.mesh

    def linear(values: NDArray, cells: NDArray, barycentric: NDArray) -> NDArray:
        simplices, places = mesh.locate(cells, barycentric)
        return np.einsum("pa,pa...->p...", places, values[mesh.cells[simplices]])

    return linear


def at_other_order(model: Model, old: Space, values: NDArray, new: Space) -> NDArray:
    """Return (nodes, components) values at the nodes of another order on the same cells."""
    habitat = habitat_of(model, old)
    if habitat is None or not habitat.needs_low_order:
        sites = node_sites(new)
        return old.interpolate(values, sites.cells, sites.barycentric)
    # Values beside a jump are means, so those of a few nodes would misjudge the mass.
    weights, lift = habitat.medium.mesh.node_weights[:, None], old.from_vertices()
    return new.from_vertices() @ (lift.T @ (weights * values) / (lift.T @ weights))
