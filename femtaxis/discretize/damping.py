"""Local projection stabilisation of the Galerkin scheme (Matthies, Skrzypacz and Tobiska 2007).

Where drift rules a cell, the shortest waves of the mesh run upstream and nothing damps them. They spread the
misfit at a layer over the whole domain, and let a population persist that the current washes out. So

    rate −= ∫ τ (c · κ∇u) (c · κ∇φ),

where κ takes from a gradient its projection on the polynomials of degree order − 2. Only the highest terms of
u feel this, and mass is kept. In 1D, τ = h/(4 order − 2)|c| shields all that lies upstream of a cell.
"""

from functools import lru_cache

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.symbols import ZERO, Maximum

from .compiler import Compiled
from .elements import lagrange, quadrature
from .geometry import barycentric_gradients
from .layout import Layout
from .program import Program
from .sampling import cell_sites
from .space import Space
from .terms import QuadratureTerm
from .transport import current_terms, drifting, resolved_peclet

_TINY = sympy.Float(1e-100)


def damping_term(form: Form, space: Space, layout: Layout, shares: dict[int, NDArray]) -> QuadratureTerm:
    """``shares`` has, for each drifting component, the part of the full damping that each cell gets."""
    domain = space.domain
    points, weights = quadrature(domain.dim, space.order)
    table = space.element.tabulate(points)
    if space.order > 1:
        smooth = polynomials(domain.dim, space.order - 2, points)
        weighted = smooth.T * weights
        table = np.concatenate(
            [table[:1], table[1:] - smooth @ np.linalg.solve(weighted @ smooth, weighted @ table[1:])]
        )
    gradients = barycentric_gradients(domain.points, domain.cells)

    def measure(name: str = "", *key: int) -> NDArray:
        return gradients[key] if name == "gradient" else shares[key[0]] if name else domain.cell_measures

    code = _code(form, domain.dim, space.order, len(weights))
    return QuadratureTerm(
        table, weights, code, layout, space.cell_nodes, measure, lambda: cell_sites(domain, points)
    )


def polynomials(dim: int, degree: int, points: NDArray) -> NDArray:
    """Return a basis of the polynomials up to a degree, as (points, basis)."""
    return lagrange(dim, degree).tabulate(points)[0] if degree else np.ones((len(points), 1))


@lru_cache(maxsize=128)
def _code(form: Form, dim: int, order: int, points: int) -> Compiled:
    ripples = [[sympy.Symbol(f"input {i} {k}") for k in range(dim)] for i in range(len(form.components))]
    program = Program(
        form, [s for symbol, row in zip(form.symbols, ripples, strict=True) for s in (symbol, *row)]
    )
    let, axes, size = program.let, range(form.dim), program.measured()
    for i, row in enumerate(ripples):
        if i not in drifting(form):
            program.outputs += [ZERO] * (dim + 1)
            continue
        terms = [let(program.prepared(term)) for term in current_terms(form, i)]
        velocity = [let(terms[a] + terms[form.dim + a]) for a in axes]
        crossings = [
            let(inner(velocity, [program.measured("gradient", k, a) for a in axes])) for k in range(dim)
        ]
        # |c|/h, with h the cell's length along the flow
        rate = let(sympy.sqrt((inner(crossings, crossings) + sympy.Add(*crossings) ** 2) / 2 + _TINY))
        squared = let(inner(velocity, velocity) + _TINY)
        spread = inner(terms[2 * form.dim :], [velocity[a] * velocity[b] for a in axes for b in axes])
        diffusion = let(2 * rate * Maximum(let(spread / squared), ZERO))  # |c|² over the Péclet number
        # (P − P₀)/(P − P₀ + order) is close to the share that makes the values at the vertices exact in 1D.
        excess = let(Maximum(squared - sympy.Float(resolved_peclet(order)) * diffusion, ZERO))
        tau = let(excess / (excess + order * diffusion + _TINY) / ((4 * order - 2) * rate))
        flow = let(size * program.measured("share", i) * tau * inner(crossings, row))
        program.outputs += [ZERO, *(-flow * crossing for crossing in crossings)]
    return Compiled(program, points)
