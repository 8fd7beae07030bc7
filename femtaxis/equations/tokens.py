"""Split an equation into tokens, reading the signs that come with text pasted from a paper."""

import re
from dataclasses import dataclass

from femtaxis.support.errors import FemtaxisError

from .names import normalized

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
    "&": "Join conditions with 'and'.",
}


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
            raise span.error(f"{value!r} is not part of the language. {_STRAY_ADVICE.get(value, '')}".strip())
        if kind == "name":
            value = normalized(value)
            kind = "sign" if value in ("and", "or", "not") else kind
        elif kind == "exponent":
            value = value.translate(_PLAIN_DIGITS)
        tokens.append(Token(kind, _SPELLINGS.get(value, value), span))
    return [*tokens, Token("end", "", Span(text, label, len(text), len(text) + 1))]
