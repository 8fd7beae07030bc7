"""Lagrange elements of any order on intervals, triangles and tetrahedra, as a scikit-fem element."""

from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod

import numpy as np
from numpy.typing import NDArray
from skfem.element import ElementH1
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefPoint, RefTet, RefTri

_SIMPLICES = (RefPoint, RefLine, RefTri, RefTet)


class Lagrange(ElementH1):
    """Polynomials of degree p with a node wherever the barycentric coordinates are multiples of 1/p.

    The node at λ = α/p has the basis function φ = Π_i Π_{j < α_i} (p λ_i − j)/(j + 1). scikit-fem's own
    tetrahedra stop at p = 2. In a scikit-fem mesh, each cell's vertices must be in ascending order.
    """

    def __init__(self, dim: int, order: int) -> None:
        self.order = self.maxdeg = order
        self.refdom = _SIMPLICES[dim]
        self.nodal_dofs = 1
        self.edge_dofs = order - 1 if dim == 3 else 0
        self.facet_dofs = comb(order - 1, dim - 1) if dim > 1 else 0
        self.interior_dofs = comb(order - 1, dim) if dim else 0
        self.dofnames = ["u"] * (1 + self.edge_dofs + self.facet_dofs + self.interior_dofs)
        faces = [[vertex] for vertex in range(dim + 1)]
        faces += [*(self.refdom.edges or []), *(self.refdom.facets if dim > 1 else [])]
        faces += [list(range(dim + 1))] if dim else []
        # A node is the mean of p vertices, with repeats. These are listed face by face, as scikit-fem counts.
        self.node_vertices = np.array(
            [
                vertices
                for face in faces
                for vertices in combinations_with_replacement(face, order)
                if set(vertices) == set(face)
            ]
        )
        self.powers = np.array([np.bincount(vertices, minlength=dim + 1) for vertices in self.node_vertices])
        self.barycentric = self.powers / order
        self.doflocs = self.barycentric[:, 1:]

    def tabulate(self, barycentric: NDArray) -> NDArray:
        """Return (1 + dim, points, nodes): the basis functions, then their derivatives in λ_1 ... λ_dim."""
        factors, slopes = [np.ones_like(barycentric)], [np.zeros_like(barycentric)]
        for j in range(self.order):
            linear = (self.order * barycentric - j) / (j + 1)
            slopes.append(slopes[-1] * linear + factors[-1] * self.order / (j + 1))
            factors.append(factors[-1] * linear)
        corners = np.arange(barycentric.shape[1])
        factor, slope = (np.array(table)[self.powers, :, corners] for table in (factors, slopes))
        partials = [slope[:, i] * np.delete(factor, i, axis=1).prod(axis=1) for i in corners]
        tables = [factor.prod(axis=1), *(partial - partials[0] for partial in partials[1:])]
        return np.ascontiguousarray(np.transpose(tables, (0, 2, 1)))

    def lbasis(self, points: NDArray, i: int) -> tuple[NDArray, NDArray]:
        flat = points.reshape(len(points), prod(points.shape[1:]))
        table = self.tabulate(np.vstack([1 - flat.sum(axis=0), flat]).T)[:, :, i]
        return table[0].reshape(points.shape[1:]), table[1:].reshape(points.shape)


@cache
def lagrange(dim: int, order: int) -> Lagrange:
    return Lagrange(dim, order)


@cache
def quadrature(dim: int, order: int) -> tuple[NDArray, NDArray]:
    """Return barycentric points, and weights that sum to 1, exact for products of two basis functions."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    # On tetrahedra scikit-fem's rules from 5 up are one degree short of their label, and rule 4 has
    # a negative weight.
    points, weights = get_quadrature(_SIMPLICES[dim], (2, 7, 7, 9)[order - 1] if dim == 3 else 2 * order)
    return np.vstack([1 - points.sum(axis=0), points]).T, weights * factorial(dim)
