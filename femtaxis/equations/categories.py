"""Read a map as classes where a model only asks which class it has, as in where(cover == 42, a, b)."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import singledispatch
from typing import Any

from femtaxis.support.errors import FemtaxisError

from .names import resolved
from .syntax import Node, parse


@singledispatch
def as_classes(value: Any) -> Any:
    """Return a value that is not interpolated between its classes. `Map` registers its own way."""
    return {key: as_classes(part) for key, part in value.items()} if isinstance(value, dict) else value


def with_classes(parameters: Mapping[str, Any], others: Iterable[Any]) -> dict[str, Any]:
    """Convert the parameters that are tested with == or !=, and are never used as numbers.

    ``others`` are the model's equations and boundary values.
    """
    uses: dict[str | None, set[str]] = {}
    has_data = any(not isinstance(value, float | str) for value in parameters.values())
    for text in _texts([*parameters.values(), *others]) if has_data else ():
        with suppress(FemtaxisError):  # it is reported when the text is translated
            for name, use in _uses(parse(text, ""), "number"):
                uses.setdefault(resolved(name, parameters), set()).add(use)
    tested = {name for name, found in uses.items() if "number" not in found and found & {"==", "!="}}
    return {name: as_classes(value) if name in tested else value for name, value in parameters.items()}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def _uses(node: Node, use: str) -> Iterator[tuple[str, str]]:
    if node.kind == "name":
        yield node.value, use
    elif node.kind != "compare" or use == "number":  # nested chains share their nodes, and so grow fast
        for child in node.children:
            yield from _uses(child, node.value if node.kind == "compare" else use)
