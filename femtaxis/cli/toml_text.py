"""TOML as people type and paste it, with errors that show the line."""

import re
import tomllib
from typing import Any

from femtaxis.support.errors import FemtaxisError

# Strings and comments are matched so as to be left alone. The rest would be an error in TOML, and can mean
# only one thing.
_PIECES = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)
    | [“„”](?P<double>[^“”"\n]*)[”“"]
    | ‘(?P<single>[^’'\n]*)[’']
    | (?P<key>[\w-]++)(?=[^\S\n]*=)
    | (?P<space>[^\S\n\t ]|[\u200b\ufeff])
    | (?P<minus>[−–])''',
    re.VERBOSE | re.DOTALL,
)
_ADVICE = (
    (r"^```", "Remove the lines of backticks that came with the pasted text."),
    (r'"[^"]*\\', "Write a path with / instead of \\, or put it in single quotes."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point: 0.5, not 0,5."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side: 0.5 or 5.0."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\b(None|null)\b", "There is no None: leave the key out, or write inf for a missing bound."),
    (r"=\s*\(", "Write a list in square brackets, and an expression in quotes."),
    (r"""=\s*[^\s"'\[{][^"']*$""", "Text and expressions need quotes."),
    (r"^[^=\[]*:", "Write key = value, with an equals sign."),
)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_PIECES.sub(_plain, text))
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text, name) from error
    except (RecursionError, ValueError) as error:
        raise FemtaxisError(
            f"{name} has a list nested too deeply, or a number too long. Simplify it."
        ) from error


def parse_value(text: str) -> Any:
    """Read a value typed on the command line, where the shell has eaten the quotes around text."""
    try:
        (value,) = parse_toml(f"value = {text}", "--set").values()
        return value
    except (FemtaxisError, ValueError):
        pass
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def _plain(match: re.Match[str]) -> str:
    kind = str(match.lastgroup)
    text = match[kind]
    if kind == "double" or (kind == "key" and not text.isascii()):
        return f'"{text}"'
    return {"single": f"'{text}'", "space": " ", "minus": "-"}.get(kind, text)


def _explained(problem: str, text: str, name: str) -> FemtaxisError:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", problem)
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1].strip()
    advice = next((advice for pattern, advice in _ADVICE if re.search(pattern, line)), "")
    if problem.startswith("Cannot"):
        advice = "Each key and table may be given only once."
    shown = "".join(letter if letter.isprintable() else " " for letter in line[:200])
    cause = problem[: place.start()] if place else problem
    return FemtaxisError(
        f"Line {number} of {name} is not valid TOML: {cause}. {advice}".rstrip() + f"\n    {shown}"
    )
