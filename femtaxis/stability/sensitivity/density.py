"""The Lagrangian as an integral ∫ ℒ, with ℒ an expression of the fields, their multipliers and the habitat.

For a test function a, the weak form gives a·source − ∇a·flux in the cells and a·inflow on the walls. The
derivative of ℒ by a coefficient is that coefficient's map, and by the fields' gradients it gives the shore's.

Where the habitat makes a density jump, the scheme's unknown is w = u/ρ and its test function a/C. Both are
continuous, so ℒ is written in them, and then needs no derivative of anything that jumps.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.discretize.habitat.habitat import Habitat, capacity_of, habitat_of
from femtaxis.discretize.spaces.sampling import Sampler, centre_sites, form_on
from femtaxis.discretize.spaces.space import Space
from femtaxis.discretize.spaces.walls import governed_facets
from femtaxis.discretize.system import Discretization
from femtaxis.equations.derived import Derived
from femtaxis.equations.form import Component, Form
from femtaxis.equations.model import Model, local_model
from femtaxis.equations.symbols import COORDINATES, NORMAL, ONE, ZERO, derivative, slope

from .lagrangian import Multipliers
from .quadrature import Quadrature, cell_rules, node_rule, wall_rule
from .variation import Variation

INSIDE = 1e-40  # a zero is moved by so much, to the side of a kink on which a density and |∇u| live
_EIGENVALUE, _POTENTIAL = sympy.Symbol("critical eigenvalue"), sympy.Symbol("the potential")
_STILL = 1e-9  # of the terms of an equation: what round-off leaves of them at a steady state


@dataclass(frozen=True, eq=False)
class NodalMultipliers:
    """`Multipliers` as (nodes, components) values. The modes come first in ``right`` and ``left``."""

    model: Model
    space: Space
    y: NDArray
    z: NDArray
    right: NDArray
    left: NDArray
    eigenvalue: complex
    is_low_order: bool = False
    is_conserving: bool = False
    held: NDArray | None = None  #: marks the Dirichlet values, at which z is the wall's reaction
    #: (2 + modes, cells, components): the totals add C (first·u − second + Σ further·v) to ℒ.
    totals: NDArray | None = None
    read_by_forms: Collection[str] = ()
    potential: NDArray | None = None  #: φ, if the modes are exp(φ) ``right`` and exp(−φ) ``left``

    def scaled(self, factor: float) -> "NodalMultipliers":
        totals = None if self.totals is None else factor * self.totals
        return replace(self, z=factor * self.z, left=factor * self.left, totals=totals)


def on_nodes(system: Discretization, term: Multipliers) -> NodalMultipliers:
    def unpacked(columns: NDArray) -> NDArray:
        parts = [system.unpack(v.real) + 1j * system.unpack(v.imag) for v in columns.T]
        values = np.reshape(parts, (-1, system.space.size, system.width))
        return values if np.iscomplexobj(columns) else values.real

    rows, totals = system.totals.toarray(), None
    if len(rows):
        stores, cells = system.stores.ravel(), system.space.cell_nodes
        sizes = abs(rows) * np.sign(stores)
        offsets = sizes.T @ (term.xi * (rows @ term.y) / sizes.sum(axis=1))
        amounts = unpacked(np.column_stack([rows.T @ term.xi, offsets, rows.T @ term.zeta]))
        weights = system.unpack(stores)[cells]  # of which some are zero
        totals = (amounts[:, cells] * weights).sum(axis=2) / (weights**2).sum(axis=1)
    fields = system.unpack(term.y), system.unpack(term.z), unpacked(term.right), unpacked(term.left)
    read = system.forms.integrand.read if system.forms else ()
    options = system.is_lumped, bool(len(rows)), system.unpack(system.held).astype(bool), totals
    return NodalMultipliers(system.model, system.space, *fields, term.eigenvalue, *options, read)


class Density:
    """ℒ of one term. With a ``name``, that coefficient is taken to vary, so that its gradient shows."""

    def __init__(self, term: NodalMultipliers, name: str | None = None) -> None:
        self.term, self.space, model = term, term.space, term.model
        self.variation = Variation(model, form_on(model, term.space.domain), name, term.space.domain)
        self.form = form = self.variation.form
        self.habitat = (Habitat if term.is_low_order else habitat_of)(local_model(model), self.space)
        self.mesh = self.habitat.medium.mesh if self.habitat and term.is_low_order else None
        self.components = [*form.components, *(_as_component(field, form) for field in form.derived)]
        self.facets = governed_facets(model, form, self.space)
        count, own = len(self.components), len(form.components)
        self._shapes = {"trial": [ONE] * count, "test": [ONE] * count}
        means: dict[str, Any] = {"trial": 1.0, "test": 1.0}
        if term.is_low_order and (habitat := self.habitat):
            profiles = [*map(habitat.formula, habitat.plan.profiles[:own])]
            self._shapes["trial"][:own] = self.variation.profiles(profiles)
            self._shapes["test"][:own] = [capacity_of(form, i) for i in range(own)]
            means = {"trial": habitat.profile_means, "test": habitat.capacities}
        self.means = means["trial"]  #: what turns the continuous unknowns into nodal values
        free = 1.0 if term.held is None else ~term.held
        families = {"": ("trial", term.y), "z ": ("test", term.z * free)}
        for k, (v, w) in enumerate(zip(term.right, term.left, strict=True)):
            families |= {f"right {k} ": ("trial", v), f"left {k} ": ("test", w * free)}
        #: The nodal values of each field and multiplier that is not zero, and the component that it is of.
        self.fields: dict[sympy.Symbol, tuple[int, NDArray]] = {}
        self._meanings: dict[str, dict[sympy.Symbol, sympy.Expr]] = {}
        for prefix, (role, values) in families.items():
            tilt = {"right": 1, "left": -1}.get(prefix.partition(" ")[0], 0) * (term.potential is not None)
            self._add_family(prefix, self._shapes[role], values / means[role], tilt)
        if term.potential is not None:
            self.fields[_POTENTIAL] = -1, term.potential

    def _add_family(self, prefix: str, shapes: list[sympy.Expr], values: NDArray, tilt: int) -> None:
        """Note what stands for each component and its gradient in the form's terms."""
        meanings = self._meanings[prefix] = {}
        for i, (c, shape) in enumerate(zip(self.components, shapes, strict=True)):
            symbol = sympy.Symbol(prefix + c.symbol.name)
            if prefix and not values[:, i].any():
                meanings |= dict.fromkeys([c.symbol, *c.gradient], ZERO)
                continue
            self.fields[symbol], meanings[c.symbol] = (i, values[:, i]), shape * symbol
            for axis, rise in enumerate(_gradient(shape, self.form)):
                meanings[c.gradient[axis]] = (
                    shape * slope(symbol, axis) + (rise + tilt * shape * slope(_POTENTIAL, axis)) * symbol
                )

    @cached_property
    def in_cells(self) -> sympy.Expr:
        components, term = self.components, self.term
        total = self._weak({i: (c.source, c.flux) for i, c in enumerate(components)})
        for k in range(len(term.right)):
            left, right = self._meanings[f"left {k} "], self._meanings[f"right {k} "]
            total -= _EIGENVALUE * sum(left[c.symbol] * right[c.symbol] for c in components if not c.elliptic)
        for i, c in enumerate(self.form.components) if term.totals is not None else ():
            amounts = [self._meanings[""][c.symbol], -ONE]
            amounts += [self._meanings[f"right {k} "][c.symbol] for k in range(len(term.right))]
            total += capacity_of(self.form, i) * sum(
                _total(k, i) * amount for k, amount in enumerate(amounts)
            )
        return self.variation.spelt_out(total)

    def parts(self) -> Iterator[tuple[Quadrature, sympy.Expr]]:
        """Yield rules and expressions, whose integrals add up to the term."""
        yield from ((rule, self.in_cells) for rule in self.cell_rules())
        yield from ((rule, inflow) for _, rule, inflow in self.on_walls())
        yield from self.at_held_nodes()

    def on_walls(self) -> Iterator[tuple[NDArray, Quadrature, sympy.Expr]]:
        """Yield the facets of each Flux condition, a rule, and ℒ there."""
        for condition, facets in zip(self.form.conditions, self.facets, strict=True):
            if len(facets) and not condition.dirichlet:
                inflows = {i: (value, ()) for i, value in condition.values.items()}
                rule = self.bound(wall_rule(self.term.model, self.space, facets, self.mesh))
                yield facets, rule, self.variation.spelt_out(self._weak(inflows))

    def at_held_nodes(self) -> Iterator[tuple[Quadrature, sympy.Expr]]:
        """Yield the nodes of each Dirichlet condition, weighted by the wall's reaction, and g − u."""
        space, taken = self.space, np.zeros(self.term.z.shape, bool)
        for condition, facets in zip(self.form.conditions[::-1], self.facets[::-1], strict=True):
            for i, value in condition.values.items() if len(facets) and condition.dirichlet else ():
                reactions, nodes = np.zeros(space.size), np.unique(space.nodes_of(facets))
                reactions[nodes] = self.term.z[nodes, i] * ~taken[nodes, i]
                taken[nodes, i] = True
                if reactions.any():
                    reactions /= space.with_twins(np.ones(space.size))
                    rule = self.bound(node_rule(self.term.model, space, facets, reactions, self.mesh))
                    yield (
                        rule,
                        self.variation.spelt_out(value - self._meanings[""][self.components[i].symbol]),
                    )

    def cell_rules(self) -> Iterator[Quadrature]:
        for rule in cell_rules(self.term.model, self.space, self.habitat, self.term.is_low_order):
            yield self.bound(rule, with_layers=self.term.is_low_order)

    def bound(self, rule: Quadrature, with_layers: bool = False) -> Quadrature:
        """Give the fields and multipliers their values at the points of a rule."""
        known, form = rule.known, self.form
        known |= self.variation.known(rule.sites) | {_EIGENVALUE: self.term.eigenvalue}
        for symbol, (_, values) in self.fields.items():
            found = rule.interpolated(values)
            if symbol in form.unknowns:
                found[found == 0] = INSIDE
            known.update(
                zip([symbol, *(slope(symbol, axis) for axis in range(form.dim))], found, strict=True)
            )
        for k, i in np.ndindex(self.term.totals.shape[::2]) if self.term.totals is not None else ():
            known[_total(k, i)] = self.term.totals[k, rule.sites.cells, i]  # type: ignore[index]
        for i in range(len(form.components)) if with_layers else ():
            conductivity = self.variation.plain(self.conductivity(i))
            if conductivity.free_symbols & form.places:
                bend = rule.layering(rule(conductivity))
                for symbol in (s for s, (component, _) in self.fields.items() if component == i):
                    slopes = [slope(symbol, axis) for axis in range(form.dim)]
                    known.update(zip(slopes, bend(np.array([known[s] for s in slopes])), strict=True))
        return rule

    def conductivity(self, i: int) -> sympy.Expr:
        """Return the factor of ∇w · ∇a, for a component's continuous unknown w and test function a."""
        own = derivative(self.components[i].flux[0], self.components[i].gradient[0])
        return own.xreplace(self._meanings[""]) * self._shapes["trial"][i] * self._shapes["test"][i]

    def has_profile(self, i: int) -> bool:
        return any(shapes[i] != 1 for shapes in self._shapes.values())

    def _weak(self, parts: Mapping[int, tuple[sympy.Expr, tuple[sympy.Expr, ...]]]) -> sympy.Expr:
        """Return the terms of z and of the modes, for each component's source and flux."""
        components, state = self.components, self._meanings[""]

        def tested(prefix: str, change: Any) -> sympy.Expr:
            test, terms = self._meanings[prefix], []
            for i, (source, flux) in parts.items():
                symbols = components[i].symbol, *components[i].gradient
                for symbol, part in zip(symbols, (source, *(-part for part in flux)), strict=False):
                    if test[symbol] != 0:
                        terms.append(test[symbol] * change(part))
            return sympy.Add(*terms)

        total = tested("z ", lambda part: part.xreplace(state))
        for k in range(len(self.term.right)):
            mode = self._meanings[f"right {k} "]

            def linearised(part: sympy.Expr, mode: Any = mode) -> sympy.Expr:
                used = sorted(part.free_symbols & mode.keys(), key=str)
                return sympy.Add(*(derivative(part, s).xreplace(state) * mode[s] for s in used))

            total += tested(f"left {k} ", linearised)
        return total


def _as_component(field: Derived, form: Form) -> Component:
    """A mean is divided by the domain's measure, so it also falls as the shore moves out."""
    source = field.argument - (field.symbol if field.kind == "mean" else ZERO)
    gradient, flux = tuple(slope(field.symbol, axis) for axis in range(form.dim)), (ZERO,) * form.dim
    return Component(field.symbol.name, field.symbol, gradient, flux, source, True, None, None, False)


def _total(k: int, component: int) -> sympy.Symbol:
    return sympy.Symbol(f"total {k} {component}")


def _gradient(formula: sympy.Expr, form: Form) -> list[sympy.Expr]:
    """Return that of a function of position, between its jumps."""
    explicit = [derivative(formula, x) for x in COORDINATES[: form.dim]]
    if form.surface:
        across = sum(part * n for part, n in zip(explicit, NORMAL, strict=True))
        explicit = [part - across * n for part, n in zip(explicit, NORMAL, strict=True)]
    data = [(s, derivative(formula, s)) for s in (*form.sampled, *form.stepped)]
    return [part + sum(rise * slope(s, axis) for s, rise in data) for axis, part in enumerate(explicit)]


def moves_constant_state(term: NodalMultipliers, name: str) -> bool:
    """Tell whether a local change of a coefficient disturbs a constant state."""
    domain = term.space.domain
    variation = Variation(term.model, form_on(term.model, domain), name, domain)
    sampler = Sampler(term.model, centre_sites(domain, np.array([0])))
    sampler.set_flat_fields(term.y[0])
    parts = [part for c in variation.form.components for part in (c.source, *c.flux)]
    for change in (each for part in parts for each in variation.slopes(variation.spelt_out(part))):
        terms = [sampler.expression(each)[0] for each in sympy.Add.make_args(change)]
        if not abs(sum(terms)) <= _STILL * np.abs(terms).sum():
            return True
    return False


def state_load(term: NodalMultipliers, columns: list[int] | None = None) -> NDArray:
    """Return the (nodes, components) derivative of ∫ ℒ by the state, or some columns of it."""
    density, load = Density(term), np.zeros(term.y.shape)
    columns = list(range(len(density.components))) if columns is None else columns
    for rule, part in density.parts():
        for i in columns:
            component = density.components[i]
            load[:, i] += rule.load([derivative(part, s) for s in (component.symbol, *component.gradient)])
    return (load / density.means)[:, columns]
