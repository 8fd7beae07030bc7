"""A pointwise function as a short list of SymPy assignments."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import sympy

from femtaxis.equations.cancellation import without_cancellation
from femtaxis.equations.form import Form
from femtaxis.equations.kinks import with_sides
from femtaxis.equations.symbols import Maximum, Minimum, T


@dataclass
class Program:
    """Maps ``inputs``, the unknowns at a point or on a stencil, to ``outputs``.

    Its other symbols are ``coefficients``, which stand for expressions of position and are sampled once,
    ``geometry``, which the scheme supplies for each cell or edge, and constants: the parameters and t.
    Naming intermediate results with `let` keeps every expression small for SymPy to differentiate.
    """

    form: Form
    inputs: list[sympy.Symbol]
    steps: dict[sympy.Symbol, sympy.Expr] = field(default_factory=dict)
    outputs: list[sympy.Expr] = field(default_factory=list)
    coefficients: dict[sympy.Expr, sympy.Symbol] = field(default_factory=dict)
    geometry: dict[tuple, sympy.Symbol] = field(default_factory=dict)

    def let(self, expression: sympy.Expr) -> sympy.Expr:
        if expression.is_Atom:
            return expression
        name = sympy.Symbol(f"step {len(self.steps)}")
        self.steps[name] = expression
        return name

    def measured(self, *key: object) -> sympy.Symbol:
        """Return the symbol of a geometric quantity, such as ("tangent", axis)."""
        return self.geometry.setdefault(key, sympy.Symbol(f"geometry {len(self.geometry)}"))

    def measures_of(self, expression: sympy.Expr) -> list[tuple]:
        """Return the keys of the geometric quantities that an expression needs, through all its steps."""
        needed = set(expression.free_symbols)
        for name, step in reversed(self.steps.items()):
            if name in needed:
                needed |= step.free_symbols
        return [key for key, symbol in self.geometry.items() if symbol in needed]

    def prepared(self, expression: sympy.Expr) -> sympy.Expr:
        """Return an expression of the model with coefficients for the parts that depend on position only."""
        expression = without_cancellation(expression, self.form.symbols)
        return with_sides(self._hoisted(_guarded(expression, self.form)), self.form)

    def constants(self) -> list[sympy.Symbol]:
        return [T, *self.form.numbers]

    def _hoisted(self, expression: sympy.Expr) -> sympy.Expr:
        changing = self.form.unknowns | {T}
        present = expression.free_symbols - set(self.form.numbers)
        if present <= changing:
            return expression
        if not present & changing:
            return self.coefficients.setdefault(
                expression, sympy.Symbol(f"coefficient {len(self.coefficients)}")
            )
        parts: Iterable[sympy.Expr] = expression.args
        if expression.is_Add or expression.is_Mul:
            fixed = expression.func(*(part for part in parts if not part.free_symbols & changing))
            parts = [fixed, *(part for part in parts if part.free_symbols & changing)]
        return expression.func(*map(self._hoisted, parts))


def _guarded(expression: sympy.Expr, form: Form) -> sympy.Expr:
    """Keep fields within their bounds under fractional powers, where an iterate of -1e-20 would give NaN."""
    inside = {}
    for c in form.components:
        clipped = c.symbol if c.lower is None else Maximum(c.symbol, c.lower)
        inside[c.symbol] = clipped if c.upper is None else Minimum(clipped, c.upper)
    powers = [power for power in expression.atoms(sympy.Pow) if not power.exp.is_Integer]
    return expression.xreplace({power: power.base.xreplace(inside) ** power.exp for power in powers})
