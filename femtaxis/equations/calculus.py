"""Gradients, divergences and a few integrals of SymPy expressions of the fields and of position."""

from collections.abc import Collection, Sequence

import numpy as np
import sympy

from .complexity import MAX_DERIVATIVE_SIZE, check_complexity, complexity, too_complex
from .functions import is_angle
from .numeric import compute
from .recipes import FOURTH_ORDER, NOT_IN_DIVERGENCE_FORM
from .symbols import (
    COORDINATES,
    JUMP,
    NORMAL,
    ONE,
    WALL_NORMAL,
    ZERO,
    Comparison,
    Maximum,
    T,
    Where,
    derivative,
    equal,
    slope,
)
from .syntax import Span

Vector = tuple[sympy.Expr, ...]
_STEP = 1e-13  # relative: just clear of round-off on either side of a switch
# Across that step a jump is more than this share of the change over a long one, or of the least change.
_JUMP, _LEAST_CHANGE = 1e-3, 1e-6


class Calculus:
    """Differentiates in ``dim`` coordinates by the chain rule.

    ``fields`` and ``sampled`` parameters have gradients of their own, and ``stepped`` ones also jump between
    regions. A divergence is not worked out: it stays a placeholder until `split` sorts an equation into its
    flux and its source.
    """

    def __init__(
        self,
        dim: int,
        fields: Collection[sympy.Symbol] = (),
        sampled: Collection[sympy.Symbol] = (),
        stepped: Collection[sympy.Symbol] = (),
        surface: bool = False,
    ) -> None:
        self.dim = dim
        self.surface = surface
        self.fields = set(fields)
        self.varying = {*fields, *sampled}
        self.stepped = set(stepped)
        self.slopes = {slope(symbol, axis) for symbol in (*self.varying, *stepped) for axis in range(dim)}
        self.slopes |= {*NORMAL, *JUMP}
        self.spatial = self.varying | self.stepped | self.slopes | set(COORDINATES)
        self.divergences: dict[sympy.Symbol, tuple[Vector, Span]] = {}
        self.jumping: list[Span] = []  # where gradients were taken of something that may jump
        self.moved: list[tuple[sympy.Expr, Vector]] = []  # the a and F of each a div F that was `split`
        self._work = 0

    def admit(self, field: sympy.Symbol, varies: bool) -> None:
        """Take a symbol for one more field. Unless it ``varies`` in space, its gradient is zero."""
        self.fields.add(field)
        if varies:
            self.varying.add(field)
            self.slopes |= {slope(field, axis) for axis in range(self.dim)}
            self.spatial |= {field, *(slope(field, axis) for axis in range(self.dim))}

    def gradient(self, scalar: sympy.Expr, span: Span) -> Vector:
        for flux, inside in (self.divergences[placeholder] for placeholder in self._placeholders(scalar)):
            if any(part.free_symbols & self.slopes for part in flux):
                raise inside.error(f"this needs the gradient of second derivatives. {FOURTH_ORDER}")
        scalar = self.worked_out(scalar)
        self._spend(scalar, span)
        present = scalar.free_symbols
        if not present.isdisjoint(WALL_NORMAL):
            raise span.error("normal() is known only on a wall, and cannot be differentiated.")
        if present & self.slopes:
            raise span.error(f"this needs second derivatives outside a divergence. {NOT_IN_DIVERGENCE_FORM}")
        jumps = self._jumps(scalar, span)
        explicit = [derivative(scalar, coordinate) for coordinate in COORDINATES[: self.dim]]
        if self.surface:
            across = inner(explicit, NORMAL)
            explicit = [part - across * normal for part, normal in zip(explicit, NORMAL, strict=True)]
        if jumps:
            explicit = [part + scalar * mark for part, mark in zip(explicit, JUMP, strict=False)]
        partials = {s: derivative(scalar, s) for s in present & (self.varying | self.stepped)}
        return tuple(
            sympy.Add(explicit[axis], *(partial * slope(s, axis) for s, partial in partials.items()))
            for axis in range(self.dim)
        )

    def divergence(self, flux: Vector, span: Span) -> sympy.Expr:
        placeholder = sympy.Symbol(f"div {len(self.divergences)}")
        flux = tuple(map(self.worked_out, flux))
        for part in flux:
            self._spend(part, span)
        self.divergences[placeholder] = (flux, span)
        return placeholder

    def worked_out(self, scalar: sympy.Expr, only: Collection[sympy.Symbol] | None = None) -> sympy.Expr:
        """Replace divergences by first derivatives, where first derivatives are enough."""
        replacements = {}
        for placeholder in self._placeholders(scalar) if only is None else only:
            flux, span = self.divergences[placeholder]
            replacements[placeholder] = sympy.Add(*(self.gradient(f, span)[k] for k, f in enumerate(flux)))
        scalar = scalar.xreplace(replacements)
        for placeholder in replacements:
            check_complexity(scalar, self.divergences[placeholder][1])
        return scalar

    def split(self, rate: sympy.Expr) -> tuple[Vector, sympy.Expr]:
        """Return the flux and the source with rate = div(flux) + source.

        A factor outside a divergence is moved by the product rule: a div F = div(a F) − ∇a · F.
        """
        for placeholder in self._placeholders(rate):
            self._spend(rate, self.divergences[placeholder][1])
        rate = self.worked_out(rate, self.nonlinear(rate))
        placeholders = self._placeholders(rate)
        total, source = [ZERO] * self.dim, rate.xreplace(dict.fromkeys(placeholders, ZERO))
        for placeholder in placeholders:
            factor, (flux, span) = derivative(rate, placeholder), self.divergences[placeholder]
            total = [so_far + factor * part for so_far, part in zip(total, flux, strict=True)]
            source -= inner(self.gradient(factor, span), flux)
            self.moved.append((factor, flux))
        return tuple(total), source

    def nonlinear(self, rate: sympy.Expr) -> list[sympy.Symbol]:
        """Return the divergences that are not merely multiplied by something."""
        in_conditions = set().union(*(c.free_symbols for c in rate.atoms(Comparison)))
        return [
            p
            for p in self._placeholders(rate)
            if p in in_conditions or self._placeholders(derivative(rate, p))
        ]

    def _jumps(self, scalar: sympy.Expr, span: Span) -> bool:
        """Tell whether it may jump along a fixed line. Refuse a jump that moves."""
        switches = [
            c for c in _without_closed_cuts(scalar).atoms(Comparison) if c.free_symbols & self.spatial
        ]
        moving = [c for c in switches if c.free_symbols & {T, *self.fields}]
        if not all(is_continuous(scalar, switch, self.fields) for switch in moving):
            raise span.error(
                "this needs the gradient of something that jumps, at a place that moves with time or with a "
                "field. Put the factor inside, as in div(D*grad(u)), or make it continuous with tanh, min "
                "or max."
            )
        if jumps := len(switches) > len(moving) or not self.stepped.isdisjoint(scalar.free_symbols):
            self.jumping.append(span)
        return jumps

    def _spend(self, scalar: sympy.Expr, span: Span) -> None:
        """Count the work of differentiating, since many small derivatives take as long as a large one."""
        check_complexity(scalar, span)
        self._work += complexity(scalar).size + complexity(scalar).derivative_size
        if self._work > 2 * MAX_DERIVATIVE_SIZE:
            raise too_complex(span, f"{2 * MAX_DERIVATIVE_SIZE} terms in all its derivatives")

    def _placeholders(self, scalar: sympy.Expr) -> list[sympy.Symbol]:
        present = scalar.free_symbols
        return [placeholder for placeholder in self.divergences if placeholder in present]


def inner(a: Sequence[sympy.Expr], b: Sequence[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(p * q for p, q in zip(a, b, strict=True)))


def _without_closed_cuts(scalar: sympy.Expr) -> sympy.Expr:
    """Take the switches out of each angle whose jump by 2π leaves no trace, as in cos(2 atan2(y, x))."""
    for angle in filter(is_angle, scalar.atoms(Where)):
        turned = scalar.xreplace({angle: (turn := sympy.Dummy())})
        symbols = sorted(turned.free_symbols, key=str)
        values = dict(
            zip(symbols, np.random.default_rng(0).uniform(0.3, 1.7, (len(symbols), 8)), strict=True)
        )
        below, above = (compute(turned, values | {turn: side}) for side in (-np.pi, np.pi))
        if np.allclose(below, above, rtol=_STEP, atol=_STEP):
            scalar = scalar.xreplace({angle: angle.args[2]})
    return scalar


def is_continuous(scalar: sympy.Expr, switch: Comparison, fields: Collection[sympy.Symbol]) -> bool:
    """Tell whether the branches meet where a comparison that is linear in a field changes its mind."""
    gap, symbols = switch.gap, sorted(scalar.free_symbols, key=str)
    values = dict(zip(symbols, np.random.default_rng(0).uniform(0.3, 1.7, (len(symbols), 8)), strict=True))
    for field in (symbol for symbol in symbols if symbol in fields):
        if (rise := derivative(gap, field)) != 0 and not rise.has(field):
            root = values[field] - compute(gap / rise, values)
            step = _STEP * (1 + np.abs(root))
            below, above, far = (
                compute(scalar, values | {field: root + s}) for s in (-step, step, 1 + step / _STEP)
            )
            return bool(np.all(np.abs(above - below) <= _JUMP * np.fmax(np.abs(far - above), _LEAST_CHANGE)))
    return False


def refusal_of_jump(span: Span) -> Exception:
    return span.error(
        "this needs the gradient of something that jumps (a where(), or a value by region). That has a "
        "meaning only in a flux with isotropic diffusion, as in lap(mu*u) or div(u*grad(V)). Elsewhere, "
        "make it continuous with tanh, min or max."
    )


def linear_power(
    factor: sympy.Expr, symbol: sympy.Symbol
) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr] | None:
    """Return L, dL/d(symbol) and p if the factor is L^p or max(L, 0)^p with L linear in the symbol."""
    base, exponent = factor.args if factor.is_Pow else (factor, ONE)
    if isinstance(base, Maximum) and not all(part.has(symbol) for part in base.args) and ZERO in base.args:
        base = base.args[0] + base.args[1]
    rise = derivative(base, symbol)
    return None if exponent.has(symbol) or rise == 0 or rise.has(symbol) else (base, rise, exponent)


def power_integral(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return ∫ L^p dL."""
    if exponent.is_Number:
        return sympy.log(base) if float(exponent) == -1 else base ** (exponent + 1) / (exponent + 1)
    return Where(equal(exponent, -ONE), sympy.log(base), base ** (exponent + 1) / (exponent + 1))
