"""Each equation as a balance law that keeps its meaning where the habitat has edges:

    u_t = Σ a(x) div(Σ_j D_j ∇u_j + Σ_V B_V ∇V + rest) + source.

The V are features of the habitat. Nothing is differentiated with respect to position, so all may jump.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy

from .calculus import Calculus, Vector, inner, refusal_of_jump
from .separation import CoefficientNames, Separator
from .symbols import COORDINATES, JUMP, NORMAL, ZERO, Comparison, T, Where, derivative, slope
from .syntax import Span


@dataclass(frozen=True)
class Transport:
    """One term a(x) div(flux)."""

    weight: sympy.Expr  # a
    diffusivities: tuple[sympy.Expr, ...]  # D_j
    pulls: tuple[tuple[sympy.Symbol, sympy.Expr], ...]  # V and B_V
    current: Vector  # the rest, if it has no gradient of a field
    remainder: Vector  # the rest otherwise


@dataclass(frozen=True)
class Law:
    transports: tuple[Transport, ...]  # that with the component's own diffusion comes first
    source: sympy.Expr


class FeatureCalculus(Calculus):
    """Takes each function of position under a gradient for a symbol with a gradient of its own."""

    features: CoefficientNames

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        self.spans: dict[sympy.Symbol, Span] = {}
        self.moving: dict[sympy.Expr, sympy.Symbol] = {}

    def gradient(self, scalar: sympy.Expr, span: Span) -> Vector:
        scalar = self.worked_out(scalar)
        if scalar.free_symbols.isdisjoint(self.slopes):
            named = self.namer(scalar).named(self._blended(scalar))
            scalar = self._with_moving(named)
            known = (*self.features.symbols.values(), *self.moving.values())
            for symbol in (s for s in known if named.has(s) or scalar.has(s)):
                self.spans.setdefault(symbol, span)
                self.varying.add(symbol)
                self.slopes |= {slope(symbol, axis) for axis in range(self.dim)}
        return super().gradient(scalar, span)

    def divergence(self, flux: Vector, span: Span) -> sympy.Expr:
        # Then the two of where(x < 1, lap(u), 2*lap(u)) are one term with a factor.
        same = (placeholder for placeholder, (other, _) in self.divergences.items() if other == flux)
        return next(same, None) or super().divergence(flux, span)

    def worked_out(self, scalar: sympy.Expr, only: Collection[sympy.Symbol] | None = None) -> sympy.Expr:
        # A second derivative of a feature needs its formula.
        for placeholder in self._placeholders(scalar) if only is None else only:
            flux, span = self.divergences[placeholder]
            self.divergences[placeholder] = tuple(map(self.spelt_out, flux)), span
        return super().worked_out(scalar, only)

    def spelt_out(self, scalar: sympy.Expr) -> sympy.Expr:
        """Return an expression with the formulas of the features and of their gradients."""
        return self._spelt_out(self._spelt_out(scalar, self.moving), self.features.symbols)

    def _spelt_out(self, scalar: sympy.Expr, symbols: dict[sympy.Expr, sympy.Symbol]) -> sympy.Expr:
        formulas = {}
        for formula, symbol in list(symbols.items()):
            formulas[symbol] = formula
            if scalar.has(*(slopes := [slope(symbol, axis) for axis in range(self.dim)])):
                formulas.update(
                    zip(slopes, Calculus.gradient(self, formula, self.spans[symbol]), strict=True)
                )
        return scalar.xreplace(formulas)

    def namer(self, scalar: sympy.Expr) -> CoefficientNames:
        """Return the features that may hold t, unless the expression has an edge that moves."""
        if travels(scalar):
            return self.features
        seasonal = copy.copy(self.features)
        seasonal.numbers = {T, *seasonal.numbers}
        return seasonal

    def _blended(self, scalar: sympy.Expr) -> sympy.Expr:
        """Write a choice by place as a sum, since a condition has no derivative."""
        features = self.namer(scalar)

        def is_choice(part: sympy.Basic) -> bool:
            switches = part.args[0].atoms(Comparison) if isinstance(part, Where) else ()
            is_by_place = any(features.varies(c) and features.is_fixed(c) for c in switches)
            return is_by_place and any(features.varies(rest) for _, rest in features.merged(part))

        return scalar.replace(is_choice, lambda w: w.args[0] * w.args[1] + (1 - w.args[0]) * w.args[2])

    def _with_moving(self, part: sympy.Expr) -> sympy.Expr:
        """Name each function of both position and time that is no sum of products of the two."""
        present, features = part.free_symbols, set(self.features.symbols.values())
        if T not in present or present.isdisjoint(features):
            return part
        if part.is_Add or part.is_Mul or not present <= {T, *features, *self.features.numbers}:
            return part.func(*map(self._with_moving, part.args))
        return self.moving.setdefault(part, sympy.Symbol(f"moving {len(self.moving)}"))

    def groups(self, rate: sympy.Expr) -> tuple[dict[sympy.Expr, Vector], sympy.Expr]:
        """Return the flux for each factor a(x) outside a divergence, and the source."""
        rate = self.worked_out(rate, self.nonlinear(rate))
        placeholders, fluxes = self._placeholders(rate), dict[sympy.Expr, Vector]()
        source = rate.xreplace(dict.fromkeys(placeholders, ZERO))
        for placeholder in placeholders:
            flux, span = self.divergences[placeholder]
            outside = self.spelt_out(derivative(rate, placeholder))
            for factor, inside in self.namer(outside).merged(outside):
                constant, weight = self.features.apart(factor)
                inside = constant * inside
                source -= weight * inner(self.gradient(inside, span), flux)
                so_far = fluxes.get(weight, (ZERO,) * self.dim)
                fluxes[weight] = tuple(a + inside * b for a, b in zip(so_far, flux, strict=True))
        return fluxes, source


class Laws:
    """The ``laws`` of all components. In them, position enters only through the symbols of ``meanings``.

    The ``seasonal`` ones also change with time, though their edges stay in place.
    The symbols of ``moving`` stand for functions of those and of time, such as tanh(x − t).
    The ``blurred`` features have their gradients taken point by point, which misses a jump.
    """

    def __init__(
        self, calculus: FeatureCalculus, rates: Sequence[sympy.Expr], fields: Sequence[sympy.Symbol]
    ) -> None:
        self._calculus, self._fields, self._features = calculus, fields, calculus.features
        self.blurred: set[sympy.Symbol] = set()
        self.laws = [self._law(i, rate) for i, rate in enumerate(rates)]
        self.meanings = {symbol: formula for formula, symbol in self._features.symbols.items()}
        self.seasonal = {symbol for symbol, formula in self.meanings.items() if formula.has(T)}
        self.moving = {symbol: formula for formula, symbol in calculus.moving.items()}
        self.separator = Separator(self.meanings, self._features.numbers)

    def check_jumps(self) -> None:
        for symbol in sorted(self.blurred - self.moving.keys(), key=str):
            span = self._calculus.spans[symbol]
            if any(
                part.has(*JUMP) for part in Calculus.gradient(self._calculus, self.meanings[symbol], span)
            ):
                raise refusal_of_jump(span)

    def _law(self, index: int, rate: sympy.Expr) -> Law:
        fluxes, source = self._calculus.groups(rate)
        transports = [self._transport(index, weight, flux) for weight, flux in fluxes.items()]
        transports.sort(key=lambda transport: transport.diffusivities[index] == 0)
        return Law(tuple(transports), self._pointwise(source))

    def _transport(self, index: int, weight: sympy.Expr, flux: Vector) -> Transport:
        calculus, factors = self._calculus, {}
        own = [slope(self._fields[index], axis) for axis in range(calculus.dim)]
        # A drift is weighed against the diffusion that opposes it, so with a tensor the flux stays whole.
        is_whole = anisotropic_factor(flux, own, calculus.slopes - set(NORMAL)) is not None
        for symbol in () if is_whole else (*self._fields, *calculus.spans):
            gradient = [slope(symbol, axis) for axis in range(calculus.dim)]
            if (factor := isotropic_factor(flux, gradient, calculus.slopes - set(NORMAL))) is not None:
                factors[symbol] = calculus.namer(factor).named(factor).xreplace(calculus.moving)
                flux = tuple(part.xreplace(dict.fromkeys(gradient, ZERO)) for part in flux)
        rest, nothing = tuple(map(self._pointwise, flux)), (ZERO,) * len(flux)
        is_current = not any(part.free_symbols & calculus.slopes for part in rest)
        return Transport(
            calculus.namer(weight).named(weight),
            tuple(factors.get(field, ZERO) for field in self._fields),
            tuple((symbol, factors[symbol]) for symbol in calculus.spans if factors.get(symbol, 0) != 0),
            *((rest, nothing) if is_current else (nothing, rest)),
        )

    def _pointwise(self, scalar: sympy.Expr) -> sympy.Expr:
        calculus = self._calculus
        used = {s for s in calculus.spans if scalar.has(*(slope(s, axis) for axis in range(calculus.dim)))}
        self.blurred |= used
        return self._features.named(calculus.spelt_out(scalar))


def travels(scalar: sympy.Expr) -> bool:
    """Tell whether time and the coordinates meet in one function, other than a choice between values."""
    functions = (f for f in scalar.atoms(sympy.Function, sympy.Pow) if not isinstance(f, Where))
    return any(f.has(T) and f.has(*COORDINATES) and not (f.is_Pow and f.has(Where)) for f in functions)


def anisotropic_factor(
    flux: Vector, gradient: Sequence[sympy.Symbol], slopes: Collection[sympy.Symbol]
) -> list[list[sympy.Expr]] | None:
    """Return the rows of a tensor that is to the flux what `isotropic_factor` is, if no scalar will do."""
    rows = [[derivative(part, s) for s in gradient] for part in flux]
    is_linear = all(entry.free_symbols.isdisjoint(slopes) for row in rows for entry in row)
    if not is_linear or any(c.has(*gradient) for part in flux for c in part.atoms(Comparison)):
        return None
    return rows if isotropic_factor(flux, gradient, slopes) is None else None


def isotropic_factor(
    flux: Vector, gradient: Sequence[sympy.Symbol], slopes: Collection[sympy.Symbol]
) -> sympy.Expr | None:
    """Return the D, free of all ``slopes``, with flux = D gradient + (a part without it), if there is one."""
    matrix = [[derivative(part, s) for s in gradient] for part in flux]
    scalar = matrix[0][0]
    if any(d != (scalar if a == b else ZERO) for a, row in enumerate(matrix) for b, d in enumerate(row)):
        return None
    # A condition on a gradient has no derivative, and so would go unnoticed above.
    switched = any(c.has(*gradient) for part in flux for c in part.atoms(Comparison))
    return None if switched or not scalar.free_symbols.isdisjoint(slopes) else scalar
