"""A model's equations in divergence form, component by component, for a space of a given dimension."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy

from femtaxis.support.errors import FemtaxisError

from .calculus import Calculus, Vector, refusal_of_jump
from .derived import Derived, derived_calls
from .laws import FeatureCalculus, Laws
from .numeric import compute
from .radial import DISTANCE, KernelFormula
from .separation import CoefficientNames
from .symbols import COORDINATES, JUMP, NORMAL, WALL_NORMAL, ZERO, class_symbol, slope
from .syntax import Node, parse
from .translate import Translator, Value, kind_of, refusal_of_normal


@dataclass(frozen=True)
class Structure:
    """A model without its parameters' values. Models with equal structures share their kernels."""

    equations: tuple[tuple[str, str], ...]  # field, text
    vectors: tuple[str, ...]
    elliptic: tuple[str, ...]
    parameters: tuple[tuple[str, str, str], ...]  # name, kind, text
    bounds: tuple[tuple[str, str | None, str | None], ...]  # field, lower, upper
    conditions: tuple[tuple[str, bool, str], ...]  # field, is it a Dirichlet condition, text
    with_forms: tuple[str, ...] = ()  # the fields to whose equations users add a scikit-fem form
    kernels: tuple[tuple[str, str, str | None, bool], ...] = ()  # name, formula, reach, is it normalized
    # What the derived fields are: symbols if "typed", components too if "local", and gone if "uniform".
    role: str = "typed"


@dataclass(frozen=True)
class Component:
    """One scalar unknown u, with u_t = div(flux) + source, or 0 = the same if it is elliptic."""

    field: str
    symbol: sympy.Symbol
    gradient: Vector
    flux: Vector
    source: sympy.Expr
    elliptic: bool
    lower: sympy.Expr | None
    upper: sympy.Expr | None
    has_form: bool  # then the flux and the source are not the whole equation


@dataclass(frozen=True)
class Condition:
    """A boundary condition: for each component that it governs, the value held or the inward flux."""

    dirichlet: bool
    values: dict[int, sympy.Expr]


class Form:
    """The SymPy expressions of a model. A vector field is ``dim`` components, named w.x, w.y and w.z.

    Each parameter that is a number or sampled data is the symbol of its name; one that is a text is
    written out. The ``derived`` fields are among the ``unknowns``, but are components only in the local
    model, which then has none left to derive.
    """

    def __init__(self, structure: Structure, dim: int, surface: bool) -> None:
        self.structure, self.dim, self.surface = structure, dim, surface
        self.fields: dict[str, Value] = {
            field: tuple(sympy.Symbol(f"{field}.{axis}") for axis in "xyz"[:dim])
            if field in structure.vectors
            else sympy.Symbol(field)
            for field, _ in structure.equations
        }
        self.symbols = [symbol for value in self.fields.values() for symbol in _entries(value)]
        self.columns = {
            field: [self.symbols.index(symbol) for symbol in _entries(value)]
            for field, value in self.fields.items()
        }
        self._own = list(self.symbols)
        self.numbers, self.sampled, self.stepped = (
            [sympy.Symbol(name) for name, its_kind, _ in structure.parameters if its_kind == kind]
            for kind in ("number", "sampled", "stepped")
        )
        for data in (self.sampled, self.stepped):
            data += [class_symbol(symbol) for symbol in data if not symbol.name.startswith("_")]
        self._names = self.fields | {
            name: parse(text, f"the parameter {name}") if kind == "text" else sympy.Symbol(name)
            for name, kind, text in structure.parameters
        }
        self.places = {*COORDINATES, *NORMAL, *WALL_NORMAL, *JUMP, *self.sampled, *self.stepped}
        self.places |= {slope(s, axis) for s in (*self.sampled, *self.stepped) for axis in range(dim)}
        translator = self._translator()
        for meaning in self._names.values():
            if isinstance(meaning, Node):
                translator.value(meaning)
        self.kernels = {kernel[0]: self._kernel(*kernel) for kernel in structure.kernels}
        #: By field, the a and F of each term a div F in its equation.
        self.factored: dict[str, list[tuple[sympy.Expr, Vector]]] = {}
        self.components = [c for field, text in structure.equations for c in self._components(field, text)]
        self.derived = self._found = self._derived_fields()
        if structure.role == "local":
            self.columns |= {f.symbol.name: [k] for k, f in enumerate(self.derived, len(self.symbols))}
            self.components += [self._hidden(field) for field in self.derived]
            self.symbols, self.derived = [c.symbol for c in self.components], ()
        varying = [*self.symbols, *(field.symbol for field in self.derived)]
        self.slopes = {slope(symbol, axis) for symbol in varying for axis in range(dim)}
        self.unknowns = self.slopes | set(varying)
        self.velocities = [c.symbol for c in self.components if c.field in structure.vectors]
        self.at_rest = dict.fromkeys([*self.slopes, *self.velocities], ZERO)  # as in a constant state
        self.conditions = [self._condition(*condition) for condition in structure.conditions]
        if any(part.has(*JUMP) for c in self.components for part in (c.source, *c.flux)):
            self.laws.check_jumps()

    @cached_property
    def laws(self) -> Laws:
        """The equations again, with the gradients of the habitat's features left as they are."""
        calculus = FeatureCalculus(self.dim, self._own, self.sampled, self.stepped, self.surface)
        calculus.features = CoefficientNames(self.places, self.numbers)
        # Only the local model needs the pull of a derived field, as its laws are those that are assembled.
        translator = self._translator(calculus, "flat" if self.derived else self.structure.role)
        rates = [rate for equation in self.structure.equations for rate in self._rates(translator, *equation)]
        if self.structure.role == "local" and self._found:
            self._translate_inflows(translator)
            rates += [self._load(translator.derived[field.symbol][0]) for field in self._found]
        return Laws(calculus, rates, self.symbols)

    @cached_property
    def form_inputs(self) -> dict[str, Vector]:
        """The components of the parameters that users' forms may read, apart from the numbers."""
        inputs = {}
        for name, kind, _ in self.structure.parameters if self.structure.with_forms else ():
            with suppress(FemtaxisError):  # a condition, or the hidden name of a boundary value
                if kind != "number":
                    value = self.expression(name, f"the parameter {name}", "scalar", "vector")
                    inputs[name] = _entries(value)
        return inputs

    def limits(self, numbers: Mapping[sympy.Symbol, float]) -> list[tuple[float, float]]:
        """Return the lower and upper bound of each component, infinite where there is none."""

        def value(bound: sympy.Expr | None, absent: float) -> float:
            return absent if bound is None else float(compute(bound, numbers))

        return [(value(c.lower, -math.inf), value(c.upper, math.inf)) for c in self.components]

    def expression(self, text: str, label: str, *kinds: str) -> Value:
        """Return any text in the model's names as a scalar or a tuple of them, with div() worked out."""
        value = _expression(self, text, label, kinds)
        if any(part.has(*WALL_NORMAL) for part in _entries(value)):
            raise refusal_of_normal(parse(text, label))
        return value

    def derived_in(self, expression: sympy.Expr) -> list[int]:
        """Return the numbers of the derived fields that occur in an expression, or whose gradients do."""
        return [
            k
            for k, field in enumerate(self.derived)
            if expression.has(field.symbol, *(slope(field.symbol, axis) for axis in range(self.dim)))
        ]

    def _translated(self, text: str, label: str, kinds: tuple[str, ...], is_inflow: bool = False) -> Value:
        translator = self._translator(role=self.structure.role if is_inflow else "typed")
        value = translator.expect(parse(text, label), *(kinds or ["scalar"]))
        if not is_inflow:
            translator.refuse_derived()
        worked_out = tuple(map(translator.calculus.worked_out, _entries(value)))
        if any(part.has(*JUMP) for part in worked_out):
            raise refusal_of_jump(translator.calculus.jumping[-1])
        return worked_out if kind_of(value) == "vector" else worked_out[0]

    def _translator(self, calculus: Calculus | None = None, role: str | None = None) -> Translator:
        calculus = calculus or Calculus(self.dim, self._own, self.sampled, self.stepped, self.surface)
        kernels = [name for name, *_ in self.structure.kernels]
        return Translator(self._names, calculus, kernels, role or self.structure.role)

    def _derived_fields(self) -> tuple[Derived, ...]:
        if not any(any(derived_calls(tree)) for tree in _trees(self.structure)):
            return ()
        translator = self._translator()
        for equation in self.structure.equations:
            self._rates(translator, *equation)
        self._translate_inflows(translator)
        return tuple(field for field, _ in translator.derived.values())

    def _translate_inflows(self, translator: Translator) -> None:
        for field, dirichlet, text in self.structure.conditions:
            if not dirichlet:
                translator.value(parse(text, f"the Flux condition of {field}"))

    def _hidden(self, field: Derived) -> Component:
        """Return a derived field as a component, whose source is its argument."""
        gradient, flux = tuple(slope(field.symbol, axis) for axis in range(self.dim)), (ZERO,) * self.dim
        return Component(
            field.symbol.name, field.symbol, gradient, flux, self._load(field), True, None, None, False
        )

    def _load(self, field: Derived) -> sympy.Expr:
        """An argument that is a field has its values at the nodes already."""
        return ZERO if field.argument in (*self._own, *(f.symbol for f in self._found)) else field.argument

    def _kernel(self, name: str, formula: str, reach: str | None, normalized: bool) -> KernelFormula:
        def translated(text: str, label: str, own: dict[str, sympy.Symbol]) -> sympy.Expr:
            tree, translator = parse(text, label), self._translator(role="typed")
            translator.names = own | translator.names
            value = translator.expect(tree, "scalar")
            if others := value.free_symbols - {*self.numbers, *own.values()}:
                raise tree.span.error(
                    f"this may depend only on {'distance and ' * bool(own)}the parameters that are numbers, "
                    f"and not on {min(map(str, others))}. What varies belongs outside or inside convolve(), "
                    f"as in a*convolve({name}, b*u)."
                )
            return value

        if "distance" in self._names:
            raise FemtaxisError(f"The kernel {name} needs the name 'distance'. Rename the model's own.")
        expression = translated(formula, f"the kernel {name}", {"distance": DISTANCE})
        length = None if reach is None else translated(reach, f"the reach of {name}", {})
        return KernelFormula(name, expression, length, normalized)

    def _rates(self, translator: Translator, field: str, text: str) -> Vector:
        tree = parse(text, f"the equation of {field}")
        rates = self._shaped_like(field, translator.expect(tree, "scalar", "vector"), tree)
        fluxes = (part for flux, _ in translator.calculus.divergences.values() for part in flux)
        if any(part.has(*WALL_NORMAL) for part in (*rates, *fluxes)):
            raise refusal_of_normal(tree)
        return rates

    def _components(self, field: str, text: str) -> list[Component]:
        translator, own = self._translator(), self.fields[field]
        rates, self.factored[field] = self._rates(translator, field, text), translator.calculus.moved
        texts = next((pair for name, *pair in self.structure.bounds if name == field), (None, None))
        lower, upper = (None if text is None else self._bound(field, text) for text in texts)
        return [
            Component(
                field,
                symbol,
                tuple(slope(symbol, axis) for axis in range(self.dim)),
                *translator.calculus.split(rate),
                elliptic=field in self.structure.elliptic,
                lower=lower,
                upper=upper,
                has_form=field in self.structure.with_forms,
            )
            for symbol, rate in zip(_entries(own), rates, strict=True)
        ]

    def _shaped_like(self, field: str, value: Value, tree: Node) -> Vector:
        kind = kind_of(self.fields[field])
        if kind == "vector" and value == ZERO:
            return (ZERO,) * self.dim
        if kind_of(value) != kind:
            use = f"div() or dot(), or list {field} in vectors" if kind == "scalar" else "grad() or vector()"
            raise tree.span.error(f"this is a {kind_of(value)}, but {field} is a {kind} field. Use {use}.")
        return _entries(value)

    def _bound(self, field: str, text: str) -> sympy.Expr:
        label = f"a bound of {field}"
        bound = self.expression(text, label)
        if not bound.free_symbols <= set(self.numbers):
            raise parse(text, label).span.error(
                "a bound must be the same everywhere and always: a number, or a parameter that is one."
            )
        return bound

    def _condition(self, field: str, dirichlet: bool, text: str) -> Condition:
        label = f"the {'Dirichlet' if dirichlet else 'Flux'} condition of {field}"
        tree = parse(text, label)
        values = self._shaped_like(
            field, _expression(self, text, label, ("scalar", "vector"), not dirichlet), tree
        )
        used = set().union(*(value.free_symbols for value in values))
        if dirichlet and not used.isdisjoint(WALL_NORMAL):
            raise refusal_of_normal(tree)
        if dirichlet and used & self.unknowns:
            raise tree.span.error("a Dirichlet value cannot depend on the fields. A Flux condition can.")
        if used & self.slopes:
            raise tree.span.error("a Flux value may depend on the fields, but not on their gradients.")
        return Condition(dirichlet, dict(zip(self.columns[field], values, strict=True)))


_expression = lru_cache(maxsize=256)(Form._translated)


def _entries(value: Value) -> Vector:
    return value if isinstance(value, tuple) else (value,)


@lru_cache(maxsize=128)
def build_form(structure: Structure, dim: int, surface: bool) -> Form:
    return Form(structure, dim, surface)


@lru_cache(maxsize=128)
def natural_dimension(structure: Structure) -> int:
    """Return a dimension in which to check a model that has no domain yet: that of its vector() terms."""
    nodes = (node for tree in _trees(structure) for node in tree.walk())
    return next((min(3, len(n.children)) for n in nodes if (n.kind, n.value) == ("call", "vector")), 1)


def _trees(structure: Structure) -> Iterator[Node]:
    texts = [
        *((text, f"the equation of {field}") for field, text in structure.equations),
        *((text, f"the parameter {name}") for name, kind, text in structure.parameters if kind == "text"),
        *((text, f"a boundary condition of {field}") for field, _, text in structure.conditions),
    ]
    return (parse(text, label) for text, label in texts)
