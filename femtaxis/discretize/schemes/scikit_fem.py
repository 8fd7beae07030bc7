"""The Galerkin scheme's terms for `weak_form`, with the typed equations evaluated by NumPy."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import skfem
import sympy
from numpy.typing import NDArray

from femtaxis.equations.form import Form
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.symbols import ZERO, T

from ..habitat.cut_cells import cut_cells
from ..habitat.medium import Medium, MediumSampler
from ..kernels.interpreter import Interpreter
from ..kernels.program import Program
from ..spaces.bases import basis_on
from ..spaces.elements import quadrature
from ..spaces.layout import Layout
from ..spaces.sampling import Sampler, Sites, cell_sites, facet_sites
from ..spaces.space import Space
from ..weak_form import WeakTerm


@lru_cache(maxsize=128)
def _program(form: Form, condition: int | None) -> Program:
    """Return the sources and fluxes in the cells, or the inflows of a Flux condition as sources."""
    program = Program(form, [symbol for c in form.components for symbol in (c.symbol, *c.gradient)])
    for i, c in enumerate(form.components):
        if condition is None:
            program.outputs += map(program.prepared, (c.source, *c.flux))
        else:
            inflow = form.conditions[condition].values.get(i, ZERO)
            program.outputs += [program.prepared(inflow), *[ZERO] * form.dim]
    return program


class _TypedIntegrand:
    """``places`` has the sites at which to sample the coefficients, or else it gives their values."""

    def __init__(self, program: Program, places: Sites | Callable[[sympy.Expr], NDArray]) -> None:
        self._program, self._places = program, places
        self._known: dict[sympy.Symbol, NDArray | float] = {}

    def bound_to(self, model: Model) -> "_TypedIntegrand":
        bound, places = copy.copy(self), self._places
        sample = Sampler(model, places).expression if isinstance(places, Sites) else places
        coefficients = {symbol: sample(formula) for formula, symbol in self._program.coefficients.items()}
        bound._known = numbers_of(model) | coefficients
        return bound

    def values(self, t: float, fields: NDArray) -> Iterator[tuple[int, NDArray]]:
        run = self._interpreter(t, fields)
        for i, outputs in enumerate(self._by_component(fields)):
            parts = [np.broadcast_to(run.value(output), fields[0, 0].size) for output in outputs]
            yield i, np.reshape(parts, fields.shape[1:])

    def slopes(self, t: float, fields: NDArray) -> Iterator[tuple[int, int, NDArray]]:
        run, rows = self._interpreter(t, fields), fields.shape[1]
        for i, outputs in enumerate(self._by_component(fields)):
            blocks: dict[int, NDArray] = {}
            for row, output in enumerate(outputs):
                for source, slope in run.slopes(output).items():
                    j, column = divmod(source, rows)
                    blocks.setdefault(j, np.zeros((rows, rows, fields[0, 0].size)))[row, column] = slope
            yield from ((i, j, block.reshape(rows, *fields.shape[1:])) for j, block in blocks.items())

    def _by_component(self, fields: NDArray) -> list[Sequence[sympy.Expr]]:
        outputs, rows = self._program.outputs, fields.shape[1]
        return [outputs[first : first + rows] for first in range(0, len(outputs), rows)]

    def _interpreter(self, t: float, fields: NDArray) -> Interpreter:
        inputs = zip(self._program.inputs, fields.reshape(len(self._program.inputs), -1), strict=True)
        return Interpreter(self._program, self._known | {T: t} | dict(inputs))


def cell_terms(form: Form, space: Space, layout: Layout) -> list[WeakTerm]:
    domain, rule = space.domain, quadrature(space.domain.dim, space.order)
    basis = basis_on(space.nodes, domain.cells, space.order, space.cell_nodes, rule)
    integrand = _TypedIntegrand(_program(form, None), cell_sites(domain, rule[0]).nudged())
    return [WeakTerm(integrand, basis, layout, len(form.components))]


def cut_cell_basis(medium: Medium) -> tuple[skfem.CellBasis, MediumSampler]:
    """Return a basis that has a rough cell once for each phase in it, and the values at its points."""
    space, (points, weights) = medium.space, quadrature(medium.space.domain.dim, medium.space.order)
    cut = cut_cells(medium, points, weights)
    cells, nodes = space.domain.cells[cut.cells], space.cell_nodes[cut.cells]
    return basis_on(space.nodes, cells, space.order, nodes, (points, cut.fractions * weights)), cut.values


def cut_cell_terms(medium: Medium, layout: Layout) -> list[WeakTerm]:
    basis, values = cut_cell_basis(medium)
    integrand = _TypedIntegrand(_program(medium.form, None), values)
    return [WeakTerm(integrand, basis, layout, len(medium.form.components))]


def wall_term(form: Form, space: Space, layout: Layout, condition: int, facets: NDArray) -> WeakTerm:
    domain, rule = space.domain, quadrature(space.domain.dim - 1, space.order)
    basis = basis_on(space.nodes, facets, space.order, space.nodes_of(facets), rule)
    sites = facet_sites(domain, facets, rule[0]).nudged()
    return WeakTerm(_TypedIntegrand(_program(form, condition), sites), basis, layout, len(form.components))


def coefficients_of(form: Form) -> list[sympy.Expr]:
    """Return the functions of position in the sources and fluxes."""
    return list(_program(form, None).coefficients)
