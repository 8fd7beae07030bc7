"""How a model's habitat lies on a space: which features are sharp there, and what follows for each field."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.equations.conservation import conserved_weights
from femtaxis.equations.form import Form
from femtaxis.equations.functions import elementary_parts
from femtaxis.equations.model import Model, numbers_of
from femtaxis.equations.profiles import level, profile
from femtaxis.equations.symbols import ONE, ZERO, Maximum, Minimum, T, derivative
from femtaxis.support.errors import FemtaxisError

from ..schemes.kirchhoff import has_fronts
from ..spaces.elements import quadrature
from ..spaces.sampling import Sampler, Sites, facet_sites, form_on, node_sites
from ..spaces.simplices import low_order_facets, split
from ..spaces.space import Space
from ..spaces.walls import governed_facets
from ..subcell.smoothness import Smoothness
from ..subcell.tracing import FLOOR
from .medium import NO_VALUES, Medium, MediumSampler, Rule
from .tilts import tilted_features

_STEEP = 0.08  # of a feature's range: more within one cell of order 1 may be an interface
_SEVERE = 0.1  # by so much a conductivity may miss a cubic before polynomials fail on it
_LARGEST_EXPONENT = 100  # of a profile, so that products of two stay far from overflow
_TREND = 0.2  # of the cells: a profile that changes by a factor of e within more of them is a current
_WALL_STEPS = 1, 64, 6  # in each dimension, along an edge of a facet: some tens of samples for a mean


@dataclass(frozen=True)
class Plan:
    """All that the kernels of the habitat scheme depend on, besides the form."""

    sharp: frozenset[sympy.Symbol]  # the features whose gradients the mesh cannot follow
    profiles: tuple[sympy.Expr, ...]  # ρ of each component
    absorbed: tuple[frozenset[sympy.Symbol], ...]  # the features that each ρ accounts for
    capacities: tuple[sympy.Expr, ...]  # C in C u_t = div(flux) + ...
    jumping: frozenset[sympy.Symbol]  # the fields that the habitat makes jump


def habitat_of(model: Model, space: Space, also: tuple[sympy.Expr, ...] = ()) -> "Habitat | None":
    """Return None if there is nothing to look for. ``also`` are integrands to look at too."""
    form = form_on(model, space.domain)
    parts = (*also, *(part for c in form.components for part in (c.source, *c.flux)))
    varies = any(not form.places.isdisjoint(part.free_symbols) for part in parts)
    return Habitat(model, space, also) if varies or has_fronts(form) else None


def capacity_of(form: Form, index: int) -> sympy.Expr:
    """Return the formula of C in a component's C u_t = div(flux) + ..."""
    is_even = all(form.places.isdisjoint(part.free_symbols) for part in form.components[index].flux)
    transports = () if is_even else form.laws.laws[index].transports
    return 1 / transports[0].weight.xreplace(form.laws.meanings) if transports else ONE


class Habitat:
    """``is_even``: the mesh resolves all coefficients, or follows their jumps where that is enough.

    ``needs_low_order``: the solution has jumps or kinks inside cells, which polynomials cannot follow. The
    Galerkin scheme then gives way to the habitat scheme, and states are linear between their nodes.
    """

    def __init__(self, model: Model, space: Space, also: tuple[sympy.Expr, ...] = ()) -> None:
        self.model, self.space, self.form = model, space, form_on(model, space.domain)
        self.laws = laws = self.form.laws
        self.meanings, self.time = dict(laws.meanings), 0.0
        self._samples: list[MediumSampler] = []
        transports = [(i, transport) for i, law in enumerate(laws.laws) for transport in law.transports]
        self.conductivities = {
            factor
            for i, transport in transports
            for factor, _ in laws.separator.separated(transport.diffusivities[i])
            if factor != 1
        }
        weights = {transport.weight for _, transport in transports} - {ONE}
        tilted, ratios = (
            tilted_features(model, space.domain),
            map(self.formula, self.conductivities | weights),
        )
        self.medium = medium = Medium(
            model, space, [*self.meanings.values(), *also], ratios, map(self.formula, tilted)
        )
        self._capacities = tuple(1 / law.transports[0].weight if law.transports else ONE for law in laws.laws)
        pulled = {feature for _, transport in transports for feature, _ in transport.pulls}
        self.sharp = frozenset(feature for feature in pulled | laws.blurred if self._is_sharp(feature))
        if not self.sharp.isdisjoint(tilted):
            raise FemtaxisError(
                "A potential both rises from one periodic wall to the other and has a sharp edge. Write its "
                "mean slope as a current, as in div(u*(grad(V) + vector(slope))), with a V that repeats."
            )
        self._has_sharp_weight = any(self._has_interface(w) and self._has_interface(1 / w) for w in weights)
        self._has_weight = any(len(law.transports) == 1 != law.transports[0].weight for law in laws.laws)
        self.causes = self._causes_of_jumps()
        self.needs_low_order = (
            bool(self.sharp & pulled)
            or self._has_sharp_weight
            or any(self.followed(i) for i in range(len(laws.laws)))
            or any(self._is_cut(factor) for factor in self.conductivities)
            or has_fronts(self.form)
            or (self._has_weight and self._keeps_weighted_total())
        )
        self.is_even = not (self.needs_low_order or medium.rough or medium.jumps or self._has_weight)

    def set_time(self, time: float) -> None:
        """Take the seasonal features at this time from now on."""
        if self.laws.seasonal and time != self.time:
            self.plan  # noqa: B018  (it is settled at t = 0, for the whole run)
            self.time = time
            for samples in self._samples:
                samples.set_time(time)
            for name in ("profile_means", "capacities"):
                vars(self).pop(name, None)

    def sampler(self, sites: Sites, values: NDArray = NO_VALUES) -> MediumSampler:
        return self._timed(MediumSampler(self.medium, sites, values, self.meanings))

    def _timed(self, sampler: MediumSampler) -> MediumSampler:
        """Have the sampler follow `set_time`."""
        self._samples.append(sampler)
        sampler.set_time(self.time)
        return sampler

    def smoothness(self, expression: sympy.Expr) -> Smoothness | None:
        formula = self.formula(expression)
        return self.medium.smoothness(formula) if self.medium.is_pointwise(formula) else None

    def formula(self, expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace(self.laws.moving).xreplace(self.meanings)

    @cached_property
    def parameters(self) -> set[str]:
        """Those that the means and the conductances depend on."""
        return self.medium.parameters(self.laws.meanings.values())

    @cached_property
    def plan(self) -> Plan:
        capacities = self._capacities
        found = [profile(self.form, i, self.sharp - self.laws.moving.keys()) for i in range(len(capacities))]
        for i, law in enumerate(self.laws.laws):
            # Then the density steps by more than the habitat's own features say.
            if any(law.transports[0].diffusivities[i].has(field) for field in self.followed(i)):
                found[i] = ONE, frozenset()
        self._keep_finite([*capacities, *(shape for shape, _ in found)])
        if any(shape != 1 for shape, _ in found):
            found = [pair if self._is_tame(pair[0]) else (ONE, frozenset()) for pair in found]
        profiles, absorbed = zip(*found, strict=True)
        return Plan(self.sharp, profiles, absorbed, capacities, frozenset(self.causes))

    @cached_property
    def has_profiles(self) -> bool:
        """Whether some component has a profile or a capacity."""
        return any(part != 1 for part in (*self.plan.profiles, *self.plan.capacities))

    @cached_property
    def rule(self) -> Rule:
        """The rule for integrals. The profiles and capacities take their means by it, so totals are exact."""
        return self._rule(*quadrature(self.space.domain.dim, 2))

    @cached_property
    def source_rule(self) -> Rule:
        """The rule for sources, which are lumped at the nodes wherever the medium is smooth."""
        corners = self.space.domain.dim + 1
        return self.rule if self.has_profiles else self._rule(np.eye(corners), np.full(corners, 1 / corners))

    @cached_property
    def profile_means(self) -> NDArray:
        """(nodes, components): the mean of ρ around each node, whose value is that times w.

        A held node has the mean that turns its Dirichlet value into the w along its wall.
        """
        formulas = [self.formula(shape) for shape in self.plan.profiles]
        if self.laws.seasonal:
            return self._profile_means()
        key = "profile means", repr(self.model.boundary), *self.medium.rough
        return self.medium.cached(key, formulas, self._profile_means)

    def _rule(self, points: NDArray, weights: NDArray) -> Rule:
        rule = Rule(self.medium, points, weights, self.meanings)
        self._timed(rule.values)
        return rule

    def _profile_means(self) -> NDArray:
        profile_means = np.column_stack([self.node_means(shape) for shape in self.plan.profiles])
        walls = zip(self.form.conditions, governed_facets(self.model, self.form, self.space), strict=True)
        for condition, facets in walls:
            for i in condition.values if condition.dirichlet and len(facets) else ():
                if self.plan.profiles[i] != 1:
                    nodes, means = self.wall_means(facets, [1 / self.plan.profiles[i]])
                    profile_means[nodes, i] = 1 / means[0]
        return profile_means

    @cached_property
    def capacities(self) -> NDArray:
        """(nodes, components): what a unit of each nodal value adds to ∫ C u, over the node's weight."""
        pairs = zip(self.plan.capacities, self.plan.profiles, self.profile_means.T, strict=True)
        return np.column_stack(
            [np.ones_like(mean) if c == 1 else self.node_means(c * p) / mean for c, p, mean in pairs]
        )

    @property
    def balances(self) -> tuple[tuple[sympy.Expr, sympy.Expr] | None, ...]:
        """For each component C and C · source, or None if fluxes with other factors change its total."""
        pairs = zip(self._capacities, self.laws.laws, strict=True)
        return tuple(
            None
            if len(law.transports) > 1 or capacity.has(*self.laws.seasonal)
            else (capacity, sympy.expand_mul(capacity * law.source, deep=False))
            for capacity, law in pairs
        )

    @cached_property
    def near_interfaces(self) -> NDArray:
        """Mark the vertices on an interface of any feature, or of a cell that one cuts."""
        return self._interfaces(self.laws.meanings.values())

    def stepped_cells(self) -> NDArray:
        """Mark the cells in which a feature outside the profiles makes a field jump."""
        pairs = zip(self.laws.laws, self.plan.absorbed, strict=True)
        loose = {f for law, own in pairs for t in law.transports for f, _ in t.pulls if f not in own}
        near = self._interfaces(map(self.formula, loose & self.sharp - self.laws.moving.keys()))
        return np.asarray(near[self.space.domain.cells].any(axis=1))

    def _interfaces(self, formulas: Iterable[sympy.Expr]) -> NDArray:
        none = np.zeros(len(self.space.domain.points), dtype=bool)
        return reduce(np.logical_or, map(self.medium.interface_vertices, formulas), none)

    def node_means(self, expression: sympy.Expr) -> NDArray:
        if expression == 1:
            return np.ones(self.space.size)
        return self.source_rule.node_means(self.source_rule.values(expression))

    def feature_means(self, feature: sympy.Symbol) -> NDArray:
        """Return the means around the nodes, which are harmonic in a motility that is linear in it."""
        for factor in sorted(self.conductivities, key=str):
            if factor.has(feature) and not self.laws.separator.varies(rise := derivative(factor, feature)):
                values, rise = self.source_rule.values(factor), self.source_rule.values(rise)[0]
                if values.min() > 0 and rise:
                    shortfall = self.node_means(factor) - 1 / self.source_rule.node_means(1 / values)
                    return self.node_means(feature) - shortfall / rise
        return self.node_means(feature)

    def held_means(
        self, index: int, value: sympy.Expr, facets: NDArray, time: float
    ) -> tuple[NDArray, NDArray] | None:
        """Return the nodes at which a Dirichlet value g jumps, and values that give the mean of g/ρ there."""
        medium, shape = Medium(self.model, self.space, [value]), self.plan.profiles[index]
        at_interface = medium.rough_cells(value)[self.space.domain.facet_cells(facets)]
        at_interface |= medium.jump_vertices(value)[facets].any(axis=1)
        if shape == 1 or not at_interface.any():
            return None
        nodes, means = self.wall_means(facets, [value / shape, 1 / shape], time)
        chosen = np.isin(nodes, self.space.nodes_of(facets[at_interface]))
        return nodes[chosen], (means[0] / means[1])[chosen]

    def wall_means(
        self, facets: NDArray, expressions: list[sympy.Expr], time: float | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return the nodes on some facets, and the means around each along the wall."""
        domain, (parts, nodes, sizes) = self.space.domain, low_order_facets(self.space, facets)
        points = split(domain.dim - 1, _WALL_STEPS[domain.dim - 1]).mean(axis=1)
        sites = facet_sites(domain, facets, (points @ parts).reshape(-1, domain.dim))
        samples = MediumSampler(self.medium, sites.nudged(), meanings=self.meanings)
        samples.set_time(self.time if time is None else time)
        (nodes, numbers), sizes = np.unique(nodes, return_inverse=True), sizes[:, None] / len(points)
        total, *sums = (
            np.bincount(numbers.ravel(), (sizes * (samples(e).reshape(-1, len(points)) @ points)).ravel())
            for e in (ONE, *expressions)
        )
        same = np.unique(self.space.twins[nodes], return_inverse=True)[1]
        total, *sums = (np.bincount(same, part)[same] for part in (total, *sums))
        return nodes, np.reshape(sums, (len(sums), len(total))) / total

    def followed(self, index: int) -> list[sympy.Symbol]:
        """Return the other fields that jump, and whose gradients move a component."""
        transports, symbols = self.laws.laws[index].transports, self.form.symbols
        return [
            field
            for j, field in enumerate(symbols)
            if j != index and field in self.causes and any(t.diffusivities[j] != 0 for t in transports)
        ]

    def _causes_of_jumps(self) -> dict[sympy.Symbol, set[sympy.Symbol]]:
        """Return the fields that jump, each with the features at whose interfaces it does."""
        causes: dict[sympy.Symbol, set[sympy.Symbol]] = {}
        for _ in self.form.symbols:  # a jump passes from field to field
            for i, (field, law) in enumerate(zip(self.form.symbols, self.laws.laws, strict=True)):
                drivers = {feature for t in law.transports for feature, _ in t.pulls} & self.sharp
                for t in law.transports:
                    drivers |= {s for s, d in zip(self.form.symbols, t.diffusivities, strict=True) if d != 0}
                if all(t.diffusivities[i] == 0 and set(t.remainder) == {ZERO} for t in law.transports):
                    # Nothing smooths what its source does to it.
                    present = law.source.free_symbols
                    drivers |= present & causes.keys()
                    drivers |= {s for s in present if s in self.laws.meanings and self._is_stepped(s)}
                found = set().union(*(causes.get(s, ()) if s in self.form.symbols else {s} for s in drivers))
                causes |= {field: found} if found else {}
        return causes

    def _is_stepped(self, feature: sympy.Expr) -> bool:
        return bool(self.medium.interface_vertices(self.formula(feature)).any())

    def _keeps_weighted_total(self) -> bool:
        """The product rule, which serves a smooth factor outside a divergence, would keep it only roughly."""
        held = {i for condition in self.form.conditions if condition.dirichlet for i in condition.values}
        sources = [balance[1] if balance else ONE for balance in self.balances]
        allowed = [not c.elliptic and i not in held for i, c in enumerate(self.form.components)]
        totals = conserved_weights([sources], allowed, numbers_of(self.model))
        return bool(totals[:, [capacity != 1 for capacity in self._capacities]].any())

    def _is_sharp(self, feature: sympy.Symbol) -> bool:
        if feature in self.laws.moving:
            return self._has_interface(feature) or self._has_steep_flank(self.formula(feature))
        factors = [factor for factor in self.conductivities if factor.has(feature)]
        return self._has_interface(feature) or any(map(self._has_interface, factors))

    def _has_steep_flank(self, formula: sympy.Expr) -> bool:
        """Tell whether a moving tanh or logistic step is narrower than the cells, wherever it is at t = 0."""
        sampler, cells = Sampler(self.model, node_sites(self.space)), self.space.cell_nodes
        for entry, inner in elementary_parts(formula):
            if entry.sign is None:
                continue
            argument = inner.args[0] if isinstance(inner, Minimum) else inner
            with np.errstate(invalid="ignore"):
                rises = np.ptp(sampler.expression(argument)[cells], axis=1) / self.space.order
            # The exponent of a bell is steep too, but not near its top.
            if (rises.min() if entry.sign == "positive" else np.median(rises)) > 0.5:
                return True
        return False

    def _has_interface(self, expression: sympy.Expr) -> bool:
        """Tell whether it jumps, or makes much of its change within a few cells."""
        if not (found := self.smoothness(expression)):
            return False
        if self._is_stepped(expression) or found.rough.any() or found.jumps.any():
            return True
        return bool(found.steep.max() > max(_STEEP * self.space.order**2, 4 * found.steep.mean()))

    def _is_cut(self, factor: sympy.Expr) -> bool:
        if self.formula(factor).has(T):
            return self._has_interface(factor)
        if not (found := self.smoothness(factor)):
            return False
        is_steep = found.contrast[0] > 3**self.space.order
        # A consistent mass matrix leaks across a barrier.
        has_barrier = found.ranges[0, 0] == 0 and found.jumps.any()
        return bool(has_barrier or found.severity[0] > _SEVERE or 0 < is_steep.mean() < 0.5)

    def _keep_finite(self, expressions: list[sympy.Expr]) -> None:
        """Give the features their levels, and lift a motility of 0, where all would gather, just off it."""
        for feature, formula in self.laws.meanings.items():
            if any(expression.has(feature) for expression in expressions) and (
                found := self.smoothness(feature)
            ):
                low, high = found.ranges[:, 0]
                self.meanings[level(feature)] = sympy.Float((low + high) / 2)
                is_divisor = any(p.base == feature for e in expressions for p in e.atoms(sympy.Pow))
                if low == 0 < high or (is_divisor and low > 0 and formula.has(T)):
                    self.meanings[feature] = Maximum(formula, sympy.Float(FLOOR * high))

    def _is_tame(self, shape: sympy.Expr) -> bool:
        """Tell whether a profile is finite, and has no steep trend, which is a current and no interface."""
        with np.errstate(all="ignore"):
            logs = np.log(self.rule.values(shape))
        if not (np.abs(logs) < _LARGEST_EXPONENT).all():
            return False
        smooth = logs[len(self.medium.phases(self.space.order).owners) :]
        rises = np.ptp(smooth.reshape(-1, len(quadrature(self.space.domain.dim, 2)[1])), axis=1)
        return bool(np.count_nonzero(rises > 1) <= _TREND * len(self.rule.mesh.cells))
