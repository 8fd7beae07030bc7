"""A model in LaTeX. It is made from the parsed tree, not from SymPy, so that it reads as it was typed."""

import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from .boundary import BoundaryCondition, Dirichlet
from .functions import FUNCTIONS
from .kernel import Kernel
from .names import spelled_out
from .syntax import Node, parse

_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho"
    "|[sS]igma|tau|[uU]psilon|[pP]hi|chi|[pP]si|[oO]mega"
)
_OPERATORS = {"lap": r"\Delta ", "grad": r"\nabla ", "div": r"\nabla \cdot "}
_COMPARISONS = {"==": "=", "!=": r"\neq", "<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq"}
_CONDITIONS = ("or", "and", "not", "compare")
_PARAMETERS_PER_LINE = 6


def typeset_model(
    equations: Mapping[str, str], elliptic: Collection[str], forms: Mapping[str, str],
    boundary: Iterable[BoundaryCondition], parameters: Mapping[str, Any], kernels: Mapping[str, Kernel],
) -> str:  # fmt: skip
    """Return the equations with the names of their forms, the boundary conditions, and the parameters."""
    lines = [
        ("0" if field in elliptic else rf"\partial_t {_name(field)}")
        + f" &= {typeset(text)}"
        + (f" + {_text(f'form {forms[field]}')}" if field in forms else "")
        for field, text in equations.items()
    ]
    lines += map(_boundary_condition, boundary)
    lines += [_kernel(*entry) for entry in kernels.items()]
    values = [f"{_name(key)} = {_value(value)}" for key, value in parameters.items()]
    for start in range(0, len(values), _PARAMETERS_PER_LINE):
        lines.append("&" + r",\quad ".join(values[start : start + _PARAMETERS_PER_LINE]))
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def typeset(text: str) -> str:
    """Return one expression in LaTeX."""
    return _term(parse(text, "an expression"))


def _boundary_condition(condition: BoundaryCondition) -> str:
    field = _name(condition.field)
    left = field if isinstance(condition, Dirichlet) else rf"\text{{inflow of }} {field}"
    where = _text(", ".join(condition.on or ["the boundary"]))
    return rf"{left} &= {_value(condition.value)} \quad \text{{on }} {where}"


def _kernel(name: str, kernel: Kernel) -> str:
    reach = "" if kernel.reach is None else rf" \quad \text{{up to }} {_value(kernel.reach)}"
    return rf"{_name(name)} &= {typeset(kernel.formula)}{reach}" + r", \text{ normalized}" * kernel.normalized


def _value(value: Any) -> str:
    if isinstance(value, Real):
        return _number(f"{float(value):g}")
    if isinstance(value, str):
        return typeset(value)
    if isinstance(value, tuple) and value and isinstance(value[0], tuple):
        return FUNCTIONS["tensor"].latex(*(" & ".join(map(_value, row)) for row in value))  # type: ignore[misc]
    if isinstance(value, tuple | list) and len(value) <= 3:
        return _bracketed(map(_value, value))
    return _text("by region" if isinstance(value, dict) else "given in space")


def _text(text: str) -> str:
    # MathJax and KaTeX share no way to escape these signs in text, so their full-width forms stand in.
    inert = re.sub(r"[\\{}$%#&~^<>`]", lambda sign: chr(ord(sign[0]) + 0xFEE0), text)
    return r"\_".join(rf"\text{{{part}}}" for part in inert.split("_"))


def _name(name: str) -> str:
    """Return chi, d1 and k_max as a paper would print them."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+)|_([^\W_]+))?", name)
    if parts is None:
        return _text(name)
    index = parts[2] or parts[3]
    return _word(parts[1]) + (f"_{{{_word(index)}}}" if index else "")


def _word(word: str) -> str:
    if _GREEK.fullmatch(spelled_out(word)):
        return "\\" + spelled_out(word)
    return word if word.isascii() and (len(word) == 1 or word.isdigit()) else _text(word)


def _number(text: str) -> str:
    digits, _, exponent = text.lower().partition("e")
    if not exponent:
        return digits
    return ("" if digits == "1" else rf"{digits} \times ") + f"10^{{{int(exponent)}}}"


def _bracketed(terms: Iterable[str]) -> str:
    return rf"\left({', '.join(terms)}\right)"


def _operand(node: Node, *loose: str) -> str:
    """Return a term, in brackets if it is of a kind that binds too loosely for its place."""
    return _bracketed([_term(node)]) if node.kind in loose else _term(node)


def _atom(node: Node) -> str:
    """Return a term as the base of a power, or after an operator."""
    closed = node.kind == "call" and node.value not in (*_OPERATORS, "dot")
    bare = closed or node.kind == "name" or (node.kind == "number" and "e" not in node.value.lower())
    return _term(node) if bare else _bracketed([_term(node)])


def _term(node: Node) -> str:
    children = node.children
    match node.kind:
        case "number":
            return _number(node.value)
        case "name":
            return _name(node.value)
        case "sum":
            terms = zip(node.value, children, strict=True)
            return " ".join(f"{sign} {_operand(term, 'sum')}" for sign, term in terms).removeprefix("+ ")
        case "product":
            return _product(list(zip(node.value, children, strict=True)))
        case "power":
            return f"{{{_atom(children[0])}}}^{{{_term(children[1])}}}"
        case "compare":
            return f" {_COMPARISONS[node.value]} ".join(map(_term, children))
        case "not":
            return r"\text{not } " + _operand(children[0], *_CONDITIONS)
        case "and" | "or":
            return rf" \text{{ {node.kind} }} ".join(_operand(child, "and", "or") for child in children)
    return _call(node.value, children)


def _product(factors: list[tuple[str, Node]]) -> str:
    """Return a*b/c*d as the fraction ab over c, times d."""
    (_, first), *rest = factors
    # A leading minus needs no brackets: -a*b is -(a*b).
    negated = first.kind == "sum" and len(first.children) == 1
    divided = rest[0][0] == "/"
    text = _term(first) if negated or divided else _factor(first)
    for sign, factor in rest:
        if sign == "/":
            text = rf"\frac{{{text}}}{{{_term(factor)}}}"
        else:
            right = _factor(factor)
            joint = r"\cdot" if sign == "·" else r"\times" if re.match(r"\{*[0-9.]", right) else r"\,"
            text = f"{text} {joint} {right}"
    return text


def _factor(node: Node) -> str:
    return _atom(node) if (node.kind, node.value) == ("call", "dot") else _operand(node, "sum")


def _row(node: Node) -> str:
    is_spelt_out = (node.kind, node.value) == ("call", "vector")
    return " & ".join(map(_term, node.children)) if is_spelt_out else _term(node)


def _call(function: str, arguments: tuple[Node, ...]) -> str:
    if function in _OPERATORS:
        return _OPERATORS[function] + _atom(arguments[0])
    if function == "dot":
        return r" \cdot ".join(map(_factor, arguments))
    terms = [(_row if function == "tensor" else _term)(argument) for argument in arguments]
    latex = FUNCTIONS[function].latex
    return latex(*terms) if latex else _text(function) + _bracketed(terms)
