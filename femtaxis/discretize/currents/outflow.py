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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.domains.topology import find_rows
from femtaxis.equations.form import Form
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import ZERO, derivative

from ..spaces.elements import lagrange, quadrature
from ..spaces.geometry import assembled, hat_gradients
from ..spaces.layout import Layout
from ..spaces.sampling import Sampler, facet_sites
from ..spaces.space import Space
from .damping import polynomials
from .transport import (
    DriftDiffusion,
    TransportSampler,
    current_terms,
    diffusivity_along,
    drifting,
    layer_rates,
    ramp,
    resolved_peclet,
    simplex_matrices,
    transport_form,
)

_FREE_OUTFLOW = 0.01  # a wall that holds back less than this share of the current makes no layer to speak of
_TOO_LOW = 1.5  # the factor by which a layer may fall short of its height without a warning
_CLOSED = 1e-3  # a wall that holds back all of the current but this share counts as closed
_RIDGE = 1e-12  # keeps the fit defined where the nodes leave it open
_LEAST_SLANT = 0.25  # a node counts as at least this share of its way to a wall's node away from that wall


@lru_cache(maxsize=128)
def _fitted_components(form: Form) -> tuple[int, ...]:
    """Return the drifting components whose current and diffusion do not depend on the fields."""
    terms = {i: current_terms(form, i) for i in drifting(form)}
    return tuple(i for i in terms if all(term.free_symbols.isdisjoint(form.unknowns) for term in terms[i]))


class _Layers(NamedTuple):
    """The ``transport`` in the cells along the wall, and the rest by facet."""

    transport: DriftDiffusion
    strengths: NDArray  # of the fitting, from 0 to 1
    rates: NDArray  # c/D across the wall
    is_held: NDArray
    retained: NDArray  # the share of the current that the wall holds back


class OutflowLayers:
    """``facets`` has those of each boundary condition."""

    _model: Model
    _transport: TransportSampler
    _found: dict[tuple[int, float], _Layers | None]

    def __init__(self, form: Form, space: Space, layout: Layout, facets: list[NDArray]) -> None:
        self._form, self._layout, self._wall = form, layout, _Wall(space)
        self._governed = [np.flatnonzero(find_rows(some, self._wall.facets) >= 0) for some in facets]

    def bound_to(self, model: Model) -> "OutflowLayers":
        term = copy.copy(self)
        term._model, term._transport = model, TransportSampler(model, self._wall.space, self._wall.cells)
        term._found = {}
        return term

    def matrix(self, time: float) -> sparse.coo_array | None:
        """Return the fitting in the numbering of the system, if there is any."""
        wall, width = self._wall, len(self._form.components)
        if not any(self._layers(i, time) for i in _fitted_components(self._form)):
            return None
        size = len(self._layout.order) * width
        total = sparse.csr_array((size, size))
        for i in _fitted_components(self._form):
            if not (layers := self._layers(i, time)):
                continue
            parts = [wall.fitted(layers.transport, layers.strengths, layers.rates)]
            if wall.space.domain.dim > 1 and (is_open := ~layers.is_held & (layers.strengths > 0)).any():
                parts.append(wall.sliding(wall.beside(layers.transport), layers.strengths, is_open))
            for nodes, local in parts:
                unknowns = self._layout.position[nodes].astype(np.int64) * width + i
                total = total + assembled(local, unknowns, unknowns, size)
        return sparse.coo_array(total)

    def strengths(self, i: int, time: float) -> NDArray:
        """Return the strength of the fitting at each node, from 0 to 1."""
        layers = self._layers(i, time)
        return self._wall.at_nodes(layers.strengths) if layers else np.zeros(self._wall.space.size)

    def piles(self, i: int, time: float) -> tuple[NDArray, NDArray]:
        """Return the cells at closed walls where a layer comes out too low, and its thickness D/c."""
        wall = self._wall
        if not (layers := self._layers(i, time)):
            return np.empty(0, int), np.empty(0)
        is_closed = ~layers.is_held & (np.abs(layers.retained - 1) < _CLOSED)
        chosen = is_closed & (layers.rates * wall.depths > _TOO_LOW)
        return wall.cells[wall.owners[chosen]], 1 / layers.rates[chosen]

    def _layers(self, i: int, time: float) -> _Layers | None:
        if (i, time) not in self._found:
            self._found = {key: found for key, found in self._found.items() if key[1] == time}
            is_fitted = len(self._wall.cells) and i in _fitted_components(self._form)
            self._found[i, time] = self._measured(i, time) if is_fitted else None
        return self._found[i, time]

    def _measured(self, i: int, time: float) -> _Layers | None:
        wall, transport = self._wall, self._transport.current(i, time)
        beside, normals = wall.beside(transport), wall.normals[:, None]
        # As in `peclet_numbers`, the slowest drift is set against the fastest diffusion.
        speeds = (beside.velocity * normals).sum(axis=2).min(axis=1)
        rates = layer_rates(speeds, diffusivity_along(beside.diffusion, normals).max(axis=1), wall.heights)
        strengths = ramp(2 * (rates * wall.heights / 2 / resolved_peclet(wall.space.order) - 1))
        if not strengths.any():
            return None
        is_held, retained = self._retention(i, time, beside)
        strengths *= np.where(is_held, 1, ramp(np.abs(retained) / _FREE_OUTFLOW - 1))
        return _Layers(transport, strengths, rates, is_held, retained) if strengths.any() else None

    def _retention(self, i: int, time: float, beside: DriftDiffusion) -> tuple[NDArray, NDArray]:
        """Return for each facet whether it is a Dirichlet wall, and the share of the current it keeps."""
        wall, domain = self._wall, self._wall.space.domain
        is_held, middle = np.zeros(len(wall.facets), bool), np.full((1, domain.dim), 1 / domain.dim)
        velocities = beside.conservative, beside.velocity
        kept, arriving = ((v.mean(axis=1) * wall.normals).sum(axis=1) for v in velocities)
        for condition, chosen in zip(self._form.conditions, self._governed, strict=True):
            if i in condition.values and len(chosen):
                is_held[chosen] = condition.dirichlet
                slope = derivative(condition.values.get(i, ZERO), self._form.symbols[i])
                if slope.free_symbols & self._form.unknowns:
                    kept[chosen] = arriving[chosen]
                else:
                    sites = facet_sites(domain, wall.facets[chosen], middle)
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
        inward = hat_gradients(domain.points, corners)[apex, :, np.arange(len(apex))]
        self.heights = 1 / np.linalg.norm(inward, axis=1)
        self.normals = -inward * self.heights[:, None]
        points, weights = quadrature(1, space.order)
        #: The thickness that the polynomial through a thin layer's nodal values amounts to.
        self.depths = weights @ lagrange(1, space.order).tabulate(points)[0, :, 0] * self.heights

    def beside(self, transport: DriftDiffusion) -> DriftDiffusion:
        return DriftDiffusion(*(part[self.owners] for part in transport))

    def at_nodes(self, strengths: NDArray) -> NDArray:
        strength = np.zeros(self.space.size)
        np.maximum.at(strength, self._nodes, strengths[:, None])
        return strength

    def fitted(
        self, transport: DriftDiffusion, strengths: NDArray, rates: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the nodes and the matrices of the cells that touch a facet with a strength."""
        space, domain = self.space, self.space.domain
        strength, decay = self.at_nodes(strengths), np.zeros((space.size, domain.points.shape[1]))
        np.add.at(decay, self._nodes, ((strengths * rates)[:, None] * self.normals)[:, None])
        sums = np.bincount(self._nodes.ravel(), strengths.repeat(self._nodes.shape[1]), space.size)
        decay /= sums[:, None] + 1e-300
        chosen = strength[space.cell_nodes[self.cells]].any(axis=1)
        nodes = space.cell_nodes[self.cells[chosen]]
        layers = _layer_parts(space, nodes, strength[nodes], decay[nodes])
        form = transport_form(transport.diffusion[chosen], transport.velocity[chosen])
        fluxes = simplex_matrices(domain.points, domain.cells[self.cells[chosen]], space.order, form)
        return nodes, -fluxes @ layers

    def sliding(self, beside: DriftDiffusion, strengths: NDArray, chosen: NDArray) -> tuple[NDArray, NDArray]:
        """Give a layer that the wall holds back its own drift and diffusion along the wall."""
        space, domain = self.space, self.space.domain
        scale = (strengths * self.depths)[chosen]
        means = (part[chosen].mean(axis=1, keepdims=True) for part in (beside.diffusion, beside.velocity))
        form = transport_form(*means) * scale[:, None, None, None]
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
    trust = np.sqrt(1 - strengths + _RIDGE)
    beside = np.eye(len(smooth)) - smooth @ np.linalg.pinv(trust[:, :, None] * smooth) * trust[:, None]
    excess = strengths[:, None] @ beside
    unit = excess @ profile
    amplitude = excess * unit / (unit**2 + _RIDGE)
    layer = profile * amplitude
    return strengths.max(axis=1)[:, None, None] * layer + strengths[:, :, None] * (beside - beside @ layer)
