"""Numbers whose arithmetic writes LLVM instructions, so that formulas in Python become compiled code."""

from typing import TYPE_CHECKING, Any

import sympy

if TYPE_CHECKING:
    from .compiler import Writer


class Lanes:
    """The name of a vector of doubles, or of truth values, in the function that is being written."""

    def __init__(self, writer: "Writer", name: str) -> None:
        self.writer, self.name = writer, name

    def _with(self, operation: str, a: Any, b: Any) -> "Lanes":
        return Lanes(self.writer, self.writer.binary(operation, *map(self.writer.operand, (a, b))))

    def __add__(self, other: Any) -> "Lanes":
        return self._with("fadd", self, other)

    def __mul__(self, other: Any) -> "Lanes":
        return self._with("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Lanes":
        return self * -1.0

    def __truediv__(self, other: Any) -> "Lanes":
        return self._with("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> "Lanes":
        return self._with("fdiv", other, self)

    def __lt__(self, other: Any) -> "Lanes":
        return self._with("fcmp olt", self, other)

    def __gt__(self, other: Any) -> "Lanes":
        return self._with("fcmp olt", other, self)

    def __eq__(self, other: Any) -> Any:
        return self._with("fcmp oeq", self, other)

    def __and__(self, other: Any) -> Any:
        return (other and self) if isinstance(other, bool) else self._with("and", self, other)

    def __or__(self, other: Any) -> Any:
        return (other or self) if isinstance(other, bool) else self._with("or", self, other)

    __rand__, __ror__ = __and__, __or__


class LaneArithmetic:
    """The `Arithmetic` of an `Expansion` in compiled code. What is known while compiling stays a float."""

    def __init__(self, writer: "Writer") -> None:
        self._writer = writer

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

    def _lanes(self, name: str) -> Lanes:
        return Lanes(self._writer, name)
