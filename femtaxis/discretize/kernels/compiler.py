"""Compile a `Program`, and its derivatives, to machine code that works on a batch of cells at once.

The code goes straight to LLVM, numba's own back end, which takes milliseconds where numba takes seconds.
So only the loops need a cache on disk, and they are the same for every model. The text handed to LLVM holds
numbered values and nothing that a user wrote. Each function has the signature

    f(inputs[row, point, lane], coefficients[row, point, lane], geometry[row, lane], constants[row],
      out[row, point, lane])
"""

import math
import struct
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import sympy

from femtaxis.equations.functions import elementary
from femtaxis.equations.symbols import (
    Floor,
    Less,
    LessEqual,
    Magnitude,
    Maximum,
    Minimum,
    Sided,
    Where,
    real_value,
)
from femtaxis.runtime.llvm import compile_llvm

from .program import ForwardMode, Program

LANES = 16  # cells or edges in a batch
_SIMD = 4  # doubles in a register of AVX2; LLVM splits them on narrower machines
_VECTOR, _MASK = f"<{_SIMD} x double>", f"<{_SIMD} x i1>"
_MOST_MULTIPLICATIONS = 8  # a higher power goes to pow(), which loses fewer digits


class Compiled:
    """The addresses of a program's machine code, valid while this object lives."""

    def __init__(self, program: Program, points: int) -> None:
        self.program, self.points = program, points
        self._engines: list[Any] = []

    @cached_property
    def values(self) -> int:
        writer = Writer(self.program, self.points)
        return self._load(writer.function([writer.value(output) for output in self.program.outputs]))

    @cached_property
    def derivatives(self) -> tuple[int, list[tuple[int, int]]]:
        """The address, and the (output, input) of each row it writes: by input, those not always zero."""
        writer = Writer(self.program, self.points)
        forward = ForwardMode(self.program, LaneArithmetic(writer))
        slopes = {
            (row, column): writer.operand(slope)
            for row, output in enumerate(self.program.outputs)
            for column, slope in forward.slopes(output).items()
        }
        pairs = sorted(slopes, key=lambda pair: (pair[1], pair[0]))
        return self._load(writer.function([slopes[pair] for pair in pairs])), pairs

    def _load(self, source: str) -> int:
        self._engines.append(engine := compile_llvm(source))
        return engine.get_function_address("f")


def _literal(number: float) -> str:
    return "<" + ", ".join([f"double 0x{struct.pack('>d', number).hex()}"] * _SIMD) + ">"


_ZERO, _ONE = _literal(0), _literal(1)


class Writer:
    """Writes LLVM instructions, each only once. Those that depend on no lane go before the loop."""

    def __init__(self, program: Program, points: int) -> None:
        self.program, self.points = program, points
        self.before: list[str] = []
        self.inside: list[str] = []
        self.declarations: dict[str, None] = {}
        self.written: dict[str, str] = {}
        self.varying = {"%point", "%lane"}
        self.values: dict[sympy.Expr, str] = {}
        self.loads: dict[sympy.Symbol, tuple[Callable[[str, int], str], str, int]] = {
            symbol: (load, array, row)
            for load, array, symbols in (
                (self._load, "%inputs", program.inputs),
                (self._load, "%coefficients", program.coefficients.values()),
                (self._load, "%geometry", program.geometry.values()),
                (self._broadcast, "%constants", program.constants()),
            )
            for row, symbol in enumerate(symbols)
        }

    def function(self, results: list[str]) -> str:
        stores = [
            f"store {_VECTOR} {v}, ptr {self._place('%out', k)}, align 8" for k, v in enumerate(results)
        ]
        arrays = ("inputs", "coefficients", "geometry", "constants", "out")
        return "\n".join([
            *self.declarations,
            f"define void @f({', '.join(f'ptr noalias %{name}' for name in arrays)}) nounwind {{",
            "entry:", *self.before, "br label %loop",
            "loop:", "%point = phi i64 [0, %entry], [%next, %loop]", f"%lane = urem i64 %point, {LANES}",
            *self.inside, *stores,
            f"%next = add i64 %point, {_SIMD}", f"%done = icmp eq i64 %next, {self.points * LANES}",
            "br i1 %done, label %exit, label %loop",
            "exit:", "ret void", "}",
        ])  # fmt: skip

    def value(self, expression: sympy.Expr) -> str:
        if expression not in self.values:
            self.values[expression] = self._translate(expression)
        return self.values[expression]

    def _translate(self, expression: sympy.Expr) -> str:
        if expression in self.program.steps:
            return self.value(self.program.steps[expression])
        if expression.is_Symbol:
            load, array, row = self.loads[expression]
            return load(array, row)
        if expression.is_Atom:
            return _literal(real_value(expression))
        if isinstance(expression, Sided):
            return self.value(expression.args[0])
        if expression.is_Mul or expression.is_Pow:
            return self._quotient(sympy.Mul.make_args(expression))
        return self.applied(expression.func, *map(self.value, expression.args))

    def applied(self, kind: Any, a: str, *rest: str) -> str:
        if kind in (sympy.Add, sympy.Mul):
            return reduce(partial(self._arithmetic, "fadd" if kind is sympy.Add else "fmul"), rest, a)
        if kind is sympy.Pow:
            return self._each_lane("pow", a, *rest)
        if entry := elementary(kind):
            return self._each_lane(entry.library, a)
        if kind in (Magnitude, sympy.Abs):
            return self._intrinsic("fabs", a)
        if kind is Floor:
            return self._intrinsic("floor", self._arithmetic("fdiv", a, *rest))
        if kind is Where:
            return self._choose("one", a, _ZERO, *rest)
        comparison, *choices = {
            Less: ("olt", _ONE, _ZERO),
            LessEqual: ("ole", _ONE, _ZERO),
            Maximum: ("olt", rest[0], a),
            Minimum: ("ogt", rest[0], a),
        }[kind]
        return self._choose(comparison, a, rest[0], *choices)

    def _quotient(self, factors: tuple[sympy.Expr, ...]) -> str:
        """Multiply with one true division, so that 1 − w/M is exactly 0 at w = M."""
        above, below = _ONE, _ONE
        for factor in factors:
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            if exponent.is_Number and exponent < 0:
                below = self._arithmetic("fmul", below, self.power(self.value(base), -exponent))
            else:
                above = self._arithmetic("fmul", above, self.power(self.value(base), exponent))
        return self._arithmetic("fdiv", above, below)

    def power(self, base: str, exponent: sympy.Expr) -> str:
        if exponent.is_Number and exponent < 0:
            return self._arithmetic("fdiv", _ONE, self.power(base, -exponent))
        doubled = 2 * float(exponent) if exponent.is_Number else math.nan
        if not (doubled.is_integer() and doubled <= 2 * _MOST_MULTIPLICATIONS):
            return self._each_lane("pow", base, self.value(exponent))
        result = self._intrinsic("sqrt", base) if doubled % 2 else _ONE
        for _ in range(int(doubled) // 2):
            result = self._arithmetic("fmul", result, base)
        return result

    def operand(self, number: "Lanes | float") -> str:
        return number.name if isinstance(number, Lanes) else _literal(number)

    def binary(self, operation: str, a: str, b: str) -> str:
        """Write arithmetic, a comparison, or the "and" or "or" of two comparisons."""
        if operation in ("fadd", "fmul", "fdiv"):
            return self._arithmetic(operation, a, b)
        return self._write(f"{operation} {_MASK if operation in ('and', 'or') else _VECTOR} {{}}, {{}}", a, b)

    def select(self, mask: str, yes: str, no: str) -> str:
        return self._write(f"select {_MASK} {{}}, {_VECTOR} {{}}, {_VECTOR} {{}}", mask, yes, no)

    def _arithmetic(self, operation: str, a: str, b: str) -> str:
        if operation != "fadd" and b == _ONE:
            return a
        if operation == "fmul" and a == _ONE:
            return b
        return self._write(f"{operation} contract {_VECTOR} {{}}, {{}}", a, b)

    def _intrinsic(self, name: str, a: str) -> str:
        self.declarations[f"declare {_VECTOR} @llvm.{name}.v{_SIMD}f64({_VECTOR})"] = None
        return self._write(f"call {_VECTOR} @llvm.{name}.v{_SIMD}f64({_VECTOR} {{}})", a)

    def _choose(self, comparison: str, a: str, b: str, yes: str, no: str) -> str:
        return self.select(self.binary(f"fcmp {comparison}", a, b), yes, no)

    def _each_lane(self, function: str, *arguments: str) -> str:
        self.declarations[f"declare double @{function}({', '.join(['double'] * len(arguments))})"] = None
        result = "poison"
        for lane in range(_SIMD):
            numbers = [self._write(f"extractelement {_VECTOR} {{}}, i32 {lane}", a) for a in arguments]
            number = self._write(
                f"call double @{function}({', '.join(['double {}'] * len(numbers))})", *numbers
            )
            result = self._write(f"insertelement {_VECTOR} {{}}, double {{}}, i32 {lane}", result, number)
        return result

    def _place(self, array: str, row: int) -> str:
        index, length = ("%lane", LANES) if array == "%geometry" else ("%point", self.points * LANES)
        column = self._write("getelementptr double, ptr {}, i64 {}", array, index)
        return self._write(f"getelementptr double, ptr {{}}, i64 {row * length}", column)

    def _load(self, array: str, row: int) -> str:
        return self._write(f"load {_VECTOR}, ptr {{}}, align 8", self._place(array, row))

    def _broadcast(self, array: str, row: int) -> str:
        number = self._write(
            "load double, ptr {}", self._write(f"getelementptr double, ptr {array}, i64 {row}")
        )
        first = self._write(f"insertelement {_VECTOR} poison, double {{}}, i32 0", number)
        return self._write(
            f"shufflevector {_VECTOR} {{}}, {_VECTOR} poison, <{_SIMD} x i32> zeroinitializer", first
        )

    def _write(self, template: str, *operands: str) -> str:
        instruction = template.format(*operands)
        if instruction not in self.written:
            name = self.written[instruction] = f"%v{len(self.written)}"
            if self.varying.intersection(operands):
                self.varying.add(name)
            (self.inside if name in self.varying else self.before).append(f"{name} = {instruction}")
        return self.written[instruction]


def _operator(operation: str, is_reflected: bool = False) -> Callable[["Lanes", Any], Any]:
    def method(self: "Lanes", other: Any) -> "Lanes":
        operands = (other, self) if is_reflected else (self, other)
        return Lanes(self.writer, self.writer.binary(operation, *map(self.writer.operand, operands)))

    return method


class Lanes:
    """The name of a vector of doubles, or of truth values, in the function that is being written."""

    def __init__(self, writer: Writer, name: str) -> None:
        self.writer, self.name = writer, name

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", is_reflected=True)
    __lt__, __gt__ = _operator("fcmp olt"), _operator("fcmp olt", is_reflected=True)
    __eq__, _and, _or = _operator("fcmp oeq"), _operator("and"), _operator("or")

    def __neg__(self) -> "Lanes":
        return self * -1.0

    def __and__(self, other: Any) -> Any:
        return (other and self) if isinstance(other, bool) else self._and(other)

    def __or__(self, other: Any) -> Any:
        return (other or self) if isinstance(other, bool) else self._or(other)

    __rand__, __ror__ = __and__, __or__


class LaneArithmetic:
    """The `Arithmetic` of an `Expansion` in compiled code. What is known while compiling stays a float."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._lanes = writer, partial(Lanes, writer)

    def value(self, expression: sympy.Expr) -> Any:
        return float(expression) if expression.is_Number else self._lanes(self._writer.value(expression))

    def applied(self, function: type, *arguments: Any) -> Lanes:
        return self._lanes(self._writer.applied(function, *map(self._writer.operand, arguments)))

    def power(self, base: Any, exponent: sympy.Expr) -> Any:
        if isinstance(base, float) and base == 1:
            return base
        return self._lanes(self._writer.power(self._writer.operand(base), exponent))

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        if isinstance(condition, bool):
            return yes if condition else no
        a, b = map(self._writer.operand, (yes, no))
        return yes if a == b else self._lanes(self._writer.select(condition.name, a, b))
