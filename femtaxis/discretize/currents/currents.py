"""What is added where a current is too strong for the cells.

The Galerkin scheme gets `outflow` and `damping`, and the bounded one `upwinding`. They vanish while the cell
Péclet number is below `resolved_peclet`.
"""

import copy
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import T
from femtaxis.solvers.linear.blocks import BlockMatrix

from ..kernels.interpreter import InterpretedTerm
from ..kernels.terms import RateTerm
from ..spaces.layout import Layout
from ..spaces.space import Space
from .damping import damping_term
from .outflow import OutflowLayers
from .transport import (
    DriftDiffusion,
    TransportSampler,
    basis_table,
    current_terms,
    drifting,
    is_gentle,
    peclet_numbers,
    ramp,
    resolved_peclet,
)
from .upwinding import upwinding_term

_BAND = 2  # rings of cells around a layer that get the full damping
# The share elsewhere. It takes 40 % off a wiggle in each cell, and costs a smooth pulse little. At order 1
# the damping is upwinding, so there is none.
_BACKGROUND = 0.25
_SMOOTH, _ABRUPT = 0.1, 0.5  # the relative changes from cell to cell between which the damping sets in


class _Parts(NamedTuple):
    time: float
    layers: sparse.coo_array | None
    diffusion: RateTerm | None


class Currents:
    """A term of the rate. ``facets`` has those of each condition, ``held`` marks the Dirichlet values.

    The habitat ``has_steps`` if a pull is sharp somewhere. That is no current: its flux is exact.
    """

    _model: Model
    _layers: OutflowLayers

    def __init__(
        self, form: Form, space: Space, layout: Layout, facets: list[NDArray], held: NDArray,
        is_bounded: bool, has_steps: bool, is_compiled: bool,
    ) -> None:  # fmt: skip
        self._form, self._space, self._layout, self._is_bounded = form, space, layout, is_bounded
        self._has_steps, self._is_compiled = has_steps, is_compiled
        self._held, self._unbound_layers = held, cache(partial(OutflowLayers, form, space, layout, facets))
        used = {
            i: set().union(*(term.free_symbols for term in current_terms(form, i))) for i in drifting(form)
        }
        # Where the current depends on time or on the fields, only a kernel can tell where it is strong.
        self._is_fixed = {i: symbols.isdisjoint({T, *form.unknowns}) for i, symbols in used.items()}
        # Taxis up to a wall makes a layer too, but within the domain it is left alone.
        self._is_taxis = {i: not symbols.isdisjoint(form.slopes) for i, symbols in used.items()}
        self._is_moving = not is_bounded and any(T in symbols for symbols in used.values())
        self._latest: _Parts | None = None
        self._unbound: tuple[NDArray, RateTerm] | None = None

    def bound_to(self, model: Model) -> "Currents":
        term = copy.copy(self)
        term._model, term._latest = model, _Parts(0.0, None, None)
        if not is_gentle(model, self._form, self._space):
            term._latest, term._layers = None, self._unbound_layers().bound_to(model)
        return term

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        _, layers, diffusion = self._parts(constants[0])
        if layers is not None:
            np.add.at(out, layers.row, layers.data * y[layers.col])
        if diffusion:
            diffusion.add_rate(constants, y, out)

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        _, layers, diffusion = self._parts(constants[0])
        if layers is not None:
            (rows, fields), slots = np.divmod(layers.row, matrix.width), matrix.pattern.graph()
            slots.data = np.arange(slots.nnz)
            matrix.blocks[slots[rows, layers.col // matrix.width], fields, fields] += layers.data
        if diffusion:
            diffusion.add_jacobian(constants, y, matrix)

    def _parts(self, time: float) -> _Parts:
        if self._latest is None or (self._is_moving and self._latest.time != time):
            layers = None if self._is_bounded else self._layers.matrix(time)
            self._latest = _Parts(time, layers, self._diffusion(time))
        return self._latest

    def _diffusion(self, time: float) -> RateTerm | None:
        find = self._layer_vertices if self._is_bounded else self._damped_cells
        shares = np.array([find(i, time) for i in self._is_fixed])
        if not shares.any():
            return None
        if self._unbound is None or not np.array_equal(shares, self._unbound[0]):
            mesh = self._form, self._space, self._layout
            by_field = dict(zip(self._is_fixed, shares, strict=True))
            if self._is_bounded:
                term = upwinding_term(*mesh, self._held, by_field, not all(self._is_fixed.values()))
            else:
                term = damping_term(*mesh, by_field)
            self._unbound = shares, term if self._is_compiled else InterpretedTerm(term)
        elif self._latest and self._latest.diffusion:
            return self._latest.diffusion
        return self._unbound[1].bound_to(self._model)

    def _damped_cells(self, i: int, time: float) -> NDArray:
        """Return each cell's share of the Galerkin scheme's damping."""
        domain = self._space.domain
        layer = self._layers.strengths(i, time)[domain.cells].max(axis=1)
        if self._is_fixed[i]:
            strong, rough = self._indicators(i)
            sources = np.maximum(layer, rough)
        else:
            strong = np.ones(len(domain.cells))
            sources = np.isin(domain.cells, domain.boundary_facets).astype(float).max(axis=1)
        for _ in range(_BAND if strong.any() else 0):
            sources = _largest_around(self._space.twins[domain.cells], sources)
        background = _BACKGROUND if self._space.order > 1 and not self._is_taxis[i] else 0
        return strong * (1 - layer) * np.maximum(sources, background)

    def _layer_vertices(self, i: int, time: float) -> NDArray:
        """Mark the vertices around which the bounded scheme is upwinded."""
        cells, found = self._space.domain.cells, np.zeros(self._space.size)
        if not self._is_fixed[i]:
            return found if self._has_steps else 1.0 * self._held[:, i]
        strong, rough = self._indicators(i)
        if self._has_steps and strong.mean() < 0.5:
            return found
        np.maximum.at(found, cells, (strong * rough)[:, None])
        return np.maximum(found, self._layers.strengths(i, time))

    def _indicators(self, i: int) -> tuple[NDArray, NDArray]:
        """Return for each cell from 0 to 1 whether the current is too strong for it, and how uneven it is."""
        space, cells = self._space, self._space.twins[self._space.domain.cells]
        transport = TransportSampler(self._model, space, np.arange(len(cells))).current(i)
        strong = ramp(4 * (peclet_numbers(space, transport)[0] / resolved_peclet(space.order) - 1))
        if not strong.any():
            return strong, strong
        return strong, np.maximum(_roughness(cells, transport), _compression(space, transport))


def _roughness(cells: NDArray, transport: DriftDiffusion) -> NDArray:
    """Return 1 where the speed or the diffusivity doubles from one cell to the next, as at a weir."""
    found = np.zeros(len(cells))
    for size in (np.linalg.norm(transport.velocity, axis=2), np.trace(transport.diffusion, axis1=2, axis2=3)):
        least, most = -_largest_around(cells, -size.min(axis=1)), _largest_around(cells, size.max(axis=1))
        found = np.maximum(found, ramp(((most - least) / (most + 1e-300) - _SMOOTH) / (_ABRUPT - _SMOOTH)))
    return found


def _compression(space: Space, transport: DriftDiffusion) -> NDArray:
    """Return h |div c| / |c|. Short waves that are trapped on the mesh grow at the rate |div c|/2.

    That share of upwinding outweighs this, and is still of second order.
    """
    domain, velocity = space.domain, transport.velocity.mean(axis=1)
    cells, gradients = space.twins[domain.cells], basis_table(domain.points, domain.cells, 1)[:, 0, 1:]
    flows = np.einsum("mx,mxa->ma", velocity * domain.cell_measures[:, None], gradients)
    net, gross = (np.bincount(cells.ravel(), part.ravel()) for part in (flows, np.abs(flows)))
    net[space.twins[domain.boundary_facets]] = 0
    return np.minimum(2 * np.abs(net) / (gross + 1e-300), 1)[cells].mean(axis=1)


def _largest_around(cells: NDArray, values: NDArray) -> NDArray:
    """Return the largest of the values of the cells that touch each cell."""
    at_vertices = np.full(cells.max() + 1, -np.inf)
    np.maximum.at(at_vertices, cells.ravel(), values.repeat(cells.shape[1]))
    return at_vertices[cells].max(axis=1)
