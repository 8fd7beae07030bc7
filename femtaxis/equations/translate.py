"""Turn a parsed tree into SymPy or numbers, checking that scalars, vectors and conditions fit together."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.support.errors import FemtaxisError, suggestion, warn

from .calculus import Calculus, inner
from .complexity import MAX_DEPTH, check_complexity, checked_finite, too_complex
from .derived import AVERAGES, Derived, call_text
from .functions import FUNCTIONS, RESERVED, Elementary, literal, raised
from .names import resolved
from .numeric import compute
from .recipes import DRIFT, advice_for_call, advice_for_delay, advice_for_name
from .symbols import (
    COORDINATES,
    ONE,
    WALL_NORMAL,
    ZERO,
    Less,
    LessEqual,
    Magnitude,
    T,
    Where,
    class_symbol,
    equal,
)
from .syntax import Node, Span, parse
from .tensors import Tensor, contracted

_BUILT_IN = {"pi": sympy.Float(math.pi), "t": T, **{symbol.name: symbol for symbol in COORDINATES}}
_TENSOR_ADVICE = "Diffusion with a tensor D is div(dot(D, grad(u))), or div(div(D*u))."


@dataclass(frozen=True)
class Predicate:
    """The value of a condition such as x < 1, kept apart so that it cannot be used as a number."""

    truth: sympy.Expr  # 1 or 0


# A scalar, a tuple of scalars (a vector) or of vectors (the gradient of a vector), a Tensor, or a Predicate.
Value = Any


def kind_of(value: Value) -> str:
    if isinstance(value, Tensor):
        return "tensor"
    if isinstance(value, tuple):
        return "matrix" if isinstance(value[0], tuple) else "vector"
    return "condition" if isinstance(value, Predicate) else "scalar"


def entrywise(function: Callable[..., Value], *values: Value) -> Value:
    if isinstance(values[0], tuple):
        return type(values[0])(entrywise(function, *entries) for entries in zip(*values, strict=True))
    return function(*values)


class Translator:
    """``names`` maps each of the user's names to a value, or to the tree of the text that defines it.

    A `Derived` field becomes a symbol, which has a gradient in the ``role`` "local" or "typed" and none in
    the role "flat". In the role "uniform" it becomes what it is in a constant state.
    """

    def __init__(
        self,
        names: Mapping[str, Value],
        calculus: Calculus,
        kernels: Collection[str] = (),
        role: str = "typed",
    ) -> None:
        self._kernels, self._role = kernels, role
        #: Those met so far, the inner ones first, each with the place of its call.
        self.derived: dict[sympy.Symbol, tuple[Derived, Span]] = {}
        self.names = {**names, **_BUILT_IN}
        self.calculus = calculus
        self._defining: list[str] = []
        self._depth = 0
        self._translated: dict[tuple[int, sympy.Expr], tuple[Node, Value]] = {}
        self._lag = ZERO  # the sum of the delays around what is being translated

    def expect(self, node: Node, *kinds: str, context: str = "here") -> Value:
        value = self.value(node)
        if kind_of(value) not in kinds:
            advice = {
                "condition": " Use where(condition, a, b).",
                "vector": " Use div() or dot().",
                "tensor": f" {_TENSOR_ADVICE}",
            }
            raise node.span.error(
                f"this is a {kind_of(value)}, and a {kinds[0]} is needed {context}."
                + (advice.get(kind_of(value), "") if kinds[0] == "scalar" else "")
            )
        return value

    def refuse_derived(self) -> None:
        for field, span in self.derived.values():
            raise span.error(f"{field.kind}() has a meaning only in an equation or a Flux condition.")

    def value(self, node: Node) -> Value:
        # Translated once, however often a parameter or the middle of a < b < c is used. Holding on to the
        # node keeps its id unique.
        if (key := (id(node), self._lag)) not in self._translated:
            self._translated[key] = (node, self._translate(node))
        return self._translated[key][1]

    def _translate(self, node: Node) -> Value:
        self._depth += 1
        try:
            if self._depth > MAX_DEPTH:
                raise too_complex(node.span, f"{MAX_DEPTH} nested operations")
            value = getattr(self, f"_{node.kind}")(node)
        finally:
            self._depth -= 1
        if isinstance(value, Predicate):
            check_complexity(value.truth, node.span)
            return value
        return entrywise(lambda scalar: checked_finite(scalar, node.span), value)

    def _quantity(self, node: Node) -> Value:
        return self.expect(node, "scalar", "vector", "matrix", "tensor")

    def _number(self, node: Node) -> Value:
        return literal(float(node.value))

    def _name(self, node: Node) -> Value:
        name = resolved(node.value, self.names)
        if name is None:
            raise node.span.error(self._unknown_name(node.value))
        meaning = self.names[name]
        if not isinstance(meaning, Node):
            return meaning if self._lag == 0 else entrywise(lambda s: self._earlier(s, node.span), meaning)
        if name in self._defining:
            raise node.span.error(f"{' → '.join([*self._defining, name])} is a circular definition.")
        self._defining.append(name)
        try:
            return self.value(meaning)
        finally:
            self._defining.pop()

    def _unknown_name(self, name: str) -> str:
        if name in RESERVED and name in FUNCTIONS:
            return f"{name} is a function. Write {name}(...)."
        if name in self._kernels:
            return f"{name} is a kernel. Write convolve({name}, ...)."
        if name in FUNCTIONS:
            call = f"{name}({'...' * bool(FUNCTIONS[name].arity[1])})"
            return f"unknown name {name!r}. Give it in parameters, or for the function write {call}."
        if name == "scale":
            return "'scale' is reserved for the size of the domain. Choose another name."
        if recipe := advice_for_name(name, self.names):
            return f"unknown name {name[:40]!r}: it is no field and no parameter. {recipe}"
        advice = suggestion(name, self.names)
        if len(name) < 9 and all(resolved(letter, self.names) for letter in name):
            advice = f" For a product, write {'*'.join(name)}."
        return f"unknown name {name[:40]!r}.{advice} Every name must be a field or be given in parameters."

    def _sum(self, node: Node) -> Value:
        terms = [self._quantity(child) for child in node.children]
        if len({kind_of(term) for term in terms}) > 1:
            # Most equations are scalar, so the term to point at is the first that is not.
            odd = next(k for k, term in enumerate(terms) if kind_of(term) != "scalar")
            other = next(kind_of(term) for term in terms if kind_of(term) != kind_of(terms[odd]))
            if "tensor" in (kind_of(terms[odd]), other):
                raise node.children[odd].span.error(
                    f"this {kind_of(terms[odd])} is added to a {other}. {_TENSOR_ADVICE} The identity in 2D "
                    "is tensor(vector(1, 0), vector(0, 1))."
                )
            raise node.children[odd].span.error(
                f"this {kind_of(terms[odd])} is added to a {other}. Use div() or dot() to make a vector "
                f"a scalar, and grad() or vector() for the reverse. {DRIFT}"
            )
        signs = [1 if sign == "+" else -1 for sign in node.value]
        return entrywise(lambda *entries: inner(signs, entries), *terms)

    def _product(self, node: Node) -> Value:
        factors, directed = [], None
        for sign, child in zip(node.value, node.children, strict=True):
            if sign == "/":
                divisor = self.expect(child, "scalar", context="to divide by")
                factors.append(checked_finite(1 / divisor, node.span))
            elif kind_of(value := self._quantity(child)) == "scalar":
                factors.append(value)
            elif directed is None:
                directed = value
            elif sign == "·" and kind_of(directed) == kind_of(value) == "vector":
                factors.append(inner(directed, value))
                directed = None
            elif "tensor" in (kind_of(directed), kind_of(value)) and kind_of(directed) != "matrix":
                directed = contracted(directed, value)  # papers write D∇u
            else:
                raise node.span.error("two vectors are multiplied. Use dot(a, b).")
        scalar = sympy.Mul(*factors)
        return scalar if directed is None else entrywise(lambda entry: scalar * entry, directed)

    def _power(self, node: Node) -> Value:
        return raised(*(self.expect(child, "scalar", context="in a power") for child in node.children))

    def _compare(self, node: Node) -> Value:
        a, b = (self.expect(child, "scalar", context="in a comparison") for child in node.children)
        if node.value in ("==", "!="):
            classes = {s: class_symbol(s) for s in a.free_symbols | b.free_symbols}
            classes = {s: other for s, other in classes.items() if other in self.calculus.spatial}
            a, b = a.xreplace(classes), b.xreplace(classes)
            return Predicate(equal(a, b) if node.value == "==" else ONE - equal(a, b))
        comparison = LessEqual if node.value.endswith("=") else Less
        return Predicate(comparison(a, b) if node.value[0] == "<" else comparison(b, a))

    def _truths(self, node: Node) -> list[sympy.Expr]:
        return [self.expect(child, "condition").truth for child in node.children]

    def _and(self, node: Node) -> Value:
        return Predicate(sympy.Mul(*self._truths(node)))

    def _or(self, node: Node) -> Value:
        return Predicate(ONE - sympy.Mul(*(ONE - truth for truth in self._truths(node))))

    def _not(self, node: Node) -> Value:
        return Predicate(ONE - self._truths(node)[0])

    def _call(self, node: Node) -> Value:
        name, arguments = node.value, node.children
        if (function := FUNCTIONS.get(name)) is None:
            is_indexed = node.span.text[node.span.start : node.span.stop].lstrip("( ").startswith(f"{name}[")
            if recipe := advice_for_call(name, is_indexed and not any(a.children for a in arguments)):
                raise node.span.error(f"{name[:40]} is not a function. {recipe}")
            if resolved(name, self.names):
                raise node.span.error(
                    f"{name} is not a function. For a product, write {name}*(...)."
                    + advice_for_delay(name, node.span.text[node.span.start : node.span.stop])
                )
            raise node.span.error(
                f"unknown function {name[:40]!r}.{suggestion(name, FUNCTIONS)} "
                f"The functions are {', '.join(sorted(FUNCTIONS))}."
            )
        least, most = function.arity
        if not least <= len(arguments) <= most:
            expected = str(least) if least == most else f"{least} to {most}"
            raise node.span.error(f"{name}() takes {expected} argument(s), not {len(arguments)}.")
        if function.form is None and not isinstance(function, Elementary):
            return getattr(self, f"_call_{name}")(node)
        return function(*self._scalars(node))

    def _scalars(self, node: Node) -> list[sympy.Expr]:
        return [self.expect(argument, "scalar", context=f"in {node.value}()") for argument in node.children]

    def _call_vector(self, node: Node) -> Value:
        if len(scalars := self._scalars(node)) != self.calculus.dim:
            raise node.span.error(
                f"this vector has {len(scalars)} component(s) in a space of {self.calculus.dim} "
                "dimension(s). Give one for each coordinate of the domain."
            )
        return tuple(scalars)

    def _call_tensor(self, node: Node) -> Value:
        rows = Tensor(self.expect(row, "vector", context="as a row of tensor()") for row in node.children)
        if len(rows) != self.calculus.dim:
            raise node.span.error(
                f"this tensor has {len(rows)} row(s) in a space of {self.calculus.dim} dimension(s). Give "
                "one for each coordinate of the domain."
            )
        return rows

    def _call_normal(self, node: Node) -> Value:
        return WALL_NORMAL[: self.calculus.dim]

    def _differentiated(self, node: Node) -> Value:
        kinds = ("vector", "matrix", "tensor") if node.value == "div" else ("scalar", "vector")
        value = self.expect(node.children[0], *kinds, context=f"in {node.value}()")
        if node.value != "div":
            value = entrywise(lambda scalar: self.calculus.gradient(scalar, node.span), value)
        if node.value == "grad":
            return value
        if kind_of(value) == "vector":
            return self.calculus.divergence(value, node.span)
        return tuple(self.calculus.divergence(row, node.span) for row in value)

    _call_grad = _call_div = _call_lap = _differentiated

    def _call_mean(self, node: Node) -> Value:
        return self._derived(node, node.children[0], None)

    _call_integral = _call_mean

    def _call_convolve(self, node: Node) -> Value:
        kernel, argument = node.children
        if kernel.kind != "name" or (name := resolved(kernel.value, self._kernels)) is None:
            known = f"The kernels are {', '.join(self._kernels)}." if self._kernels else "There is none yet."
            raise kernel.span.error(
                f'convolve() takes first the name of a kernel from kernels={{"K": ft.Kernel(...)}}. {known}'
            )
        return self._derived(node, argument, name)

    def _call_delayed(self, node: Node) -> Value:
        """Translate the argument at an earlier time, so that only the fields themselves are delayed."""
        outer, span = self._lag, node.children[1].span
        lag = self.calculus.worked_out(self.expect(node.children[1], "scalar", context="as a delay"))
        if not lag.free_symbols.isdisjoint({T, *self.calculus.spatial, *self.derived}):
            raise span.error(
                "a delay must be the same everywhere and always: a number, or made of parameters that are "
                "numbers. For one that differs by place or season, choose among fixed delays, as in "
                "where(x < 1, delayed(u, a), delayed(u, b))."
            )
        if lag.is_Number and lag < 0:
            raise span.error("a delay cannot be negative. delayed(u, tau) is u at the time t - tau.")
        self._lag = outer + lag
        try:
            return self._quantity(node.children[0])
        finally:
            self._lag = outer

    def _earlier(self, symbol: sympy.Expr, span: Span) -> sympy.Expr:
        if symbol == T:
            return T - self._lag
        if symbol not in self.calculus.fields or self._role == "uniform":
            return symbol
        field = Derived(sympy.Symbol(self._delayed_name(str(symbol))), "delayed", symbol, self._lag)
        self.derived.setdefault(field.symbol, (field, span))
        self.calculus.admit(field.symbol, varies=self._role != "flat")
        return field.symbol

    def _delayed_name(self, name: str) -> str:
        return name if self._lag == 0 else f"delayed({name}, {sympy.sstr(self._lag, full_prec=False)})"

    def _derived(self, node: Node, argument: Node, option: Any) -> Value:
        def scalar(name: str, value: sympy.Expr) -> sympy.Expr:
            if value.has(*WALL_NORMAL):
                raise node.span.error(f"{node.value}() acts within the domain, where there is no normal().")
            field = Derived(
                sympy.Symbol(self._delayed_name(name)), node.value, self.calculus.worked_out(value), option
            )
            if self._role == "uniform":
                return field.gain * field.argument
            self.derived.setdefault(field.symbol, (field, node.span))
            self.calculus.admit(field.symbol, varies=node.value not in AVERAGES and self._role != "flat")
            return field.symbol

        name, value = call_text(node), self.expect(argument, "scalar", "vector", context=f"in {node.value}()")
        if kind_of(value) == "scalar":
            return scalar(name, value)
        return tuple(scalar(f"{name}.{axis}", part) for axis, part in zip("xyz", value, strict=False))

    def _call_where(self, node: Node) -> Value:
        condition, first, second = node.children
        truth = self.expect(condition, "condition", context="first in where()").truth
        a = self._quantity(first)
        b = self.expect(second, kind_of(a), context="to match the other branch")
        return entrywise(lambda p, q: Where(truth, p, q), a, b)

    def _call_dot(self, node: Node) -> Value:
        a = self.expect(node.children[0], "vector", "tensor", context="in dot()")
        return contracted(a, self.expect(node.children[1], "vector", "matrix", "tensor", context="in dot()"))

    def _call_abs(self, node: Node) -> Value:
        a = self.expect(node.children[0], "scalar", "vector", context="in abs()")
        return Magnitude(a) if kind_of(a) == "scalar" else raised(inner(a, a), sympy.S.Half)


def refusal_of_normal(tree: Node) -> Exception:
    call = next((node for node in tree.walk() if (node.kind, node.value) == ("call", "normal")), tree)
    return call.span.error("normal() is the outward normal of a wall, and may be used only in a Flux.")


def coordinate_values(points: NDArray, used: set[sympy.Symbol]) -> dict[sympy.Symbol, NDArray | float]:
    """Return x, y and z at (n, dim) points. One that the domain lacks is 0, with a warning if it is used."""
    dim = points.shape[1]
    for missing in used.intersection(COORDINATES[dim:]):
        warn(f"An expression uses {missing}, which a {dim}D domain does not have. It is taken as 0.")
    return {symbol: points[:, axis] if axis < dim else 0.0 for axis, symbol in enumerate(COORDINATES)}


def evaluate(text: str, points: NDArray, kind: str = "scalar") -> NDArray:
    """Return the values of an expression such as "1 + x**2" at (n, dim) points."""
    tree, calculus = parse(text, f"the {kind.replace('scalar', 'expression')}"), Calculus(points.shape[1])
    value = (translator := Translator({}, calculus)).expect(tree, kind)
    translator.refuse_derived()
    expression = calculus.worked_out(value.truth if kind == "condition" else value)
    if expression.has(*WALL_NORMAL):
        raise refusal_of_normal(tree)
    if T in expression.free_symbols:
        raise FemtaxisError(f"{text!r} describes a place and cannot depend on t.")
    values = compute(expression, coordinate_values(points, expression.free_symbols))
    return np.broadcast_to(values, len(points)).astype(float)


def evaluate_condition(text: str, points: NDArray) -> NDArray:
    """Return where a condition such as "x < 0.1 and y > 0" holds among (n, dim) points."""
    return evaluate(text, points, "condition") != 0
