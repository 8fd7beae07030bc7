"""Exponential fitting of the Galerkin scheme, in the cells where a current runs into a wall.

There a field is a smooth part plus a layer A exp(−c n/D), at the distance n from the wall. A polynomial
cannot follow a layer that is thinner than the cell, and the misfit travels upstream as a wiggle. But drift
and diffusion cancel in the true layer. So its nodal values ℓ are split off, and the flux of their polynomial
is taken back:

    rate += ∫ (D ∇ℓ − c ℓ) · ∇φ.

A is what remains of the nodal values beside a polynomial of one degree less. At order 1 this is the flux of
Scharfetter and Gummel (1969). It is linear, keeps mass, and is absent while the mesh resolves the layer.
"""

import copy
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import ZERO, derivative

from .damping import polynomials
from .elements import lagrange, quadrature
from .geometry import barycentric_gradients
from .layout import Layout
from .sampling import Sampler, simplex_sites
from .space import Space
from .transport import (
    Transport,
    TransportSampler,
    current_terms,
    drifting,
    layer_rates,
    ramp,
    resolved_peclet,
    simplex_matrices,
    spreading,
)

_FREE_OUTFLOW = 0.01  # a wall that holds back less than this share of the current makes no layer to speak of
_LEAST_SLANT = 0.25  # a node counts as at least this share of its way to a wall's node away from that wall


@lru_cache(maxsize=128)
def _fitted_components(form: Form) -> tuple[int, ...]:
    """Return the drifting components whose current and diffusion do not depend on the fields."""
    return tuple(
        i
        for i in drifting(form)
        if all(term.free_symbols.isdisjoint(form.unknowns) for term in current_terms(form, i))
    )


class OutflowLayers:
    """``facets`` has those of each boundary condition."""

    _model: Model
    _transport: TransportSampler

    def __init__(self, form: Form, space: Space, layout: Layout, facets: list[NDArray]) -> None:
        self._form, self._layout, self._wall = form, layout, _Wall(space)
        self._governed = [self._wall.indices(some) for some in facets]

    def bound_to(self, model: Model) -> "OutflowLayers":
        term = copy.copy(self)
        term._model, term._transport = model, TransportSampler(model, self._wall.space, self._wall.cells)
        return term

    def at(self, time: float) -> tuple[sparse.coo_array, dict[int, NDArray]]:
        """Return the term as a matrix of the system, and by component the strength of the fit at nodes."""
        wall, width, fitted = self._wall, len(self._form.components), {}
        total = sparse.coo_array((wall.space.size * width,) * 2)
        for i in _fitted_components(self._form):
            strengths, parts = self._local_matrices(i, time)
            if parts:
                fitted[i] = wall.at_nodes(strengths)
            for nodes, local in parts:
                unknowns = self._layout.position[nodes].astype(np.int64) * width + i
                ends = (a.ravel() for a in np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None]))
                total = total + sparse.coo_array((local.ravel(), tuple(ends)), shape=total.shape)
        return sparse.coo_array(total), fitted

    def _local_matrices(self, i: int, time: float) -> tuple[NDArray, list[tuple[NDArray, NDArray]]]:
        """Return the strength of the fit on each facet, and groups of nodes with their matrices."""
        wall, transport = self._wall, self._transport.current(i, time)
        beside = Transport(*(part[wall.owners] for part in transport))
        normals = wall.normals[:, None]
        # As in `peclet_numbers`, the slowest drift is set against the fastest diffusion.
        speeds = (beside.velocity * normals).sum(axis=2).min(axis=1)
        rates = layer_rates(speeds, spreading(beside.diffusion, normals).max(axis=1), wall.heights)
        strengths = ramp(2 * (rates * wall.heights / 2 / resolved_peclet(wall.space.order) - 1))
        if not strengths.any():
            return strengths, []
        is_held, retained = self._retention(i, time, beside)
        strengths *= np.where(is_held, 1, ramp(np.abs(retained) / _FREE_OUTFLOW - 1))
        if not strengths.any():
            return strengths, []
        found = [wall.fitted(transport, strengths, rates)]
        if wall.space.domain.dim > 1 and (is_open := ~is_held & (strengths > 0)).any():
            found.append(wall.sliding(beside, strengths, is_open))
        return strengths, found

    def _retention(self, i: int, time: float, beside: Transport) -> tuple[NDArray, NDArray]:
        """Return for each facet whether it is a Dirichlet wall, and the share of the current it keeps."""
        wall, domain = self._wall, self._wall.space.domain
        is_held, middle = np.zeros(len(wall.facets), bool), np.full((1, domain.dim), 1 / domain.dim)
        kept, arriving = (
            (v.mean(axis=1) * wall.normals).sum(axis=1) for v in (beside.carried, beside.velocity)
        )
        for condition, chosen in zip(self._form.conditions, self._governed, strict=True):
            if i in condition.values and len(chosen):
                is_held[chosen] = condition.dirichlet
                slope = derivative(condition.values.get(i, ZERO), self._form.symbols[i])
                if slope.free_symbols & self._form.unknowns:
                    kept[chosen] = arriving[chosen]
                else:
                    sites = simplex_sites(
                        domain, wall.cells[wall.owners[chosen]], wall.facets[chosen], middle
                    )
                    kept[chosen] += Sampler(self._model, sites).expression(slope, time)
        return is_held, kept / np.where(arriving > 0, arriving, np.inf)


class _Wall:
    """The boundary ``facets``, the ``cells`` that touch them, and the facets' ``owners`` among those."""

    def __init__(self, space: Space) -> None:
        domain = space.domain
        self.space, self.facets = space, domain.boundary_facets
        self.cells = np.flatnonzero(np.isin(domain.cells, self.facets).any(axis=1))
        self.owners = np.searchsorted(self.cells, domain.facet_cells(self.facets))
        self._nodes = space.nodes_of(self.facets)
        corners = domain.cells[self.cells[self.owners]]
        apex = (corners[:, :, None] != self.facets[:, None]).all(axis=2).argmax(axis=1)
        gradients = barycentric_gradients(domain.points, corners)
        inward = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])[
            apex, :, np.arange(len(apex))
        ]
        self.heights = 1 / np.linalg.norm(inward, axis=1)
        self.normals = -inward * self.heights[:, None]

    def indices(self, facets: NDArray) -> NDArray:
        """Return the places of facets among those of the wall. One inside the domain has none."""
        wanted = set(map(tuple, np.sort(facets, axis=1).tolist()))
        return np.flatnonzero([tuple(key) in wanted for key in np.sort(self.facets, axis=1).tolist()])

    def at_nodes(self, strengths: NDArray) -> NDArray:
        strength = np.zeros(self.space.size)
        np.maximum.at(strength, self._nodes, strengths[:, None])
        return strength

    def fitted(self, transport: Transport, strengths: NDArray, rates: NDArray) -> tuple[NDArray, NDArray]:
        """Return the nodes and the matrices of the cells that touch a facet with a strength."""
        space, domain = self.space, self.space.domain
        strength, decay = self.at_nodes(strengths), np.zeros((space.size, domain.points.shape[1]))
        np.add.at(decay, self._nodes, ((strengths * rates)[:, None] * self.normals)[:, None])
        decay /= (
            np.bincount(self._nodes.ravel(), strengths.repeat(self._nodes.shape[1]), space.size)[:, None]
            + 1e-300
        )
        chosen = strength[space.cell_nodes[self.cells]].any(axis=1)
        nodes = space.cell_nodes[self.cells[chosen]]
        layers = _layer_parts(space, nodes, strength[nodes], decay[nodes])
        whole = Transport(
            transport.diffusion[chosen], transport.velocity[chosen], 0 * transport.swept[chosen]
        )
        fluxes = simplex_matrices(
            domain.points, domain.cells[self.cells[chosen]], space.order, whole.weak_form()
        )
        return nodes, -fluxes @ layers

    def sliding(self, beside: Transport, strengths: NDArray, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Give a layer that the wall holds back its own drift and diffusion along the wall."""
        space, domain = self.space, self.space.domain
        # The depth of wall that the polynomial through the layer's nodal values amounts to
        points, weights = quadrature(1, space.order)
        depths = weights @ lagrange(1, space.order).tabulate(points)[0, :, 0] * self.heights[chosen]
        scale = strengths[chosen] * depths
        diffusion, velocity = (
            part[chosen].mean(axis=1, keepdims=True) for part in (beside.diffusion, beside.velocity)
        )
        form = Transport(diffusion, velocity, 0 * velocity).weak_form() * scale[:, None, None, None]
        return self._nodes[chosen], simplex_matrices(domain.points, self.facets[chosen], space.order, form)


def _layer_parts(space: Space, nodes: NDArray, strengths: NDArray, decays: NDArray) -> NDArray:
    """Return each cell's matrix that takes nodal values to ℓ. ``decays`` is c n/D at the wall's nodes."""
    places = space.nodes[nodes]
    ways = places[:, None] - places[:, :, None]  # (cell, node, wall's node, axis)
    depths = np.maximum(
        np.einsum("mjbx,mbx->mjb", ways, decays),
        _LEAST_SLANT * np.linalg.norm(ways, axis=3) * np.linalg.norm(decays, axis=2)[:, None],
    )
    profile = np.exp(-np.where(strengths[:, None] > 0, depths, np.inf).min(axis=2))[:, :, None]
    smooth = polynomials(space.domain.dim, space.order - 1, space.element.barycentric)
    # The wall's nodes count only where the others leave the polynomial open, as in a corner.
    trust = np.sqrt(1 - strengths + 1e-12)
    beside = np.eye(len(smooth)) - smooth @ np.linalg.pinv(trust[:, :, None] * smooth) * trust[:, None]
    excess = strengths[:, None] @ beside
    unit = excess @ profile
    amplitude = excess * unit / (unit**2 + 1e-12)
    layer = profile * amplitude
    return strengths.max(axis=1)[:, None, None] * layer + strengths[:, :, None] * (beside - beside @ layer)
