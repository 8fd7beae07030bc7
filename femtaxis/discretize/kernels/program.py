"""A pointwise function as a short list of SymPy assignments, and its derivatives."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import sympy

from femtaxis.equations.cancellation import without_cancellation
from femtaxis.equations.expansion import Arithmetic, Expansion
from femtaxis.equations.form import Form
from femtaxis.equations.functions import elementary_parts
from femtaxis.equations.kinks import with_sides
from femtaxis.equations.symbols import Magnitude, Maximum, Minimum, Sided, T, derivative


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

    def measured(self, name: str, *key: object) -> sympy.Symbol:
        """Return the symbol of a geometric quantity, such as ("tangent", axis)."""
        return self.geometry.setdefault((name, *key), sympy.Symbol(f"geometry {len(self.geometry)}"))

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


class ForwardMode:
    """The derivatives of a program: SymPy's partials of each step, joined by the chain rule.

    The numbers are those of an `Arithmetic`, so that the same rules serve machine code and NumPy.
    """

    def __init__(self, program: Program, numbers: Arithmetic) -> None:
        self._steps, self._numbers = program.steps, numbers
        self._variables = {*program.inputs, *program.steps}
        self._slopes: dict[sympy.Expr, dict[int, Any]] = {s: {k: 1.0} for k, s in enumerate(program.inputs)}
        self._expansions: dict[sympy.Expr, tuple[Any, Expansion]] = {}

    def slopes(self, expression: sympy.Expr) -> dict[int, Any]:
        """Return the derivatives by the inputs that it depends on."""
        if expression not in self._slopes:
            slopes: dict[int, Any] = {}
            for variable, factor in self._partials(self._steps.get(expression, expression)):
                for k, inner in self.slopes(variable).items():
                    slopes[k] = slopes[k] + factor * inner if k in slopes else factor * inner
            self._slopes[expression] = slopes
        return self._slopes[expression]

    def _partials(self, definition: sympy.Expr) -> Iterator[tuple[sympy.Expr, Any]]:
        if definition.has(Sided):
            for leaf in sorted(self._leaves(definition), key=str):
                side, expansion = self._expansion(leaf)
                slope = self._finite(side * expansion.slope(definition))
                yield leaf.args[0] if isinstance(leaf, Sided) else leaf, slope
            return
        for variable, formula in _formulas(definition, frozenset(definition.free_symbols & self._variables)):
            slope = self._numbers.value(formula)
            has_pole = formula.has(sympy.Pow) or any(f.can_be_infinite for f, _ in elementary_parts(formula))
            yield variable, self._finite(slope) if has_pole else slope

    def _finite(self, slope: Any) -> Any:
        """The slope of sqrt(u) at 0 is infinite. Newton's method does better with none."""
        return self._numbers.where(self._numbers.applied(Magnitude, slope) < math.inf, slope, 0.0)

    def _leaves(self, expression: sympy.Expr) -> set[sympy.Expr]:
        if isinstance(expression, Sided) or expression in self._variables:
            return {expression}
        return set().union(*map(self._leaves, expression.args))

    def _expansion(self, leaf: sympy.Expr) -> tuple[Any, Expansion]:
        """Return the way in which a variable or a `Sided` unknown moves, and the expansion along it."""
        if leaf not in self._expansions:
            numbers, side, inward = self._numbers, 1.0, None
            if isinstance(leaf, Sided):
                unknown, upper, field = leaf.args
                if upper != sympy.oo:
                    side = numbers.where(numbers.value(unknown) < numbers.value(upper), 1.0, -1.0)
                if isinstance(field, Sided):
                    inward = self._expansion(field)[1]
            self._expansions[leaf] = side, Expansion(numbers, {leaf: side}, inward)
        return self._expansions[leaf]


@lru_cache(maxsize=20_000)
def _formulas(step: sympy.Expr, variables: frozenset[sympy.Symbol]) -> list[tuple[sympy.Symbol, sympy.Expr]]:
    partials = [(variable, derivative(step, variable)) for variable in sorted(variables, key=str)]
    return [(variable, formula) for variable, formula in partials if formula != 0]
