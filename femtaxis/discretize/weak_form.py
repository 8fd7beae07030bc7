"""The definition of the discrete equations, as plain scikit-fem forms.

For each component u, with u_t = div(flux) + source, and each test function φ:

    ∫ u_t φ = ∫ source φ − flux · ∇φ + ∫_wall inflow φ.

The Galerkin kernels compute exactly this, only faster, and the tests hold them to it. The bounded scheme is
this form for linear elements, with sources taken at the vertices and fluxes at the edges' midpoints.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import skfem
import sympy
from numpy.typing import NDArray
from skfem.helpers import dot, grad

from femtaxis.equations.model import Model, form_of, numbers_of
from femtaxis.equations.numeric import compute
from femtaxis.equations.symbols import COORDINATES, ZERO, T


@skfem.LinearForm
def interior(phi: Any, w: Any) -> NDArray:
    return w.source * phi - dot(w.flux, grad(phi))


@skfem.LinearForm
def wall(phi: Any, w: Any) -> NDArray:
    return w.inflow * phi


def weak_rate(
    model: Model, basis: skfem.CellBasis, walls: Sequence[skfem.FacetBasis], t: float, values: NDArray
) -> NDArray:
    """Return the right-hand side for (dofs, components) values. ``walls`` has one basis for each Flux."""
    form = form_of(model, basis.mesh.dim())

    def at_quadrature_points(expression: sympy.Expr, on: Any) -> NDArray:
        x = np.asarray(on.global_coordinates())
        known = numbers_of(model) | {T: t} | dict(zip(COORDINATES, x, strict=False))
        for component, column in zip(form.components, values.T, strict=True):
            u = on.interpolate(column)
            known |= {component.symbol: np.asarray(u)} | dict(zip(component.gradient, u.grad, strict=True))
        return compute(expression, known) + np.zeros_like(x[0])

    rates = []
    for i, component in enumerate(form.components):
        flux = np.array([at_quadrature_points(part, basis) for part in component.flux])
        rate = interior.assemble(basis, flux=flux, source=at_quadrature_points(component.source, basis))
        for condition, facets in zip([c for c in form.conditions if not c.dirichlet], walls, strict=True):
            rate += wall.assemble(facets, inflow=at_quadrature_points(condition.values.get(i, ZERO), facets))
        rates.append(rate)
    return np.column_stack(rates)
