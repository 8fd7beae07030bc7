"""The points at which the scheme takes its coefficients, for integrals of expressions of nodal functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.discretize.habitat.cut_cells import cut_cells
from femtaxis.discretize.habitat.habitat import Habitat
from femtaxis.discretize.habitat.medium import MediumSampler
from femtaxis.discretize.spaces.elements import lagrange, quadrature
from femtaxis.discretize.spaces.geometry import hat_gradients, measures
from femtaxis.discretize.spaces.sampling import Sampler, Sites, cell_sites, facet_sites
from femtaxis.discretize.spaces.simplices import LowOrderMesh, split
from femtaxis.discretize.spaces.space import Space
from femtaxis.equations.model import Model

_POINTS_AT_ONCE = 100_000  # to limit the memory


class Quadrature:
    """``basis`` is (1 + coordinates, points, local nodes): each basis function, and then its gradient."""

    def __init__(
        self, sampler: Sampler | MediumSampler, weights: NDArray, nodes: NDArray, basis: NDArray, size: int
    ) -> None:
        self._sample = sampler.expression if isinstance(sampler, Sampler) else sampler
        sampler = sampler if isinstance(sampler, Sampler) else sampler.sampler
        self.known, self.sites, self.weights = sampler.known, sampler.sites, weights
        pattern = nodes.astype(np.int32).ravel(), np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        self._tables = [sparse.csr_array((table.ravel(), *pattern), (len(nodes), size)) for table in basis]
        self.owners = self.sites.cells  #: the simplex on which a function's gradient is taken

    def __call__(self, expression: sympy.Expr) -> NDArray:
        """Return the real part of an expression at the points."""
        return self._sample(expression).real

    def interpolated(self, values: NDArray) -> NDArray:
        """Return a function and then its gradient."""
        return np.array([table @ values for table in self._tables])

    def load(self, parts: Sequence[sympy.Expr]) -> Any:
        """Return ∫ parts[0] φ + parts[1:]·∇φ for each basis function φ."""
        pairs = zip(self._tables, parts, strict=False)
        return sum(table.T @ (self.weights * self(part)) for table, part in pairs if part != 0)

    def layering(self, conductivity: NDArray) -> Callable[[NDArray], NDArray]:
        """Return what turns a simplex's mean gradient into that of each phase, taken as layers.

        Across the layers the flux is the same in all, and along them the gradient is.
        """

        def mean(values: NDArray) -> NDArray:
            return (np.bincount(self.owners, self.weights * values) / np.bincount(self.owners, self.weights))[
                self.owners
            ]

        resistance = 1 / np.maximum(conductivity, 1e-12 * np.abs(conductivity).max() + 1e-300)
        ratio, contrast = resistance / mean(resistance), np.log(resistance) - mean(np.log(resistance))
        arms = np.array([x - mean(x) for x in self.sites.points.T])
        spread = np.array([[mean(a * b) for a in arms] for b in arms]).T
        spread += 1e-9 * np.eye(len(arms)) * spread.trace(axis1=1, axis2=2)[:, None, None] + 1e-300
        across = np.linalg.solve(spread, np.array([mean(contrast * arm) for arm in arms]).T[:, :, None])[
            ..., 0
        ].T
        across /= np.linalg.norm(across, axis=0) + 1e-300
        return lambda gradient: gradient + (ratio - 1) * across * (across * gradient).sum(axis=0)


def cell_rules(
    model: Model, space: Space, habitat: Habitat | None, is_low_order: bool
) -> Iterator[Quadrature]:
    """Yield rules that together cover the domain."""
    domain, (points, weights) = space.domain, quadrature(space.domain.dim, space.order)
    if habitat and is_low_order:
        own = habitat.rule
        sizes = own.weights * own.mesh.sizes[own.owners]
        yield _linear(own.values, sizes, own.mesh, own.owners, own.places)
    elif habitat and habitat.medium.rough:
        cells, fractions, samples = cut_cells(habitat.medium, points, weights)
        yield _on_cells(samples, space, cells, points, fractions * weights)
    else:
        count = 1 + len(domain.cells) * len(weights) // _POINTS_AT_ONCE
        for cells in np.array_split(np.arange(len(domain.cells)), count):
            yield _on_cells(
                Sampler(model, cell_sites(domain, points, cells).nudged()), space, cells, points, weights
            )


def wall_rule(
    model: Model, space: Space, facets: NDArray, mesh: LowOrderMesh | None, steps: int = 1
) -> Quadrature:
    """Return a rule with equally many points on each facet. ``steps`` cuts each into smaller ones first."""
    domain = space.domain
    points, weights = quadrature(domain.dim - 1, space.order)
    parts = split(domain.dim - 1, steps * (space.order if mesh else 1))
    sites = facet_sites(domain, facets, (points @ parts).reshape(-1, domain.dim)).nudged()
    sizes = np.outer(measures(domain.points, facets), np.tile(weights, len(parts)) / len(parts))
    return _at_sites(model, space, sites, sizes.ravel(), mesh)


def node_rule(
    model: Model, space: Space, facets: NDArray, weights: NDArray, mesh: LowOrderMesh | None
) -> Quadrature:
    """Return the nodes on some facets as a rule, given a weight for each node of the space."""
    nodes, first = np.unique(space.nodes_of(facets), return_index=True)
    places = lagrange(space.domain.dim - 1, space.order).barycentric
    sites = facet_sites(space.domain, facets, places).subset(first).nudged()
    return _at_sites(model, space, sites, weights[nodes], mesh)


def _at_sites(
    model: Model, space: Space, sites: Sites, weights: NDArray, mesh: LowOrderMesh | None
) -> Quadrature:
    sampler, domain = Sampler(model, sites), space.domain
    if mesh:
        return _linear(sampler, weights, mesh, *mesh.locate(sites.cells, sites.barycentric))
    table = space.element.tabulate(sites.barycentric)
    slopes = np.einsum("ixp,ipa->xpa", hat_gradients(domain.points, domain.cells[sites.cells])[1:], table[1:])
    return Quadrature(
        sampler, weights, space.cell_nodes[sites.cells], np.array([table[0], *slopes]), space.size
    )


def _on_cells(sampler: Any, space: Space, cells: NDArray, points: NDArray, weights: NDArray) -> Quadrature:
    domain, table = space.domain, space.element.tabulate(points)
    gradients = hat_gradients(domain.points, domain.cells[cells])[1:]
    slopes = gradients.transpose(1, 2, 0) @ table[1:].reshape(domain.dim, -1)
    basis = [np.tile(table[0].ravel(), len(cells)), *slopes]
    sizes, nodes = domain.cell_measures[cells, None] * weights, space.cell_nodes[cells].repeat(len(points), 0)
    return Quadrature(sampler, sizes.ravel(), nodes, basis, space.size)  # type: ignore[arg-type]


def _linear(
    sampler: Any, weights: NDArray, mesh: LowOrderMesh, owners: NDArray, places: NDArray
) -> Quadrature:
    slopes = hat_gradients(mesh.points, mesh.cells).transpose(1, 2, 0)[:, owners]
    rule = Quadrature(sampler, weights, mesh.cells[owners], np.array([places, *slopes]), len(mesh.points))
    rule.owners = owners
    return rule
