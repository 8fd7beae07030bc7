"""Parse an equation into a tree. The text is only ever read, never run.

The signs that come with text pasted from a paper are understood.
From the loosest binding to the tightest::

    or,  and,  not,  == != < <= > >=,  + -,  * / ·,  a leading sign,  ** ^ ²,  calls, brackets, Δ ∇ ∇· √ |a|
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from femtaxis.support.errors import FemtaxisError

from .names import normalized
from .recipes import DRIFT, FOURTH_ORDER, MANY_SPECIES

MAX_LENGTH = 10_000  # characters: far beyond any typed equation

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS, "0123456789-")
# One character for another, so that positions in the text stay valid.
_LOOKALIKES = str.maketrans("−–—‐‑×∗⋅∙•÷∕⁄∆△𝛥𝚫𝛁\u200b\ufeff[]", "-----**···///ΔΔΔΔ∇  ()")
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!="}
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<exponent>⁻?[{_SUPERSCRIPTS[:-1]}]+)
    | (?P<name>[^\W\dΔ{_SUPERSCRIPTS}](?:[^\WΔ{_SUPERSCRIPTS}]|[\u0300-\u036f])*)
    | (?P<sign>\*\*|[<>=!]=|[-+*/^(),<>≤≥⩽⩾≠·|Δ∇√])
    | (?P<stray>\S)
    )""",
    re.VERBOSE,
)
_STRAY_ADVICE = {
    "=": "Give only the right-hand side of u_t = ..., and compare with == != < <= > >=.",
    ".": "Names have no attributes. Write a product with *.",
    "∂": DRIFT,
    "'": DRIFT,
    "∑": MANY_SPECIES,
    "&": "Join conditions with 'and'.",
}
_SUM = re.compile(r"\bsum\b|Σ")
MAX_NESTING = 32  # each level takes about ten of Python's 1000 frames


@dataclass(frozen=True)
class Span:
    """A stretch of a user's text, and what that text is (such as "the equation of u")."""

    text: str
    label: str
    start: int
    stop: int

    def through(self, last: "Span") -> "Span":
        return Span(self.text, self.label, self.start, last.stop)

    def error(self, problem: str) -> FemtaxisError:
        """Return an error that shows the text with carets under this stretch."""
        first, last = max(0, self.start - 50), min(self.stop, self.start + 60)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : last + 40])
        carets = " " * (self.start - first) + "^" * max(1, last - self.start)
        return FemtaxisError(f"In {self.label}: {problem}\n    {shown}\n    {carets}")


@dataclass(frozen=True)
class Token:
    kind: str  # number, exponent, name, sign or end
    value: str
    span: Span


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text.translate(_LOOKALIKES))
    return match is not None and match["name"] == text


def tokenize(text: str, label: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise FemtaxisError(
            f"In {label}: the text has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Give repeated parts a name as parameters."
        )
    tokens = []
    for match in _TOKEN.finditer(text.translate(_LOOKALIKES).rstrip()):
        kind = str(match.lastgroup)
        value, span = match[kind], Span(text, label, *match.span(kind))
        if kind == "stray":
            advice = MANY_SPECIES if _SUM.search(text[: span.start]) else _STRAY_ADVICE.get(value, "")
            raise span.error(f"{value!r} is not part of the language. {advice}".strip())
        if kind == "name":
            value = normalized(value)
            kind = "sign" if value in ("and", "or", "not") else kind
        elif kind == "exponent":
            value = value.translate(_PLAIN_DIGITS)
        tokens.append(Token(kind, _SPELLINGS.get(value, value), span))
    return [*tokens, Token("end", "", Span(text, label, len(text), len(text) + 1))]


@dataclass(frozen=True)
class Node:
    """A number, a name, a call, or an operation named by its ``kind`` on ``children``.

    In a ``sum`` or ``product``, ``value`` holds the sign before each child, one character each.
    """

    kind: str
    value: str
    children: tuple["Node", ...]
    span: Span

    def walk(self) -> Iterator["Node"]:
        """Yield each node once, though the middle of a < b < c is a child of two comparisons."""
        waiting, seen = [self], set()
        while waiting:
            if id(node := waiting.pop()) not in seen:
                seen.add(id(node))
                waiting += reversed(node.children)
                yield node


def parse(text: str, label: str) -> Node:
    """Return the tree of ``text``. Errors speak of it as ``label``."""
    parser = _Parser(tokenize(text, label))
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected("the end")
    return tree


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def at(self, *signs: str) -> bool:
        return self.next.kind == "sign" and self.next.value in signs

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def close(self, sign: str) -> None:
        if not self.at(sign):
            raise self.unexpected(repr(sign))
        self.take()

    def unexpected(self, expected: str) -> Exception:
        if self.next.kind == "end":
            return self.next.span.error(f"the text ends where {expected} should be.")
        if self.next.kind == "name" and _SUM.search(self.next.span.text[: self.next.span.start]):
            return self.next.span.error(f"this sum cannot be read. {MANY_SPECIES}")
        if re.fullmatch("_[xyz]+", self.next.value):
            return self.next.span.error(f"a subscript is no derivative here. {DRIFT}")
        if self.next.kind in ("name", "number") or self.at("("):
            return self.next.span.error("an operator is missing here. Write products with *, as in 2*u*v.")
        advice = " Decimals take a point, as in 0.5." if self.at(",") else ""
        return self.next.span.error(f"{self.next.value!r} stands where {expected} should be.{advice}")

    def node(self, kind: str, value: str, children: list[Node], first: Span) -> Node:
        return Node(kind, value, tuple(children), first.through(self.tokens[self.position - 1].span))

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.next.span.error(f"the terms are nested deeper than the limit of {MAX_NESTING} levels.")
        inner = rule()
        self.depth -= 1
        return inner

    def chain(self, rule: Callable[[], Node], *signs: str) -> tuple[list[Node], list[str]]:
        operands, between = [rule()], []
        while self.at(*signs):
            between.append(self.take().value)
            operands.append(rule())
        return operands, between

    def joined(self, kind: str, value: str, operands: list[Node]) -> Node:
        return operands[0] if len(operands) == 1 else self.node(kind, value, operands, operands[0].span)

    def expression(self) -> Node:
        return self.joined("or", "", self.chain(self.conjunction, "or")[0])

    def conjunction(self) -> Node:
        return self.joined("and", "", self.chain(self.comparison, "and")[0])

    def comparison(self) -> Node:
        if self.at("not"):
            first = self.take().span
            return self.node("not", "", [self.nested(self.comparison)], first)
        operands, signs = self.chain(self.sum, "==", "!=", "<", "<=", ">", ">=")
        links = [
            Node("compare", sign, (a, b), a.span.through(b.span))
            for sign, (a, b) in zip(signs, pairwise(operands), strict=True)
        ]
        return self.joined("and", "", links or operands)

    def sum(self) -> Node:
        operands, signs = self.chain(self.product, "+", "-")
        return self.joined("sum", "+" + "".join(signs), operands)

    def product(self) -> Node:
        operands, signs = [self.signed()], "*"
        while self.at("*", "/", "·", "Δ", "∇", "√"):
            # Papers write "d Δu" and "u ∇v", and there the missing * is beyond doubt.
            signs += self.take().value if self.at("*", "/", "·") else "*"
            operands.append(self.signed())
        return self.joined("product", signs, operands)

    def signed(self) -> Node:
        if self.at("+", "-"):
            sign = self.take()
            return self.node("sum", sign.value, [self.nested(self.signed)], sign.span)
        base = self.operator() if self.at("Δ", "∇", "√") else self.atom()
        if self.next.kind == "exponent":
            token = self.take()
            return self.node("power", "", [base, Node("number", token.value, (), token.span)], base.span)
        if self.at("**"):
            self.take()
            return self.node("power", "", [base, self.nested(self.signed)], base.span)
        return base

    def operator(self) -> Node:
        sign = self.take()
        function = {"Δ": "lap", "∇": "grad", "√": "sqrt"}[sign.value]
        if function == "grad" and (self.at("·") or (self.next.kind, self.next.value) == ("exponent", "2")):
            function = "div" if self.take().value == "·" else "lap"
        if function != "sqrt" and self.next.kind == "exponent":
            raise sign.span.through(self.next.span).error(f"this is of too high an order. {FOURTH_ORDER}")
        operand = self.nested(self.operator if self.at("Δ", "∇", "√") else self.atom)
        call = self.node("call", function, [operand], sign.span)
        if self.at("**") or self.next.kind == "exponent":
            raise call.span.through(self.next.span).error(
                f"this is ambiguous: write {function}(u**2) or {function}(u)**2."
            )
        return call

    def atom(self) -> Node:
        first = self.next
        if self.at("("):
            self.take()
            inner = self.nested(self.expression)
            self.close(")")
            return self.node(inner.kind, inner.value, list(inner.children), first.span)
        if self.at("|"):
            self.take()
            inner = self.nested(self.sum)
            self.close("|")
            return self.node("call", "abs", [inner], first.span)
        if first.kind not in ("name", "number"):
            raise self.unexpected("a number, a name or '('")
        self.take()
        if first.kind == "number" or not self.at("("):
            return Node(first.kind, first.value, (), first.span)
        self.take()
        arguments = [] if self.at(")") else self.chain(lambda: self.nested(self.expression), ",")[0]
        self.close(")")
        return self.node("call", first.value, arguments, first.span)
