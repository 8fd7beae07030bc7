"""The pointwise functions of the habitat scheme, which is the bounded scheme for rough coefficients.

Each term of a law is split into Σ β(x) g(fields). The kernel has the g, and asks `HabitatTerms` for the
right mean of each β by a key. A field with a profile enters as w = u/ρ.

A feature V that is sharp but not in a profile, or another field that jumps, pulls by its difference along the
edge. If it is also in the field's own diffusivity, as in lap((d(x) + u) u), both are averaged along the same
path, so that the flow is the difference of what stands under lap. Otherwise the flow is fitted to the exact
equilibrium across the step.
"""

import copy
from dataclasses import replace
from functools import lru_cache

import sympy

from femtaxis.equations.calculus import inner
from femtaxis.equations.form import Form
from femtaxis.equations.laws import Transport
from femtaxis.equations.profiles import level
from femtaxis.equations.separation import Separator
from femtaxis.equations.symbols import ONE, ZERO, Less, Magnitude, Maximum, Where, derivative

from ..kernels.compiler import Compiled
from ..kernels.program import Program
from ..schemes.anisotropy import diffusion_tensors
from ..schemes.bounded import CAP, TINY, capped, cell_code, edge_flow, rooms_of, stencil
from ..schemes.kirchhoff import edge_mean, path_mean
from .conduction import SERIES
from .habitat import Plan

_SMALL_Z = sympy.Float(0.1)  # below this coth(z/2) cancels, and two terms of its series do to 1e-7


class _Unhoisted(Program):
    """Leaves the features in place, to be given the values that suit each use."""

    def _hoisted(self, expression: sympy.Expr) -> sympy.Expr:
        return expression


class _ChangeOfVariables:
    """Writes the model's expressions in terms of the Slotboom variable w = u/ρ."""

    def __init__(self, form: Form, plan: Plan) -> None:
        features = list(form.laws.meanings)
        self.features = [*features, *map(level, features)]
        self.separator = Separator(self.features, form.numbers)
        in_profiles = {symbol for profile in plan.profiles for symbol in profile.free_symbols}
        self.separator.positive = in_profiles - set(form.numbers)
        pairs = list(zip(form.components, plan.profiles, strict=True))
        self._products = {c.symbol: profile * c.symbol for c, profile in pairs if profile != 1}
        # A profile knows no upper bound: the flux that it comes from does not vanish there.
        self.form = variant(form, [{} if profile == 1 else {"upper": None} for _, profile in pairs])

    def __call__(self, expression: sympy.Expr) -> list[tuple[sympy.Expr, sympy.Expr]]:
        # A guard such as max(u, 0) commutes with a positive factor.
        guards = {Maximum(u, ZERO): w / u * Maximum(u, ZERO) for u, w in self._products.items()}
        return self.separator.separated(expression.xreplace(guards | self._products))


def variant(form: Form, changes: list[dict]) -> Form:
    """Return the form with other parts in its components."""
    other = copy.copy(form)
    other.components = [replace(c, **change) for c, change in zip(form.components, changes, strict=True)]
    return other


def _local_and_other(form: Form, source: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Split a source into the terms without gradients and those with."""
    terms = sympy.Add.make_args(source)
    local = [term for term in terms if term.free_symbols.isdisjoint(form.slopes)]
    return sympy.Add(*local), sympy.Add(*(term for term in terms if term not in local))


@lru_cache(maxsize=128)
def source_code(form: Form, plan: Plan) -> Compiled:
    """Return the function for the sources without gradients, at a node or in one phase around it."""
    in_w = _ChangeOfVariables(form, plan)
    program, values = stencil(in_w.form, 1, _Unhoisted)
    here = {
        symbol: program.let(u * program.measured("1/profile", i)) if profile != 1 else u
        for i, (symbol, (u,), profile) in enumerate(zip(form.symbols, values, plan.profiles, strict=True))
    }
    for i, law in enumerate(form.laws.laws):
        total = ZERO
        for factor, rest in in_w(plan.capacities[i] * _local_and_other(form, law.source)[0]):
            inside = {s: program.measured("value", s) for s in in_w.features if rest.has(s)}
            total += program.measured("sum", factor) * program.prepared(rest).xreplace(here | inside)
        program.outputs.append(total if plan.capacities[i] == 1 else total / program.measured("capacity", i))
    return Compiled(program, 1)


@lru_cache(maxsize=128)
def flow_code(form: Form, plan: Plan, is_bounded: bool) -> Compiled:
    edge = _Edge(form, plan, is_bounded)
    program = edge.program
    for i, law in enumerate(form.laws.laws):
        rates = [ZERO, ZERO]
        for transport in law.transports:
            flow = edge.flow(i, transport, transport is law.transports[0])
            for corner, sign in enumerate((1, -1)):
                rates[corner] += sign * flow * _scale(program, plan, i, transport, corner)
        program.outputs += rates
    return Compiled(program, 1)


@lru_cache(maxsize=128)
def gradient_codes(form: Form, plan: Plan, dim: int, is_bounded: bool) -> list[Compiled]:
    """Return the bounded scheme's functions for the terms that need the whole gradient in a cell."""
    laws, nothing, codes = form.laws.laws, (ZERO,) * form.dim, []
    sources = [_local_and_other(form, law.source)[1] for law in laws]
    if any(source != 0 for source in sources):
        # The field's own diffusion tells how much upwinding such a source needs. It moves nothing here.
        own = [
            sum((t.weight * t.diffusivities[i].xreplace(form.laws.moving) for t in law.transports), ZERO)
            for i, law in enumerate(laws)
        ]
        fluxes = [tuple(d * slope for slope in c.gradient) for c, d in zip(form.components, own, strict=True)]
        changes = [{"source": source, "flux": flux} for source, flux in zip(sources, fluxes, strict=True)]
        codes.append(cell_code(variant(form, changes), dim, is_bounded))
    for i, law in enumerate(laws):
        for transport in (t for t in law.transports if t.remainder != nothing):
            parts: list[dict] = [
                {"source": ZERO, "flux": transport.remainder if j == i else nothing} for j in range(len(laws))
            ]
            if not is_bounded and i in diffusion_tensors(form):  # a cap would spoil the slopes at u = 0
                parts[i] |= {"lower": None, "upper": None}
            program = cell_code(variant(form, parts), dim).program
            for corner in range(dim + 1):
                program.outputs[i * (dim + 1) + corner] *= _scale(program, plan, i, transport, corner)
            codes.append(Compiled(program, 1))
    return codes


def _scale(program: Program, plan: Plan, i: int, transport: Transport, corner: int) -> sympy.Expr:
    """Return the factor outside the divergence at a corner."""
    if transport.weight == 1 and plan.capacities[i] == 1:
        return ONE
    return program.measured("scale", i, transport.weight * plan.capacities[i], corner)


class _Edge:
    def __init__(self, form: Form, plan: Plan, is_bounded: bool) -> None:
        in_w = _ChangeOfVariables(form, plan)
        program, values = stencil(in_w.form, 2, _Unhoisted)
        self.program, self.in_w, self.plan, self.is_bounded = program, in_w, plan, is_bounded
        self.values, let = values, program.let
        self.ends: dict[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]] = {}
        for i, (symbol, (a, b)) in enumerate(zip(form.symbols, values, strict=True)):
            if plan.profiles[i] != 1:
                a, b = (let(u * program.measured("1/profile", i, k)) for k, u in enumerate((a, b)))
            self.ends[symbol] = a, b
        for symbol, formula in program.form.laws.moving.items():
            used = [s for s in in_w.features if formula.has(s)]
            a, b = (let(formula.xreplace({s: program.measured("end", s, k) for s in used})) for k in (0, 1))
            self.ends[symbol] = a, b
        self.middle = {symbol: let((a + b) / 2) for symbol, (a, b) in self.ends.items()}

    def flow(self, i: int, transport: Transport, is_main: bool) -> sympy.Expr:
        """Return what flows from the second end to the first."""
        program, plan, in_w = self.program, self.plan, self.in_w
        symbols, let = program.form.symbols, program.let
        symbol, profile, diffusivity = symbols[i], plan.profiles[i], transport.diffusivities[i]
        pulls = [pair for pair in transport.pulls if not (is_main and pair[0] in plan.absorbed[i])]
        steps = [feature for feature, _ in pulls if feature in plan.sharp]
        others = [s for s, d in zip(symbols, transport.diffusivities, strict=True) if s != symbol and d != 0]
        steps += [s for s in others if s in plan.jumping]
        shared = [step for step in steps if profile == 1 and diffusivity.has(step)]
        own_terms = [(ONE, diffusivity)] if shared else in_w(diffusivity * profile)
        main = own_terms[0][0] if len(own_terms) == 1 else ONE
        sign = program.measured("sign", main)
        fixed = [feature for feature in shared if feature not in self.ends]
        path = self.ends | {f: (program.measured("end", f, 0), program.measured("end", f, 1)) for f in fixed}
        path |= {s: (a, b) for s, (a, b) in zip(symbols, self.values, strict=True)}

        whole, terms = ZERO, []
        means = {
            factor: self._placed(
                path_mean(program, rest, path) if shared else edge_mean(program, rest, symbol, self.ends)
            )
            for factor, rest in own_terms
        }
        if len(means) > 1:
            own = self._in_series(means)
        else:
            own = program.measured("conductance", main) * means.get(main, ZERO)
        differences = [
            (factor, let(self.values[j][1] - self.values[j][0]), symbols[j])
            for j, factor in enumerate(transport.diffusivities)
            if j != i and factor != 0
        ]
        if not is_main and profile != 1 and diffusivity != 0:
            # A second diffusion acts on u itself, which the profile does not smooth.
            own = ZERO
            differences.append((diffusivity, let(self.values[i][1] - self.values[i][0]), symbol))
        differences += [(pull, self._rise(feature), feature) for feature, pull in pulls]
        differences += [
            (c, program.measured("tangent", k), None) for k, c in enumerate(transport.current) if c != 0
        ]
        for coefficient, difference, driver in differences:
            if shared and (driver in shared or coefficient.has(*shared)) and driver is not None:
                mean = self._placed(path_mean(program, coefficient, path))
                whole += program.measured("weight", ONE, ONE) * difference * mean
                continue
            for factor, rest in in_w(coefficient):
                terms.append((let(program.measured("weight", factor, main) * difference), rest, driver))

        if shared or not self.is_bounded or any(driver in steps for *_, driver in terms):
            return self._fitted(i, sign, own, whole, terms)
        drift = sympy.Add(*(size * self._mean(rest, driver) for size, rest, driver in terms))
        # A current that meets a patch would send wiggles upstream, unless it is fitted in full around it.
        at_interface = program.measured("interface") if any(driver is None for *_, driver in terms) else ZERO
        arguments = self.ends[symbol], (0, 1), self.middle, sign, sign * own, sign * drift
        return edge_flow(program, i, *arguments, at_interface=at_interface)

    def _in_series(self, means: dict[sympy.Expr, sympy.Expr]) -> sympy.Expr:
        """Return the weighted D = Σ β g of an edge: in a rough cell, the harmonic mean of the whole sum."""
        measured, factors = self.program.measured, tuple(means)
        values = [self.program.let(mean.xreplace(self.middle)) for mean in means.values()]
        resistance = TINY
        for phase in range(SERIES):
            length, *parts = (measured("series", factors, row, phase) for row in range(1 + len(factors)))
            conductivity = Magnitude(self.program.let(inner(parts, values))) + TINY
            resistance += Where(length, length / conductivity, ZERO)
        return inner([measured("even", factor) for factor in factors], values) + measured("cut") / resistance

    def _rise(self, feature: sympy.Symbol) -> sympy.Expr:
        if feature in self.ends:
            return self.program.let(self.ends[feature][1] - self.ends[feature][0])
        return self.program.measured("rise", feature)

    def _mean(self, rest: sympy.Expr, driver: sympy.Symbol | None) -> sympy.Expr:
        if driver in self.ends:
            return self._placed(edge_mean(self.program, rest, driver, self.ends, is_own=False))
        return self._placed(self.program.prepared(rest))

    def _placed(self, expression: sympy.Expr) -> sympy.Expr:
        """Give the features that could not be split off their means on the edge."""

        def placed(part: sympy.Expr) -> sympy.Expr:
            used = sorted(part.free_symbols.intersection(self.in_w.features), key=str)
            return part.xreplace({s: self.program.measured("value", s) for s in used})

        self.program.steps.update({name: placed(step) for name, step in self.program.steps.items()})
        return placed(expression)

    def _fitted(self, i: int, sign: sympy.Expr, own: sympy.Expr, base: sympy.Expr, terms: list) -> sympy.Expr:
        """Return D (z/2) coth(z/2) (u_b − u_a) + Σ c (u_b m(u_a) + u_a m(u_b))/2 for the drift Σ c u m(u).

        With z = Σ c m/D this vanishes at u_b = u_a exp(−z) for a constant m (Scharfetter and Gummel 1969),
        and at the same rise of log(u/(1 − u)) for m = 1 − u, whose z has m(0).
        """
        program, let = self.program, self.program.let
        component = program.form.components[i]
        symbol, (a, b) = component.symbol, self.ends[component.symbol]
        own, drift, velocity = let(own.xreplace(self.middle)), base.xreplace(self.middle), ZERO
        for size, rest, driver in terms:
            mobility = sympy.factor_terms(rest) / symbol
            is_carried = all(p.exp.is_positive for p in mobility.atoms(sympy.Pow) if p.base == symbol)
            is_nonlinear = driver in self.ends and mobility.has(driver) and not mobility.is_polynomial(driver)
            if is_nonlinear or not is_carried:
                drift += size * self._mean(rest, driver).xreplace(self.middle)
                continue
            at_a, at_b, at_middle, fall = (
                self._placed(program.prepared(part)).xreplace(self.middle | {symbol: u})
                for part, u in (
                    (mobility, a), (mobility, b), (mobility, self.middle[symbol]),
                    (derivative(mobility, symbol) * symbol, self.middle[symbol]),
                )
            )  # fmt: skip
            drift += size * (b * at_a + a * at_b) / 2
            velocity += size * (at_middle - fall)
        drift, speed, spreading = let(drift), let(Magnitude(let(velocity))), let(Maximum(sign * own, ZERO))
        flow = own * (b - a) + drift
        if speed != 0:
            z = let(speed / (spreading + TINY))
            decay = let(sympy.exp(-Maximum(z, _SMALL_Z / 2)))
            series = spreading * z**2 * (sympy.Float(1 / 12) - z**2 / 720)
            exact = speed / 2 * (1 + decay) / (1 - decay) - spreading
            added = Where(Less(z, _SMALL_Z), series, exact)
            flow += Maximum(sign, ZERO) * let(added) * (b - a)
        if not self.is_bounded or not (rooms := rooms_of(component, self.middle[symbol])):
            return let(flow)
        pull = Magnitude(drift) * sympy.Add(*(1 / (Magnitude(room) + TINY) for room in rooms))
        return capped(program, i, (a, b), (0, 1), flow, CAP * (spreading + speed + pull))
