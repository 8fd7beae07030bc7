"""The discrete equations, as scikit-fem forms. Start reading here.

For each component u, with u_t = div(flux) + source, and each test function φ:

    ∫ u_t φ = ∫ source φ − flux · ∇φ + ∫_wall inflow φ.

The inflow is a source on the wall's facets, so one form serves both. The flux and the source are functions
of the fields and their gradients, point by point, and the Jacobian follows by the chain rule.

``assembly="scikit-fem"`` and users' own forms run on this file. The compiled Galerkin kernels compute the
same, only faster. The bounded scheme is this form for linear elements, with sources taken at the vertices and
limited fluxes along the edges.
"""

import copy
from collections.abc import Iterator
from typing import Any, Protocol, Self

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.helpers import dot, grad, mul

from femtaxis.equations.model import Model
from femtaxis.solvers.linear.blocks import BlockMatrix

from .kernels.interpreter import NUMPY_COST
from .spaces.bases import basis_on
from .spaces.elements import quadrature
from .spaces.layout import Layout
from .spaces.space import Space

_VALUES_AT_ONCE = 2_000_000  # of basis functions at quadrature points, which keeps a basis within 64 MB


@skfem.BilinearForm
def mass(u: Any, phi: Any, w: Any) -> NDArray:
    return u * phi


@skfem.BilinearForm
def stiffness(u: Any, phi: Any, w: Any) -> NDArray:
    return dot(grad(u), grad(phi))


@skfem.LinearForm
def rate(phi: Any, w: Any) -> NDArray:
    return w.source * phi - dot(w.flux, grad(phi))


@skfem.BilinearForm
def jacobian(v: Any, phi: Any, w: Any) -> NDArray:
    """The change of one component's `rate` as another changes by v."""
    source = w.source_by_value * v + dot(w.source_by_gradient, grad(v))
    flux = w.flux_by_value * v + mul(w.flux_by_gradient, grad(v))
    return source * phi - dot(flux, grad(phi))


class Integrand(Protocol):
    """The sources and fluxes at the quadrature points.

    ``fields`` is (components, 1 + coordinates, cells, points): each value, and then its gradient.
    """

    def values(self, t: float, fields: NDArray) -> Iterator[tuple[int, NDArray]]:
        """Yield components, each with its source and then its flux."""

    def slopes(self, t: float, fields: NDArray) -> Iterator[tuple[int, int, NDArray]]:
        """Yield i, j and the derivatives of i's source and flux (rows) by j's value and gradient."""

    def bound_to(self, model: Model) -> "Integrand": ...


class WeakTerm:
    """A term of the rate that scikit-fem assembles on a basis, whose dofs are the nodes of the space."""

    def __init__(self, integrand: Integrand, basis: skfem.CellBasis, layout: Layout, width: int) -> None:
        self.integrand, self._basis, self._layout = integrand, basis, layout
        self.rate_cost = float(NUMPY_COST * basis.dx.size * basis.Nbfun * width)
        self.jacobian_cost = basis.Nbfun * width * self.rate_cost

    def bound_to(self, model: Model) -> Self:
        term = copy.copy(self)
        term.integrand = self.integrand.bound_to(model)
        return term

    def add_rate(self, constants: NDArray, y: NDArray, out: NDArray) -> None:
        rows = out.reshape(len(self._layout.order), -1)
        for i, parts in self.integrand.values(constants[0], self.fields(y)):
            rows[:, i] += self._layout.summed(rate.assemble(self._basis, source=parts[0], flux=parts[1:]))

    def add_jacobian(self, constants: NDArray, y: NDArray, matrix: BlockMatrix) -> None:
        for i, j, slopes in self.integrand.slopes(constants[0], self.fields(y)):
            block = jacobian.assemble(
                self._basis,
                source_by_value=slopes[0, 0],
                source_by_gradient=slopes[0, 1:],
                flux_by_value=slopes[1:, 0],
                flux_by_gradient=slopes[1:, 1:],
            ).tocoo()
            position = self._layout.position
            matrix.add_entries(i, j, position[block.row], position[block.col], block.data)

    def fields(self, y: NDArray) -> NDArray:
        fields = map(self._basis.interpolate, self._layout.unpack(y).T)
        return np.array([[u, *u.grad] for u in fields])


def matrices(space: Space, *forms: skfem.BilinearForm) -> list[sparse.csr_array]:
    """Assemble forms without coefficients, such as `mass` and `stiffness`."""
    domain, rule = space.domain, quadrature(space.domain.dim, space.order)
    count = space.cell_nodes.size * len(rule[1]) // _VALUES_AT_ONCE + 1
    sums = [sparse.csr_array((space.size, space.size)) for _ in forms]
    for cells in np.array_split(np.arange(len(domain.cells)), count):
        basis = basis_on(space.nodes, domain.cells[cells], space.order, space.cell_nodes[cells], rule)
        sums = [
            total + sparse.csr_array(form.assemble(basis)) for total, form in zip(sums, forms, strict=True)
        ]
    return sums
