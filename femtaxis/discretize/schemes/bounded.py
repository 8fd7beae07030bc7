"""The bounded scheme: linear elements with lumped mass, as sums over vertices, edges and cells.

For linear elements and a constant flux F, −∫ F · ∇φ_a = Σ_b w_ab F · (x_b − x_a), where w = −K comes from the
stiffness matrix. So each edge moves w F · t from b to a, with F taken at its midpoint, except
that `kirchhoff` averages a nonlinear D. Write that as

    F · t = D (u_b − u_a) + B,

the field's own diffusion and its drift. With r the room between u and its bounds, q = |B| / r is the drift's
speed times the edge's length. Two changes keep u within its bounds:

1. Where w > 0, D becomes D P coth P with P = q / 2D (Scharfetter and Gummel 1969). At a large P that would be
   first-order upwinding, so there the addition fades out unless u changes sharply along the edge. It is
   O(h²) on a smooth solution even if D = 0, and has no kink that would hold back the time steps.
2. The flow from a to b is capped at C |w| (D + q) min(u_a − lower, upper − u_b). Nothing then leaves an empty
   vertex or enters a full one, whatever the sign of w. On a smooth solution away from the bounds the flow is
   O(h) of the cap, so the cap is idle. A Dirichlet vertex takes no part in the min.

The first formula holds for any flux. One with a diffusion tensor is taken from the whole gradient in each
cell, and is Galerkin's wherever the cap is idle. So the scheme is consistent however the mesh lies to D.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Component, Form
from femtaxis.equations.laws import isotropic_factor
from femtaxis.equations.symbols import ONE, ZERO, Magnitude, Maximum, Minimum, Where, derivative

from ..kernels.compiler import Compiled
from ..kernels.program import Program
from ..kernels.terms import Quantities, Term
from ..spaces.geometry import edge_weights, hat_gradients, mesh_edges
from ..spaces.layout import Layout
from ..spaces.sampling import Sites, centre_sites, node_sites, simplex_sites
from ..spaces.space import Space
from .anisotropy import diffusion_tensors
from .kirchhoff import edge_mean

_ROUND_OFF = 1e-14  # of the weights at its ends: an edge opposite right angles, as in a grid, has none
Stencil = list[list[sympy.Symbol]]  # the value of each component at each corner

CAP = 4  # C above. Any value keeps the bounds; a small one bites next to a wall held at a bound.
TINY, _HUGE = sympy.Float(1e-100), sympy.Float(1e100)  # their squares are still in range
_LARGEST_Z = sympy.Float(1e8)  # beyond this the flux is plain upwinding, and the series might overflow


def cell_terms(form: Form, space: Space, layout: Layout, held: NDArray) -> list[Term]:
    """``held`` is (vertices, components) and marks the Dirichlet values."""
    domain = space.domain
    vertices, sizes = np.arange(space.size)[:, None], {"size": lambda: space.node_weights}
    terms = [Term(vertex_code(form), layout, vertices, sizes, lambda: node_sites(space))]
    terms.append(_edge_term(form, space, layout, held))
    if needs_cells(form):
        code = cell_code(form, domain.dim)
        quantities = cell_quantities(domain.points, domain.cells, domain.cell_measures, held)
        terms.append(Term(code, layout, domain.cells, quantities, lambda: centre_sites(domain)))
    return terms


def edge_quantities(points: NDArray, ends: NDArray, held: NDArray) -> Quantities:
    return {
        "tangent": lambda axis: points[ends[:, 1], axis] - points[ends[:, 0], axis],
        "held": lambda i, corner: held[ends[:, corner], i],
    }


def cell_quantities(points: NDArray, cells: NDArray, sizes: NDArray, held: NDArray) -> Quantities:
    weights, gradients = edge_weights(points, cells, sizes), hat_gradients(points, cells)
    return {
        "gradient": lambda k, axis: gradients[k, axis],
        "weight": lambda a, b: weights[a, b],
        "tangent": lambda a, b, axis: points[cells[:, b], axis] - points[cells[:, a], axis],
        "held": lambda i, corner: held[cells[:, corner], i],
        "share": lambda: sizes / cells.shape[1],
        "reach": lambda: np.linalg.norm(gradients, axis=1).max(axis=0),
    }


def _edge_term(form: Form, space: Space, layout: Layout, held: NDArray) -> Term:
    domain, upper = space.domain, space.edge_sums.tocoo()
    ends = np.column_stack(upper.coords)
    strengths = np.bincount(ends.ravel(), np.abs(upper.data).repeat(2))
    carrying = np.abs(upper.data) > _ROUND_OFF * np.minimum(*strengths[ends.T])
    ends = ends[carrying]

    def middles() -> Sites:
        return simplex_sites(domain, mesh_edges(domain.cells)[1][carrying], ends, np.array([[0.5, 0.5]]))

    quantities = edge_quantities(domain.points, ends, held) | {"weight": lambda: upper.data[carrying]}
    return Term(edge_code(form), layout, ends, quantities, middles)


@lru_cache(maxsize=512)
def diffusivities(form: Form, index: int) -> list[sympy.Expr] | None:
    """Return the D_j with flux = Σ_j D_j ∇u_j + (a part without gradients), or None if there are none.

    Such a flux needs only differences along an edge. Any other needs the gradients in a cell.
    """
    flux = form.components[index].flux
    found = [isotropic_factor(flux, other.gradient, form.slopes) for other in form.components]
    return None if any(factor is None for factor in found) else found


def needs_cells(form: Form) -> bool:
    return any(
        c.source.free_symbols & form.slopes or diffusivities(form, i) is None
        for i, c in enumerate(form.components)
    )


@lru_cache(maxsize=128)
def vertex_code(form: Form) -> Compiled:
    program = Program(form, form.symbols)
    sources = [ZERO if c.source.free_symbols & form.slopes else c.source for c in form.components]
    program.outputs = [program.measured("size") * program.prepared(source) for source in sources]
    return Compiled(program, 1)


@lru_cache(maxsize=128)
def edge_code(form: Form) -> Compiled:
    program, values = stencil(form, 2)
    middle = at_midpoint(program, values, (0, 1))
    jumps = [program.let(b - a) for a, b in values]
    ends = {symbol: (a, b) for symbol, (a, b) in zip(form.symbols, values, strict=True)}
    for i, component in enumerate(form.components):
        flow, factors = ZERO, diffusivities(form, i)
        if factors is not None:
            factors = [
                edge_mean(program, factor, symbol, ends, symbol == component.symbol)
                for factor, symbol in zip(factors, form.symbols, strict=True)
            ]
            drift = inner([ZERO if j == i else factor for j, factor in enumerate(factors)], jumps)
            carried = ZERO
            for axis, part in enumerate(component.flux):
                if (current := part.xreplace(dict.fromkeys(form.slopes, ZERO))) != 0:
                    carried += program.prepared(current) * program.measured("tangent", axis)
            weight, waves = program.measured("weight"), _wave_speed(carried, component.symbol, ends, middle)
            arguments = values[i], (0, 1), middle, weight, factors[i], drift + carried
            flow = edge_flow(program, i, *arguments, waves=waves)
        program.outputs += [flow, -flow]
    return Compiled(program, 1)


def _wave_speed(current: sympy.Expr, symbol: sympy.Symbol, ends: dict, middle: dict) -> sympy.Expr:
    """Return the faster of a nonlinear current's speeds at the ends (Rusanov), which outrun current/u."""
    speed = derivative(current, symbol)
    if not speed.has(symbol) or not speed.is_polynomial(symbol):
        return ZERO
    return Maximum(*(Magnitude(speed.xreplace(middle | {symbol: end})) for end in ends[symbol]))


@lru_cache(maxsize=128)
def cell_code(form: Form, dim: int, fades: bool = True) -> Compiled:
    """Return the function for sources with gradients, and for fluxes without `diffusivities`.

    Unless it ``fades``, a current in a source gets the whole added diffusion.
    """
    program, values = stencil(form, dim + 1)
    gradients = {
        symbol: program.let(
            sympy.Add(*((u - at[0]) * program.measured("gradient", k, axis) for k, u in enumerate(at)))
        )
        for component, at in zip(form.components, values, strict=True)
        for axis, symbol in enumerate(component.gradient)
    }
    for i, component in enumerate(form.components):
        rates = [ZERO] * (dim + 1)
        velocity = _advective_velocity(form, component)
        if component.source.free_symbols & form.slopes:
            source = component.source.xreplace(dict.fromkeys(component.gradient if velocity else (), ZERO))
            rates = [_corner_source(program, i, source, values, k, gradients) for k in range(dim + 1)]
        for a, b in combinations(range(dim + 1), 2):
            flow = ZERO if velocity else _upwinding(program, i, values, (a, b), gradients)
            if velocity:
                gains = _advective_gains(program, i, velocity, values, (a, b), gradients, fades)
                rates[a], rates[b] = rates[a] + gains[0], rates[b] + gains[1]
            if diffusivities(form, i) is None:
                flow += _cell_flow(program, i, values, (a, b), gradients)
            rates[a], rates[b] = rates[a] + flow, rates[b] - flow
        program.outputs += rates
    return Compiled(program, 1)


def stencil(form: Form, corners: int, kind: type[Program] = Program) -> tuple[Program, Stencil]:
    values = [[sympy.Symbol(f"input {i} {a}") for a in range(corners)] for i in range(len(form.components))]
    return kind(form, [symbol for row in values for symbol in row]), values


def _cell_flow(
    program: Program, i: int, values: Stencil, ends: tuple[int, int], gradients: dict
) -> sympy.Expr:
    form, (a, b) = program.form, ends
    component = form.components[i]
    middle = at_midpoint(program, values, ends) | gradients
    tangent = [program.measured("tangent", a, b, axis) for axis in range(form.dim)]
    whole = inner([program.prepared(part) for part in component.flux], tangent)
    flat, weight = dict.fromkeys(component.gradient, ZERO), program.measured("weight", a, b)
    if rows := diffusion_tensors(form).get(i):
        rows = [[program.let(program.prepared(entry).xreplace(middle)) for entry in row] for row in rows]
        along = inner(tangent, [inner(row, tangent) for row in rows]) / inner(tangent, tangent)
        norm = sympy.Add(*(Magnitude(entry) for row in rows for entry in row))
        arguments = values[i], ends, middle, weight, along, whole.xreplace(flat), whole
        return edge_flow(program, i, *arguments, norm=norm)
    # The secant |own flux| / |∇u| stands in for D. Unlike a derivative it is finite for every flux.
    own = [program.let(program.prepared(f - f.xreplace(flat)).xreplace(middle)) for f in component.flux]
    slope = [gradients[symbol] for symbol in component.gradient]
    diffusion = program.let(sympy.sqrt(inner(own, own) / (inner(slope, slope) + TINY**2)))
    return edge_flow(program, i, values[i], ends, middle, weight, diffusion, whole.xreplace(flat), whole)


def edge_flow(
    program: Program, i: int, values: Sequence[sympy.Symbol], ends: tuple[int, int], middle: dict,
    weight: sympy.Expr, diffusion: sympy.Expr, drift: sympy.Expr, whole: sympy.Expr | None = None,
    waves: sympy.Expr = ZERO, at_interface: sympy.Expr = ZERO, norm: sympy.Expr | None = None,
) -> sympy.Expr:  # fmt: skip
    """Return what flows from b to a. ``middle`` gives the model's symbols at the midpoint of the edge.

    For a tensor, ``diffusion`` is its part along the edge, and the cap takes its ``norm``.
    """
    let, component = program.let, program.form.components[i]
    u_a, u_b = (values[corner] for corner in ends)
    jump, own, pulled = let(u_b - u_a), let(diffusion.xreplace(middle)), let(drift.xreplace(middle))
    along = own * jump + pulled if whole is None else let(whole.xreplace(middle))
    own, speed = let(Maximum(own, ZERO)), ZERO
    if along == 0:
        return ZERO
    rooms = rooms_of(component, middle[component.symbol])
    if pulled != 0 and rooms:
        speed = let(Magnitude(pulled) * let(sympy.Add(*(1 / (Magnitude(room) + TINY) for room in rooms))))
    elif pulled != 0:
        speed = let(Magnitude(derivative(drift, component.symbol).xreplace(middle)))
    speed = speed if waves == 0 else let(Maximum(speed, waves))
    flow = weight * along
    if speed != 0:
        contrast = contrast_of(program, component, u_a, u_b)
        added = added_diffusion(
            program, own, speed, contrast if at_interface == 0 else Maximum(contrast, at_interface)
        )
        flow += Maximum(weight, ZERO) * added * jump
    if not rooms:
        return let(flow)
    return capped(program, i, values, ends, flow, CAP * Magnitude(weight) * ((norm or own) + speed))


def capped(
    program: Program, i: int, values: Sequence[sympy.Symbol], ends: tuple[int, int | None], flow: sympy.Expr,
    limit: sympy.Expr,
) -> sympy.Expr:  # fmt: skip
    """Return the flow from b to a, but at most the limit times what one can give and the other take.

    Without a b, the flow is a source at a.
    """
    let, limit = program.let, program.let(limit)
    into_a, into_b = (let(limit * _spare(program, i, values, *pair)) for pair in (ends[::-1], ends))
    return let(Maximum(let(Minimum(let(flow), into_a)), -into_b))


def added_diffusion(
    program: Program, diffusion: sympy.Expr, speed: sympy.Expr, contrast: sympy.Expr
) -> sympy.Expr:
    """Return D (P coth P − 1) · (c + (1 − c)/(1 + P²/4)) for the contrast c.

    With z = 2P, D P coth P = q/2 + D z/(e^z − 1). A series for e^z never gives less, and cannot overflow.
    """
    let = program.let
    z, series = let(Minimum(let(speed / (diffusion + TINY)), _LARGEST_Z)), ONE
    for k in range(6, 1, -1):
        series = let(1 + z * series * sympy.Float(1 / k))
    fading = let(contrast + (1 - contrast) / let(1 + z**2 * sympy.Float(1 / 16)))
    return let(let(speed / 2 + diffusion / series - diffusion) * fading)


def contrast_of(program: Program, component: Component, u_a: sympy.Expr, u_b: sympy.Expr) -> sympy.Expr:
    """Return a measure of the change along an edge: O(h²) where u is smooth, 1 with an end on a bound."""
    calm = ONE
    for a, b in zip(rooms_of(component, u_a) or [u_a], rooms_of(component, u_b) or [u_b], strict=True):
        calm *= 1 - program.let(program.let(u_b - u_a) ** 2 / program.let(a**2 + b**2 + TINY**2))
    return program.let(1 - calm)


def rooms_of(component: Component, value: sympy.Expr) -> list[sympy.Expr]:
    below = [] if component.lower is None else [value - component.lower]
    return below + ([] if component.upper is None else [component.upper - value])


def _spare(
    program: Program, i: int, values: Sequence[sympy.Symbol], giver: int | None, taker: int | None
) -> sympy.Expr:
    """Return how much of a component one corner has to give and another has room to take."""
    form, spares = program.form, [_HUGE]
    component = form.components[i]
    has_walls = any(condition.dirichlet and i in condition.values for condition in form.conditions)
    for corner, bound, sign in ((giver, component.lower, 1), (taker, component.upper, -1)):
        if corner is not None and bound is not None:
            room = Maximum(sign * (values[corner] - bound), ZERO)
            spares.append(Where(program.measured("held", i, corner), _HUGE, room) if has_walls else room)
    return program.let(reduce(Minimum, spares[1:] or spares))


def _corner_source(
    program: Program, i: int, source: sympy.Expr, values: Stencil, corner: int, gradients: dict
) -> sympy.Expr:
    """Return a lumped source. Its part in the field's own gradient is a transport, and is capped like one."""
    form, let = program.form, program.let
    component = form.components[i]
    here = {s: at[corner] for s, at in zip(form.symbols, values, strict=True)} | gradients
    source = program.prepared(source)
    flat = source.xreplace(dict.fromkeys(component.gradient, ZERO))
    whole, local = let(source.xreplace(here)), let(flat.xreplace(here))
    if source.free_symbols.isdisjoint(component.gradient) or not rooms_of(component, ZERO):
        return program.measured("share") * whole
    transport = let(whole - local)
    slope = [gradients[symbol] for symbol in component.gradient]
    speed = let(Magnitude(transport) / sympy.sqrt(inner(slope, slope) + TINY**2))
    limit = CAP * speed * program.measured("reach")
    transport = capped(program, i, values[i], (corner, None), transport, limit)
    return program.measured("share") * (local + transport)


def _advective_velocity(form: Form, component: Component) -> list[sympy.Expr] | None:
    """Return the a of a source −a · ∇u + (a part without ∇u), if a is a current and holds no gradient."""
    velocity = [-derivative(component.source, slope) for slope in component.gradient]
    is_switched = any(w.args[0].has(*component.gradient) for w in component.source.atoms(Where))
    is_current = all(part.free_symbols.isdisjoint(form.slopes) for part in velocity)
    return velocity if is_current and not is_switched and any(part != 0 for part in velocity) else None


def _advective_gains(
    program: Program, i: int, velocity: list[sympy.Expr], values: Stencil, ends: tuple[int, int],
    gradients: dict, fades: bool,
) -> list[sympy.Expr]:  # fmt: skip
    """Return what each end of an edge gains by −a · ∇u = −div(a u) + u div a, as in `edge_flow`."""
    form, let = program.form, program.let
    component, middle = form.components[i], at_midpoint(program, values, ends) | gradients
    tangent = [program.measured("tangent", *ends, axis) for axis in range(form.dim)]
    drift = let(inner([program.prepared(part) for part in velocity], tangent).xreplace(middle))
    slopes = map(derivative, component.flux, component.gradient)
    own = let(Maximum(let(program.prepared(sympy.Add(*slopes)).xreplace(middle) / form.dim), ZERO))
    (u_a, u_b), speed = (values[i][corner] for corner in ends), let(Magnitude(drift))
    weight = program.measured("weight", *ends)
    added = added_diffusion(program, own, speed, contrast_of(program, component, u_a, u_b) if fades else ONE)
    limit, gains = let(CAP * Magnitude(weight) * (own + speed)), []
    for corner, sign in zip(ends, (1, -1), strict=True):
        gain = let((sign * Maximum(weight, ZERO) * added - weight * drift / 2) * (u_b - u_a))
        if rooms_of(component, ZERO):
            gain = capped(program, i, values[i], (corner, None), gain, limit)
        gains.append(gain)
    return gains


def _upwinding(
    program: Program, i: int, values: Stencil, ends: tuple[int, int], gradients: dict
) -> sympy.Expr:
    """Return the diffusion along an edge that keeps a sharp front of such a transport from oscillating."""
    form, let = program.form, program.let
    component = form.components[i]
    if component.source.free_symbols.isdisjoint(component.gradient) or component.lower is None:
        return ZERO
    middle = at_midpoint(program, values, ends) | gradients
    source = program.prepared(component.source)
    velocity = [let(derivative(source, slope).xreplace(middle)) for slope in component.gradient]
    slopes = [[program.measured("gradient", corner, axis) for axis in range(form.dim)] for corner in ends]
    rate = let(Maximum(*(Magnitude(inner(velocity, slope)) for slope in slopes)))
    own = let(program.prepared(derivative(component.flux[0], component.gradient[0])).xreplace(middle))
    dominance = let(rate / (rate + Magnitude(own) * program.measured("reach") ** 2 + TINY))
    u_a, u_b = (values[i][corner] for corner in ends)
    contrast = contrast_of(program, component, u_a, u_b)
    return let(program.measured("share") * rate * dominance * contrast * (u_b - u_a))


def at_midpoint(program: Program, values: Stencil, ends: tuple[int, int]) -> dict:
    means = [program.let((at[ends[0]] + at[ends[1]]) / 2) for at in values]
    return dict(zip(program.form.symbols, means, strict=True))
