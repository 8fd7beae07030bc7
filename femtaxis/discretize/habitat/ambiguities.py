"""Say where the equations or the mesh leave open what an interface in the habitat does."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.laws import travels
from femtaxis.equations.symbols import T, derivative
from femtaxis.support.errors import warn

from ..schemes.anisotropy import diffusion_tensors
from ..spaces.sampling import Sampler, describe_point, node_sites
from ..spaces.space import space_of
from ..subcell.functions import SpatialFunctions
from ..subcell.means import with_mass
from .conduction import MANY_CELLS, Conduction, changes_smoothly
from .habitat import Habitat

_ABRUPT = 0.1  # of the values: a cubic misses by more in a cell with a jump
_DILUTED = 0.6  # of the range: the means around the nodes keep less of what is narrower than a cell
_BLOCKED = 0.05  # of the cells: fewer that hide a maze hardly slow the spread
_WALL = 30  # the contrast in a diffusivity from which a thin line of it is a barrier
_AGREE = 0.01  # of the range: corners that differ by less show nothing of what lies between them


def warn_of_ambiguities(habitat: Habitat, conduction: Conduction | None) -> None:
    for feature in sorted(habitat.sharp & habitat.laws.blurred, key=str):
        if (cells := _abrupt(habitat, feature)).any():
            warn(
                f"The gradient of {_name(habitat, feature)} is needed point by point, but it changes within "
                f"a cell near {_place(habitat, cells)}, so its effect there is lost. Write the term as a "
                "flux such as div(u*grad(V)), or smooth it and refine the mesh."
            )
    _check_sessile(habitat)
    _check_travelling(habitat)
    _check_tensors(habitat)
    if conduction is None:
        return
    if conduction.is_guessed:
        warn(
            "A diffusivity forms a mosaic of high contrast that is finer than the cells, and it was taken "
            "for a random one. If the ground forms hedges or corridors, refine the mesh until it follows "
            "them."
        )
    if (blocked := conduction.blocked).mean() > _BLOCKED:
        warn(
            f"In {blocked.mean():.0%} of the cells, passable and impassable ground mix more finely than the "
            "mesh, so the spread between them is too slow. Refine the mesh until it follows the passages."
        )
    for i, law in enumerate(habitat.laws.laws):
        for transport in law.transports:
            field, diffusivity = habitat.form.components[i].field, transport.diffusivities[i]
            terms = habitat.laws.separator.separated(diffusivity)
            loose = [f for f, _ in transport.pulls if f in habitat.sharp - habitat.plan.absorbed[i]]
            for feature in (f for f in loose if not diffusivity.has(f)):
                _check_shared_edge(habitat, field, feature, [factor for factor, _ in terms])
            causes = sorted({f for other in habitat.followed(i) for f in habitat.causes[other]}, key=str)
            details = [feature for feature in (*loose, *causes) if _has_detail(habitat, feature)]
            # Such a sum conducts by its harmonic mean, which is too low along layers and corridors.
            if habitat.space.domain.dim > 1 and habitat.plan.profiles[i] == 1:
                factors = [factor for factor, _ in terms if factor != 1]
                if len(terms) > 1 or any(changes_smoothly(habitat.formula(factor)) for factor in factors):
                    details += [factor for factor in factors if _is_mosaic(habitat, factor)]
            for part in details[:1]:
                warn(
                    f"{_name(habitat, part, 'The')} has detail finer than the cells, and in the flux of "
                    f"{field} no mean of it is exact. Refine the mesh, and compare the results."
                )


def _check_sessile(habitat: Habitat) -> None:
    for component, law in zip(habitat.form.components, habitat.laws.laws, strict=True):
        own = derivative(law.source, component.symbol)
        for feature in () if law.transports else sorted(own.free_symbols & habitat.meanings.keys(), key=str):
            if _is_mosaic(habitat, feature):
                warn(
                    f"{component.field} does not move, so it follows {_name(habitat, feature)} in all its "
                    "detail, but the cells give it only the mean. Refine the mesh until it resolves the "
                    "patches."
                )
                break


def _check_tensors(habitat: Habitat) -> None:
    """A cell has the arithmetic mean of a tensor, which is too high across a road or within a mosaic."""
    form = habitat.form
    for i, rows in diffusion_tensors(form).items():
        component = form.components[i]
        terms = (habitat.medium.separator.separated(row[k]) for k, row in enumerate(rows))
        factors = sorted({factor for parts in terms for factor, _ in parts}, key=str)
        if details := [factor for factor in factors if _has_detail(habitat, factor)]:
            warn(
                f"The diffusion tensor of {component.field} has detail finer than the cells, near "
                f"{_place(habitat, _abrupt(habitat, details[0], inside=True))}, and its mean lets too much "
                "through. Refine the mesh, or let it follow the patches."
            )
        for other in (c for c in form.components if c.symbol in habitat.causes):
            if any(part.has(*other.gradient) for part in component.flux):
                warn(
                    f"{component.field} follows the gradient of {other.field}, which jumps in this habitat. "
                    "With a diffusion tensor, the mesh decides how large a step that makes. Smooth the edge."
                )


def _check_travelling(habitat: Habitat) -> None:
    """What moves is read at fixed points, between which a narrow peak slips."""
    form, space = habitat.form, space_of(habitat.space.domain, 1)
    for i, (component, law) in enumerate(zip(form.components, habitat.laws.laws, strict=True)):
        terms = [("source", rest) for _, rest in habitat.laws.separator.separated(law.source)]
        terms += [("diffusivity", t.diffusivities[i]) for t in law.transports if not t.pulls]
        for role, term in terms:
            for part in sympy.Mul.make_args(habitat.formula(term)):
                if not travels(part) or part.has(*form.unknowns):
                    continue
                if not (found := habitat.medium.smoothness(part)).rough.any() and not found.jumps.any():
                    continue
                nodal = Sampler(habitat.model, node_sites(space)).expression(part)[:, None]
                means = with_mass(SpatialFunctions(habitat.model, space.domain, [part]), space, nodal)
                is_narrow = np.ptp(means) < _DILUTED / habitat.space.order * np.ptp(found.ranges)
                is_abrupt = found.severity[0] > _ABRUPT or found.jumps.any()
                is_wall = is_abrupt and 0 <= _WALL * found.ranges[0, 0] < found.ranges[1, 0]
                place = _place(habitat, found.rough[0] if found.rough.any() else found.jumps[0])
                if is_narrow or (role == "diffusivity" and is_wall):
                    warn(
                        f"The {role} of {component.field} has a part that moves and is narrower than the "
                        f"cells, near {place}. Widen it, or refine the mesh. To "
                        "switch between two habitats, write where(t < T, first, second)."
                    )
                    return


def _is_mosaic(habitat: Habitat, expression: sympy.Expr) -> bool:
    cells = habitat.medium.rough_cells(habitat.formula(expression))
    if not habitat.formula(expression).has(T):
        cells = _abrupt(habitat, expression, inside=True)
    return bool(cells.mean() > MANY_CELLS and cells.sum() > 4)


def _has_detail(habitat: Habitat, expression: sympy.Expr) -> bool:
    """Tell a mosaic or a thin line from interfaces that lie well apart."""
    cells = _abrupt(habitat, expression, inside=True)
    if not cells.any() or expression in habitat.laws.moving:
        return False
    values = habitat.source_rule.values(expression)
    is_diluted = np.ptp(habitat.source_rule.node_means(values)) < _DILUTED * np.ptp(values)
    # A cell whose corners agree has been crossed twice.
    is_hidden = habitat.medium.smoothness(habitat.formula(expression)).steep[0][cells] < _AGREE
    return bool(is_diluted or is_hidden.mean() > MANY_CELLS or _is_mosaic(habitat, expression))


def _check_shared_edge(habitat: Habitat, field: str, feature: sympy.Symbol, factors: list) -> None:
    for factor in factors:
        if (cells := _jumping(habitat, feature) & _jumping(habitat, factor)).any():
            warn(
                f"{_name(habitat, feature, 'The')} and the diffusivity of {field} change at the same edge, "
                f"near {_place(habitat, cells)}. The step in density then depends on their shapes within the "
                "edge, and both were taken as ramps. To fix the step, write the flux as D*(grad(u) - "
                "u*grad(V))."
            )


def _abrupt(habitat: Habitat, expression: sympy.Expr, inside: bool = False) -> NDArray:
    """Mark the cells with a jump or an unresolved change in them or, unless ``inside``, on their borders."""
    cells = habitat.space.domain.cells
    if expression == 1 or not (found := habitat.smoothness(expression)):
        return np.zeros(len(cells), dtype=bool)
    rough = found.rough[0] & (found.severity[0] > _ABRUPT)
    return rough if inside else rough | found.jumps[0][cells].any(axis=1)


def _jumping(habitat: Habitat, expression: sympy.Expr) -> NDArray:
    """Mark the vertices at such a change."""
    vertices = np.zeros(len(habitat.space.domain.points), dtype=bool)
    if expression != 1 and (found := habitat.smoothness(expression)):
        vertices |= found.jumps[0]
        vertices[habitat.space.domain.cells[_abrupt(habitat, expression, inside=True)]] = True
    return vertices


def _name(habitat: Habitat, expression: sympy.Expr, article: str = "the") -> str:
    formula = expression.xreplace(habitat.laws.moving).xreplace(habitat.laws.meanings)
    names = sorted({s.name for s in formula.free_symbols} - {s.name for s in habitat.form.numbers})
    return f"{article} coefficient in {', '.join(names)}"


def _place(habitat: Habitat, marks: NDArray) -> str:
    """Describe the first of some marked vertices or cells."""
    domain, first = habitat.space.domain, int(marks.argmax())
    vertices = [first] if len(marks) == len(domain.points) else domain.cells[first]
    return describe_point(domain.points[vertices].mean(axis=0))
