"""== and != read data as classes, as in where(cover == 42, a, b): between 41 and 43 lies no 42."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

CLASS_PREFIX = "class of "  #: in the name of a parameter's `class_symbol`


def data_named(values: Mapping[str, Any], name: str) -> Any:
    """Return the value behind the symbol of a parameter, or behind its `class_symbol`."""
    return values[name] if name in values else as_classes(values[name.removeprefix(CLASS_PREFIX)])


@singledispatch
def as_classes(value: Any) -> Any:
    """Return a value that is not interpolated. Maps and arrays register their own ways."""
    return {key: as_classes(part) for key, part in value.items()} if isinstance(value, dict) else value
