"""The Galerkin scheme of `weak_form`, as compiled terms.

The pointwise function works in the reference cell. With ∇u = Σ_k ∂_k u ∇λ_k, a cell K adds

    |K| Σ_q w_q (source φ − Σ_k (flux · ∇λ_k) ∂_k φ).
"""

from collections.abc import Callable
from functools import lru_cache

import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.symbols import ONE, ZERO

from ..kernels.compiler import Compiled
from ..kernels.program import Program
from ..kernels.terms import QuadratureTerm, Quantities, Term
from ..spaces.elements import lagrange, quadrature
from ..spaces.geometry import barycentric_gradients, measures
from ..spaces.layout import Layout
from ..spaces.sampling import Sites, cell_sites, facet_sites
from ..spaces.space import Space

FRACTION = sympy.Symbol("volume fraction")


def reference_program(form: Form, count: int) -> tuple[Program, list[list[sympy.Symbol]]]:
    """Return a program whose inputs are each value and ``count`` slopes of it, and those slopes."""
    slopes = [[sympy.Symbol(f"input {i} {k}") for k in range(count)] for i in range(len(form.components))]
    inputs = [s for symbol, row in zip(form.symbols, slopes, strict=True) for s in (symbol, *row)]
    return Program(form, inputs), slopes


@lru_cache(maxsize=128)
def cell_code(form: Form, dim: int, points: int, is_cut: bool = False) -> Compiled:
    """Return the function for a cell, or if it ``is_cut`` for one phase in it."""
    program, slopes = reference_program(form, dim)
    gradients = [[program.measured("gradient", k, axis) for axis in range(form.dim)] for k in range(dim)]
    physical = {
        symbol: program.let(inner(row, [gradient[axis] for gradient in gradients]))
        for component, row in zip(form.components, slopes, strict=True)
        for axis, symbol in enumerate(component.gradient)
    }
    size = program.measured("size")
    if is_cut:
        size = program.let(size * program.coefficients.setdefault(FRACTION, FRACTION))
    for component in form.components:
        source, *flux = (
            program.let(size * program.prepared(part).xreplace(physical))
            for part in (component.source, *component.flux)
        )
        program.outputs += [source, *(-inner(flux, gradient) for gradient in gradients)]
    return Compiled(program, points)


@lru_cache(maxsize=128)
def wall_code(form: Form, condition: int, points: int, profiles: tuple[sympy.Expr, ...] = ()) -> Compiled:
    """Return the function that gives a Flux condition's inflow times a measure.

    In a habitat with ``profiles``, the nodal values and capacities are scaled to those along the wall.
    """
    program, inflows = Program(form, form.symbols), form.conditions[condition].values
    shaped = [(i, form.symbols[i]) for i, profile in enumerate(profiles) if profile != 1]
    at_wall = {u: program.let(u * program.measured("profile", i)) for i, u in shaped}
    for i in range(len(form.symbols)):
        size = program.measured("size") * (program.measured("capacity", i) if profiles else ONE)
        program.outputs.append(size * program.prepared(inflows.get(i, ZERO)).xreplace(at_wall))
    return Compiled(program, points)


def cell_terms(form: Form, space: Space, layout: Layout) -> list[Term]:
    domain, points = space.domain, quadrature(space.domain.dim, space.order)[0]
    code = cell_code(form, domain.dim, len(points))
    return [cell_term(code, space, layout, slice(None), {}, lambda: cell_sites(domain, points))]


def cell_term(
    code: Compiled, space: Space, layout: Layout, cells: NDArray | slice, quantities: Quantities,
    sites: Callable[[], Sites] | list[NDArray], table: NDArray | None = None,
) -> Term:  # fmt: skip
    """Return the term for some cells. Their sizes, gradients and the element's table are the defaults."""
    domain, (points, weights) = space.domain, quadrature(space.domain.dim, space.order)
    gradients = barycentric_gradients(domain.points, domain.cells[cells])
    usual: Quantities = {"size": lambda: domain.cell_measures[cells], "gradient": lambda *key: gradients[key]}
    table = space.element.tabulate(points) if table is None else table
    return QuadratureTerm(table, weights, code, layout, space.cell_nodes[cells], usual | quantities, sites)


def wall_term(form: Form, space: Space, layout: Layout, condition: int, facets: NDArray) -> Term:
    domain = space.domain
    points, weights = quadrature(domain.dim - 1, space.order)
    return QuadratureTerm(
        lagrange(domain.dim - 1, space.order).tabulate(points)[:1],
        weights,
        wall_code(form, condition, len(weights)),
        layout,
        space.nodes_of(facets),
        {"size": lambda: measures(domain.points, facets)},
        lambda: facet_sites(domain, facets, points),
    )
