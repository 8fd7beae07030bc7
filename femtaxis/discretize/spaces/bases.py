"""scikit-fem bases for the functions of a `Space`."""

from math import factorial
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from skfem.mapping import Mapping

from .elements import lagrange, quadrature
from .geometry import barycentric_gradients, measures
from .space import Space


class _SimplexMapping(Mapping):
    """The affine maps onto simplices, which may have fewer dimensions than the space that they lie in.

    scikit-fem's own maps are square, so they serve no curved surface.
    """

    def __init__(self, points: NDArray, simplices: NDArray) -> None:
        self._corners = points[simplices]
        dim = simplices.shape[1] - 1
        self._volumes = measures(points, simplices) * factorial(dim)
        self._gradients = (
            barycentric_gradients(points, simplices) if dim else np.empty((0, *points.shape[1:], 1))
        )

    def F(self, X: NDArray, tind: Any = None) -> NDArray:
        weights = np.concatenate([1 - X.sum(axis=0, keepdims=True), X])
        return np.einsum(
            "maX,amq->Xmq", self._corners[_chosen(tind)], weights[:, None] if X.ndim == 2 else weights
        )

    def invDF(self, X: NDArray, tind: Any = None) -> NDArray:
        count = len(self._volumes)
        gradients = np.broadcast_to(self._gradients, (*self._gradients.shape[:2], count))[:, :, _chosen(tind)]
        return np.broadcast_to(gradients[..., None], (*gradients.shape, X.shape[-1]))

    def detDF(self, X: NDArray, tind: Any = None) -> NDArray:
        return self._volumes[_chosen(tind), None].repeat(X.shape[-1], axis=1)


def _chosen(cells: Any) -> Any:
    return slice(None) if cells is None else cells


class _Patch:
    """What a basis asks of its mesh and of its numbering, for any list of simplices."""

    def __init__(self, element: Any, nodes: NDArray, size: int) -> None:
        self.refdom, self.nelements, self.element_dofs, self.N = element.refdom, len(nodes), nodes.T, size

    def dim(self) -> int:
        return max(self.refdom.dim(), 1)


def basis_on(
    points: NDArray, simplices: NDArray, order: int, nodes: NDArray, rule: tuple[NDArray, NDArray]
) -> skfem.CellBasis:
    """Return a basis on some cells or facets, in which a dof is a row of ``points``.

    ``simplices`` has their corners and ``nodes`` their dofs. The ``rule`` has barycentric points and shares
    of a simplex, either the same for all or with a first axis that runs over the simplices.
    """
    dim, (places, shares) = simplices.shape[1] - 1, rule
    element = lagrange(dim, order)
    patch = _Patch(element, nodes, len(points))
    return skfem.CellBasis(
        patch,
        element,
        _SimplexMapping(points, simplices),
        quadrature=(np.moveaxis(places[..., 1:], -1, 0), shares / factorial(dim)),
        dofs=patch,
        disable_doflocs=True,
    )


def standard_basis(space: Space) -> tuple[skfem.CellBasis, NDArray]:
    """Return the basis on `Domain.mesh` in scikit-fem's own numbering, and the space's node for each dof."""
    domain, ours = space.domain, space.element
    built_in = getattr(skfem, f"Element{('Line', 'Tri', 'Tet')[domain.dim - 1]}P{space.order}", None)
    element, cells = built_in() if built_in else ours, domain.mesh.t.T
    places, shares = quadrature(domain.dim, space.order)
    basis = skfem.Basis(
        domain.mesh,
        element,
        _SimplexMapping(domain.points, cells) if domain.is_surface else None,
        quadrature=(places[:, 1:].T, shares / factorial(domain.dim)),
    )
    local = np.abs(element.doflocs[:, None] - ours.doflocs).sum(axis=2).argmin(axis=1)
    nodes = np.empty(space.size, dtype=np.int64)
    nodes[basis.element_dofs.T] = space.nodes_of(cells)[:, local]
    return basis, nodes
