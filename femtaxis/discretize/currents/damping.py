"""Local projection stabilisation of the Galerkin scheme (Matthies, Skrzypacz and Tobiska 2007).

Where drift rules a cell, the shortest waves of the mesh run upstream and nothing damps them. They spread the
misfit at a layer over the whole domain, and let a population persist that the current washes out. So

    rate −= ∫ τ (c · κ∇u) (c · κ∇φ),

where κ takes from a gradient its projection on the polynomials of degree order − 2. Only the highest terms of
u feel this, and mass is kept. In 1D, τ = h/(4 order − 2)|c| shields all that lies upstream of a cell.
"""

from functools import lru_cache, partial

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.symbols import ZERO, Maximum

from ..kernels.compiler import Compiled
from ..kernels.terms import Term
from ..schemes.bounded import TINY
from ..schemes.galerkin import cell_term, reference_program
from ..spaces.elements import lagrange, quadrature
from ..spaces.layout import Layout
from ..spaces.sampling import cell_sites
from ..spaces.space import Space
from .transport import current_terms, drifting, resolved_peclet


def damping_term(form: Form, space: Space, layout: Layout, shares: dict[int, NDArray]) -> Term:
    """``shares`` has, for each drifting component, the part of the full damping that each cell gets."""
    domain = space.domain
    points, weights = quadrature(domain.dim, space.order)
    table = space.element.tabulate(points)
    ripples = table[1:]
    if space.order > 1:
        smooth = polynomials(domain.dim, space.order - 2, points)
        weighted = smooth.T * weights
        ripples = ripples - smooth @ np.linalg.solve(weighted @ smooth, weighted @ ripples)
    table = np.concatenate([table[:1], ripples, table[1:] if _needs_slopes(form) else table[:0]])
    cells = np.flatnonzero(np.any(list(shares.values()), axis=0))
    code, sites = (
        _code(form, domain.dim, space.order, len(weights)),
        partial(cell_sites, domain, points, cells),
    )
    return cell_term(code, space, layout, cells, {"share": lambda i: shares[i][cells]}, sites, table)


def _needs_slopes(form: Form) -> bool:
    return any(term.free_symbols & form.slopes for i in drifting(form) for term in current_terms(form, i))


def polynomials(dim: int, degree: int, points: NDArray) -> NDArray:
    """Return a basis of the polynomials up to a degree, as (points, basis)."""
    return lagrange(dim, degree).tabulate(points)[0] if degree else np.ones((len(points), 1))


@lru_cache(maxsize=128)
def _code(form: Form, dim: int, order: int, points: int) -> Compiled:
    """The inputs are each value, its κ∇u and perhaps its ∇u, in the reference cell."""
    count = dim * (1 + _needs_slopes(form))
    program, rows = reference_program(form, count)
    let, axes, size = program.let, range(form.dim), program.measured("size")
    slopes = {
        slope: inner(row[dim:], [program.measured("gradient", k, axis) for k in range(dim)])
        for component, row in zip(form.components, rows, strict=True)
        for axis, slope in enumerate(component.gradient if count > dim else ())
    }
    for i, row in enumerate(rows):
        if i not in drifting(form):
            program.outputs += [ZERO] * (count + 1)
            continue
        terms = [let(program.prepared(term).xreplace(slopes)) for term in current_terms(form, i)]
        velocity = [let(terms[a] + terms[form.dim + a]) for a in axes]
        crossings = [
            let(inner(velocity, [program.measured("gradient", k, a) for a in axes])) for k in range(dim)
        ]
        # |c|/h, with h the cell's length along the flow
        rate = let(sympy.sqrt((inner(crossings, crossings) + sympy.Add(*crossings) ** 2) / 2 + TINY))
        squared = let(inner(velocity, velocity) + TINY)
        spread = inner(terms[2 * form.dim :], [velocity[a] * velocity[b] for a in axes for b in axes])
        diffusion = let(2 * rate * Maximum(let(spread / squared), ZERO))  # |c|² over the Péclet number
        # (P − P₀)/(P − P₀ + order) is close to the share that makes the values at the vertices exact in 1D.
        excess = let(Maximum(squared - sympy.Float(resolved_peclet(order)) * diffusion, ZERO))
        tau = let(excess / (excess + order * diffusion + TINY) / ((4 * order - 2) * rate))
        flow = let(size * program.measured("share", i) * tau * inner(crossings, row[:dim]))
        program.outputs += [ZERO, *(-flow * crossing for crossing in crossings)] + [ZERO] * (count - dim)
    return Compiled(program, points)
