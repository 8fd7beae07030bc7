"""== and != read data as classes, as in where(cover == 42, a, b): between 41 and 43 lies no 42."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import sympy

_PREFIX = "class of "


def class_symbol(parameter: sympy.Symbol) -> sympy.Symbol:
    """Return the symbol for a parameter's value at the nearest pixel, sample or vertex."""
    return sympy.Symbol(_PREFIX + parameter.name)


def data_named(values: Mapping[str, Any], name: str) -> Any:
    """Return the value behind the symbol of a parameter, or behind its `class_symbol`."""
    return values[name] if name in values else as_classes(values[name.removeprefix(_PREFIX)])


@singledispatch
def as_classes(value: Any) -> Any:
    """Return a value that is not interpolated. Maps and arrays register their own ways."""
    return {key: as_classes(part) for key, part in value.items()} if isinstance(value, dict) else value
