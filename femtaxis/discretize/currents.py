"""What the Galerkin scheme adds where a current is too strong for the cells: `outflow` and `damping`.

Both vanish while the cell Péclet number is below `resolved_peclet`.
"""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model
from femtaxis.equations.symbols import T
from femtaxis.solvers.blocks import BlockMatrix

from .damping import damping_term
from .layout import Layout
from .outflow import OutflowLayers
from .space import Space
from .terms import Term
from .transport import (
    Transport,
    TransportSampler,
    current_terms,
    drifting,
    peclet_numbers,
    ramp,
    resolved_peclet,
)

_BAND = 2  # rings of cells around a layer that get the full damping
# The share elsewhere. It takes 40 % off a wiggle in each cell, and costs a smooth pulse little. At order 1
# the damping is upwinding, so there is none.
_BACKGROUND = 0.25


class _Parts(NamedTuple):
    time: float
    layers: sparse.coo_array
    damping: Term | None


class Currents:
    """A term of a `System`. ``facets`` has those of each boundary condition."""

    _model: Model

    def __init__(self, form: Form, space: Space, layout: Layout, facets: list[NDArray]) -> None:
        self._form, self._space, self._layout = form, space, layout
        self._layers = OutflowLayers(form, space, layout, facets)
        self._used = {
            i: set().union(*(term.free_symbols for term in current_terms(form, i))) for i in drifting(form)
        }
        self._is_moving = any(T in used for used in self._used.values())
        self._latest: _Parts | None = None
        self._unbound: tuple[NDArray, Term] | None = None

    def bound_to(self, model: Model) -> "Currents":
        term = copy.copy(self)
        term._model, term._latest, term._layers = model, None, self._layers.bound_to(model)
        return term

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        _, layers, damping = self._parts(constants[0])
        if layers.nnz:
            np.add.at(out, layers.row, layers.data * y[layers.col])
        if damping:
            damping.add_rate(constants, y, out)

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        _, layers, damping = self._parts(constants[0])
        if layers.nnz:
            (rows, fields), slots = np.divmod(layers.row, matrix.width), matrix.pattern.graph()
            slots.data = np.arange(slots.nnz)
            matrix.blocks[slots[rows, layers.col // matrix.width], fields, fields] += layers.data
        if damping:
            damping.add_jacobian(constants, y, matrix)

    def _parts(self, time: float) -> _Parts:
        latest = self._latest
        if latest is None or (self._is_moving and latest.time != time):
            layers = self._layers.matrix(time)
            shares = np.array([self._shares(i, self._layers.strengths(i, time)) for i in self._used])
            damping = None
            if shares.any():
                if self._unbound is None or not np.array_equal(shares, self._unbound[0]):
                    by_field = dict(zip(self._used, shares, strict=True))
                    self._unbound, latest = (
                        (shares, damping_term(self._form, self._space, self._layout, by_field)),
                        None,
                    )
                damping = (latest and latest.damping) or self._unbound[1].bound_to(self._model)
            latest = self._latest = _Parts(time, layers, damping)
        return latest

    def _shares(self, i: int, fitted: NDArray) -> NDArray:
        """Return each cell's share of the damping. ``fitted`` has the strength of a layer at each node."""
        space, cells = self._space, self._space.domain.cells
        layer = fitted[cells].max(axis=1)
        if self._used[i] & {T, *self._form.unknowns}:  # the kernel alone can tell where the current is strong
            strong = np.ones(len(cells))
            sources = np.isin(cells, space.domain.boundary_facets).astype(float).max(axis=1)
        else:
            transport = TransportSampler(self._model, space, np.arange(len(cells))).current(i)
            strong = ramp(4 * (peclet_numbers(space, transport)[0] / resolved_peclet(space.order) - 1))
            if not strong.any():
                return strong
            sources = np.maximum(layer, _roughness(cells, transport))
        for _ in range(_BAND):
            sources = _largest_around(cells, sources)
        return strong * (1 - layer) * np.maximum(sources, _BACKGROUND if space.order > 1 else 0)


def _roughness(cells: NDArray, transport: Transport) -> NDArray:
    """Return 1 where the speed or the diffusivity doubles from one cell to the next, as at a weir."""
    found = np.zeros(len(cells))
    for size in (np.linalg.norm(transport.velocity, axis=2), np.trace(transport.diffusion, axis1=2, axis2=3)):
        least, most = -_largest_around(cells, -size.min(axis=1)), _largest_around(cells, size.max(axis=1))
        found = np.maximum(found, ramp(2.5 * (most - least) / (most + 1e-300) - 0.25))
    return found


def _largest_around(cells: NDArray, values: NDArray) -> NDArray:
    """Return the largest of the values of the cells that touch each cell."""
    at_vertices = np.full(cells.max() + 1, -np.inf)
    np.maximum.at(at_vertices, cells.ravel(), values.repeat(cells.shape[1]))
    return at_vertices[cells].max(axis=1)
