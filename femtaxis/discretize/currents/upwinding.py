"""Full Scharfetter–Gummel fluxes for the bounded scheme, within a few cells of a layer.

`bounded` fades its added diffusion out where u changes little against its own size. That keeps the second
order, but a layer between two large values then sends a wiggle upstream that nothing damps. This term gives
back what has faded. On the edges that span the layer it does so for negative weights too, which makes the
layer exact on any mesh (Xu and Zikatanov 1999):

    flow += share · (w added(1) − max(w, 0) added(contrast)) (u_b − u_a).

It is capped like any other flow, and so keeps the bounds.
"""

from functools import lru_cache

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.symbols import ONE, ZERO, Less, Magnitude, Maximum, Where

from ..kernels.compiler import Compiled
from ..kernels.terms import Quantities, Term
from ..schemes.bounded import CAP, added_diffusion, at_midpoint, capped, contrast_of, edge_quantities, stencil
from ..spaces.layout import Layout
from ..spaces.sampling import Sites, simplex_sites
from ..spaces.space import Space
from .transport import current_terms, drifting

# An abrupt end of the band would start a wiggle of its own, of the height h |∇u|/2.
_TAPER, _RINGS = 0.6, 7  # so the share falls by this factor in each ring, to 3 % in the last


def upwinding_term(
    form: Form, space: Space, layout: Layout, held: NDArray, sources: dict[int, NDArray], is_one_way: bool
) -> Term:
    """``sources`` marks from 0 to 1 the vertices at which each drifting component may have a layer.

    With ``is_one_way``, only a current towards them is upwinded. ``held`` marks the Dirichlet values.
    """
    domain, sums = space.domain, space.edge_sums.tocoo()
    ends, nearness = np.column_stack(sums.coords), {}
    joined = space.twins[ends]
    for i, marks in sources.items():
        values = np.zeros_like(marks)
        np.maximum.at(values, space.twins, marks)
        for _ in range(_RINGS):
            before, values = values, values.copy()
            np.maximum.at(values, joined.ravel(), _TAPER * before[joined[:, ::-1].ravel()])
        nearness[i] = values[joined]
    chosen = np.any([values.all(axis=1) for values in nearness.values()], axis=0)
    ends, nearness = ends[chosen], {i: values[chosen] for i, values in nearness.items()}

    is_spanning = np.any([values.max(axis=1) > _TAPER for values in nearness.values()], axis=0)
    weights = np.where(is_spanning, sums.data[chosen], np.maximum(sums.data[chosen], 0))

    quantities: Quantities = {
        **edge_quantities(domain.points, ends, held),
        "weight": lambda: weights,
        "share": lambda i: np.minimum(nearness[i].max(axis=1) / _TAPER, 1),
        "way": lambda i: np.diff(nearness[i])[:, 0] * is_one_way,
    }
    return Term(_code(form), layout, ends, quantities, lambda: _middles(space, ends))


def _middles(space: Space, edges: NDArray) -> Sites:
    cells, count = space.domain.cells.astype(np.int64), space.size
    keys = (cells[:, :, None] * count + cells[:, None]).ravel()
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, edges @ np.array([count, 1]), sorter=order)]
    return simplex_sites(space.domain, found // cells.shape[1] ** 2, edges, np.array([[0.5, 0.5]]))


@lru_cache(maxsize=128)
def _code(form: Form) -> Compiled:
    program, values = stencil(form, 2)
    let, middle, axes = program.let, at_midpoint(program, values, (0, 1)), range(form.dim)
    weight, tangent = program.measured("weight"), [program.measured("tangent", axis) for axis in axes]
    length = let(inner(tangent, tangent))
    for component, (a, b) in zip(form.components, values, strict=True):  # an edge sees only its own direction
        middle |= {
            slope: (b - a) * part / length for slope, part in zip(component.gradient, tangent, strict=True)
        }
    for i, (a, b) in enumerate(values):
        flow: sympy.Expr = ZERO
        if i in drifting(form):
            terms = [let(program.prepared(term).xreplace(middle)) for term in current_terms(form, i)]
            drift = let(inner([terms[k] + terms[form.dim + k] for k in axes], tangent))
            spread = inner(terms[2 * form.dim :], [tangent[j] * tangent[k] for j in axes for k in axes])
            diffusion, speed = let(Maximum(let(spread / length), ZERO)), let(Magnitude(drift))
            full, faded = (
                added_diffusion(program, diffusion, speed, contrast)
                for contrast in (ONE, contrast_of(program, form.components[i], a, b))
            )
            share = Where(Less(drift * program.measured("way", i), ZERO), ZERO, program.measured("share", i))
            flow = let(share * (weight * full - Maximum(weight, ZERO) * faded) * (b - a))
            if (form.components[i].lower, form.components[i].upper) != (None, None):
                flow = capped(program, i, (a, b), (0, 1), flow, CAP * Magnitude(weight) * (diffusion + speed))
        program.outputs += [flow, -flow]
    return Compiled(program, 1)
