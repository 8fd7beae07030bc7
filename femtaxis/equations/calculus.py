"""Gradients and divergences of SymPy expressions of the fields and of position."""

from collections.abc import Collection, Sequence

import sympy

from .complexity import MAX_DERIVATIVE_SIZE, check_complexity, complexity, too_complex
from .symbols import COORDINATES, NORMAL, ZERO, Where, derivative, slope
from .tokens import Span

Vector = tuple[sympy.Expr, ...]


class Calculus:
    """Differentiates in ``dim`` coordinates by the chain rule.

    ``varying`` are the symbols with a gradient of their own (fields and sampled parameters), and ``stepped``
    those that jump between regions. A divergence is not worked out: it stays a placeholder until `split`
    sorts an equation into its flux and its source.
    """

    def __init__(
        self,
        dim: int,
        varying: Collection[sympy.Symbol] = (),
        stepped: Collection[sympy.Symbol] = (),
        surface: bool = False,
    ) -> None:
        self.dim = dim
        self.surface = surface
        self.varying = set(varying)
        self.stepped = set(stepped)
        self.slopes = {slope(symbol, axis) for symbol in varying for axis in range(dim)}
        self.slopes |= set(NORMAL)
        self.spatial = self.varying | self.stepped | self.slopes | set(COORDINATES)
        self.divergences: dict[sympy.Symbol, tuple[Vector, Span]] = {}
        self._work = 0

    def gradient(self, scalar: sympy.Expr, span: Span) -> Vector:
        scalar = self.worked_out(scalar)
        self._spend(scalar, span)
        present = scalar.free_symbols
        if present & self.slopes:
            raise span.error(
                "this needs second derivatives outside a divergence. Write the term as div(flux), "
                "or give the inner part an elliptic field of its own."
            )
        if present & self.stepped or any(w.args[0].free_symbols & self.spatial for w in scalar.atoms(Where)):
            raise span.error(
                "this needs the gradient of something that jumps (a where(), or a value by region). "
                "Put the factor inside, as in div(D*grad(u)), or make it continuous with tanh, min or max."
            )
        explicit = [derivative(scalar, coordinate) for coordinate in COORDINATES[: self.dim]]
        if self.surface:
            across = inner(explicit, NORMAL)
            explicit = [part - across * normal for part, normal in zip(explicit, NORMAL, strict=True)]
        partials = {symbol: derivative(scalar, symbol) for symbol in present & self.varying}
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
        in_conditions = set().union(*(w.args[0].free_symbols for w in rate.atoms(Where)))
        nonlinear = [
            p
            for p in self._placeholders(rate)
            if p in in_conditions or self._placeholders(derivative(rate, p))
        ]
        rate = self.worked_out(rate, nonlinear)
        placeholders = self._placeholders(rate)
        total, source = [ZERO] * self.dim, rate.xreplace(dict.fromkeys(placeholders, ZERO))
        for placeholder in placeholders:
            factor, (flux, span) = derivative(rate, placeholder), self.divergences[placeholder]
            total = [so_far + factor * part for so_far, part in zip(total, flux, strict=True)]
            source -= inner(self.gradient(factor, span), flux)
        return tuple(total), source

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
