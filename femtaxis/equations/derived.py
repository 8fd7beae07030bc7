"""Derived fields: the calls whose value at a point depends on the fields at other places or times.

Each becomes a symbol that is named as it was typed, such as "mean(u)". The schemes treat it as one more
field, and `discretize.derived` supplies its values.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import sympy

from .symbols import ONE
from .syntax import Node, parse, tokenize

AVERAGES = ("mean", "integral")  # the same at every point
KINDS = (*AVERAGES, "convolve", "delayed")
MEASURE = sympy.Symbol("the domain's measure")


@dataclass(frozen=True)
class Derived:
    """``symbol`` = ``kind``(``argument``), of one scalar."""

    symbol: sympy.Symbol
    kind: str
    argument: sympy.Expr
    option: Any = None  #: the name of a kernel, or the lag of a delay

    @property
    def gain(self) -> sympy.Expr:
        """What it makes of the constant 1, away from walls."""
        if self.kind == "convolve":
            return kernel_integral(self.option)
        return MEASURE if self.kind == "integral" else ONE


def kernel_integral(name: str) -> sympy.Symbol:
    return sympy.Symbol(f"the integral of {name}")


def call_text(node: Node) -> str:
    """Return a call in one spelling, however it was spaced."""

    def spelt(part: Node) -> str:
        tokens = tokenize(part.span.text[part.span.start : part.span.stop], part.span.label)
        return "".join(f" {t.value} " if t.value in ("and", "or", "not") else t.value for t in tokens)

    return f"{node.value}({', '.join(map(spelt, node.children))})"


def derived_calls(tree: Node) -> Iterable[Node]:
    return (node for node in tree.walk() if node.kind == "call" and node.value in KINDS)


def with_averages(text: str, label: str, integral: Callable[[str], float], measure: float) -> str:
    """Return a text with numbers for its means and integrals. ``integral`` gets arguments that have none."""
    while any(kind in text for kind in AVERAGES):
        calls = [c for c in derived_calls(parse(text, label)) if c.value in AVERAGES and len(c.children) == 1]
        if not calls:
            break
        call = min(calls, key=lambda node: node.span.stop - node.span.start)
        inner = call.children[0].span
        number = integral(text[inner.start : inner.stop]) / (measure if call.value == "mean" else 1)
        text = f"{text[: call.span.start]}({float(number)!r}){text[call.span.stop :]}"
    return text
