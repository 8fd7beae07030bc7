"""The Galerkin scheme of `weak_form`, as compiled terms.

The pointwise function works in the reference cell. With ∇u = Σ_k ∂_k u ∇λ_k, a cell K adds

    |K| Σ_q w_q (source φ − Σ_k (flux · ∇λ_k) ∂_k φ).
"""

from functools import lru_cache

import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.symbols import ZERO

from ..habitat.cut_cells import cut_cells
from ..habitat.medium import Medium
from ..kernels.compiler import Compiled
from ..kernels.program import Program
from ..kernels.terms import QuadratureTerm, Term
from ..spaces.elements import lagrange, quadrature
from ..spaces.geometry import barycentric_gradients, measures
from ..spaces.layout import Layout
from ..spaces.sampling import cell_sites, simplex_sites
from ..spaces.space import Space

_SHARE = sympy.Symbol("share of the ground")


@lru_cache(maxsize=128)
def _cell_code(form: Form, dim: int, points: int, is_shared: bool) -> Compiled:
    slopes = [[sympy.Symbol(f"input {i} {k}") for k in range(dim)] for i in range(len(form.components))]
    program = Program(
        form, [s for symbol, row in zip(form.symbols, slopes, strict=True) for s in (symbol, *row)]
    )
    gradients = [[program.measured(k, axis) for axis in range(form.dim)] for k in range(dim)]
    physical = {
        symbol: program.let(inner(row, [gradient[axis] for gradient in gradients]))
        for component, row in zip(form.components, slopes, strict=True)
        for axis, symbol in enumerate(component.gradient)
    }
    size = program.measured()
    if is_shared:
        size = program.let(size * program.coefficients.setdefault(_SHARE, _SHARE))
    for component in form.components:
        source, *flux = (
            program.let(size * program.prepared(part).xreplace(physical))
            for part in (component.source, *component.flux)
        )
        program.outputs += [source, *(-inner(flux, gradient) for gradient in gradients)]
    return Compiled(program, points)


@lru_cache(maxsize=128)
def wall_code(form: Form, condition: int, points: int) -> Compiled:
    """Return the function that gives a Flux condition's inflow times a measure."""
    program, values = Program(form, form.symbols), form.conditions[condition].values
    program.outputs = [
        program.measured() * program.prepared(values.get(i, ZERO)) for i in range(len(form.symbols))
    ]
    return Compiled(program, points)


def cell_terms(form: Form, space: Space, layout: Layout) -> list[Term]:
    domain = space.domain
    points, weights = quadrature(domain.dim, space.order)
    gradients = barycentric_gradients(domain.points, domain.cells)
    return [
        QuadratureTerm(
            space.element.tabulate(points),
            weights,
            _cell_code(form, domain.dim, len(weights), False),
            layout,
            space.cell_nodes,
            lambda *key: gradients[key] if key else domain.cell_measures,
            lambda: cell_sites(domain, points),
        )
    ]


def rough_cell_terms(medium: Medium, layout: Layout) -> list[Term]:
    """Return the terms for coefficients that vary more finely than the quadrature rule can see."""
    space, domain = medium.space, medium.space.domain
    points, weights = quadrature(domain.dim, space.order)
    shared, code = (
        cut_cells(medium, points, weights),
        _cell_code(medium.form, domain.dim, len(weights), True),
    )
    gradients = barycentric_gradients(domain.points, domain.cells[shared.cells])
    # The size also weighs the mass in an implicit step, which a cell must add only once in all.
    means = shared.shares @ weights + 1e-300
    return [
        QuadratureTerm(
            space.element.tabulate(points),
            weights,
            code,
            layout,
            space.cell_nodes[shared.cells],
            lambda *key: gradients[key] if key else domain.cell_measures[shared.cells] * means,
            [
                shared.shares / means[:, None] if c == _SHARE else shared.values(c)
                for c in code.program.coefficients
            ],
        )
    ]


def wall_term(form: Form, space: Space, layout: Layout, condition: int, facets: NDArray) -> Term:
    domain = space.domain
    points, weights = quadrature(domain.dim - 1, space.order)
    return QuadratureTerm(
        lagrange(domain.dim - 1, space.order).tabulate(points)[:1],
        weights,
        wall_code(form, condition, len(weights)),
        layout,
        space.nodes_of(facets),
        lambda: measures(domain.points, facets),
        lambda: simplex_sites(domain, domain.facet_cells(facets), facets, points),
    )
